"""A semidefinite, exponential or power cone on plain entries of x.

Let A G⁻¹Aᵀ be diagonal, with one value d within each cone. Then the projection onto b − A y ∈ K is

    y = point − G⁻¹Aᵀλ,    λ = (Π_K(v) − v) / d,    v = b − A point.
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Indices, Matrix, Vector
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import ConicForm, Rows
from vicvx.projection.base import AFAR


class OrthogonalRows:
    def __init__(
        self, columns: Indices, A: Matrix, b: Vector, rows: Rows, weights: Vector, d: Vector
    ) -> None:
        self.columns: Indices | slice = columns
        self._A, self._b, self._rows, self._d = A, b, rows, d
        self._back = sp.csr_array(sp.diags_array(1 / weights) @ A.T)  # G⁻¹Aᵀ

    @classmethod
    def recognize(cls, form: ConicForm, rows: Indices, weights: Vector) -> "OrthogonalRows | None":
        A, cones = form.A[rows], form.rows[rows]
        uses = np.bincount(A.indices, minlength=form.n)
        columns = np.flatnonzero(uses)
        bounded = np.isfinite(form.lower[columns]) | np.isfinite(form.upper[columns])
        if bounded.any() or uses.max() > 2 or not np.diff(A.indptr).all():
            return None
        A, weights = A[:, columns], weights[columns]
        gram = sp.coo_array(A @ sp.diags_array(1 / weights) @ A.T)
        d = gram.diagonal()
        overlap = np.abs(gram.data) / np.sqrt(d[gram.row] * d[gram.col])
        if np.any(overlap[gram.row != gram.col] > 4 * EPS):
            return None
        if not np.allclose(d, cones.cone_max(d), rtol=8 * EPS, atol=0):
            return None
        return cls(columns, A, form.b[rows], cones, weights, d)

    def project(self, point: Vector) -> Vector:
        y: Vector = point - self._back @ self.multipliers(point)
        if np.abs(point).max() > AFAR * np.abs(y).max():
            y -= self._back @ self.multipliers(y)
        return y

    def multipliers(self, point: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return ConeProduct(self._rows).split(self._b - self._A @ point).multiplier / self._d
