"""Units on a box for an F whose rows need have nothing to do with the entries of the same number.

So it is in a square system: where entries are free, the order, signs and units of the equations
mean nothing. Columns start from the sizes of x, rows from their largest terms, and Ruiz's method
evens out what is left. None of that depends on how the equations are written.
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Mask, Matrix, Vector, largest
from vicvx.conic.scaling.ruiz import equilibrated


def is_unpaired(J: Matrix, is_free: Mask) -> bool:
    """Whether a free entry's row shows by its signs that no positive weights make F monotone."""
    J = sp.csr_array(J)
    diagonal, signs = J.diagonal(), J.sign()
    is_skew = abs(signs + signs.T).sum(axis=1) == 0
    return bool(np.any(is_free & ((diagonal < 0) | ((diagonal == 0) & ~is_skew))))


def two_sided(J: Matrix, x: Vector) -> tuple[Vector, Vector]:
    """The factors for the rows of J and for its columns."""
    J = sp.coo_array(J)
    sizes, row_sizes = np.where(x != 0, np.abs(x), largest(x) or 1.0), np.zeros(x.size)
    terms = np.abs(J.data) * sizes[J.col]
    np.maximum.at(row_sizes, J.row, terms)
    row_sizes[row_sizes == 0] = 1.0
    shares = sp.coo_array((terms / row_sizes[J.row], (J.row, J.col)), J.shape)
    rows, columns = equilibrated(shares)
    return rows / row_sizes, columns * sizes
