"""A projection as the variational inequality with F(y) = G(y − point), in scaled units.

With y = unit·z[:n], and up to a constant factor, ½‖y − point‖²_G + step·g(y) is

    curvature · (½ zᵀP z + q·z).

The curvature is 1 unless the point is far away. Then the multipliers would dwarf y and round its
digits away, and a smaller curvature brings them back to about y's size.
"""

import math
from copy import copy

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Matrix, Vector, dense
from vicvx.conic.epigraphs import Epigraphs
from vicvx.conic.form import ConicForm
from vicvx.conic.scaling.from_cones import row_scales
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.metric import Metric

SMALL = 100  # up to this order, a dense product is quicker than a sparse one
FAR = 16  # a pull of many times this, in sizes of the answer, is scaled down to this
LEAST_CURVATURE = 4 * EPS  # any less would vanish from a sum with the constraints' terms


class ScaledProjection:
    """What projections onto one form in one metric have in common. Threads can share it.

    The units of x are those of the metric. `size` is that of the answer in them, if it is known.
    """

    def __init__(self, form: ConicForm, metric: Metric, size: float = 0.0) -> None:
        self.original, self.metric, n = form, metric, form.n
        weights = np.broadcast_to(metric.diagonal, n)
        scales = row_scales(form, size / np.sqrt(weights)) if size else None
        self.form = ScaledForm(form, weights, scales)
        self.unit, self.epigraphs = self.form.unit[:n], Epigraphs.recognize(form)
        diagonal = weights * self.unit**2
        self.level = 2.0 ** -round(np.log2(diagonal.max()))  # a factor on the whole objective
        if metric.is_diagonal:
            P = np.diag(diagonal) if n <= SMALL else sp.diags_array(diagonal, format="csr")
        else:
            scale = sp.diags_array(self.unit)
            P = scale @ metric.as_matrix(n) @ scale
        self.P = self.level * (dense(P) if n <= SMALL else P)

    def linear_term(self, point: Vector, step: float) -> Vector:
        """The vector q of the objective above."""
        q = step * self.form.cost
        q[: self.form.n] -= self.unit * self.metric.apply(point)
        q *= self.level
        return q

    def with_sides(self, form: ConicForm, metric: Metric) -> "ScaledProjection | None":
        """What a new one would be, if `form` has this matrix and `metric` this diagonal."""
        if form.A is not self.original.A or not (metric.is_diagonal and self.metric.is_diagonal):
            return None
        if metric is not self.metric and not self.metric.same_as(metric.diagonal):
            return None
        if form is self.original:
            return self
        scaled = self.form.with_sides(form)
        if scaled is None:
            return None
        twin = copy(self)
        twin.original, twin.form, twin.epigraphs = form, scaled, Epigraphs.recognize(form)
        return twin


def curvature_for(pull: float, size: float) -> float:
    """From the sizes of q and of the answer, which is zero if unknown. A power of two, so exact."""
    if pull <= 4 * FAR * size or size <= LEAST_CURVATURE * pull:
        return 1.0
    return 2.0 ** round(math.log2(FAR * size / pull))


class Distance:
    """The `Operator` for the gradient of curvature · (½ zᵀP z + q·z)."""

    is_definite = True

    def __init__(self, P: Matrix) -> None:
        self._P = self._matrix = P
        self.curvature, self.q = 1.0, np.zeros(0)

    def aim(self, q: Vector, curvature: float) -> None:
        if curvature != self.curvature:
            self.curvature, self._matrix = curvature, curvature * self._P
        self.q = curvature * q

    def value(self, z: Vector) -> Vector:
        n = self._matrix.shape[0]
        value = self.q.copy()
        value[:n] += self._matrix.dot(z[:n])
        return value

    def jacobian(self, z: Vector, value: Vector, residual: float) -> Matrix:
        return self._matrix
