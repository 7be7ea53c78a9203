"""Boxes cut by one plane each: simplices, budgets, half-spaces.

For a row a·y = b or a·y ≤ b, the projection is

    y(θ) = clip(point − θ·a/G),

where the multiplier θ is the root of the rising function b − a·y(θ). An inequality has θ ≥ 0.
"""

import numpy as np

from vicvx.arrays import EPS, Indices, Matrix, Vector, clip, largest
from vicvx.conic.cones.roots import find_roots
from vicvx.conic.form import ConicForm, Kind
from vicvx.errors import EmptySetError
from vicvx.projection.base import AFAR

MOST_SORTED = 10_000  # beyond this, sorting is slower than root finding, and its sums lose digits


class BoxSlices:
    """Any number of rows, on separate entries."""

    def __init__(self, form: ConicForm, rows: Indices, A: Matrix, weights: Vector) -> None:
        self.columns: Indices | slice = A.indices
        self._a, self._b, self._shift = A.data, form.b[rows], A.data / weights[A.indices]
        self._starts, self._row = A.indptr[:-1], np.repeat(np.arange(rows.size), np.diff(A.indptr))
        self._lower, self._upper = form.lower[A.indices], form.upper[A.indices]
        self._is_equation = form.rows.kind[rows] == Kind.ZERO
        self._slope = self._a * self._shift
        self._least_slope = np.minimum.reduceat(self._slope, self._starts)
        ends = np.sort(self._a * [self._lower, self._upper], axis=0)  # of each term of a·y
        sizes = np.abs(np.where(np.isfinite(ends), ends, 0))
        self._span = self._sum(sizes.max(axis=0)) + np.abs(self._b)
        self._are_simplices = bool(
            np.ptp(np.diff(A.indptr)) == 0
            and self._a.size <= MOST_SORTED
            and np.all((self._a > 0) & (self._lower == 0) & (self._upper == np.inf))
        )
        too_high = self._sum(ends[0]) - self._b - 8 * EPS * self._sum(sizes[0])
        too_low = self._b - self._sum(ends[1]) - 8 * EPS * self._sum(sizes[1])
        miss = np.where(self._is_equation, np.maximum(too_high, too_low), too_high).max()
        if miss > 0 and miss > form.rounded_zero:
            raise EmptySetError("X is empty: no point within the bounds meets a linear constraint")

    @classmethod
    def recognize(cls, form: ConicForm, rows: Indices, weights: Vector) -> "BoxSlices | None":
        A = form.A[rows].sorted_indices()
        return cls(form, rows, A, weights) if np.bincount(A.indices).max() == 1 else None

    def project(self, point: Vector) -> Vector:
        return self._solve(point)[0]

    def multipliers(self, point: Vector) -> Vector:
        return self._solve(point)[1]

    def _solve(self, point: Vector) -> tuple[Vector, Vector]:
        """The projection y and the multipliers θ."""
        root = self._root_by_sorting if self._are_simplices else self._root_by_newton
        least = np.where(self._is_equation, -np.inf, 0.0)
        theta = root(point, least)
        shift = theta[self._row] * self._shift
        moved = point - shift
        y = clip(moved, self._lower, self._upper)
        if largest(shift) > AFAR * largest(y):
            # The shift from afar has rounded y's digits away; a second, short one restores the sum.
            moved -= root(moved, least - theta)[self._row] * self._shift
            y = clip(moved, self._lower, self._upper)
        return y, theta

    def _root_by_sorting(self, point: Vector, least: Vector) -> Vector:
        """Of the roots for the k highest entries alone, for each k, θ ≥ `least` is the largest."""
        height = (point / self._shift).reshape(least.size, -1)
        order = height.argsort()[:, ::-1] + self._starts[:, None]
        slope = self._slope[order]
        roots = ((slope * height.ravel()[order]).cumsum(1) - self._b[:, None]) / slope.cumsum(1)
        return np.asarray(np.maximum(roots.max(axis=1), least))

    def _root_by_newton(self, point: Vector, least: Vector) -> Vector:
        """The θ ≥ `least` of each row."""

        def equation(theta: Vector) -> tuple[Vector, Vector, Vector]:
            moved = point - theta[self._row] * self._shift
            y = clip(moved, self._lower, self._upper)
            terms, slope = self._a * y, self._sum(np.where(y == moved, self._slope, 0.0))
            value = self._b - self._sum(terms)
            value[(value > 0) & (theta == least)] = 0  # an inequality that does not bind
            rounding = 2 * EPS * (self._sum(np.abs(terms)) + np.abs(theta) * slope)
            return value, slope, rounding

        reach = 2 * (self._span + self._sum(np.abs(self._a * point))) / self._least_slope
        with np.errstate(all="ignore"):
            return find_roots(equation, np.maximum(least, -reach), reach, np.zeros(reach.size))

    def _sum(self, terms: Vector) -> Vector:
        return np.add.reduceat(terms, self._starts)
