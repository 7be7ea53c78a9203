"""The forward step that first-order methods are made of, and its first length s.

    y = Π(x − s·G⁻¹F(x)),    imbalance = F(y) + G(x − s·G⁻¹F(x) − y)/s.

The last term is a normal of X at y, so y is a solution if the imbalance is zero. A good s has a
ratio s·slope near one, where the slope is ‖G⁻¹(F(y) − F(x))‖_G / ‖y − x‖_G.
"""

from typing import NamedTuple

from vicvx.arrays import Vector, is_finite, largest, norm
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.methods.first_order.trend import Trend

MOST_TRIALS = 30  # for the first step; enough to cross any range of units
# Between these ratios, a trial's slope is taken for the slope at the start. A longer trial may have
# seen another part of F, and a shorter one little but rounding.
LEAST_RATIO, MOST_RATIO = 1e-3, 30
AIMED_RATIO = 0.1  # for a longer trial: well inside that range
MOST_CHANGE = 1e4  # of the step from one trial to the next, since the slope changes with it
UNDEFINED = 8  # the factor by which a step shrinks if it ends where F is not defined
BLOCKED = 0.01  # a longer trial that adds only this share to the move was stopped by the set
ENDLESS = 1e30  # a move over which F is still flat shows that it has no slope to find


class StepEnd(NamedTuple):
    """A point of X, F there, and F plus the normal that the projection showed."""

    x: Vector
    f: Vector
    imbalance: Vector


class Stepper:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.metric = problem, problem.metric
        self._trend = Trend(problem.F.precision, problem.metric)
        self._projector = problem.projector

    def project(self, x: Vector, f: Vector, step: float) -> Vector:
        return self._projector.project(x - step * self.metric.solve(f), step)

    def advance(self, x: Vector, f: Vector, step: float) -> StepEnd | None:
        """The step from x along −f, or None if F is not defined where it ends."""
        self._trend.begin_at(x)
        target = self.metric.solve(f) * -step
        target += x
        if not is_finite(target):
            return None
        y = self._projector.project(target, step)
        f_y = self._problem.F(y)
        if not is_finite(f_y):
            return None
        imbalance = self.metric.apply(target - y)
        imbalance /= step
        imbalance += f_y
        return StepEnd(y, f_y, imbalance)

    def iterate(self, end: StepEnd, method: str) -> Iterate:
        x, f, imbalance = end
        return self._trend.rated(self._problem.bounded(x, f, method, imbalance))

    def first_step(self, start: Iterate) -> tuple[float, StepEnd | None]:
        """A step near 1/slope whatever the units, and the last trial that led to it."""
        x, f = start.x, start.f
        push = largest(self.metric.solve(f))
        size = largest(x) or 1.0
        step = size / 2 / push if push else 1.0
        end, shortened, shorter = None, False, 0.0
        for _ in range(MOST_TRIALS):
            trial = self.advance(x, f, step)
            if trial is None:
                step, shortened = step / UNDEFINED, True
                continue
            moved = norm(trial.x - x)
            if not moved:
                return step, trial
            if shorter and end is not None and norm(trial.x - end.x) < BLOCKED * moved:
                return shorter, end
            end, shorter = trial, 0.0
            ratio = step * self.metric.slope(end.x - x, end.f - f)
            if ratio > MOST_RATIO:
                step, shortened = step / min(ratio, MOST_CHANGE), True
            elif ratio > LEAST_RATIO:
                return step / ratio, end
            elif shortened or moved > ENDLESS:
                break
            else:
                growth = MOST_CHANGE if ratio < AIMED_RATIO / MOST_CHANGE else AIMED_RATIO / ratio
                shorter, step = step, step * growth
        return step, end
