"""The entries of x grouped by their small cones, and matrices with a diagonal block for each.

Blocks are stacked along the last axis, where NumPy handles them fastest. Those of smaller cones,
and of entries outside any cone, are padded with zeros.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.conic.form import Kind, Rows

LARGEST_CONE = 6  # as for a contact that also resists rolling and spinning


@dataclass(frozen=True)
class Cells:
    """A partition of x: the entries in each small cone, and then each other entry by itself."""

    cell: Indices  # of each entry
    place: Indices  # of each entry within its cell
    count: int
    size: int  # of the largest cell

    @classmethod
    def singles(cls, n: int) -> "Cells":
        return cls(np.arange(n), np.zeros(n, int), n, 1)

    @classmethod
    def of_cones(cls, A: Matrix, rows: Rows, n: int) -> "Cells | None":
        """None unless each row of each cone is an entry of x that no other cone holds."""
        first = rows.linear
        cones, columns = rows[first:], A.indices[A.indptr[first] :]
        if not columns.size or np.any(cones.kind != Kind.SOC) or columns.max() >= n:
            return None
        is_plain = np.all(np.diff(A.indptr[first:]) == 1) and np.bincount(columns).max() == 1
        if not is_plain or cones.sizes.max() > LARGEST_CONE:
            return None
        cell, place = np.full(n, -1), np.zeros(n, int)
        cell[columns], place[columns] = cones.cone, cones.place
        count = cones.starts.size + n - columns.size
        cell[cell < 0] = np.arange(cones.starts.size, count)
        return cls(cell, place, count, int(cones.sizes.max()))

    @cached_property
    def membership(self) -> Matrix:
        """It has a one in each entry's row, in the column of its cell."""
        n = self.cell.size
        return sp.csr_array((np.ones(n), self.cell, np.arange(n + 1)), (n, self.count))

    def spread(self, v: Vector) -> Vector:
        """The first axis of v as two: place and cell."""
        padded = np.zeros((self.size, self.count, *v.shape[1:]))
        padded[self.place, self.cell] = v
        return padded

    def matrix(self, blocks: Vector) -> Matrix:
        """The block-diagonal matrix, in CSR form."""
        pattern, where = self._block_diagonal
        return sp.csr_array((blocks.take(where), pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _block_diagonal(self) -> tuple[Matrix, Indices]:
        """Its pattern, and where each of its entries is in the flattened blocks."""
        pattern = sp.csr_array(self.membership @ self.membership.T)
        i, j = pattern.tocoo().coords
        return pattern, (self.place[i] * self.size + self.place[j]) * self.count + self.cell[i]
