"""The message of a failed solve: what happened, the likely cause, and what to try."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from vicvx.arrays import EPS, TINY
from vicvx.clock import OutOfTime
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.driver.options import Options
from vicvx.driver.trail import Trail
from vicvx.driver.wrong_jac import jac_disagrees
from vicvx.result import Status
from vicvx.verdict.judge import Verdict, imbalance_of

RESUME = "x is the best point so far; pass this result as x0 to go on."
HEADLINES = {
    Status.max_iter: f"Reached max_iter. {RESUME}",
    Status.time_limit: f"Reached the time limit. {RESUME}",
    Status.stopped: f"The callback asked to stop. {RESUME}",
    Status.stalled: "The method stalled before it found a solution.",
    Status.diverged: "The iterates ran off to infinity, so there may be no solution. "
    "Check the signs of F, or bound X.",
}


FAULTS = {
    "unbalanced": "The worst component is {name}, which is out of balance by {error:.0e} of its "
    "size, with F = {f:.3g} at x = {x:.6g}.",
    "outside": "The best points break a constraint of X by {error:.0e} of its terms: X may have no "
    "interior, or be barely empty.",
    "flat": "F is nearly flat here: the relative error of {name} may be {error:.0e}.",
    "noisy": "F gave two values at one point, above all for {name}. Pass a tol that allows for it.",
    "underflow": "F is zero in {name} only by underflow or rounding. Start nearer, bound that "
    "component, or divide its row of F by the factor that decays.",
    "cancellation": "x grew until rounding hid the constant term of F in {name}. Bound the "
    "components that grow, or write an equation as one row rather than as two inequalities.",
    "inexact": "The projection onto X is inexact, with a relative error of about {error:.0e}: X "
    "may have no interior, or be barely empty.",
    "tol": "At this size of x, tol is below the accuracy of a projection.",
}


def explain(
    status: Status,
    point: Iterate,
    problem: Problem,
    options: Options,
    trail: Trail,
    refusal: Verdict | None,
) -> Iterator[str]:
    """The sentences of the message. `refusal` is the stopping rule's."""
    yield HEADLINES[status]
    if math.isnan(point.residual):
        lost = "its residual is not known" if problem.is_inside(point) else "x may lie outside X"
        yield f"There was no time to project, so {lost}."
    if refusal is None or refusal.fault in ("unbalanced", "outside", "tol"):
        yield _sentence(_worst_component(problem, point), problem, point)
    if refusal is not None and refusal.fault != "unbalanced":
        yield _sentence(refusal, problem, point)
    with suppress(OutOfTime):
        if status in (Status.stalled, Status.diverged):
            trail.add_step_from(point)
        used_jac = "newton" in trail.best or options.method.needs_constraints
        if used_jac and status is not Status.stopped and jac_disagrees(problem, point.x, point.f):
            yield "The likely cause is jac, which disagrees with F's differences."
    if trail.shows_no_monotonicity():
        yield "F is not monotone: ⟨F(x) − F(y), x − y⟩ < 0 for two of the iterates."
    if problem.F.precision > EPS and options.tol is not None:
        yield "F returns float32 or coarser values, which may be too rough for tol."
    if status is Status.stalled:
        yield options.method.advice


def _worst_component(problem: Problem, point: Iterate) -> Verdict:
    """By the stop test's measure if there is time, and else by how hard F pushes off the bounds."""
    if not math.isnan(point.residual):
        with suppress(OutOfTime):
            return imbalance_of(problem, point)
    push = np.abs(problem.within_bounds(point.x - point.f) - point.x)
    worst = int(push.argmax())
    return Verdict("unbalanced", push[worst] / (abs(point.x[worst]) + push[worst] + TINY), worst)


def _sentence(verdict: Verdict, problem: Problem, point: Iterate) -> str:
    worst, name = verdict.worst, "x" + problem.F.layout.subscript(verdict.worst)
    x, f = point.x[worst], point.f[worst]
    return FAULTS[verdict.fault].format(name=name, error=min(verdict.error, 1), x=x, f=f)
