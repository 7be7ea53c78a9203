"""Linear systems K u = r with an equilibrated saddle-point matrix K that may be singular.

K + δ diag(±1) is factored instead, with the signs of K's two blocks. Iterative refinement,

    u ← u + (K + δ diag(±1))⁻¹ (r − K u),

shrinks the error along a singular value σ by about δ/σ, and leaves K's null space as it is.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Inverse, Matrix, Vector, largest
from vicvx.linalg.sparse_solver import fill_reducing_order

SHIFT = 1e-10  # δ, beside entries near one; a singular value much below it counts as zero
SOLVED = 1e-12  # a residual that is far below the solution's own error
MOST_REFINEMENTS = 12
NULL_REFINEMENTS = 4  # they leave 10⁻⁸ of a part whose singular value is 100 δ
DENSE_SHARE = 0.1  # of K's entries; with more, its factors are full anyway
MOST_PIVOTED = 3_000  # on a larger saddle-point matrix, pivoting may fill without bound


class _Factors(NamedTuple):
    solve: Inverse
    solve_transposed: Inverse


class Refined(NamedTuple):
    solution: Vector
    residual: float  # relative to the right-hand side


class SingularSystem:
    """A right-hand side is a vector, or a matrix with one in each column."""

    def __init__(self, K: Matrix, signs: Vector) -> None:
        self._K, self._factors = K, _factored(K, signs)

    def solve(self, rhs: Vector) -> Refined:
        return _refined(self._K, self._factors.solve, rhs)

    def solve_transposed(self, rhs: Vector) -> Refined:
        return _refined(self._K.T, self._factors.solve_transposed, rhs)

    def null_part(self, u: Vector) -> Vector:
        """What is left of u when it is refined as a solution of K u = 0."""
        for _ in range(NULL_REFINEMENTS):
            u = u - self._factors.solve(self._K @ u)
            size = largest(u.ravel())
            if size < SOLVED:
                break
            u /= max(1, size)
        return u


def _refined(K: Matrix, solve: Inverse, rhs: Vector) -> Refined:
    solution, residual, error = np.zeros(rhs.shape), rhs, np.inf
    sizes = np.abs(rhs).max(axis=0) + TINY
    for _ in range(MOST_REFINEMENTS):
        solution += solve(residual)
        residual = rhs - K @ solution
        earlier, error = error, float(np.max(np.abs(residual) / sizes))
        if error <= SOLVED or not error < earlier / 2:
            break
    return Refined(solution, error)


def _factored(K: Matrix, signs: Vector) -> _Factors:
    shifted, n = sp.csc_array(K + sp.diags_array(SHIFT * signs)), K.shape[0]
    if K.nnz > DENSE_SHARE * n * n:
        solve = partial(lu_solve, lu_factor(shifted.toarray()), check_finite=False)
        return _Factors(solve, partial(solve, trans=1))
    if n > MOST_PIVOTED:
        factors = _without_pivoting(shifted)
        solvable = K @ np.random.default_rng(0).normal(size=n)
        if _refined(K, factors.solve, solvable).residual <= SHIFT:
            return factors
    pivoted = splu(shifted)
    return _Factors(pivoted.solve, partial(pivoted.solve, trans="T"))


def _without_pivoting(K: Matrix) -> _Factors:
    rank = fill_reducing_order(sp.csr_array(K))
    order = np.argsort(rank)
    lu = splu(K[order][:, order], "NATURAL", 0.0, options={"SymmetricMode": True})
    return _Factors(
        lambda rhs: lu.solve(rhs[order])[rank], lambda rhs: lu.solve(rhs[order], "T")[rank]
    )
