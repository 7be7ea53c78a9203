"""Ruiz's equilibration of a matrix.

Each round divides every row and every column by the root of its largest entry, until all those are
near one (Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices, 2001).
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector

MOST_ROUNDS = 12  # each about halves the exponents, which are at most 2¹⁰
EVEN = 2  # the factor within which the largest entries are near enough to one


def equilibrated(matrix: Matrix) -> tuple[Vector, Vector]:
    """The factors for the rows and for the columns of a matrix in COO form."""
    factors, magnitude = np.ones((2, matrix.shape[0])), np.abs(matrix.data)
    for _ in range(MOST_ROUNDS):
        scaled = magnitude * factors[0, matrix.row] * factors[1, matrix.col]
        most = np.zeros_like(factors)
        np.maximum.at(most[0], matrix.row, scaled)
        np.maximum.at(most[1], matrix.col, scaled)
        most[most == 0] = 1
        factors /= np.sqrt(most)
        if np.all((most > 1 / EVEN) & (most < EVEN)):
            break
    return factors[0], factors[1]


def equilibrate(A: Matrix) -> tuple[Vector, Vector]:
    """The same for a dense matrix of any shape, in powers of two so that nothing is rounded."""
    rows, columns, magnitudes = np.ones(A.shape[0]), np.ones(A.shape[1]), np.abs(A)
    for _ in range(MOST_ROUNDS):
        scaled = magnitudes * rows[:, None] * columns
        for factors, axis in ((rows, 1), (columns, 0)):
            most = scaled.max(axis=axis, initial=0.0)
            factors /= np.sqrt(np.where(most > 0, most, 1.0))
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def balanced(A: Matrix) -> Matrix:
    rows, columns = equilibrate(A)
    return A * rows[:, None] * columns


def typical_slopes(J: Matrix) -> Vector:
    """The size that each diagonal entry of J would need to matter, or 0 if none is known."""
    J = sp.coo_array(J)
    rows, columns = equilibrated(J)
    is_used = np.zeros(J.shape[0], bool)
    is_used[J.row[J.data != 0]] = is_used[J.col[J.data != 0]] = True
    return np.where(is_used, 1 / (rows * columns), 0)
