"""The iterates that a failed solve will need: its best ones, and a sample of the others."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from vicvx.arrays import Vector, is_finite, largest
from vicvx.clock import OutOfTime
from vicvx.core.iterate import Iterate
from vicvx.core.monotonicity import falls
from vicvx.core.problem import Problem

SAMPLE, SAMPLED_ENTRIES = 30, 300_000  # the first and the last so many points of X, at most
FAR = 100  # times the size of the start and its residual
NO_GAIN = 1e-3  # a residual that is still this share of the first
BEYOND = 1e6  # a set that goes on for so many times the way travelled counts as unbounded
ROUGHLY_RIGHT = 1e-3  # the error of that far projection, beyond which it shows nothing


class Trail:
    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem, self.start, self.last, self._furthest = problem, start, start, start
        self.best: dict[str, Iterate] = {}  # by method, as their figures do not compare
        self._room = max(2, min(SAMPLE, SAMPLED_ENTRIES // problem.n))
        self._first = [start] if problem.is_inside(start) else []
        self._latest: deque[Iterate] = deque(maxlen=self._room)

    def add(self, iterate: Iterate) -> None:
        self.last, best = iterate, self.best.get(iterate.method)
        if best is None or iterate.gap < best.gap:
            self.best[iterate.method] = iterate
        if largest(iterate.x) > largest(self._furthest.x):
            self._furthest = iterate
        if self._problem.is_inside(iterate):
            (self._first if len(self._first) < self._room else self._latest).append(iterate)

    def best_point(self, *, only_start: bool) -> Iterate:
        """Of the start and each method's best, the point of X with the least gap."""
        problem, measured = self._problem, []
        candidates = [] if only_start else list(self.best.values())
        if candidates and problem.region.is_projection_expensive:
            return candidates[0]  # far from a solution, a projection takes longer than a solve
        if problem.is_inside(self.start) or not candidates:
            candidates.append(self.start)
        candidates.sort(key=lambda one: not problem.is_inside(one))  # the cheap ones first
        with suppress(OutOfTime):
            for candidate in candidates:
                if (point := problem.inside(candidate)) is not None:
                    point = problem.measured(point.x, point.f, point.method, point.solution)
                    measured.append(replace(point, solution=problem.projector.solution()))
        unmeasured = replace(candidates[0], residual=math.nan, gap=math.nan)
        return min(measured, key=lambda one: one.gap, default=unmeasured)

    def has_diverged(self, *, lost_F: bool) -> bool:
        """Whether the iterates went far, where X goes on. `lost_F`: rounding hid F there."""
        start, best = self.start, min(self.best.values(), key=lambda one: one.gap, default=None)
        if best is None or self._problem.region.is_projection_expensive:
            return False
        size = largest(self._furthest.x)
        is_far = size > FAR * max(largest(start.x), np.nan_to_num(start.residual))
        has_gained = best.residual <= NO_GAIN * start.residual and largest(best.x) < size / FAR
        has_run_off = is_far and not has_gained
        return (lost_F or has_run_off) and self._goes_on_beyond(self._furthest.x)

    def _goes_on_beyond(self, x: Vector) -> bool:
        """Whether X has points much further out on the way from the start through x."""
        start, projector = self.start.x, self._problem.projector
        with suppress(OutOfTime):
            beyond = projector.project(start + BEYOND * (x - start), 0.0)
            return projector.error < ROUGHLY_RIGHT and largest(beyond) > FAR * largest(x)
        return False

    def add_step_from(self, point: Iterate) -> None:
        """A method that stalls at once leaves no second point, so take x and y(x)."""
        problem = self._problem
        if problem.region.is_projection_expensive:
            return
        y = problem.within_bounds(point.x + problem.gap_at(point.x, point.f).d)
        f = problem.F(y) if is_finite(y) else y
        if is_finite(f):
            self._first += [point, replace(point, x=y, f=f)]

    def shows_no_monotonicity(self) -> bool:
        pairs = combinations([*self._first, *self._latest], 2)
        return any(falls(one, other, self._problem.F.precision) for one, other in pairs)
