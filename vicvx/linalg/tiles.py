"""Matrices cut into small square tiles, with a row and a column of tiles for each small cone.

Tiles are stacked along the last axis, where NumPy multiplies them fastest. Smaller cones, and
entries of x outside any cone, are padded with zeros.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector, same_pattern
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
    def slot(self) -> Indices:
        """Where each entry is in a flattened `spread`."""
        return self.place * self.count + self.cell

    @cached_property
    def members(self) -> Indices:
        """The entries by place and cell, with −1 for padding."""
        members = np.full((self.size, self.count), -1)
        members[self.place, self.cell] = np.arange(self.cell.size)
        return members

    def spread(self, v: Vector) -> Vector:
        """The first axis of v as two: place and cell."""
        padded = np.zeros((self.size * self.count, *v.shape[1:]))
        padded[self.slot] = v
        return padded.reshape(self.size, self.count, *v.shape[1:])

    def times(self, diagonal: Vector, v: Vector) -> Vector:
        """A block-diagonal matrix, with one tile a cell, times a vector or a dense matrix."""
        product: Vector = np.einsum("ijc,jc...->ic...", diagonal, self.spread(v))
        return product.reshape(-1, *v.shape[1:])[self.slot]


class Tiling:
    """Which tiles are stored, by rows. Those on the diagonal always are."""

    def __init__(self, cells: Cells, rows: Indices, columns: Indices) -> None:
        """`rows` and `columns` count cells, and may repeat."""
        each, shape = np.arange(cells.count), (cells.count, cells.count)
        where = np.concatenate([rows, each]), np.concatenate([columns, each])
        self.cells, self.links = cells, sp.csr_array((np.ones(where[0].size), where), shape)
        self._per_row = np.diff(self.links.indptr)
        self.rows, self.columns = np.repeat(each, self._per_row), self.links.indices.astype(np.intp)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    @classmethod
    def around(cls, cells: Cells, J: Matrix) -> "Tiling":
        """The tiles that hold the stored entries of a CSR matrix."""
        return cls(cells, np.repeat(cells.cell, np.diff(J.indptr)), cells.cell[J.indices])

    @cached_property
    def layout(self) -> Matrix:
        """A CSR matrix whose entries say where they are in the flattened tiles."""
        members = self.cells.members
        i, j = np.broadcast_arrays(members[:, None, self.rows], members[None, :, self.columns])
        real, n = np.flatnonzero((i >= 0) & (j >= 0)), self.cells.cell.size
        where = i.ravel()[real].astype(np.int32), j.ravel()[real].astype(np.int32)
        return sp.csr_array((real, where), (n, n))

    def slots(self, J: Matrix) -> Indices | None:
        """Where the entries of a CSR matrix are in the flattened tiles; None if some are not."""
        if same_pattern(J, self.layout):
            return np.asarray(self.layout.data)
        cells, rows = self.cells, np.repeat(np.arange(J.shape[0]), np.diff(J.indptr))
        keys = self.rows * cells.count + self.columns
        wanted = cells.cell[rows] * cells.count + cells.cell[J.indices]
        tile = np.searchsorted(keys, wanted)  # never past the end, which is on the diagonal
        if np.any(keys[tile] != wanted):
            return None
        within_tile = cells.place[rows] * cells.size + cells.place[J.indices]
        return np.asarray(within_tile * keys.size + tile)

    def tiles(self, slots: Indices, values: Vector) -> Vector:
        size = self.cells.size
        flat = np.bincount(slots, values, size * size * self.rows.size)
        return flat.astype(float, copy=False).reshape(size, size, -1)

    def times(self, diagonal: Vector, tiles: Vector) -> Vector:
        """A block-diagonal matrix times the tiled one."""
        product: Vector = np.einsum("ijt,jkt->ikt", diagonal.repeat(self._per_row, axis=2), tiles)
        return product

    def matrix(self, tiles: Vector) -> Matrix:
        layout = self.layout
        return sp.csr_array((tiles.take(layout.data), layout.indices, layout.indptr), layout.shape)
