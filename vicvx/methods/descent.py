"""The derivative-free descent method of Konnov, Panicucci and Passacantando (2008).

    d = Π(x − G⁻¹F(x)) − x,    x ← x + t·d,    with t from a line search on the gap φ.

It converges from any start if F is locally Lipschitz and strongly monotone (their theorem 9).
"""

import math
from collections.abc import Iterator
from functools import partial

from vicvx.arrays import norm
from vicvx.core.iterate import Iterate
from vicvx.core.problem import GapPoint, Problem
from vicvx.methods.first_order.steps import Stepper
from vicvx.methods.first_order.trend import Trend
from vicvx.methods.line_search import ExactLineSearch, Line, LineSearch
from vicvx.methods.patience import Patience

WINDOW, PROGRESS = 200, 0.99  # the method ends when so many steps have gained next to nothing
NOISY = 1e3  # a gap below this many times its rounding may hide a decrease
LEAST_STEP, MOST_STEP = 1e-2, 1e2  # for 1/slope between these, G stays the paper's


def descent(
    problem: Problem, start: Iterate, line_search: LineSearch | None = None
) -> Iterator[Iterate]:
    line_search = line_search or ExactLineSearch()
    point = problem.gap_at(start.x, start.f, _scale_of_G(problem, start))
    trend = Trend(problem.F.precision, problem.metric)
    trend.begin_at(start.x)
    patience, is_rounding = Patience(WINDOW, PROGRESS), False
    while point.d.any() and patience.lasts(point.gap):
        line = partial(_along, problem, point)
        length_squared = problem.metric.length(point.d) ** 2 / point.step
        lower = None if is_rounding else line_search._search(line, point.gap, length_squared)
        # On a curved boundary φ is lost in rounding at ‖d‖ ≈ 1e-8. Its first term is not.
        is_rounding = lower is None and point.gap < NOISY * point.noise
        if is_rounding:
            lower = line_search._search(
                partial(_first_term, problem, line), length_squared / 2, 0.0
            )
        if lower is None:
            return
        point = lower
        imbalance = problem.metric.length(point.d) / point.step
        x, f, residual = point.x, point.f, norm(point.d)
        yield trend.rated(Iterate(x, f, "descent", residual, point.gap, imbalance=imbalance))


def _along(problem: Problem, point: GapPoint, t: float) -> GapPoint:
    return problem.gap_at(problem.within_bounds(point.x + t * point.d), step=point.step)


def _first_term(problem: Problem, line: Line, t: float) -> GapPoint:
    point = line(t)
    if point.gap < math.inf:
        point.gap = problem.metric.length(point.d) ** 2 / (2 * point.step)
    return point


def _scale_of_G(problem: Problem, start: Iterate) -> float:
    """G stays as it is, unless it was left to us and F is in quite other units than x."""
    if not problem.may_rescale:
        return 1.0
    step, _ = Stepper(problem).first_step(start)
    return 1.0 if LEAST_STEP < step < MOST_STEP else step
