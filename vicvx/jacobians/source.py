"""F's Jacobian: the user's, or finite differences. Either gives a matrix or a `MatrixFree`."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from vicvx.arrays import (
    DENSE_LIMIT,
    Indices,
    Matrix,
    Vector,
    entries,
    finite_array,
    is_finite,
    real_array,
    real_matrix,
    require_finite,
)
from vicvx.errors import InputError
from vicvx.jacobians.differences import LEAST_PROBED, Differences, assembled, sparse_if_worth_it
from vicvx.jacobians.pattern import Pattern, find_pattern
from vicvx.linalg.cells import Cells
from vicvx.linalg.matrix_free import MatrixFree
from vicvx.operator import Operator, call_user
from vicvx.sets.regions import Region

LARGEST_SPELLED_OUT = DENSE_LIMIT // 10  # a dense operator beyond this order is quicker by GMRES


class GivenJacobian:
    """`constant` is `jac` if that is a matrix, else None."""

    cost = 0  # in evaluations of F
    learnt = None

    def __init__(self, jac: Any, F: Operator) -> None:
        self._jac, self._layout, self._n = jac, F.layout, F.layout.size
        self.constant: Matrix | None = None
        self._is_dense = self._n <= LEAST_PROBED
        if isinstance(jac, LinearOperator):
            _require_square(jac, "jac", self._n)
        elif not callable(jac):
            self.constant = _square(jac, "jac", self._n)
            require_finite(entries(self.constant), "jac")

    def at(self, x: Vector) -> Matrix:
        """Entries that are not finite, as a root's slope at 0 is, count as 0."""
        if isinstance(self._jac, LinearOperator):
            return self._constant_operator
        J = self._as_given(x)
        if isinstance(J, LinearOperator):
            return self._from_operator(J)
        if J is self.constant:
            return J
        if not is_finite(entries(J)):
            entries(J)[~np.isfinite(entries(J))] = 0
        return sparse_if_worth_it(J)

    def _as_given(self, x: Vector) -> Matrix:
        """A matrix or a `LinearOperator`, of the right shape."""
        if self.constant is not None:
            return self.constant
        if isinstance(self._jac, LinearOperator):
            return self._jac
        J = call_user(self._jac, self._layout.unflatten(x.copy()))
        if isinstance(J, LinearOperator):
            return _require_square(J, "the value of jac", self._n)
        return _square(J, "the value of jac", self._n)

    def transposed_times(self, x: Vector, v: Vector) -> Vector:
        """Jᵀv, for a J that must be finite."""
        J = self._as_given(x)
        if not isinstance(J, LinearOperator):
            require_finite(entries(J), "the value of jac")
            return np.asarray(J.T @ v)
        try:
            product = J.rmatvec(v.copy())
        except NotImplementedError:
            product = [v @ J.matvec(np.eye(1, self._n, j)[0]) for j in range(self._n)]
        return finite_array(product, "a product with jac")

    @cached_property
    def _constant_operator(self) -> Matrix:
        return self._from_operator(self._jac)

    def _from_operator(self, operator: LinearOperator) -> Matrix:
        def times(v: Vector) -> Vector:
            product = real_array(call_user(operator.matvec, v.copy()), "a product with jac")
            return product if is_finite(product) else np.nan_to_num(product, posinf=0, neginf=0)

        n = self._n
        moves = np.random.default_rng(0).uniform(1, 2, n)

        def difference(columns: Indices) -> tuple[Vector, Vector]:
            v = np.zeros(n)
            v[columns] = moves[columns]
            return times(v), moves[columns]

        pattern = None
        if not self._is_dense:
            pattern = find_pattern(lambda own: times(moves * own) != 0, Cells.singles(n))
            self._is_dense = pattern is None
        if pattern is None and n > LARGEST_SPELLED_OUT:
            return MatrixFree.of(times, np.ones(n))
        return assembled(pattern, difference, n)


Jacobian = GivenJacobian | Differences


def make_jacobian(
    jac: Any, sparsity: Any, F: Operator, region: Region, known: Pattern | None = None
) -> Jacobian:
    """`known` is what an earlier solve's Jacobian has `learnt`."""
    pattern = None if sparsity is None else _square(sparsity, "jac_sparsity", F.layout.size)
    return Differences(F, region, pattern, known) if jac is None else GivenJacobian(jac, F)


def _square(value: Any, name: str, n: int) -> Matrix:
    matrix = real_matrix(value, name)
    if n == 1 and isinstance(matrix, np.ndarray) and matrix.size == 1:
        return matrix.reshape(1, 1)
    return _require_square(matrix, name, n)


def _require_square(matrix: Matrix, name: str, n: int) -> Matrix:
    if matrix.shape != (n, n):
        raise InputError(f"{name} has shape {matrix.shape}; expected ({n}, {n})")
    return matrix
