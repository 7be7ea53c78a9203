"""The message of a failed solve: what happened, the likely cause, and what to try."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from vicvx.arrays import Vector, is_finite, largest, norm
from vicvx.clock import OutOfTime
from vicvx.core.iterate import Iterate
from vicvx.core.jacobian import GivenJacobian
from vicvx.core.problem import Problem
from vicvx.driver.options import Options
from vicvx.driver.trail import Trail
from vicvx.result import Status

RESUME = "x is the best point so far; pass this result as x0 to go on."
HEADLINES = {
    Status.max_iter: f"Reached max_iter. {RESUME}",
    Status.time_limit: f"Reached the time limit. {RESUME}",
    Status.stopped: f"The callback asked to stop. {RESUME}",
    Status.stalled: "The method stalled before it found a solution.",
    Status.diverged: "The iterates ran off to infinity, so there may be no solution.",
}


def explain(
    status: Status, point: Iterate, problem: Problem, options: Options, trail: Trail, doubt: str
) -> Iterator[str]:
    """The sentences of the message. `doubt` is the stopping rule's."""
    gave_up = status in (Status.stalled, Status.diverged)
    yield HEADLINES[status]
    if math.isnan(point.residual):
        lost = "its residual is not known" if point.feasible else "x may lie outside X"
        yield f"There was no time to project, so {lost}."
    with suppress(OutOfTime):
        if gave_up:
            trail.add_step_from(point)
        used_jac = "newton" in trail.best or options.method.needs_jacobian
        if used_jac and status is not Status.stopped and _jac_disagrees(problem, point.x, point.f):
            yield "The likely cause is jac, which disagrees with F's differences."
    if trail.shows_no_monotonicity():
        yield "F is not monotone: ⟨F(x) − F(y), x − y⟩ < 0 for two of the iterates."
    if problem.F.precision > 1e-10 and options.tol is not None:
        yield "F returns float32 or coarser values, which may be too rough for tol."
    if doubt:
        yield doubt
    if gave_up:
        yield options.method.advice


def _jac_disagrees(problem: Problem, x: Vector, f: Vector) -> bool:
    """Whether the user's Jacobian misses F's change in every one of a few directions."""
    if not isinstance(problem.jacobian, GivenJacobian):
        return False
    random, misses = np.random.default_rng(0), []
    length = problem.F.precision**0.25 * np.maximum(np.abs(x), 0.01 * largest(x) or 1.0)
    for _ in range(3):
        # Away from x itself, which may sit on a kink.
        base = problem.within_bounds(x + 10 * length * random.normal(size=x.size))
        end = problem.within_bounds(base + 0.01 * length * random.normal(size=x.size))
        change = problem.F(end) - problem.F(base)
        predicted = problem.jacobian.at(base) @ (end - base)
        scale = max(norm(change), norm(predicted))
        if is_finite(change) and scale > 1e3 * problem.F.precision * norm(f):
            misses.append(norm(change - predicted) > 0.05 * scale)
    return bool(misses) and all(misses)
