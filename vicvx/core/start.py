"""The first iterate: the user's x0 projected, or a point of X where F is defined."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vicvx.arrays import EPS, Vector, is_finite, largest
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.errors import InputError
from vicvx.projection.base import Solution

UNMOVED = 1e-12  # a projection that moves a point by less has found it inside
# Candidates lie at these multiples of the start's size: near ones first, and then any units.
REACHES = 10.0 ** np.array([0, 1, -1, 2, -3, 4, -6, 7, -10, 10])
SCATTERED, TRIED_ALONE = 12, 2  # random points at each reach, and those tried besides their mean
INWARD = 0.1  # the share of the way to an inner point that an x0 on the boundary is moved


def unprojected_start(
    problem: Problem, x0: Vector | None, solution: Solution | None, method: str
) -> Iterate:
    """A start that meets only the simple bounds, if F is defined there."""
    x = problem.within_bounds(np.zeros(problem.n) if x0 is None else x0)
    if is_finite(f := problem.F(x)):
        return Iterate(x, f, method, math.nan, math.nan, solution)
    return first_iterate(problem, x0, solution, method)


def first_iterate(
    problem: Problem, x0: Vector | None, solution: Solution | None, method: str
) -> Iterate:
    origin = np.zeros(problem.n) if x0 is None else x0
    nearest = problem.projector.project(origin, 0.0)
    g = problem.region.g
    if g is not None and not g(nearest) < math.inf:
        nearest = problem.projector.project(origin)
    candidates = _candidates(problem, nearest) if x0 is None else _moved_inward(problem, nearest)
    for x in candidates:
        f = problem.F(x)
        if is_finite(f):
            return _rated(problem, x, f, method, solution)
    if x0 is None:
        raise InputError(
            "F is not finite (NaN or infinity) at any start that was tried; give an x0"
        )
    raise InputError(
        "F is not finite (NaN or infinity) at x0, projected onto X, or just inside X from there; "
        "choose another x0"
    )


def _rated(
    problem: Problem, x: Vector, f: Vector, method: str, solution: Solution | None
) -> Iterate:
    if not (problem.may_rescale and problem.projector.is_iterative):
        return problem.measured(x, f, method, solution)
    # In F's own units, y(x) may be a hard projection that no method has a use for.
    problem.resume(solution)
    start = problem.bounded(x, f, method, f)
    return replace(start, imbalance=math.inf, solution=solution)


def _moved_inward(problem: Problem, x: Vector) -> Iterator[Vector]:
    """x, and then, if x is on the boundary, points a little way from it towards inner ones."""
    yield x
    size = np.where(x != 0, np.abs(x), 1.0)
    move = math.sqrt(EPS) * size * np.random.default_rng(0).normal(size=x.size)
    nearby = (x + move, x - move)
    if all(np.allclose(problem.projector.project(y, 0.0), y, UNMOVED, 0) for y in nearby):
        return
    for inner in _around(problem, x, largest(x) or 1.0, np.random.default_rng(0)):
        yield x + INWARD * (inner - x)


def _candidates(problem: Problem, nearest: Vector) -> Iterator[Vector]:
    """The point nearest to zero, then points ever more likely to be inside X."""
    yield nearest
    random = np.random.default_rng(0)
    for reach in (largest(nearest) or 1.0) * REACHES:
        yield from _around(problem, nearest, reach, random)


def _around(
    problem: Problem, x: Vector, reach: float, random: np.random.Generator
) -> Iterator[Vector]:
    """Points of X at about `reach` from x, and as far from the bounds."""
    lower, upper = problem.region.lower, problem.region.upper
    inset = np.minimum(reach, (upper - lower) / 2)
    centre = np.clip(x, lower + inset, upper - inset)
    for shift in (0.0, reach, -reach):
        yield problem.projector.project(centre + shift, 0.0)
    shifts = reach * random.normal(size=(SCATTERED, problem.n))
    scattered = [problem.projector.project(centre + shift, 0.0) for shift in shifts]
    # A mean of points on different faces lies off all of them.
    yield problem.within_bounds(np.mean(scattered, axis=0))
    yield from scattered[:TRIED_ALONE]
