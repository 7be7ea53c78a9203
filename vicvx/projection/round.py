"""Balls, and second-order cones of any opening.

In ‖u‖ ≤ t, each row is one entry of x, shifted and scaled by some a, and t may be a constant. Let
d = a²/G be the same in all rows of u, and let e be its value for t, or 0 for a constant. Then the
projection of an outside point keeps the direction of u, and brings both ‖u‖ and t to

    r = max(0, (d·t + e·‖u‖) / (d + e)).
"""

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Matrix, Vector, norm
from vicvx.conic.form import ConicForm
from vicvx.errors import EmptySetError


class RoundSets:
    """Its arrays have an item for each stored entry of A, or for each cone. An axis stands in t."""

    def __init__(self, form: ConicForm, rows: Indices, A: Matrix, weights: Vector) -> None:
        cones, b = form.rows[rows], form.b[rows]
        self.columns: Indices | slice = A.indices
        self._row = np.repeat(np.arange(rows.size), np.diff(A.indptr))
        self._cone, is_axis = cones.cone[self._row], cones.first[self._row]
        self._a, self._centre, self._weights = A.data, b[self._row] / A.data, weights[A.indices]
        self._axes, self._a_in_u = np.flatnonzero(is_axis), np.where(is_axis, 0.0, A.data)

        self._first_entries = np.searchsorted(self._cone, np.arange(cones.starts.size))
        self._first_rows, self._row_count = cones.starts, rows.size
        self._radius = b[cones.starts]  # where there is no axis
        ratios = A.data**2 / self._weights
        self._d = np.maximum.reduceat(np.where(is_axis, 0.0, ratios), self._first_entries)
        self._e = np.zeros(cones.starts.size)
        self._e[self._cone[is_axis]] = ratios[is_axis]
        d_of_entry = self._d[self._cone[~is_axis]]
        self.is_round = np.allclose(ratios[~is_axis], d_of_entry, rtol=4 * EPS, atol=0)
        if np.any(self._radius[self._e == 0] < 0):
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
        u = self._a_in_u * offset
        if self._radius.size == 1 and not self._axes.size:  # one ball
            distance, radius = norm(u), self._radius[0]
            return point.copy() if distance <= radius else self._centre + radius / distance * offset
        axes, with_axis = self._axes, self._cone[self._axes]
        length, t = self._lengths(u), self._radius.copy()
        t[with_axis] = -self._a[axes] * offset[axes]
        r = np.maximum((self._d * t + self._e * length) / (self._d + self._e), 0)
        offset *= (r / np.maximum(length, r + TINY))[self._cone]
        offset[axes] = -r[with_axis] / self._a[axes]
        return np.where((length <= t)[self._cone], point, self._centre + offset)

    def multipliers(self, point: Vector) -> Vector:
        pushes = self._weights * (point - self.project(point)) / self._a
        rows = np.zeros(self._row_count)
        rows[self._first_rows] = self._lengths(pushes)  # that of a radius, which has no entry
        rows[self._row] = pushes
        return rows

    def _lengths(self, entries: Vector) -> Vector:
        return np.sqrt(np.add.reduceat(entries * entries, self._first_entries))
