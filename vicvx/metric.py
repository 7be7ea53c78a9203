"""The paper's metric G: checked once, factored once, never inverted.

A move has the length ‖v‖_G = √(vᵀG v), and a value of F the length √(fᵀG⁻¹f).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import (
    EPS,
    TINY,
    Matrix,
    Vector,
    dot,
    entries,
    largest,
    real_matrix,
    require_finite,
)
from vicvx.errors import InputError

NOT_DEFINITE = "G must be symmetric positive definite, but it is {}"
ASYMMETRY = 1e-10  # of the largest entry: what rounding may leave in a computed G
LOST_PIVOT = 8 * EPS  # a pivot this much smaller than its diagonal entry is only rounding
LARGEST_DENSE = 1000  # unknowns up to which a sparse G's eigenvalues are worth computing


class Metric:
    """A diagonal G, given as one number or as a vector."""

    is_diagonal = True

    def __init__(self, diagonal: float | Vector = 1.0) -> None:
        self.diagonal = diagonal
        self.is_scalar = isinstance(diagonal, float)
        self.is_identity = self.is_scalar and diagonal == 1.0

    def apply(self, v: Vector) -> Vector:
        """The product G v."""
        return v if self.is_identity else self.diagonal * v

    def solve(self, v: Vector) -> Vector:
        """The product G⁻¹ v."""
        return v if self.is_identity else v / self.diagonal

    def length(self, v: Vector) -> float:
        """The norm ‖v‖_G."""
        return math.sqrt(dot(v, v) if self.is_identity else abs(dot(v, self.apply(v))))

    def dual_length(self, f: Vector) -> float:
        """‖G⁻¹f‖_G, the size of a value of F."""
        return math.sqrt(dot(f, f) if self.is_identity else abs(dot(f, self.solve(f))))

    def slope(self, dx: Vector, df: Vector) -> float:
        return self.dual_length(df) / (self.length(dx) + TINY)

    def as_matrix(self, n: int) -> Matrix:
        return sp.diags_array(np.broadcast_to(self.diagonal, n), format="csr")

    @cached_property
    def largest_eigenvalue(self) -> float:
        """λ_max(G), or for a large sparse G a bound on it from above."""
        return float(np.max(self.diagonal))

    def same_as(self, G: Any) -> bool:
        """Whether the checked array `G` is this metric."""
        return np.ndim(G) < 2 and np.array_equal(self.diagonal, G)


class MatrixMetric(Metric):
    """A dense or sparse G with entries off its diagonal."""

    is_diagonal = False
    _solve: Callable[[Vector], Vector]

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.diagonal().copy())
        self._given = matrix
        if largest(entries(matrix - matrix.T)) > ASYMMETRY * largest(entries(matrix)):
            raise InputError(NOT_DEFINITE.format("not symmetric"))
        self._matrix = (matrix + matrix.T) / 2
        try:
            pivots = self._factor()
        except (np.linalg.LinAlgError, RuntimeError):
            pivots = np.zeros(1)
        if np.any(pivots <= LOST_PIVOT * np.abs(self.diagonal)):
            raise InputError(NOT_DEFINITE.format("singular or indefinite"))

    def _factor(self) -> Vector:
        """Factor G, and return the pivots in the order of its diagonal."""
        if isinstance(self._matrix, np.ndarray):
            factor = scipy.linalg.cho_factor(self._matrix)
            self._solve = lambda v: scipy.linalg.cho_solve(factor, v, check_finite=False)
            return np.asarray(factor[0].diagonal() ** 2)
        options = {"SymmetricMode": True}
        lu = splu(self._matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        self._solve = lu.solve
        is_on_diagonal = lu.perm_r == lu.perm_c  # a definite G needs no other pivot
        return np.where(is_on_diagonal, lu.U.diagonal()[lu.perm_c], 0.0)

    def apply(self, v: Vector) -> Vector:
        product: Vector = self._matrix @ v
        return product

    def solve(self, v: Vector) -> Vector:
        return self._solve(v)

    def as_matrix(self, n: int) -> Matrix:
        return self._matrix

    @cached_property
    def largest_eigenvalue(self) -> float:
        G = self._matrix
        if sp.issparse(G) and G.shape[0] > LARGEST_DENSE:
            return float(abs(G).sum(axis=1).max())
        return float(np.linalg.eigvalsh(G.toarray() if sp.issparse(G) else G)[-1])

    def same_as(self, G: Any) -> bool:
        given = self._given
        return type(G) is type(given) and G.shape == given.shape and not (given != G).sum()


IDENTITY = Metric()


def make_metric(G: Any, n: int, previous: Metric = IDENTITY) -> Metric:
    """The user's `G` as a metric on n unknowns; `previous` itself if G has not changed."""
    if G is None:
        return IDENTITY
    G = real_matrix(G, "G")
    require_finite(entries(G), "G")
    if G.shape not in ((), (n,), (n, n)):
        raise InputError(f"G has shape {G.shape}; expected a scalar, shape ({n},) or ({n}, {n})")
    if G.ndim == 2 and np.count_nonzero(entries(G)) > np.count_nonzero(G.diagonal()):
        return previous if previous.same_as(G) else MatrixMetric(G)
    diagonal = G.diagonal().copy() if G.ndim == 2 else G.toarray() if sp.issparse(G) else G
    if diagonal.min() <= 0:
        raise InputError(NOT_DEFINITE.format("zero or negative on its diagonal"))
    if diagonal.min() == diagonal.max():
        diagonal = float(diagonal.max())
    return previous if previous.is_diagonal and previous.same_as(diagonal) else Metric(diagonal)
