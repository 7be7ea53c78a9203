"""Dense linear algebra that tells a zero from its rounding.

Pivoting decides by signs, and a row that holds only rounding is never in balance relative to its
own terms. So each result here is set to zero where it is below the bound on its error.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs

from vicvx.arrays import EPS, Matrix, Vector, is_finite, largest, product
from vicvx.conic.scaling.ruiz import exact_factors

ROUNDING = 16 * EPS  # of a row's sum, relative to its terms
REFINEMENTS = 2  # they make each row's residual small relative to its own terms
LOST = 1e-2  # a solution whose error may be this share of it is that of a singular matrix
LARGEST_NEGLIGIBLE = 1e-9  # relative to the largest entry: more than this is never called rounding


def solve_exactly(K: Matrix, r: Vector) -> Vector | None:
    """The u with K u = r, or None if K is singular. Its error is below |K⁻¹| |r − K u|."""
    if not r.size:
        return r
    rows, columns = exact_factors(np.column_stack([K, r]))
    K, r = K * rows[:, None] * columns[:-1], r * rows
    factors, order, zero_pivot = dgetrf(K)
    if zero_pivot:
        return None
    u = dgetrs(factors, order, r)[0]
    for _ in range(REFINEMENTS):
        u += dgetrs(factors, order, r - K @ u)[0]
    residual = 2 * np.abs(r - K @ u) + ROUNDING * (np.abs(K) @ np.abs(u) + np.abs(r))
    error = np.abs(dgetri(factors, order)[0]) @ residual
    if not (is_finite(u) and error.max() <= LOST * largest(u)):
        return None
    is_negligible = np.abs(u) <= np.minimum(error, LARGEST_NEGLIGIBLE * largest(u))
    return np.where(is_negligible, 0.0, u * columns[:-1])


def clean_columns(solved: Matrix) -> Matrix:
    """The solutions of a balanced system, in which each column is exact relative to its largest."""
    size = np.abs(solved)
    return np.where(size < ROUNDING * size.max(axis=0), 0.0, solved)


def clean_product(A: Matrix, B: Matrix, plus: Matrix = 0.0) -> Matrix:
    """A @ B + plus. Each factor is taken to be rounded, as well as the sum."""
    result = product(A, B) + plus
    result[np.abs(result) <= 4 * ROUNDING * product(np.abs(A), np.abs(B))] = 0.0
    return result
