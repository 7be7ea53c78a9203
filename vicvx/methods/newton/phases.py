"""Three iterations from a system's origin to a solution. Each ends by polishing its best point.

The steps are those of `kkt/semismooth.py` and `kkt/proximal.py`. Here is decided when a point is
worth a verdict, and when to give up.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice

from vicvx.core.iterate import LEAST_CONDITION, Iterate
from vicvx.kkt import semismooth as steps
from vicvx.kkt.proximal import proximal_points
from vicvx.kkt.system import ROUNDING
from vicvx.methods.newton.last_digits import settle
from vicvx.methods.newton.system import NEARLY, Attempt, System
from vicvx.methods.patience import Patience
from vicvx.verdict.balance import SIX_DIGITS

# Relative residuals
ROUGH = 1e-4  # what an interior-point method reaches on nearly any set
CONVERGED = 1e-14  # rounding, in a row of many terms
ENOUGH = NEARLY / LEAST_CONDITION  # what no step can reduce from here is F's own noise

PLAIN_STEPS = 12  # plain steps that take longer are crawling, perhaps up a tail
PLAIN_PATIENCE = 2  # idle steps
IDLE_MOVES, LAST_IDLE_MOVES = 40, 4  # proximal moves in which the residual must halve


def semismooth(system: System) -> Iterator[Iterate]:
    attempt = Attempt(system)
    points = steps.semismooth_steps(system.kkt, system.first, PLAIN_PATIENCE, goal=ROUNDING)
    for point in islice(points, PLAIN_STEPS):
        yield attempt.report(point, converged=system.error(point) <= CONVERGED)
    if attempt.least_error <= ENOUGH or system.has_vanished(attempt.best_point):
        yield from settle(attempt, attempt.best_point)


def follow(system: System, path: steps.Path) -> Generator[Iterate, None, Attempt]:
    attempt, points = Attempt(system), steps.follow(system.kkt, path, system.start, ROUNDING)
    ends: list[Iterate] = []  # the path's best point and its polished twin
    for point, is_end in points:
        yield attempt.report(point, converged=is_end and system.error(point) <= NEARLY)
        if is_end and system.error(point) <= SIX_DIGITS:
            ends = [*ends[-1:], attempt.last]
    if system.problem.is_box:
        yield from settle(attempt, system.kkt.near(attempt.best_point.primal_dual))
    elif attempt.least_error <= ROUGH:
        yield from _last_digits(System(system.problem, attempt.best, resize=True), ends)
    return attempt


def _last_digits(system: System, ends: list[Iterate]) -> Iterator[Iterate]:
    """In units that suit a rough answer and its multipliers. If none come, six digits must do."""
    point = steps.polish(system.kkt, system.first, ROUNDING)
    polished = system.iterate(point, converged=system.error(point) <= NEARLY)
    yield polished
    ends = [polished, *ends]
    if not system.form.is_polyhedral:
        attempt = yield from proximal(system, LAST_IDLE_MOVES)
        ends.insert(0, attempt.best)
    yield from (replace(end, is_final=True, error=0.0) for end in ends)


def proximal(system: System, idle_moves: int = IDLE_MOVES) -> Generator[Iterate, None, Attempt]:
    attempt, patience = Attempt(system), Patience(idle_moves, 0.5)
    for centre, has_moved in proximal_points(system.kkt, system.first):
        if has_moved:
            is_over = system.error(centre) <= CONVERGED
            yield attempt.report(centre, converged=is_over)
        else:
            is_over = attempt.least_error <= ENOUGH
        if is_over or not patience.lasts(centre.residual):
            break
    yield from settle(attempt, attempt.best_point)
    return attempt
