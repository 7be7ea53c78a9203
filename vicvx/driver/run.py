"""One solve, from the first iterate to the result."""

import math
from dataclasses import replace

import numpy as np

from vicvx.arrays import Vector
from vicvx.clock import OutOfTime
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.core.start import first_iterate, unprojected_start
from vicvx.driver.diagnosis import explain
from vicvx.driver.options import Options
from vicvx.driver.progress import asks_to_stop, print_row
from vicvx.driver.stopping import Proof, Rule, make_rule
from vicvx.driver.trail import Trail
from vicvx.jacobians.source import GivenJacobian
from vicvx.projection.base import Solution
from vicvx.result import Result, Row, Status, make_history
from vicvx.verdict.judge import Verdict

HOPELESS_PROJECTION = 1e-3  # an error of the start's projection that makes iterating pointless
GRACE_SHARE, LEAST_GRACE = 0.1, 0.05  # of the time used, and in seconds, to judge the best point


class Run:
    """`point` is the result's, once there is one."""

    point: Iterate

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._rows: list[Row] = []

    def result(self, x0: Vector | None, solution: Solution | None) -> Result:
        problem, options = self._problem, self._options
        try:
            begin = unprojected_start if options.method.starts_outside(problem) else first_iterate
            start = begin(problem, x0, solution, options.name)
        except OutOfTime:
            x = problem.within_bounds(np.zeros(problem.n) if x0 is None else x0)
            unseen = Iterate(x, x * np.nan, options.name, math.nan, math.nan)
            message = "The time limit came before the first iterate, so x may lie outside X."
            return self._package(Status.time_limit, message, unseen)
        if isinstance(problem.jacobian, GivenJacobian):
            problem.jacobian.at(start.x)  # wrong input shows now, even if no method needs it
        rule, trail = make_rule(problem, start, options.tol), Trail(problem, start)
        try:
            outcome = self._iterate(rule, trail)
        except OutOfTime:
            outcome = Status.time_limit
        if isinstance(outcome, Proof):
            return self._success(outcome)
        return self._failure(outcome, rule, trail)

    def _iterate(self, rule: Rule, trail: Trail) -> Proof | Status:
        problem, options, start = self._problem, self._options, trail.start
        self._record(start)
        if not math.isnan(start.residual) and problem.projector.error > HOPELESS_PROJECTION:
            rule.refusal = Verdict("inexact", problem.projector.error)
            return Status.stalled
        if (proof := rule.watch(start)) is not None:
            return proof
        iterates = options.iterates(problem, start)
        while len(self._rows) <= options.max_iter:
            problem.clock.check()
            if (iterate := next(iterates, None)) is None:
                return self._last_chance(rule, trail) or Status.stalled
            trail.add(iterate)
            self._record(iterate)
            stop = options.callback and asks_to_stop(
                options.callback, problem.F.layout.unflatten(iterate.x.copy()), self._rows[-1]
            )
            if (proof := rule.watch(iterate)) is not None:
                return proof
            if stop:
                return Status.stopped
        return Status.max_iter

    def _last_chance(self, rule: Rule, trail: Trail) -> Proof | None:
        """No point that passes the test is reported as a failure, whatever its method thought."""
        distinct = {id(one): one for one in (trail.start, trail.last, *trail.best.values())}
        for point in distinct.values():
            if (proof := rule.examine(point)) is not None:
                return proof
        return None

    def _record(self, iterate: Iterate) -> None:
        nit, nfev = len(self._rows), self._problem.F.count
        row = Row(nit, nfev, iterate.residual, iterate.gap, iterate.method)
        self._rows.append(row)
        if self._options.verbose:
            print_row(row, self._problem.clock.elapsed)

    def _success(self, proof: Proof) -> Result:
        problem, point = self._problem, proof.point
        problem.clock.allow(math.inf)
        point = problem.measured(point.x, point.f, point.method, proof.solution)
        self._rows[-1] = self._rows[-1]._replace(residual=point.residual, gap=point.gap)
        if problem.region.is_projection_expensive:  # the user reads the method's own routes
            point = replace(point, solution=proof.point.solution or point.solution)
        problem.memory.method = point.method
        return self._package(Status.solved, proof.message, point)

    def _failure(self, status: Status, rule: Rule, trail: Trail) -> Result:
        problem = self._problem
        # Judging the best point takes a moment, even when the time is up.
        problem.clock.allow(max(GRACE_SHARE * problem.clock.elapsed, LEAST_GRACE))
        if status is Status.stalled and trail.has_diverged(lost_F=rule.lost_F):
            status = Status.diverged
        # Where F is lost, the gap is small only because F is, so the start is the better guess.
        point = trail.best_point(only_start=rule.lost_F)
        message = " ".join(explain(status, point, problem, self._options, trail, rule.refusal))
        return self._package(status, message, point)

    def _package(self, status: Status, message: str, point: Iterate) -> Result:
        problem, solution = self._problem, point.solution
        self.point = point
        names = dict.fromkeys(row.method for row in self._rows[1:])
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
            _memory=problem.memory.to_keep(),
        )
        if self._options.verbose:
            print(result)
        return result
