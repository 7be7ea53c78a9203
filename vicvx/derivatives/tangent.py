"""The active set at a solution, with the curvature of the cones that are active.

Small changes of a point z of a conic form, and of its multipliers, obey

    dzᵢ = 0 where a bound holds,    dλ = Bᵀ diag(h) B A dz,

where the rows of B are directions in the cone and h says how stiffly it holds each: not at all
for a slack constraint, rigidly for one that binds, and in between along a curved side.
"""

from typing import NamedTuple

import numpy as np

from vicvx.arrays import Mask, Matrix, Vector, largest
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm

REGULARIZATION = 2.0**-130  # the cones cap h at its inverse, which a power of two keeps exact
RIGID = 1e20  # an h beyond this has met that cap
NEAR = 1e-7  # a solution has about 8 digits, so what is this much smaller than it may be zero
NEGLIGIBLE = 1e-11  # a multiplier this much smaller than its terms makes nothing active


class ActiveSet(NamedTuple):
    """`fixed` marks the entries of z that a bound holds. The rows of B with h = 0 are left out."""

    fixed: Mask
    B: Matrix
    h: Vector
    is_slack: Mask  # for each of B's rows, also those left out
    is_rigid: Mask

    def is_like(self, other: "ActiveSet") -> bool:
        return (
            np.array_equal(self.fixed, other.fixed)
            and np.array_equal(self.is_slack, other.is_slack)
            and np.array_equal(self.is_rigid, other.is_rigid)
        )


class Tangent:
    """All is in the units of `form`, in which F's slopes are near one.

    w = z + ν and v = s − λ are the vectors whose projections give the point and multipliers.
    """

    def __init__(self, form: ConicForm, solution: PrimalDual, slopes: Vector, J: Matrix) -> None:
        self.form = scaled = ScaledForm(form, slopes)
        self.point = point = scaled.from_form(solution)
        self.row_map = scaled.row_map
        self._cones = ConeProduct(scaled.rows)
        self.slack = scaled.b - scaled.A @ point.z
        self.slack[: self._cones.equalities] = 0
        self.size = max(map(largest, point)) or 1.0
        self.w_sizes, self.v_sizes = self._sizes(abs(J) @ np.abs(solution.z[: form.n]))
        on_lower, on_upper = point.z <= scaled.lower, point.z >= scaled.upper
        inward = np.subtract(on_lower, on_upper, dtype=float)
        # What is on a corner but for its error counts as inactive.
        self._w = point.z + point.bounds + NEGLIGIBLE * self.w_sizes * inward
        self._v = self.slack - point.rows + NEGLIGIBLE * self.v_sizes * scaled.rows.loosening

    def _sizes(self, terms_of_F: Vector) -> tuple[Vector, Vector]:
        """The sizes of the terms in each entry of w and of v, which scale their errors."""
        form = self.form
        A = abs(form.sparse_A.copy())  # `abs` sorts the indices, which the unscaled form shares
        z, rows, bounds = map(np.abs, self.point)
        of_w, of_v = z + bounds + A.T @ rows, A @ z + np.abs(form.b) + rows
        of_w[: form.n] += form.unit[: form.n] * terms_of_F
        least = REGULARIZATION * self.size
        return of_w + least, form.rows.cone_max(of_v) + least

    def active_set(self, dw: Vector | float = 0.0, dv: Vector | float = 0.0) -> ActiveSet:
        """The active set after a small change of w and v, which chooses the side of a corner."""
        w, form = self._w + dw, self.form
        fixed = (w < form.lower) | (w > form.upper) | (form.lower == form.upper)
        B, h = self._cones.split(self._v + dv).slopes(REGULARIZATION)
        is_slack = h == 0
        return ActiveSet(fixed, B[~is_slack], h[~is_slack], is_slack, np.abs(h) > RIGID)
