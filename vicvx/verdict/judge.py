"""The default stop test. A point x of X is a solution if

1. it is in balance: a change of 1e-8 in each Fᵢ or xᵢ, relative to its size, makes it exact
   (`balance.py`);
2. the imbalance that is left, unless it is rounding, does not point along a flat direction of F
   (`forward_error.py`);
3. F still says where x should be: it is not noisy, and no row is zero only by underflow
   (`underflow.py`) or has lost its constant term to cancellation (`cancellation.py`).
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vicvx.arrays import TINY, Vector, largest
from vicvx.core.iterate import OWN_SHARE, Iterate
from vicvx.core.problem import Problem
from vicvx.projection.base import PROMISED_ACCURACY, Solution
from vicvx.verdict.balance import SIX_DIGITS, Balance, Scales
from vicvx.verdict.cancellation import Terms
from vicvx.verdict.floors import with_least_constants, with_least_sizes
from vicvx.verdict.forward_error import forward_error
from vicvx.verdict.probes import Probes
from vicvx.verdict.underflow import underflowed_row

DIGITS = 1e-8  # the relative error of x that tol=None aims at
FEWEST_DIGITS = 1e-4  # the same, at most, for an F in float32
MORE_PROBES = 3  # terms cancel by chance in some rows of one probe, but not of four
HOPELESS = 1e5  # times the goal: no further probe closes such a gap
REPEATS = 8  # values of a noisy F. Even among thousands of points, no luck lasts so long
FLATTEST = 1e5  # the condition number up to which the work that is lost vouches for x
# Where every polish has failed, a constant F is judged by the gap, as in linear programs.
FLATTEST_CONSTANT = 10
SLACK = 3  # an estimate may be off by this factor

Fault = Literal[
    "", "unbalanced", "outside", "inexact", "flat", "noisy", "underflow", "cancellation", "tol"
]


@dataclass
class Verdict:
    """`fault` is empty for a solution, and otherwise says what is wrong in the entry `worst`."""

    fault: Fault
    error: float
    worst: int = 0
    solution: Solution | None = None


def goal_of(problem: Problem) -> float:
    """The relative error that the precision of F's values allows."""
    return min(DIGITS * problem.F.coarseness, FEWEST_DIGITS)


def judge(problem: Problem, point: Iterate, start: Iterate, goal: float) -> Verdict:
    """`start` is only a second place at which F is known."""
    probes, push = Probes(problem, point), np.abs(point.f)
    variation = OWN_SHARE * push + probes.variation(np.abs(point.x))
    if problem.region.is_projection_expensive:
        error = problem.region.certified_error(point.x, point.f, variation + push, point.solution)
        if error is not None:
            return Verdict("" if error <= goal else "unbalanced", error, solution=point.solution)
    weigh, scales = _weighed_on_box if problem.is_box else _weighed_on_set, Scales(probes)
    balance, variation, own_variation = weigh(scales, probes, variation, goal)
    is_constant = bool(np.all(own_variation <= OWN_SHARE * push))
    flattest = FLATTEST_CONSTANT if is_constant and goal > goal_of(problem) else FLATTEST
    verdict = (
        _imbalance(balance, goal)
        or _flatness(scales, probes, balance, goal, flattest)
        or _noise(probes, balance, variation, goal)
        or _lost_terms(probes, balance, own_variation, start)
        or Verdict("", max(balance.error, balance.excused))
    )
    verdict.solution = balance.solution
    return verdict


def imbalance_of(problem: Problem, point: Iterate) -> Verdict:
    """The first condition alone, roughly, to tell the user where a failed point is worst."""
    probes, size = Probes(problem, point), np.abs(point.x)
    variation = np.abs(point.f) + probes.variation(size)
    if problem.region.is_projection_expensive:
        error = problem.region.certified_error(point.x, point.f, variation, point.solution)
        return Verdict("unbalanced", error or 0.0, int(np.argmax(variation * size)))
    balance = Scales(probes).weigh(size, variation)
    return Verdict("unbalanced", float(balance.errors.max()), balance.worst)


def _imbalance(balance: Balance, goal: float) -> Verdict | None:
    if balance.error <= goal:
        return None
    is_outside = balance.outside > largest(balance.errors)
    return Verdict("outside" if is_outside else "unbalanced", balance.error, balance.worst)


def _flatness(
    scales: Scales, probes: Probes, balance: Balance, goal: float, flattest: float
) -> Verdict | None:
    if balance.move is None and balance.projector.is_iterative and balance.work <= goal / flattest:
        return None
    error = forward_error(probes, scales.with_move(balance), SLACK * goal)
    if goal <= DIGITS and balance.projector.error > PROMISED_ACCURACY:  # its error hides the move
        return Verdict("inexact", balance.projector.error)
    return Verdict("flat", error, balance.worst) if error > SLACK * goal else None


def _noise(probes: Probes, balance: Balance, variation: Vector, goal: float) -> Verdict | None:
    """Noise passes for a slope, and may come out near zero by chance. It counts if it moves x."""
    x, f = probes.x, probes.f
    for _ in range(REPEATS):
        again = probes.problem.F(x)
        if np.array_equal(again, f):
            return None
        shift = np.abs(balance.stepped(x, again) - balance.stepped(x, f)) / (balance.size + TINY)
        errors = np.minimum(shift, largest((again - f) / (variation + TINY)))
        if not largest(errors) <= goal:
            return Verdict("noisy", largest(errors), int(errors.argmax()))
    return None


def _lost_terms(
    probes: Probes, balance: Balance, variation: Vector, start: Iterate
) -> Verdict | None:
    terms = Terms(probes, variation, balance.errors)
    if not (terms.is_homogeneous.any() or terms.has_lost_slope.any()):
        return None
    base = probes.near_zero()
    for origin in (start, base):
        # From an origin that is nearly the answer, a row with a slope shows only its rounding.
        suspects = terms.has_lost_slope & (np.abs(origin.f) > SIX_DIGITS * variation)
        if (row := underflowed_row(probes, suspects, origin)) is not None:
            return Verdict("underflow", balance.error, row)
    row = terms.cancelled_row(base)
    return None if row is None else Verdict("cancellation", balance.error, row)


def _weighed_on_box(
    scales: Scales, probes: Probes, variation: Vector, goal: float
) -> tuple[Balance, Vector, Vector]:
    """With the variation from as many probes as the rows that no bound holds need."""
    size = np.abs(probes.x)
    free = np.flatnonzero(scales.room > goal * size)
    push, hopeless = np.abs(probes.f[free]), HOPELESS * goal * math.sqrt(size.size)
    for _ in range(MORE_PROBES):
        error = largest(push / (variation[free] + TINY))
        if not goal < error <= hopeless:
            break
        variation = np.maximum(variation, probes.variation(size))
    return scales.weigh(size, variation), variation, variation


def _weighed_on_set(
    scales: Scales, probes: Probes, variation: Vector, goal: float
) -> tuple[Balance, Vector, Vector]:
    """With the variation that it used, and the one for the entries' own sizes.

    One probe bounds the error from above. If that is too large, more follow, with least sizes.
    """
    size = np.abs(probes.x)
    balance = scales.weigh(size, variation)
    if balance.error <= goal:
        return balance, variation, variation
    own = np.maximum(variation, probes.variation(size, MORE_PROBES))
    size, variation = with_least_sizes(probes, own)
    variation = with_least_constants(probes, variation)
    return scales.weigh(size, variation), variation, own
