"""The time and memory of two models at the sizes that users bring. Each is checked without vicvx.

Every case runs in a process of its own, whose peak memory includes Python and CVXPY.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
from scale import peak_megabytes
from timing import rounded, table, timed

import vicvx

HOURS, WEAR = 24, 0.002


def logit_pricing(products, firms=5, draws=200):
    """Firms set prices against mixed logit demand. Returns a model and an answer's error."""
    rng = np.random.default_rng(0)
    cost, sensitivity = rng.uniform(1, 3, products), rng.lognormal(0, 0.3, draws)
    quality = 1 + cost + rng.normal(size=(draws, 3)) @ rng.normal(size=(3, products)) / 2
    ranges = np.arange(products).reshape(firms, -1)
    prices = [cp.Variable(own.size, nonneg=True) for own in ranges]
    utility = quality - cp.outer(sensitivity, cp.hstack(prices))
    appeal = cp.exp(utility)
    market = 1 + cp.sum(appeal, axis=1)
    players = [
        vicvx.Player(p, cp.Maximize(cp.mean(appeal[:, own] @ (p - cost[own]) / market)))
        for p, own in zip(prices, ranges, strict=True)
    ]

    def error(x):
        """The slopes of the profits, relative to the products' shares."""
        price = np.concatenate(x)
        weight = np.exp(quality - np.outer(sensitivity, price))
        share = weight / (1 + weight.sum(axis=1, keepdims=True))
        earned = (share * (price - cost))[:, ranges].sum(axis=2).repeat(ranges.shape[1], axis=1)
        slope = share * (1 - sensitivity[:, None] * (price - cost - earned))
        return np.abs(slope.sum(axis=0) / share.sum(axis=0)).max()

    return vicvx.Equilibrium(players), error


def charging(cars):
    """Electric cars, each a player, charge against a price that rises with their mean load."""
    rng, clock = np.random.default_rng(0), np.arange(HOURS)
    base, need = 3 + np.sin(2 * np.pi * clock / HOURS), rng.uniform(8, 30, cars)
    rate = 7.0 * (np.abs(clock - rng.integers(8, 16, (cars, 1))) <= 8)
    loads = [cp.Variable(HOURS, bounds=[np.zeros(HOURS), most]) for most in rate]
    price = (base + cp.sum(cp.vstack(loads), axis=0) / cars) / 20
    players = [
        vicvx.Player(x, cp.Minimize(price @ x + WEAR * cp.sum_squares(x)), [cp.sum(x) == energy])
        for x, energy in zip(loads, need, strict=True)
    ]

    def error(x):
        """The most that a car saves at the margin by moving load to another hour."""
        x = np.array(x)
        marginal = (base + x.mean(axis=0) + x / cars) / 20 + 2 * WEAR * x
        highest = np.where(x > 1e-7, marginal, -np.inf).max(axis=1)
        lowest = np.where(x < rate - 1e-7, marginal, np.inf).min(axis=1)
        return max((highest - lowest).max(), np.abs(x.sum(axis=1) - need).max())

    return vicvx.Equilibrium(players), error


def measured(build, size):
    """The seconds to write the model in CVXPY and to solve it, and the peak megabytes on Linux."""
    writing, (model, error) = timed(build, size)
    solving, result = timed(model.solve)
    if not result.success or error(result.x) > 1e-6:
        raise RuntimeError(f"{build.__name__}({size}) is not solved: {result.message}")
    return writing, solving, peak_megabytes()


def report():
    rows = []
    for label, build, sizes in [
        ("mixed logit, 5 firms, 200 draws, {:,} products", logit_pricing, (400, 800)),
        ("charging, {:,} players of 24 entries", charging, (1_000, 10_000)),
    ]:
        for size in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                figures = pool.submit(measured, build, size).result()
            rows.append([label.format(size), *map(rounded, figures)])
    return table(["model", "seconds to write it", "seconds to solve it", "peak MB"], rows)


if __name__ == "__main__":
    print(report())
