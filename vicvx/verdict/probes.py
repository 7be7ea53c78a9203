"""Values of F near a point, and the variation that they show.

The variation vᵢ is how much Fᵢ changes when every entry of x changes by its own size. It is the
size of Fᵢ's terms, |J||x|, so it has Fᵢ's units. A move with random signs measures it from below,
and a user's Jacobian, which may be wrong, has no say in it.
"""

import math
from functools import reduce

import numpy as np

from vicvx.arrays import Vector, is_finite, largest
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem

LONGER = 100  # times the usual length of a difference, so that noise is no slope
NEARLY_ZERO = 1e-100  # a size at which only constant terms are left, though log and 1/x work
PERIOD = 10_007  # signs repeat after so many entries; a prime, so that no grid is in step
GOLDEN, SILVER = 0.6180339887, 0.4142135623  # irrational strides: as good as random, and cheaper


class Probes:
    """F stays on X, unless the point comes with multipliers, from a method that has left X."""

    def __init__(self, problem: Problem, point: Iterate) -> None:
        self.problem, self.x, self.f, self.solution = problem, point.x, point.f, point.solution
        self.length = LONGER * math.sqrt(problem.F.precision)
        self.may_leave = problem.is_box or point.solution is not None
        self._projector = None if self.may_leave else problem.projector
        self._count = 0
        self._signs = np.zeros(0)

    def allowed(self, y: Vector) -> Vector:
        """The nearest point at which F may be called."""
        if self._projector is None:
            return self.problem.within_bounds(y)
        return self._projector.project(y, 0.0)

    def change(self, move: Vector, length: float) -> Vector:
        """F's change per `move`, over that share of it; zero where F is not defined there."""
        moved = length * move
        moved += self.x
        moved = self.allowed(moved)
        if np.array_equal(moved, self.x) or not is_finite(moved):
            return np.zeros(self.x.size)
        change = self.problem.F(moved)
        change -= self.f
        change /= length
        return change if is_finite(change) else np.where(np.isfinite(change), change, 0.0)

    def value_afar(self, y: Vector) -> Vector:
        """Zero where F is not defined."""
        f = self.problem.F.afar(y)
        return np.where(np.isfinite(f), f, 0.0)

    def near_zero(self) -> Iterate:
        """x shrunk until only F's constant terms are left."""
        y = self.allowed(self.x * (NEARLY_ZERO / max(largest(self.x), 1.0)))
        return Iterate(y, self.value_afar(y), "", 0.0, 0.0, self.solution)

    def variation(self, size: Vector, count: int = 1, length: float = 0.0) -> Vector:
        """The largest of `count` estimates for entries of these sizes, over `length` or more."""
        length = max(length, self.length)
        return reduce(np.maximum, (self._estimate(size, length) for _ in range(count)))

    def _estimate(self, size: Vector, length: float) -> Vector:
        signs = self._new_signs()
        if self._count % 2:  # a bound may have blocked the last move
            region, near = self.problem.region, length * size
            is_at_bound = (self.x - region.lower <= near) | (region.upper - self.x <= near)
            signs = np.where(is_at_bound, -self._signs, signs)
        self._signs, self._count = signs, self._count + 1
        return np.abs(self.change(size * signs, length))

    def _new_signs(self) -> Vector:
        """Between a half and one in magnitude."""
        phase = np.arange(1.0, min(self.x.size, PERIOD) + 1) ** 2 * (GOLDEN + SILVER * self._count)
        phase -= np.floor(phase) + 0.5
        phase += np.copysign(0.5, phase)
        return phase if phase.size == self.x.size else np.resize(phase, self.x.size)
