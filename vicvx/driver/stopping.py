"""When to put an iterate to the stop test. A method's own figures only decide when to look."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from vicvx.arrays import EPS, largest, norm
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.driver.vanishing import Vanishing
from vicvx.projection.base import Solution
from vicvx.verdict.balance import SIX_DIGITS
from vicvx.verdict.judge import Verdict, goal_of, judge

EXACT_PROJECTION = 1e-12  # a smaller error of a projection is its rounding
FLOAT16 = 1e-6  # a precision coarser than this is no longer float32's
PROMISING = 0.1  # of the goal, and of the last estimate that was refused


@dataclass
class Proof:
    point: Iterate
    message: str
    solution: Solution | None


class Rule(ABC):
    """`refusal` is why the last iterate that looked solved was refused."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.refusal: Verdict | None = None

    @property
    def lost_F(self) -> bool:
        """Whether the iterates went where F no longer says where x should be."""
        return self.refusal is not None and self.refusal.fault in ("underflow", "cancellation")

    @abstractmethod
    def watch(self, iterate: Iterate) -> Proof | None:
        """Examine the next iterate if its own figures say that it may pass."""

    @abstractmethod
    def examine(self, iterate: Iterate) -> Proof | None:
        """Put any iterate to the test."""


class WithinTolerance(Rule):
    """The paper's stop: ‖y(x) − x‖ ≤ tol."""

    def __init__(self, problem: Problem, tol: float) -> None:
        super().__init__(problem)
        self._tol = self._look_below = tol

    def watch(self, iterate: Iterate) -> Proof | None:
        if not (iterate.residual <= self._look_below or iterate.error == 0):
            return None
        self._look_below = min(self._look_below, iterate.residual / 2)
        return self.examine(iterate)

    def examine(self, iterate: Iterate) -> Proof | None:
        problem = self._problem
        point = problem.inside(iterate)
        if point is None:
            return None
        problem.resume(iterate.solution)
        x, projector = point.x, problem.projector
        residual = norm(problem.gap_at(x, point.f).d)
        error = projector.error * largest(x) if projector.error > EXACT_PROJECTION else 0.0
        # Where x is so large that x − F(x) rounds to x, a zero residual shows nothing.
        push = abs(problem.metric.solve(point.f))
        is_free = (problem.region.lower < x) & (x < problem.region.upper)
        hidden = norm(push[is_free & (push <= EPS * abs(x))])
        if residual + error + hidden <= self._tol:
            message = f"The residual {residual:.1e} is within tol = {self._tol:g}."
            return Proof(point, message, projector.solution())
        if projector.error > SIX_DIGITS:
            self.refusal = Verdict("inexact", projector.error)
        elif residual <= self._tol:
            self.refusal = Verdict("tol", error + hidden)
        return None


class EightDigits(Rule):
    """The default stop, by the test of `verdict/judge.py`."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        super().__init__(problem)
        self._start, self._vanishing = start, Vanishing(problem, start)
        self._look_below = math.inf
        self._refused = np.zeros(0)  # the last point examined

    def watch(self, iterate: Iterate) -> Proof | None:
        self._vanishing.note(iterate)
        if not iterate.error <= PROMISING * goal_of(self._problem):
            self._look_below = math.inf
            return None
        if iterate.error > self._look_below and not iterate.is_final:
            return None
        self._look_below = PROMISING * iterate.error
        return self.examine(iterate)

    def examine(self, iterate: Iterate) -> Proof | None:
        if np.array_equal(iterate.x, self._refused) and not iterate.is_final:
            return None
        goal = max(goal_of(self._problem), SIX_DIGITS if iterate.is_final else 0.0)
        verdict = judge(self._problem, iterate, self._start, goal)
        if not verdict.fault:
            return Proof(iterate, self._message(verdict, goal), verdict.solution)
        if verdict.fault in ("unbalanced", "outside", "flat"):
            for zeroed in self._vanishing.zeroed(iterate):
                second = judge(self._problem, zeroed, self._start, goal)
                if not second.fault:
                    return Proof(zeroed, self._message(second, goal), second.solution)
        self._refused = iterate.x
        if not self.lost_F:
            self.refusal = verdict
        return None

    def _message(self, verdict: Verdict, goal: float) -> str:
        precision = self._problem.F.precision
        if precision > EPS:
            bits, digits = (32, 5) if precision < FLOAT16 else (16, 2)
            return f"Solved to about {digits} digits, as far as F's float{bits} values allow."
        if max(verdict.error, goal) > goal_of(self._problem):
            return "Solved to about 6 digits only: X is too degenerate or ill-conditioned for more."
        return "Solved to about 8 digits."


def make_rule(problem: Problem, start: Iterate, tol: float | None) -> Rule:
    return EightDigits(problem, start) if tol is None else WithinTolerance(problem, tol)
