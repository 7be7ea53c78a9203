"""Balls, and second-order cones of any opening."""

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Matrix, Vector, norm
from vicvx.conic.form import ConicForm
from vicvx.errors import EmptySetError


class RoundSets:
    """‖u‖ ≤ t, where each row is one entry of x, shifted and scaled, and t may be a constant.

    In the metric, all rows of u must be scaled alike. The projection then shrinks u by a factor.
    """

    def __init__(self, form: ConicForm, rows: Indices, A: Matrix, weights: Vector) -> None:
        cones, b = form.rows[rows], form.b[rows]
        row = np.repeat(np.arange(rows.size), np.diff(A.indptr))
        self.columns: Indices | slice = A.indices
        self._row, self._cone, self._heads = row, cones.cone[row], cones.starts
        self._a, self._centre, self._weights = A.data, b[row] / A.data, weights[A.indices]
        self._axes = np.flatnonzero(cones.first[row])
        self._a_tail = A.data * ~cones.first[row]
        self._starts = np.searchsorted(self._cone, np.arange(cones.starts.size))
        self._radius = b[cones.starts]
        self._row_count = rows.size
        give = A.data**2 / self._weights
        self._give = np.maximum.reduceat(give * ~cones.first[row], self._starts)
        self.is_round = np.allclose(
            np.delete(give, self._axes), np.delete(self._give[self._cone], self._axes), 4 * EPS, 0
        )
        self._axis_give = np.zeros(cones.starts.size)
        self._axis_give[self._cone[self._axes]] = give[self._axes]
        if np.any(self._radius[self._axis_give == 0] < 0):
            raise EmptySetError("X is empty: a norm is bounded by a negative number")

    @classmethod
    def recognize(cls, form: ConicForm, rows: Indices, weights: Vector) -> "RoundSets | None":
        A, cones = form.A[rows], form.rows[rows]
        row_size = np.diff(A.indptr)
        if row_size.max() > 1 or not row_size[~cones.first].all() or cones.sizes.min() < 2:
            return None
        bounded = np.isfinite(form.lower[A.indices]) | np.isfinite(form.upper[A.indices])
        if bounded.any() or np.bincount(A.indices).max() > 1:
            return None
        piece = cls(form, rows, A, weights)
        return piece if piece.is_round else None

    def project(self, point: Vector) -> Vector:
        offset = point - self._centre
        u = self._a_tail * offset
        if self._radius.size == 1 and not self._axes.size:
            distance, radius = norm(u), self._radius[0]
            return point.copy() if distance <= radius else self._centre + radius / distance * offset
        length, height = np.sqrt(np.add.reduceat(u * u, self._starts)), self._radius.copy()
        cones = self._cone[self._axes]
        height[cones] = -self._a[self._axes] * offset[self._axes]
        meet = (self._give * height + self._axis_give * length) / (self._give + self._axis_give)
        meet = np.maximum(meet, 0)
        offset *= (meet / np.maximum(length, meet + TINY))[self._cone]
        offset[self._axes] = -meet[cones] / self._a[self._axes]
        return np.where((length <= height)[self._cone], point, self._centre + offset)

    def multipliers(self, point: Vector) -> Vector:
        pushes = self._weights * (point - self.project(point)) / self._a
        rows = np.zeros(self._row_count)
        rows[self._heads] = np.sqrt(np.add.reduceat(pushes**2, self._starts))
        rows[self._row] = pushes
        return rows
