"""A projection as the variational inequality with F(y) = G(y − point), in scaled units.

With y = unit·z[:n], and up to a constant, `level` · (½‖y − point‖²_G + step·g(y)) is

    ½ zᵀP z + q·z.
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, dense
from vicvx.conic.form import ConicForm
from vicvx.conic.scaling.from_cones import row_scales
from vicvx.conic.scaling.ruiz import power_of_two
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.metric import Metric

SMALL = 100  # up to this order, a dense product is quicker than a sparse one


class Distance:
    """The `Operator` for the gradient P z + q, on its `form`.

    The units of x are those of the metric. `size` is that of the answer in them, if it is known.
    """

    is_definite = True

    def __init__(self, form: ConicForm, metric: Metric, size: float = 0.0) -> None:
        self._metric, n = metric, form.n
        weights = np.broadcast_to(metric.diagonal, n)
        scales = row_scales(form, size / np.sqrt(weights)) if size else None
        self.form = ScaledForm(form, weights, scales)
        self.unit, self.q = self.form.unit[:n], np.zeros(0)
        diagonal = weights * self.unit**2
        self.level = 1 / float(power_of_two(diagonal.max()))
        if metric.is_diagonal:
            P = np.diag(diagonal) if n <= SMALL else sp.diags_array(diagonal, format="csr")
        else:
            scale = sp.diags_array(self.unit)
            P = scale @ metric.as_matrix(n) @ scale
        self.P = self.level * (dense(P) if n <= SMALL else P)

    def aim(self, point: Vector, step: float) -> None:
        self.q = step * self.form.cost
        self.q[: self.form.n] -= self.unit * self._metric.apply(point)
        self.q *= self.level

    def value(self, z: Vector) -> Vector:
        value = self.q.copy()
        value[: self.form.n] += self.P.dot(z[: self.form.n])
        return value

    def jacobian(self, z: Vector, value: Vector, residual: float) -> Matrix:
        return self.P
