"""The iterates that a failed solve will need: its best ones, and a sample of the others."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from vicvx.arrays import dot, is_finite, largest, norm
from vicvx.clock import OutOfTime
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem


class Trail:
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem, self.start, self._last = problem, start, start
        self.best: dict[str, Iterate] = {}  # by method, as their figures do not compare
        self._room = max(2, min(30, 1_000_000 // problem.n))
        self._first = [start] if start.feasible else []
        self._latest: deque[Iterate] = deque(maxlen=self._room)

    def add(self, iterate: Iterate) -> None:
        self._last, best = iterate, self.best.get(iterate.method)
        if best is None or iterate.gap < best.gap or iterate.metric is not best.metric:
            self.best[iterate.method] = iterate
        if iterate.feasible:
            (self._first if len(self._first) < self._room else self._latest).append(iterate)

    def best_point(self, only_start: bool) -> Iterate:
        """Of the start and each method's best, the point of X with the least gap."""
        problem, measured = self._problem, []
        candidates = [] if only_start else list(self.best.values())
        if self.start.feasible or not candidates:
            candidates.append(self.start)
        candidates.sort(key=lambda one: not one.feasible)  # the cheap ones first
        with suppress(OutOfTime):
            for candidate in candidates:
                if (point := problem.inside(candidate)) is not None:
                    point = problem.measured(point.x, point.f, point.method, point.solution)
                    measured.append(replace(point, solution=problem.projector.solution()))
        unmeasured = replace(candidates[0], residual=math.nan, gap=math.nan)
        return min(measured, key=lambda one: one.gap, default=unmeasured)

    def has_diverged(self) -> bool:
        start, last = self.start, self._last
        if max(largest(point.x) for point in (last, *self.best.values())) > 1e30:
            return True
        is_far = largest(last.x) > 100 * max(largest(start.x), start.residual) > 0
        return is_far and last.residual > 1e-3 * start.residual

    def add_step_from(self, point: Iterate) -> None:
        """A method that stalls at once leaves no second point, so take x and y(x)."""
        problem = self._problem
        y = problem.within_bounds(point.x + problem.gap_at(point.x, point.f).d)
        if is_finite(y) and is_finite(f := problem.F(y)):
            self._first += [point, replace(point, x=y, f=f)]

    def shows_no_monotonicity(self) -> bool:
        """Whether some pair has ⟨F(x) − F(y), x − y⟩ < 0, beyond rounding."""
        precision = self._problem.F.precision
        for one, other in combinations([*self._first, *self._latest], 2):
            dx, df = one.x - other.x, one.f - other.f
            rounding = 1e3 * precision * dot(np.abs(one.f) + np.abs(other.f), np.abs(dx))
            margin = precision**0.25 * norm(df) * norm(dx) + rounding
            if norm(dx) > precision**0.4 * norm(one.x) and dot(df, dx) < -margin:
                return True
        return False
