"""A Newton step of order n, for small cones whose rows are entries of x.

There A is diagonal, and H = Bᵀ diag(h) B has a small block for each cone. Eliminating dλ would add
H's huge entries to J. Multiplied by the projection's derivative D = (I + H)⁻¹, nothing is large:

    (D A⁻¹ (J + diag(box)) + (I − D) A) dz = D A⁻¹ a + (I − D) b,
    dλ = A⁻¹ (a − (J + diag(box)) dz).
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Inverse, Matrix, Vector, dense_lu
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.linalg.cells import Cells
from vicvx.linalg.sparse_solver import GROWTH, fill_reducing_order, lu_in_order
from vicvx.linalg.step_system import Solve

PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot unless it is this much below its column


class CondensedSteps:
    """A block-diagonal matrix is held as one block for each cell. The cones are the first cells."""

    def __init__(self, form: ScaledForm, cells: Cells) -> None:
        self._cells, self._rows, self._cones = cells, form.rows, form.rows.starts.size
        self._columns, self._slopes = form.sparse_A.indices.astype(np.intp), form.sparse_A.data
        slopes = np.ones(form.n)
        slopes[self._columns] = self._slopes
        self._A = cells.spread(slopes)
        self._A[self._A == 0] = 1.0  # the padding
        self._identity = np.eye(cells.size)[:, :, None]
        self._order, self._ordered_entries = np.arange(form.n), 0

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
        a_blocks, b_blocks = D / self._A, self._identity - D
        of_a, of_b = cells.matrix(a_blocks), cells.matrix(b_blocks)
        diagonal = cells.matrix(a_blocks * box_by_cell + b_blocks * self._A)
        inverse = self._factored(of_a @ J + diagonal)
        held = np.flatnonzero((box > 1) & (cells.cell >= cones))

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            b_by_column = np.zeros(a.size)
            b_by_column[columns] = b
            dz = inverse(of_a @ a + of_b @ b_by_column)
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

    def _factored(self, K: Matrix) -> Inverse:
        """A singular K gives NaN."""
        if isinstance(K, np.ndarray):
            return dense_lu(np.ascontiguousarray(K))
        if K.nnz > GROWTH * self._ordered_entries:
            cells, self._ordered_entries = self._cells, K.nnz
            rank = fill_reducing_order(cells.membership.T @ abs(K) @ cells.membership)
            self._order = np.lexsort([cells.place, rank[cells.cell]])
        order, rank, rows = self._order, np.argsort(self._order).astype(np.int32), K[self._order]
        try:
            K = sp.csr_array((rows.data, rank[rows.indices], rows.indptr.astype(np.int32)), K.shape)
            inverse = lu_in_order(K.tocsc(), PIVOT_THRESHOLD)
        except RuntimeError:
            return lambda rhs: rhs * np.nan
        return lambda rhs: inverse(rhs[order])[rank]
