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
    """The factors for the rows and for the columns."""
    matrix, (m, n) = sp.coo_array(matrix), matrix.shape
    factors, magnitude, ends = np.ones(m + n), np.abs(matrix.data), (matrix.row, m + matrix.col)
    for _ in range(MOST_ROUNDS):
        scaled, most = magnitude * factors[ends[0]] * factors[ends[1]], np.zeros(m + n)
        for end in ends:
            np.maximum.at(most, end, scaled)
        most[most == 0] = 1
        factors /= np.sqrt(most)
        if np.all((most > 1 / EVEN) & (most < EVEN)):
            break
    return factors[:m], factors[m:]


def exact_factors(matrix: Matrix) -> tuple[Vector, Vector]:
    """The same in powers of two, so that scaling rounds nothing."""
    rows, columns = equilibrated(matrix)
    return power_of_two(rows), power_of_two(columns)


def power_of_two(values: Vector) -> Vector:
    return np.exp2(np.round(np.log2(values)))


def balanced(A: Matrix) -> Matrix:
    rows, columns = exact_factors(A)
    return A * rows[:, None] * columns


def typical_slopes(J: Matrix) -> Vector:
    """The size that each diagonal entry of J would need to matter, or 0 if none is known."""
    J = sp.coo_array(J)
    rows, columns = equilibrated(J)
    is_used = np.zeros(J.shape[0], bool)
    is_used[J.row[J.data != 0]] = is_used[J.col[J.data != 0]] = True
    return np.where(is_used, 1 / (rows * columns), 0)
