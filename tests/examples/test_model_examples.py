"""The examples that are models, against answers found without vicvx."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from test_examples import run  # noqa: F401

# ruff: noqa: F811


def test_exchange_economy(run, tmp_path):
    """Fixed shares of incomes and revenues make the revenues the solution of a linear system."""
    names, _ = run("exchange_economy", "--plot", "picture.png")
    spending, returns = names["tastes"][:, 1:].T, names["returns"]
    for share, prices in zip(names["ownership"], names["prices"], strict=True):
        from_profits = (1 - returns) * np.outer(spending @ [share, 1 - share], [1, 1])
        revenue = np.linalg.solve(np.eye(2) - from_profits, spending @ names["hours"])
        output = names["productivity"] * (returns * revenue) ** returns
        assert_allclose(prices[1:], revenue / output, rtol=1e-7)
    assert (tmp_path / "picture.png").exists()


def test_electricity_market(run, tmp_path):
    """Each market is also the optimum of a quadratic program, with a term for market power."""
    names, _ = run("electricity_market", "--plot", "picture.png")
    output = cp.hstack(names["outputs"])
    surplus = names["worth"] - names["unit_cost"] @ output
    power = names["slope"][names["site"]] @ cp.square(output) / 2
    for name, objective in (("strategic", surplus - power), ("competitive", surplus)):
        problem = cp.Problem(cp.Maximize(objective), names["grid"])
        for limit, prices in zip(names["limits"], names["prices"][name], strict=True):
            names["line_limit"].value = limit
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            assert_allclose(prices, names["price"].value, rtol=1e-5)
        assert np.ptp(names["prices"][name][0]) > 10
    assert (tmp_path / "picture.png").exists()


def test_best_tax(run, tmp_path):
    """The best tax is the harm less the firm's markup, at the outputs that a planner chooses."""
    names, _ = run("best_tax", "--plot", "picture.png")
    planned = np.linalg.solve([[3, 1], [1, 3]], 20 - names["unit_cost"] - names["harm"])
    assert_allclose(names["best"].x, names["harm"] - planned, atol=1e-4)
    assert (tmp_path / "picture.png").exists()


def test_calibration(run, tmp_path):
    names, _ = run("calibration", "--plot", "picture.png")
    assert np.all(np.abs(names["fit"].x - names["true_cost"]) < 3 * names["errors"])
    assert names["errors"].max() < 0.02
    assert (tmp_path / "picture.png").exists()


def test_open_economy(run, tmp_path):
    """It returns to its accounts. With a tariff, it is the best that the distorted prices buy."""
    names, _ = run("open_economy", "--plot", "picture.png")
    assert_allclose([names["outputs"][0], names["trade"][0]], [names["made"], names["imported"]])
    used, (home, exports, imports) = cp.Variable((2, 2)), cp.Variable((3, 2), nonneg=True)
    duty, goods = names["tariff"].value, cp.Variable(2)
    limits = [
        cp.sum(used, axis=1) <= names["endowment"],
        (1 + duty) @ imports <= cp.sum(exports) + duty @ names["trade"][-1],
    ]

    def mix(share, foreign, at_home, power):
        shares = np.array([share, 1 - share])
        weighted = cp.multiply(shares ** (1 / power - 1), cp.hstack([foreign, at_home]))
        return cp.pnorm(weighted, power)

    for i in range(2):
        growth = cp.geo_mean(used[:, i] / names["paid"][:, i], names["paid"][:, i].astype(int))
        sold = mix(names["export_share"][i], exports[i], home[i], 1 + 1 / names["TRANSFORMATION"])
        got = mix(names["import_share"][i], imports[i], home[i], 1 - 1 / names["SUBSTITUTION"])
        limits += [sold <= names["made"][i] * growth, goods[i] <= got]
    cp.Problem(cp.Maximize(names["bought"] @ cp.log(goods)), limits).solve(cp.CLARABEL)
    assert_allclose(goods.value, names["consumption"].value, rtol=1e-3)
    assert_allclose(imports.value, names["trade"][-1], rtol=1e-3)
    assert (tmp_path / "picture.png").exists()


def test_junction(run, tmp_path):
    """Each car's first plan is its best on the convex set that the tangents at that plan leave."""
    names, _ = run("junction", "--plot", "picture.png")
    assert_allclose(names["distances"].min(axis=0), names["GAP"])
    plan, times = names["plans"][0].x, names["DT"] * np.arange(names["HORIZON"] + 1)
    elapsed = np.maximum(times[:, None] - times[:-1] - names["DT"] / 2, 0)
    for i, (origin, speed) in enumerate(zip(names["origins"], names["cruising"], strict=True)):
        a = cp.Variable((names["HORIZON"], 2), bounds=[-3, 3])
        drift, gain = names["DT"] * elapsed @ a, names["DT"] * (elapsed > 0) @ a
        cost = 2 * cp.sum_squares(drift[:, int(speed[1] == 0)]) + cp.sum_squares(gain)
        tangents = []
        for other in {0, 1, 2} - {i}:
            away = plan[3 * i] - plan[3 * other]
            between = drift + (origin + np.outer(times, speed) - plan[3 * other])
            along = cp.sum(cp.multiply(away, between), axis=1) / np.linalg.norm(away, axis=1)
            tangents.append(along >= names["GAP"])
        cp.Problem(cp.Minimize(cost + cp.sum_squares(a)), tangents).solve(cp.CLARABEL)
        assert_allclose(a.value, plan[3 * i + 2], atol=1e-4)
    assert (tmp_path / "picture.png").exists()


def test_three_equilibria(run, tmp_path):
    names, _ = run("three_equilibria", "--plot", "picture.png")
    brackets = (0.1, 0.35), (0.35, 0.65), (0.65, 0.9)
    assert_allclose(names["found"], [brentq(names["excess_demand"], *ends) for ends in brackets])
    assert (tmp_path / "picture.png").exists()
