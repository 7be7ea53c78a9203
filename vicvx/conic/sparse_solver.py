"""Sparse saddle-point systems, factored in a fixed order with no search for pivots.

That is safe for a quasi-definite matrix, which a monotone F gives. Refinement checks every
solution, and pivoting takes over when the check fails.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import Indices, Matrix, Vector, norm

LEAST_PIVOT = 1e-8
Solve = Callable[[Vector], Vector]


def fill_reducing_order(pattern: Matrix) -> Indices:
    """Approximate minimum degree, which puts dense rows last. Returns each index's rank."""
    links = abs(pattern) + abs(pattern).T
    links.data[:] = 1
    dominant = sp.triu(links + sp.diags_array(links.sum(axis=1) + 1.0), format="csc")
    return np.argsort(qdldl.Solver(sp.csc_matrix(dominant), upper=True).factors()[2])


class SparseSolver:
    """Factors a sequence of matrices, and reuses the analysis while the pattern stays."""

    def __init__(self) -> None:
        self._symmetric: tuple[Matrix, qdldl.Solver] | None = None

    def factor(self, K: Matrix, sign: Vector, symmetric: bool) -> Solve:
        """K is in CSC form with a full diagonal; `sign` is the expected sign of each pivot.

        A matrix that is not symmetric must already be in a fill-reducing order.
        """
        column = np.repeat(np.arange(sign.size), np.diff(K.indptr))
        firm, diagonal = K.copy(), np.flatnonzero(K.indices == column)
        weak = np.abs(K.data[diagonal]) < LEAST_PIVOT
        firm.data[diagonal[weak]] = LEAST_PIVOT * sign[weak]
        solvers: list[Solve] = []
        try:
            solvers.append(self._ldl(firm) if symmetric else _lu(firm))
        except (RuntimeError, ValueError):  # an exactly zero pivot
            self._symmetric = None
        pivoted = False

        def solve(rhs: Vector) -> Vector:
            nonlocal pivoted
            if solvers:
                solution, error = _refined(K, solvers[0], rhs)
                if pivoted or error <= 1e-9:
                    return solution
            pivoted = True
            try:
                solvers[:] = [_lu(K, pivot_threshold=0.01, reorder=symmetric)]
            except RuntimeError:
                solvers[:] = [lambda v: v * np.nan]
            return solve(rhs)

        return solve

    def _ldl(self, K: Matrix) -> Solve:
        upper = sp.csc_matrix(sp.triu(K, format="csc"))
        if self._symmetric is not None and _same_pattern(self._symmetric[0], upper):
            self._symmetric[1].update(upper, upper=True)
        else:
            self._symmetric = upper, qdldl.Solver(upper, upper=True)
        return self._symmetric[1].solve


def _same_pattern(one: Matrix, other: Matrix) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def _lu(K: Matrix, pivot_threshold: float = 0.0, reorder: bool = False) -> Solve:
    if reorder:
        rank = fill_reducing_order(K)
        order = np.argsort(rank)
        solve = _lu(K[order][:, order].tocsc(), pivot_threshold)
        return lambda rhs: solve(rhs[order])[rank]
    options = {"SymmetricMode": True}
    return splu(K, "NATURAL", pivot_threshold, relax=4, panel_size=4, options=options).solve


def _refined(K: Matrix, solve: Solve, rhs: Vector) -> tuple[Vector, float]:
    """The solution, and its backward error against the matrix that was factored."""
    solution = solve(rhs)
    residual = rhs - K @ solution
    for _ in range(8):
        if norm(residual) <= 1e-10 * norm(rhs):
            break
        better = solution + solve(residual)
        smaller = rhs - K @ better
        gain = norm(smaller) / norm(residual)
        if gain < 1:
            solution, residual = better, smaller
        if not gain < 0.5:
            break
    # The raised pivots leave a residual of up to LEAST_PIVOT times the solution.
    error = norm(residual) / (1e4 * norm(rhs) + 1e2 * norm(solution) + 1e-300)
    return solution, error if error == error else np.inf
