"""One solve, from the first iterate to the result."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from vicvx.arrays import Vector, largest
from vicvx.clock import OutOfTime
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.jacobian import GivenJacobian
from vicvx.core.problem import Problem
from vicvx.core.start import first_iterate
from vicvx.driver import table
from vicvx.driver.diagnosis import Witnesses, jac_disagrees
from vicvx.driver.options import Options
from vicvx.driver.stopping import EightDigits, Proof, Rule, WithinTolerance, inside
from vicvx.result import Progress, Result, Status, make_history

MOST_ESCAPES = 20  # other starts may still find a solution, so one escape does not end a solve
RESUME = "x is the best point so far; pass this result as x0 to go on."


class Run:
    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._rows: list[tuple[int, int, float, float, str]] = []
        self._witnesses = Witnesses(problem.n)
        self._start: Iterate | None = None
        self._rule: Rule | None = None
        self._best: dict[str, Iterate] = {}  # by method, as their figures do not compare
        self._last: Iterate | None = None

    def result(self, x0: Vector | None, solution: PrimalDual | None) -> Result:
        problem = self._problem
        try:
            outcome = self._iterate(x0, solution)
        except OutOfTime:
            outcome = Status.time_limit
        if isinstance(outcome, Proof):
            problem.clock.allow(math.inf)
            point = self._measured(replace(outcome.point, solution=outcome.solution))
            return self._package(Status.solved, outcome.message, point, outcome.solution)
        # Judging the best point takes a moment, even when the time is up.
        problem.clock.allow(max(0.1 * problem.clock.elapsed, 0.05))
        point, solution = self._best_point(np.zeros(problem.n) if x0 is None else x0)
        return self._package(*self._explained(outcome, point), point, solution)

    def _iterate(self, x0: Vector | None, solution: PrimalDual | None) -> Proof | Status:
        problem, options = self._problem, self._options
        feasible = not options.method.starts_outside(problem)
        self._start = start = first_iterate(problem, x0, solution, options.name, feasible)
        tol = options.tol
        self._rule = rule = (
            EightDigits(problem, start) if tol is None else WithinTolerance(problem, start, tol)
        )
        if isinstance(problem.jacobian, GivenJacobian):
            problem.jacobian.at(start.x)  # wrong input shows now, even if no method needs it
        if (
            feasible
            and problem.projector.error > 1e-3
            and rule.is_too_inexact(problem.projector.error)
        ):
            self._record(start)
            return Status.stalled
        last = start
        for iterate in chain([start], options.iterates(problem, start)):
            # A method that settles offers a point again, which is no new iteration.
            stop = (iterate is start or not iterate.settled) and self._record(iterate)
            if (proof := rule.examine(iterate)) is not None:
                return proof
            if rule.ran_away > MOST_ESCAPES:
                return Status.diverged
            if stop:
                return Status.stopped
            if len(self._rows) > options.max_iter:
                return Status.max_iter
            problem.clock.check()
            last = iterate
        if not last.settled and (proof := rule.examine(replace(last, settled=last.feasible))):
            return proof
        return Status.stalled

    def _record(self, iterate: Iterate) -> bool:
        """Returns whether the callback asks to stop."""
        problem, options, nit = self._problem, self._options, len(self._rows)
        row = nit, problem.F.count, iterate.residual, iterate.gap, iterate.method
        self._rows.append(row)
        self._witnesses.add(iterate)
        self._last = iterate
        best = self._best.get(iterate.method)
        if nit and (best is None or iterate.gap < best.gap or iterate.metric is not best.metric):
            self._best[iterate.method] = iterate
        if options.verbose:
            table.print_row(*row, problem.clock.elapsed)
        if options.callback is None or not nit:
            return False
        progress = Progress(problem.F.layout.unflatten(iterate.x.copy()), *row)
        return _asks_to_stop(options.callback, progress)

    def _measured(self, iterate: Iterate) -> Iterate:
        self._problem.projector_in(self._problem.metric, iterate.solution)
        return self._problem.measured(iterate.x, iterate.f, iterate.method)

    def _best_point(self, origin: Vector) -> tuple[Iterate, PrimalDual | None]:
        """Of the start and each method's best, the point of X with the least gap."""
        problem, start = self._problem, self._start
        if start is None:
            x = problem.within_bounds(origin)
            return Iterate(x, x * np.nan, self._options.name, math.nan, math.nan), None
        candidates = sorted(
            [*reversed(self._best.values()), start], key=lambda one: not one.feasible
        )
        best, solution = None, None
        with suppress(OutOfTime):
            for candidate in candidates:
                if candidate is start and not start.feasible and best is not None:
                    continue
                if (point := inside(problem, candidate)) is not None:
                    point = self._measured(point)
                    if best is None or point.gap < best.gap:
                        best, solution = point, problem.projector.solution()
        if best is None:
            first = candidates[0]
            return replace(first, residual=math.nan, gap=math.nan), first.solution
        return best, solution

    def _explained(self, status: Status, point: Iterate) -> tuple[Status, str]:
        problem, options, rule = self._problem, self._options, self._rule
        if status is Status.stalled and self._has_diverged(point):
            status = Status.diverged
        sentences = [
            {
                Status.max_iter: f"Reached max_iter = {options.max_iter}. {RESUME}",
                Status.time_limit: f"Reached the time limit. {RESUME}",
                Status.stopped: f"The callback asked to stop. {RESUME}",
                Status.stalled: "The method stalled before it found a solution.",
                Status.diverged: "The iterates ran off to infinity, so there may be no solution.",
            }[status]
        ]
        if math.isnan(point.residual):
            sentences.append("There was no time to project, so x may lie outside X.")
        if status in (Status.stalled, Status.diverged):
            with suppress(OutOfTime):
                self._witnesses.add_step_from(problem, point)
        if self._witnesses.show_no_monotonicity(problem.F.precision):
            sentences.append("F is not monotone: ⟨F(x) − F(y), x − y⟩ < 0 for two of the iterates.")
        if "newton" in self._best or options.method.needs_jacobian:
            with suppress(OutOfTime):
                if status is not Status.stopped and jac_disagrees(problem, point.x, point.f):
                    sentences.append(
                        "The likely cause is jac, which disagrees with F's differences."
                    )
        if problem.F.precision > 1e-10 and options.tol is not None:
            sentences.append("F returns float32 or coarser values, which may be too rough for tol.")
        if rule is not None and rule.doubt:
            sentences.append(rule.doubt)
        if status in (Status.stalled, Status.diverged):
            sentences.append(options.method.advice)
        return status, " ".join(sentences)

    def _has_diverged(self, best: Iterate) -> bool:
        start, last = self._start, self._last
        assert self._rule is not None and start is not None and last is not None
        is_far = largest(last.x) > 100 * max(largest(start.x), start.residual) > 0
        has_escaped = max(largest(last.x), largest(best.x)) > 1e30
        return (
            self._rule.ran_away > 0
            or has_escaped
            or (is_far and last.residual > 1e-3 * start.residual)
        )

    def _package(
        self, status: Status, message: str, point: Iterate, solution: PrimalDual | None
    ) -> Result:
        problem = self._problem
        names = dict.fromkeys(row[4] for row in self._rows[1:])
        if status is Status.solved and self._rows:
            self._rows[-1] = (*self._rows[-1][:2], point.residual, point.gap, self._rows[-1][4])
        if "newton" in names and point.method == "newton":
            problem.memory["newton"] = True
        result = Result(
            x=problem.F.layout.unflatten(point.x.copy()),
            status=status,
            message=message,
            nit=max(len(self._rows) - 1, 0),
            nfev=problem.F.count,
            residual=point.residual,
            gap=point.gap,
            method="+".join(names) or self._options.name,
            history=make_history(self._rows),
            _duals={} if solution is None else problem.region.duals(solution),
            _solution=solution,
            _memory=problem.memory,
        )
        if self._options.verbose:
            print(result)
        return result


def _asks_to_stop(callback: Callable[[Progress], Any], progress: Progress) -> bool:
    try:
        answer = callback(progress)
    except StopIteration:  # SciPy's convention
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)
