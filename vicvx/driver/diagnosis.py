"""Why a solve failed, as far as its iterates tell."""

from collections import deque
from dataclasses import replace

import numpy as np

from vicvx.arrays import Vector, is_finite, largest, norm
from vicvx.core.iterate import Iterate
from vicvx.core.jacobian import GivenJacobian
from vicvx.core.problem import Problem


class Witnesses:
    """The first and the latest points of X that a solve saw."""

    def __init__(self, n: int) -> None:
        self._room = max(2, min(30, 1_000_000 // n))
        self._first: list[Iterate] = []
        self._latest: deque[Iterate] = deque(maxlen=self._room)

    def add(self, iterate: Iterate) -> None:
        if iterate.feasible:
            (self._first if len(self._first) < self._room else self._latest).append(iterate)

    def add_step_from(self, problem: Problem, point: Iterate) -> None:
        """A method that stalls at once leaves no second point, so take x and y(x)."""
        y = problem.within_bounds(point.x + problem.gap_at(point.x, point.f).d)
        if is_finite(y) and is_finite(f := problem.F(y)):
            self._first += [point, replace(point, x=y, f=f)]

    def show_no_monotonicity(self, precision: float) -> bool:
        """Whether some pair has ⟨F(x) − F(y), x − y⟩ < 0, beyond rounding."""
        points = [*self._first, *self._latest]
        for k, one in enumerate(points):
            for other in points[:k]:
                dx, df = one.x - other.x, one.f - other.f
                noise = (np.abs(one.f) + np.abs(other.f)).dot(np.abs(dx))
                apart = norm(dx) > precision**0.4 * norm(one.x)
                if (
                    apart
                    and df.dot(dx)
                    < -(precision**0.25) * norm(df) * norm(dx) - 1e3 * precision * noise
                ):
                    return True
        return False


def jac_disagrees(problem: Problem, x: Vector, f: Vector) -> bool:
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
