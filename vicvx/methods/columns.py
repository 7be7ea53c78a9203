"""Newton's method on a set that is a mixture of columns, such as the routes of a network.

It takes no projection steps, since one projection onto such a set is as hard as the problem. The
mathematics is in `networks/columns/equilibrium.py`, which the set's projector shares.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from vicvx.arrays import Matrix, Vector, dot, norm
from vicvx.core.iterate import LEAST_CONDITION, Iterate
from vicvx.core.problem import Problem
from vicvx.jacobians.source import GivenJacobian
from vicvx.metric import IDENTITY
from vicvx.networks.columns.equilibrium import Balance, Equilibration, Round
from vicvx.networks.columns.mixture import RAY
from vicvx.networks.columns.region import ColumnRegion

DIFFERENCE = 1e-7  # the relative step of a difference: a little above the root of the precision
LEAST_SHARE = 1e-3  # of the largest entry, as the size of an empty one
START_ROUNDS = 6  # of x0's projection: enough for a small set, and no more than a solve for a large


def column_newton(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    region = problem.region
    assert isinstance(region, ColumnRegion)
    bounds, first = (region.lower, region.upper), _first_balance(problem, region, start)
    search = Equilibration(problem.F, partial(_jacobian, problem), bounds, first, problem.clock)
    for state in search.rounds():
        yield _iterate(problem, state)


def _first_balance(problem: Problem, region: ColumnRegion, start: Iterate) -> Balance:
    """An earlier solve's columns; or those of the user's x0; or the cheapest at the start."""
    earlier = region.adopt(start.solution)
    if earlier is not None:
        return replace(earlier, costs=start.f)
    if np.array_equal(start.x, region.lower):
        return region.cold_start(start.f)
    rounds = region.toward(start.x, IDENTITY, problem.clock)
    mixture = [*islice(rounds, START_ROUNDS)][-1].balance.mixture
    return replace(region.cold_start(start.f), mixture=mixture[mixture.group != RAY])


def _jacobian(problem: Problem, x: Vector, f: Vector) -> Matrix:
    if isinstance(problem.jacobian, GivenJacobian):
        return problem.jacobian.at(x)
    return problem.jacobian.at(x, f, DIFFERENCE * np.maximum(x, LEAST_SHARE * x.max() or 1))


def _iterate(problem: Problem, state: Round) -> Iterate:
    """The gap is the saving if all weight went to the cheapest columns, which bounds φ(x)."""
    balance, excess = state.balance, np.abs(state.excess)
    weights = balance.mixture.weights
    would_move = np.minimum(excess / problem.metric.largest_eigenvalue, weights)
    residual = norm(would_move) + norm(state.x - balance.mixture.point)
    error = LEAST_CONDITION * max(state.error, state.outside)
    return Iterate(state.x, balance.costs, "newton", residual, dot(weights, excess), balance, error)
