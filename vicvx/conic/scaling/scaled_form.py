"""A form in balanced units, which is what Newton's method and the solvers work on.

    z = U z̃,    Ã = R⁻¹ T A U,    b̃ = R⁻¹ T b,    λ = Tᵀ R⁻¹ λ̃,    ν = U⁻¹ ν̃.

U holds the units of z. T maps each cone onto itself so that its rows are equally large,
and R, which is one number for each cone, brings the largest entry of its rows near one.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Mask, Matrix, Vector, quickest
from vicvx.conic.cones.scaling import ConeScaling
from vicvx.conic.form import ConicForm, Kind, PrimalDual, Rows
from vicvx.conic.scaling.ruiz import power_of_two

WELL_SCALED = 3  # a cone whose rows are within this many bits of each other is left as it is


class ScaledForm:
    """Its rotated cones are written as second-order cones.

    Parameters
    ----------
    form
        Presolved, so that its rows are sorted.
    curvature
        How steep the operator is along each entry of x; zero where it does not matter.
        The scaled operator, unit · F(unit · z̃), has slopes near one. With None nothing is scaled.
    row_scales
        The sizes of the rows near the answer, from `from_cones.py`, once those are known.
    """

    def __init__(
        self, form: ConicForm, curvature: Vector | None, row_scales: Vector | None = None
    ) -> None:
        self.n, self.width, self.is_polyhedral = form.n, form.width, form.is_polyhedral
        self.original, self.is_scaled = form, curvature is not None
        self._transform, self._scales = None, _within_cones(form.rows, row_scales)
        if Kind.ROTATED in form.rows.kind or np.any(self._scales != 1):
            self._cones = ConeScaling(form.rows)
            self._transform = self._cones.matrix(self._scales)
            kind = np.where(form.rows.kind == Kind.ROTATED, Kind.SOC, form.rows.kind)
            rows = replace(form.rows, kind=kind)
            form = replace(form, A=self._transform @ form.A, b=self._transform @ form.b, rows=rows)
        ones = np.ones(form.width), np.ones(form.b.size)
        self.unit, self._row_unit = ones if curvature is None else _units(form, curvature)
        A = form.A
        data = A.data * self.unit[A.indices] / self._row_unit[form.entry_rows]
        self.sparse_A = sp.csr_array((data, A.indices, A.indptr), A.shape)
        self.A = quickest(self.sparse_A)
        self.At = self.A.T
        self.rows, self.cost = form.rows, form.cost * self.unit
        self.b = form.b / self._row_unit
        self.lower, self.upper = form.lower / self.unit, form.upper / self.unit
        self.has_bounds = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def row_map(self) -> Matrix:
        """R⁻¹ T, which takes the rows of the form to those of this one."""
        by_unit = sp.diags_array(1 / self._row_unit, shape=(self.b.size,) * 2, format="csr")
        return by_unit if self._transform is None else by_unit @ self._transform

    def to_form(self, point: PrimalDual, factor: float = 1.0) -> PrimalDual:
        """With the multipliers times `factor`."""
        rows = point.rows * (factor / self._row_unit)
        rows = rows if self._transform is None else self._transform.T @ rows
        return PrimalDual(point.z * self.unit, rows, point.bounds * (factor / self.unit))

    def from_form(self, point: PrimalDual) -> PrimalDual:
        rows = point.rows
        if self._transform is not None:
            rows = self._cones.mapped(rows, rows, self._scales)[1]
        return PrimalDual(point.z / self.unit, rows * self._row_unit, point.bounds * self.unit)


def _within_cones(rows: Rows, row_scales: Vector | None) -> Vector:
    """The scales relative to each cone's first, and one in a cone that is well scaled."""
    if row_scales is None:
        return np.ones(rows.kind.size)
    shares = row_scales / row_scales[rows.starts][rows.cone]
    return np.where(rows.cone_max(np.abs(np.log2(shares))) <= WELL_SCALED, 1.0, shares)


def spread_sizes(form: ConicForm, x_sizes: Vector, *, is_used: Mask | bool = True) -> Vector:
    """Sizes for all of z, which spread outwards from x through the rows that are used.

    An entry with no size yet takes the largest one at which it outweighs none of the rows that have
    one. It keeps zero if none is reached.
    """
    row, column = form.entry_rows, form.A.indices
    magnitude = np.abs(form.A.data) * np.broadcast_to(is_used, form.b.size)[row]
    sizes = np.zeros(form.width)
    sizes[: x_sizes.size] = x_sizes
    while not sizes.all():
        row_size = row_max(form, magnitude * sizes[column])
        reached = np.flatnonzero((sizes[column] == 0) & (row_size[row] > 0))
        if not reached.size:
            break
        sizes[column[reached]] = np.inf
        np.minimum.at(sizes, column[reached], row_size[row[reached]] / magnitude[reached])
    return sizes


def _units(form: ConicForm, curvature: Vector) -> tuple[Vector, Vector]:
    """U and R, in powers of two so that scaling rounds nothing."""
    unit = spread_sizes(form, np.where(curvature > 0, curvature, np.inf) ** -0.5)
    known = unit > 0
    unit[~known] = np.median(unit[known]) if known.any() and not known.all() else 1.0
    unit = power_of_two(unit)
    row_unit = row_max(form, np.abs(form.A.data) * unit[form.A.indices])
    return unit, power_of_two(np.where(row_unit > 0, row_unit, 1))


def row_max(form: ConicForm, terms: Vector) -> Vector:
    most, filled = np.zeros(form.b.size), form.row_sizes > 0
    most[filled] = np.maximum.reduceat(terms, form.A.indptr[:-1][filled])
    return form.rows.cone_max(most)
