"""Sparse saddle-point systems, factored in a fixed order with no search for pivots.

Any order will do for a quasi-definite matrix (Vanderbei, 1995), which a monotone F nearly gives.
So weak diagonal entries are raised, and iterative refinement against the true matrix,

    u ← u + K̃⁻¹ (r − K u),

takes that change back out. It also checks each solution, and safer factors take over if it fails.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Indices, Inverse, Matrix, Vector, norm, same_pattern

LEAST_PIVOT = 1e-11  # small enough for refinement to undo near the end of an interior path
SAFE_PIVOT = 1e-6  # its error in K and the growth that it allows do about equal harm
MOST_PIVOTED = 3_000  # the order of a saddle point beyond which pivoting fills it without bound
USABLE = 1e-6  # the backward error up to which a step still does what Newton's would
REFINED = 1e-10  # the relative residual at which refinement stops paying
GROWTH = 1.1  # of the number of entries, beyond which an elimination order is renewed
MOST_REFINEMENTS, SLOW = 8, 0.5  # it also stops once a step leaves this share of the residual


def fill_reducing_order(pattern: Matrix) -> Indices:
    """Approximate minimum degree, which puts dense rows last. Returns each index's rank.

    QDLDL shows its order only with factors, so it gets a dominant matrix with this pattern.
    """
    links = abs(pattern) + abs(pattern).T
    links.data[:] = 1
    dominant = sp.triu(links + sp.diags_array(links.sum(axis=1) + 1.0), format="csc")
    return np.argsort(qdldl.Solver(sp.csc_matrix(dominant), upper=True).factors()[2])


def lu_in_order(K: Matrix, threshold: float = 0.0) -> Inverse:
    """K must already be in a fill-reducing order. Pivots below `threshold` are exchanged."""
    options = {"SymmetricMode": True}
    inverse: Inverse = splu(K, "NATURAL", threshold, relax=4, panel_size=4, options=options).solve
    return inverse


class SymmetricFactors:
    """LDLᵀ, which reuses its analysis while the pattern stays, and then overwrites its factors."""

    def __init__(self) -> None:
        self._upper: Matrix = None
        self._solver: qdldl.Solver = None

    def factor(self, K: Matrix) -> Inverse:
        upper = sp.csc_matrix(sp.triu(K, format="csc"))
        last, self._upper = self._upper, None  # a failure leaves nothing to reuse
        if last is not None and same_pattern(last, upper):
            self._solver.update(upper, upper=True)
        else:
            self._solver = qdldl.Solver(upper, upper=True)
        self._upper = upper
        inverse: Inverse = self._solver.solve
        return inverse


class CheckedInverse:
    """K⁻¹ by `factor`, refined and checked. It gives NaN if K is singular.

    K is in CSC form with a full diagonal, and `signs` are those that its pivots should have.
    """

    def __init__(self, K: Matrix, signs: Vector, factor: Callable[[Matrix], Inverse]) -> None:
        self._K, self._signs, self._factor = K, signs, factor
        self._inverse = _unless_singular(lambda: factor(self._raised(LEAST_PIVOT)))
        self._is_safe = False

    def __call__(self, rhs: Vector) -> Vector:
        solution, error = _refined(self._K, self._inverse, rhs)
        if error <= USABLE or self._is_safe:
            return solution
        self._inverse, self._is_safe = _unless_singular(self._safer_factors), True
        return self(rhs)

    def _safer_factors(self) -> Inverse:
        is_saddle = (self._signs <= 0).any()
        if is_saddle and self._signs.size > MOST_PIVOTED:
            return self._factor(self._raised(SAFE_PIVOT))
        inverse: Inverse = splu(self._K).solve
        return inverse

    def _raised(self, least: float) -> Matrix:
        K = self._K.copy()
        column = np.repeat(np.arange(K.shape[1]), np.diff(K.indptr))
        diagonal = np.flatnonzero(K.indices == column)
        is_weak = np.abs(K.data[diagonal]) < least
        K.data[diagonal[is_weak]] = least * self._signs[is_weak]
        return K


def _unless_singular(factor: Callable[[], Inverse]) -> Inverse:
    try:
        return factor()
    except (RuntimeError, ValueError):  # an exactly zero pivot
        return lambda rhs: np.full(rhs.size, np.nan)


def _refined(K: Matrix, inverse: Inverse, rhs: Vector) -> tuple[Vector, float]:
    """The solution and its backward error, which is NaN if the factors have failed."""
    solution = inverse(rhs)
    residual = rhs - K @ solution
    for _ in range(MOST_REFINEMENTS):
        if not norm(residual) > REFINED * norm(rhs):
            break
        better = solution + inverse(residual)
        smaller = rhs - K @ better
        share_left = norm(smaller) / norm(residual)
        if share_left < 1:
            solution, residual = better, smaller
        if not share_left < SLOW:
            break
    # The raised pivots leave a residual of up to LEAST_PIVOT times the solution.
    return solution, norm(residual) / (10 * norm(rhs) + 0.1 * norm(solution) + TINY)
