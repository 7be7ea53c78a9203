"""One solve of a model: find a stationary point, and move on if a player would leave it.

1. Solve the variational inequality, whose solutions are the points that are stationary for all.
2. If no player is found to gain by a move, that is the result.
3. Otherwise let those who gain move, and go back to 1 from there.

If that fails or goes round in a circle, the result is a local equilibrium if one was met, and
`stalled` if not.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vicvx.arrays import Vector, is_finite
from vicvx.clock import Clock, OutOfTime
from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy.constraints import EQUAL
from vicvx.models import messages
from vicvx.models.best_reply import BestReplies, Gain
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.multipliers import MethodOfMultipliers
from vicvx.models.solves import Solves
from vicvx.result import Result, Status
from vicvx.several import NEWTON, is_new, warm_start

MOST_RESTARTS = 20  # each costs a solve, and a game may have no equilibrium to find
RESTART_STEPS = 500  # enough where the problem is well-conditioned, or Newton's method converges
FEW_STEPS = 100  # a solve that takes more costs more than one through CVXPY's cones
LAST_STEPS = 30  # of Newton's method, from a point that another method has nearly solved
LIMITS = Status.max_iter, Status.time_limit, Status.stopped


class Search:
    """Its starts and results are in flat points."""

    def __init__(self, problem: FlatProblem, clock: Clock) -> None:
        self._problem, self._clock, self._solves = problem, clock, Solves(problem, clock)

    def result(self, start: Vector | Result | None, most_steps: int | None = None) -> Result:
        """With `most_steps`, a start that is a Result is a root that deflation has found."""
        is_root = most_steps and isinstance(start, Result) and self._problem.method == "auto"
        attempts = [self._solves.run(start, LAST_STEPS, **NEWTON)] if is_root else None
        found = self._first_success(attempts or self._attempts(start, most_steps))
        if found.success:
            found = self._equilibrium_from(found)
        else:
            found = replace(found, message=messages.of_failure(self._problem, found))
        return self._solves.counted(found)

    # Stationary points

    def _first_success(self, attempts: Iterable[Result]) -> Result:
        """Or else the failure with the least residual."""
        failures = []
        for result in attempts:
            if result.success:
                return result
            failures.append(result)
            if self._solves.limit is not None:
                break
        best = min(failures, key=lambda failure: np.nan_to_num(failure.residual, nan=np.inf))
        status = Status.stalled if best.status in LIMITS else best.status
        return replace(best, status=self._solves.limit or status)

    def _attempts(self, start: Vector | Result | None, most_steps: int | None) -> Iterator[Result]:
        """Inequalities that are not convex need the method of multipliers. Equations seldom do."""
        problem, z = self._problem, start.x if isinstance(start, Result) else start
        is_auto = problem.method == "auto" and z is not None
        if is_auto:
            yield from self._at_an_answer(z)
        nonconvex = problem.system.nonconvex_constraints if is_auto else []
        has_inequalities = not all(isinstance(each, EQUAL) for each in nonconvex)
        if has_inequalities:
            yield from self._by_multipliers(z)
        if is_auto and problem.system.has_terms_for_cones:
            yield self._solves.run(start, min(FEW_STEPS, most_steps or FEW_STEPS))
            yield from self._through_cones(z)
        yield self._solves.run(start, most_steps)
        if nonconvex and not has_inequalities:
            yield from self._by_multipliers(z)

    def _at_an_answer(self, z: Any) -> Iterator[Result]:
        """A start that lacks only its multipliers stays where it is."""
        priced, z = self._problem.system.elementwise_multipliers, self._problem.within_bounds(z)
        if priced.size and not z[priced].any() and is_finite(self._problem.F.value(z)):
            found = MethodOfMultipliers(self._problem, z, self._clock).least_squares()
            if found is not None:
                yield from self._polished(warm_start(self._problem.lifted(found.z), found))

    def _by_multipliers(self, z: Any) -> Iterator[Result]:
        z = self._problem.within_bounds(z)
        if self._solves.steps_left < 2 or messages.of_undefined_start(self._problem, z):
            return
        method = MethodOfMultipliers(self._problem, z, self._clock)
        with suppress(OutOfTime):
            for error in method.rounds():
                if not self._solves.goes_on_after(method.last.z, error, method.take_evaluations()):
                    break
        z = self._problem.within_bounds(method.last.z)
        yield from self._polished(warm_start(z, method.last))

    def _through_cones(self, z: Any) -> Iterator[Result]:
        """With the convex terms that have a domain in g, where CVXPY's cones keep x inside it."""
        system = self._problem.system
        if system.in_cones is None:
            return
        try:
            problem = FlatProblem(system.in_cones, self._problem.options)
        except EmptySetError:
            raise
        except InputError:  # CVXPY cannot compile some expressions that follow its rules
            return
        found = self._solves.run(problem.lifted(z), problem=problem)
        if found.success and not system.doubtful_players[0]:
            yield found
        if self._solves.limit is None:
            yield from self._polished(self._problem.lifted(found.x))

    def _polished(self, start: Vector | Result) -> Iterator[Result]:
        with suppress(InputError):  # the start lies outside a domain
            yield self._solves.run(start, LAST_STEPS, **NEWTON)

    # Best replies

    def _equilibrium_from(self, stationary: Result) -> Result:
        problem = self._problem
        left: list[tuple[Result, BestReplies, Gain]] = []
        try:
            while True:
                replies = BestReplies(problem, stationary._solution, self._clock)
                if not (gains := replies.gains()):
                    return stationary
                left.append((stationary, replies, gains[0]))
                visited = [each.x[: problem.system.n] for each, _, _ in left]
                again = self._restarted(visited, gains) if len(left) <= MOST_RESTARTS else None
                if again is None:
                    return self._without_equilibrium(left)
                stationary = again
        except OutOfTime:
            gain = messages.of_gain(problem.system, left[-1][2]) if left else "Give it more time."
            message = f"Reached the time limit while the players' best replies were checked. {gain}"
            last = left[-1][0] if left else stationary
            return replace(last, status=Status.time_limit, message=message, _origin=None)

    def _restarted(self, visited: list[Vector], gains: list[Gain]) -> Result | None:
        """A new stationary point, from the last one after the players' moves."""
        x = visited[-1].copy()
        for gain in gains:
            x[gain.role.columns] = gain.new
        if self._solves.limit is None:
            with suppress(InputError):  # a slope is infinite there
                for again in self._restarts(self._problem.point_at(x)):
                    if again.success and is_new(again.x[: x.size], visited):
                        return again
                    if self._solves.limit is not None:
                        break
        return None

    def _restarts(self, z: Vector) -> Iterator[Result]:
        """Newton's method may be drawn back to the point just left. Forward steps are not."""
        if self._problem.method == "auto":
            yield from self._at_an_answer(z)
            has_prices = self._problem.system.elementwise_multipliers.size
            yield from self._by_multipliers(z) if has_prices else self._polished(z)
            yield self._solves.run(z, RESTART_STEPS, method="anderson", line_search=None)
        yield self._solves.run(z, RESTART_STEPS)

    def _without_equilibrium(self, left: list[tuple[Result, BestReplies, Gain]]) -> Result:
        """From the stationary points that were left, each with the gain that it was left for."""
        system = self._problem.system
        for stationary, replies, gain in left:
            if not replies.gains(only_small=True):
                message = f"{messages.ONLY_LOCAL} {messages.of_gain(system, gain)}"
                return replace(stationary, message=f"{message} {messages.NONE_FOUND}")
        stationary, _, gain = left[-1]
        message = f"The point is stationary, but {messages.of_gain(system, gain)}"
        message = f"{message} {messages.NONE_FOUND}"
        return replace(stationary, status=Status.stalled, message=message, _origin=None)
