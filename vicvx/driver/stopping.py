"""When an iterate counts as a solution. A method's own figures only decide when to look."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from vicvx.arrays import EPS, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.driver.backward_error import (
    WORST_PROJECTION,
    BackwardError,
    Finding,
    distance_along_residual,
)
from vicvx.driver.runaway import has_run_away
from vicvx.driver.trend import Trend

DIGITS = 1e-8  # the relative error of x that tol=None aims at


@dataclass
class Proof:
    point: Iterate
    message: str
    solution: PrimalDual | None


class Rule(ABC):
    """`doubt` says why the last iterate that looked solved was refused."""

    doubt = ""
    ran_away = 0  # how many iterates looked solved only because x had grown

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem, self._start = problem, start

    @abstractmethod
    def examine(self, iterate: Iterate) -> Proof | None: ...

    def is_too_inexact(self, projection_error: float) -> bool:
        if projection_error > WORST_PROJECTION:
            self.doubt = (
                f"The projection onto X is inexact, with a relative error of about "
                f"{projection_error:.0e}: X may have no interior, or be barely empty."
            )
        return projection_error > WORST_PROJECTION


class WithinTolerance(Rule):
    """The paper's stop: ‖y(x) − x‖ ≤ tol."""

    def __init__(self, problem: Problem, start: Iterate, tol: float) -> None:
        super().__init__(problem, start)
        self._tol = self._look_below = tol

    def examine(self, iterate: Iterate) -> Proof | None:
        if not (iterate.residual <= self._look_below or iterate.settled):
            return None
        problem, x = self._problem, iterate.x
        if (point := problem.inside(iterate)) is None:
            return None
        problem.projector_in(problem.metric, iterate.solution)
        residual, projector = norm(problem.gap_at(point.x, point.f).d), problem.projector
        error = projector.error * largest(x) if projector.error > 1e-12 else 0.0
        # Where x is so large that x − F(x) rounds to x, a zero residual shows nothing.
        push = abs(problem.metric.solve(point.f))
        is_free = (problem.region.lower < x) & (x < problem.region.upper)
        hidden = norm(push[is_free & (push <= EPS * abs(x))])
        if residual + error + hidden <= self._tol:
            message = f"The residual {residual:.1e} is within tol = {self._tol:g}."
            return Proof(point, message, projector.solution())
        self.is_too_inexact(projector.error)
        if residual <= self._tol and not self.doubt:
            self.doubt = "At this size of x, tol is below the accuracy of a projection."
        self._look_below = min(self._look_below, iterate.residual / 2)
        return None


class EightDigits(Rule):
    """About eight correct digits of x, whatever the units.

    While a method is making progress, it must bring the imbalance close to rounding, since a
    direction in which F is nearly flat shows only then. Once it has settled, less will do if an
    estimate of the error in x agrees.
    """

    def __init__(self, problem: Problem, start: Iterate) -> None:
        super().__init__(problem, start)
        self._trend = Trend(start.metric)
        self._look_below, self._is_first = math.inf, True

    def examine(self, iterate: Iterate) -> Proof | None:
        if iterate.metric is not self._trend.metric and iterate.imbalance < math.inf:
            self._trend, self._look_below = Trend(iterate.metric), math.inf
        coarse = self._problem.F.precision / EPS
        if iterate.settled:
            return self._examine_settled(iterate, coarse)
        if iterate.imbalance == math.inf:
            return None
        if self._is_first:  # a first step that goes nowhere: the start may be the solution
            self._is_first, start = False, self._start
            if largest(iterate.x - start.x) <= 1e-12 * largest(start.x):
                finding = BackwardError(self._problem, iterate).measure(1e-11)
                if max(finding.error, finding.projection_error) <= 1e-11:
                    return self._proof(iterate, finding)
        backward, forward = self._trend.errors(iterate)
        if iterate.imbalance >= self._look_below or backward > min(1e-12 * coarse, 1e-6):
            return None
        if forward > min(DIGITS / 10 * coarse, 1e-5) and backward > 4 * EPS * coarse:
            return None
        # Among very many components, some are tiny by chance rather than by their units.
        goal = min(DIGITS / 10 * coarse * max(1, math.sqrt(self._problem.n) / 15), 1e-5)
        finding = BackwardError(self._problem, iterate).measure(goal)
        if max(finding.error, finding.projection_error) <= goal:
            return self._proof(iterate, finding)
        self._look_below = iterate.imbalance / 10
        return None

    def _examine_settled(self, iterate: Iterate, coarse: float) -> Proof | None:
        problem, size, world = self._problem, largest(iterate.x), largest(self._start.x) or 1.0
        goal = min(DIGITS * coarse, 1e-4)
        floor = min(1e-6 * coarse, 0.01) * size if size > 1e-13 * coarse * world else 1e-6 * world
        if not iterate.feasible:
            return None
        finding = BackwardError(problem, iterate, floor).measure(goal)
        if self.is_too_inexact(finding.projection_error):
            return None
        goal = max(goal, 3 * finding.projection_error)
        if finding.error > goal:
            return None
        if np.any(abs(problem.F(iterate.x) - iterate.f) > goal * finding.variation):
            return None  # a noisy F can come out near zero by chance, but not twice
        if size > floor:
            error = iterate.error
            if error is None:
                error = distance_along_residual(problem, iterate, finding) / size
                if finding.error > 1e-12 * coarse:
                    error = max(error, self._trend.errors(iterate)[1] / 10)
            if error > 3 * goal:
                self.doubt = f"F is nearly flat here: x's relative error may be {error:.0e}."
                return None
        return self._proof(iterate, finding)

    def _proof(self, iterate: Iterate, finding: Finding) -> Proof | None:
        problem = self._problem
        if has_run_away(problem, self._start, iterate, finding.variation, finding.error):
            self.ran_away += 1
            return None
        message = "Solved to about 8 digits."
        if problem.F.precision > EPS:
            bits, digits = (32, 5) if problem.F.precision < 1e-6 else (16, 2)
            message = f"Solved to about {digits} digits, as far as F's float{bits} values allow."
        elif finding.projection_error > DIGITS / 10:
            message = "Solved to about 6 digits only: the projection onto X is inexact."
        return Proof(iterate, message, finding.solution)


def make_rule(problem: Problem, start: Iterate, tol: float | None) -> Rule:
    return EightDigits(problem, start) if tol is None else WithinTolerance(problem, start, tol)
