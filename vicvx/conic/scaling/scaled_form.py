"""A form in balanced units, which is what Newton's method and the solvers work on.

    z = U z̃,    Ã = R⁻¹ T A U,    b̃ = R⁻¹ T b,    λ = Tᵀ R⁻¹ λ̃,    ν = U⁻¹ ν̃.

U holds the units of z. T maps each cone onto itself so that its rows are equally large,
and R, which is one number for each cone, brings the largest entry of its rows near one.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Mask, Matrix, Vector, quickest
from vicvx.conic.form import ConicForm, Kind, PrimalDual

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
        is_round = np.all(form.rows.kind <= Kind.SOC)
        self._transform = None if is_round else _cone_transform(form, row_scales)
        if self._transform is not None:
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
        self._scale_sides(form)

    def with_sides(self, form: ConicForm) -> "ScaledForm | None":
        """For a form with another b and other bounds; None if the units depend on those."""
        if self._transform is not None or np.any(self.rows.kind > Kind.SOC):
            return None
        twin = copy(self)
        twin.original = form
        twin._scale_sides(form)
        return twin

    def _scale_sides(self, form: ConicForm) -> None:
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
        rows = point.rows if self._transform is None else self._inverse_transpose @ point.rows
        return PrimalDual(point.z / self.unit, rows * self._row_unit, point.bounds * self.unit)

    @cached_property
    def _inverse_transpose(self) -> Matrix:
        """The inverse transpose of the transform, whose blocks are 1-by-1 or 2-by-2."""
        transform = sp.coo_array(self._transform)
        diagonal, off = transform.diagonal(), transform.row != transform.col
        i, j, value = transform.row[off], transform.col[off], transform.data[off]
        partner, across = np.arange(diagonal.size), np.zeros(diagonal.size)
        partner[i], partner[j], across[i] = j, i, value
        determinant = diagonal * diagonal[partner] - across * across[partner]
        main = sp.diags_array(diagonal[partner] / determinant)
        return main + sp.csr_array((-value / determinant[i], (j, i)), transform.shape)


def _cone_transform(form: ConicForm, row_scales: Vector | None) -> Matrix | None:
    """T, or None for the identity."""
    rows, m = form.rows, form.b.size
    logs = np.zeros(m) if row_scales is None else np.log2(row_scales)
    logs -= logs[rows.starts][rows.cone]
    logs[rows.cone_max(np.abs(logs)) <= WELL_SCALED] = 0.0
    p = np.flatnonzero(rows.first & (rows.kind == Kind.ROTATED))
    if not p.size and not logs.any():
        return None
    # Once scaled, (p, q, u) becomes (p + q, p − q, u).
    scale, each, q = np.exp2(-logs), np.arange(m), p + 1
    diagonal = scale.copy()
    diagonal[q] *= -1
    # Where an exponential cone's z is scaled by c, its x becomes x + y·log c.
    x = np.flatnonzero(rows.first & (rows.kind == Kind.EXP))
    values = np.r_[diagonal, scale[q], scale[p], -np.log(2) * logs[x + 2]]
    return sp.csr_array((values, (np.r_[each, p, q, x], np.r_[each, q, p, x + 1])), (m, m))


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
    unit = _power_of_two(unit)
    row_unit = row_max(form, np.abs(form.A.data) * unit[form.A.indices])
    return unit, _power_of_two(np.where(row_unit > 0, row_unit, 1))


def row_max(form: ConicForm, terms: Vector) -> Vector:
    most, filled = np.zeros(form.b.size), form.row_sizes > 0
    most[filled] = np.maximum.reduceat(terms, form.A.indptr[:-1][filled])
    return form.rows.cone_max(most)


def _power_of_two(values: Vector) -> Vector:
    return np.exp2(np.round(np.log2(values)))
