"""LU factors of many matrices with the same tiles: dense or sparse, whichever is quicker.

The order and the place of each entry are worked out once. A singular matrix gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import DENSE_LIMIT, Indices, Inverse, Matrix, Vector, dense_lu
from vicvx.linalg.sparse_solver import elimination, lu_in_order
from vicvx.linalg.tiles import Tiling

Factor = Callable[[Vector], Inverse]  # of tiles


class Work(NamedTuple):
    """What a factorization's time depends on."""

    multiplications: float
    entries: float  # of the factors
    columns: float


DENSE_TIMES, SPARSE_TIMES = Work(0.06, 6.0, 0.0), Work(0.55, 18.0, 600.0)  # measured, in ns each
PIVOT_THRESHOLD = 0.01  # a diagonal entry is the pivot unless it is this much below its column


def quickest_lu(tiling: Tiling) -> Factor:
    cells, n = tiling.cells, tiling.cells.cell.size
    rank, tiles_below = elimination(tiling.links)
    size = n / cells.count
    heights = size * (tiles_below + 0.5)  # of L's columns in each cell, on average
    sparse = Work(size * float(heights @ heights), 2 * size * float(heights.sum()), n)
    dense = Work(n**3 / 3, n**2, n)
    if n <= DENSE_LIMIT and np.dot(DENSE_TIMES, dense) <= np.dot(SPARSE_TIMES, sparse):
        return _dense(tiling.layout)
    return _sparse(tiling.layout, np.lexsort([cells.place, rank[cells.cell]]))


def _dense(layout: Matrix) -> Factor:
    n, entries = layout.shape[0], layout.tocoo()
    where = entries.row.astype(np.intp) * n + entries.col

    def factor(tiles: Vector) -> Inverse:
        K = np.zeros(n * n)
        K[where] = tiles.take(entries.data)
        return dense_lu(K.reshape(n, n))

    return factor


def _sparse(layout: Matrix, order: Indices) -> Factor:
    rank, rows = np.argsort(order), layout[order]
    columns = sp.csr_array((rows.data, rank[rows.indices], rows.indptr), layout.shape).tocsc()
    where = columns.indices.astype(np.int32), columns.indptr.astype(np.int32)
    K = sp.csc_array((np.zeros(layout.nnz), *where), layout.shape)

    def factor(tiles: Vector) -> Inverse:
        K.data = tiles.take(columns.data)
        try:
            inverse = lu_in_order(K, PIVOT_THRESHOLD)
        except RuntimeError:
            return lambda rhs: rhs * np.nan
        return lambda rhs: inverse(rhs[order])[rank]

    return factor
