"""A Newton step of order n, for small cones whose rows are entries of x.

There A is diagonal, and H = Bᵀ diag(h) B has a small block for each cone. Eliminating dλ would add
H's huge entries to J. Multiplied by the projection's derivative D = (I + H)⁻¹, nothing is large:

    (D A⁻¹ (J + diag(box)) + (I − D) A) dz = D A⁻¹ a + (I − D) b,
    dλ = A⁻¹ (a − (J + diag(box)) dz).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Inverse, Matrix, Vector, compressed, dense_lu, same_pattern
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.linalg.sparse_solver import fill_reducing_order, lu_in_order
from vicvx.linalg.step_system import Solve
from vicvx.linalg.tiles import Cells, Tiling

PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot unless it is this much below its column
Factor = Callable[[Vector], Inverse]  # of tiles


class _Plan(NamedTuple):
    """How to factor with a sparse J, and the `slots` in the tiles for the entries of this one."""

    tiling: Tiling
    factor: Factor
    J: Matrix
    slots: Indices


class CondensedSteps:
    """A block-diagonal matrix is held as one tile for each cell. The cones are the first cells."""

    def __init__(self, form: ScaledForm, cells: Cells) -> None:
        self._cells, self._rows, self._cones = cells, form.rows, form.rows.starts.size
        self._columns, self._slopes = form.sparse_A.indices.astype(np.intp), form.sparse_A.data
        slopes = np.ones(form.n)
        slopes[self._columns] = self._slopes
        self._A = np.where(cells.members < 0, 1.0, cells.spread(slopes))
        self._identity = np.eye(cells.size)[:, :, None]
        self._plan: _Plan | None = None

    @classmethod
    def if_plain(cls, form: ScaledForm) -> "CondensedSteps | None":
        """Entries outside the cones may have bounds, but there may be no other constraint."""
        if form.rows.linear or form.width > form.n:
            return None
        cells = Cells.of_cones(form.sparse_A, form.rows, form.n)
        in_cones = form.sparse_A.indices
        if cells is None or np.isfinite([form.lower[in_cones], form.upper[in_cones]]).any():
            return None
        return cls(form, cells)

    def factor(self, J: Matrix, box: Vector, stiffness: Stiffness) -> Solve:
        cells, columns, cones = self._cells, self._columns, self._cones
        D, box_by_cell = np.zeros((cells.size, cells.size, cells.count)), cells.spread(box)
        D[:, :, :cones] = self._derivative(stiffness)
        # Outside the cones, `box` takes the place of H.
        D[0, 0, cones:] = 1 / (1 + box_by_cell[0, cones:])
        box_by_cell[0, cones:] = 0
        of_a, of_b = D / self._A, self._identity - D
        inverse = self._factored(J, of_a, diagonal=of_a * box_by_cell + of_b * self._A)
        held = np.flatnonzero((box > 1) & (cells.cell >= cones))

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            b_by_column = np.zeros(a.size)
            b_by_column[columns] = b
            dz = inverse(cells.times(of_a, a) + cells.times(of_b, b_by_column))
            force = a - J @ dz
            dz[held] = force[held] / box[held]  # to its own digits, however small it is
            return dz, (force[columns] - box[columns] * dz[columns]) / self._slopes

        return solve

    def _derivative(self, stiffness: Stiffness) -> Vector:
        """D on the cones. H has one eigenvalue `along` each of two rim vectors, and one `across`.

        See `conic/cones/second_order.py` for how B and h hold them.
        """
        (h, basis), rows, cones = stiffness, self._rows, self._cones
        assert basis is not None
        m = rows.kind.size
        if isinstance(basis, np.ndarray):
            values = basis[m:].reshape(2, cones, m)[:, rows.cone, np.arange(m)]
        else:
            values = basis.data[m:].reshape(2, m)
        rim = np.zeros((2, self._cells.size, cones))
        rim[:, rows.place, rows.cone] = values
        across = h[rows.starts]
        along = np.maximum(h[m:].reshape(2, cones) + across, 0)
        extra = 1 / (1 + along) - 1 / (1 + across)
        D: Vector = np.einsum("eic,ejc->ijc", extra[:, None] * rim, rim)
        return D + self._identity / (1 + across)

    def _factored(self, J: Matrix, left: Vector, diagonal: Vector) -> Inverse:
        """Of left · J + diagonal, where both are block-diagonal."""
        if isinstance(J, np.ndarray):
            K, members = self._cells.times(left, J), self._cells.members
            i, j = np.broadcast_arrays(members[:, None], members[None])
            is_real = (i >= 0) & (j >= 0)
            K[i[is_real], j[is_real]] += diagonal[is_real]
            return dense_lu(K)
        J = compressed(J)
        self._plan = self._planned(J)
        tiling, factor, _, slots = self._plan
        tiles = tiling.times(left, tiling.tiles(slots, J.data))
        tiles[:, :, tiling.diagonal] += diagonal
        return factor(tiles)

    def _planned(self, J: Matrix) -> _Plan:
        """The last plan serves for as long as J's entries stay within its tiles."""
        last = self._plan
        if last is not None and same_pattern(J, last.J):
            return last
        if last is not None and (slots := last.tiling.slots(J)) is not None:
            return last._replace(J=J, slots=slots)
        tiling = Tiling.around(self._cells, J)
        slots = tiling.slots(J)
        assert slots is not None
        return _Plan(tiling, _sparse_lu(tiling), J, slots)


def _sparse_lu(tiling: Tiling) -> Factor:
    """The order and the place of each entry are worked out once. A singular matrix gives NaN."""
    cells = tiling.cells
    order = np.lexsort([cells.place, fill_reducing_order(tiling.links)[cells.cell]])
    rank, rows = np.argsort(order), tiling.layout[order]
    columns = sp.csr_array((rows.data, rank[rows.indices], rows.indptr), rows.shape).tocsc()
    where = columns.indices.astype(np.int32), columns.indptr.astype(np.int32)

    def factor(tiles: Vector) -> Inverse:
        try:
            K = sp.csc_array((tiles.take(columns.data), *where), rows.shape)
            inverse = lu_in_order(K, PIVOT_THRESHOLD)
        except RuntimeError:
            return lambda rhs: rhs * np.nan
        return lambda rhs: inverse(rhs[order])[rank]

    return factor
