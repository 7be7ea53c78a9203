"""Cones of positive semidefinite matrices, all of one order.

Each eigenvalue of V = Q diag(v) Qᵀ is split as a scalar. In the basis Q, the stiffness of the entry
(i, j) is (λᵢ + λⱼ)/(sᵢ + sⱼ).
"""

import math
from functools import cached_property

import numpy as np

from vicvx.arrays import Indices, Vector, is_finite
from vicvx.conic.cones.base import Split, block_pattern, split_scalars, stiffness


def triangle(size: int) -> tuple[Indices, Indices]:
    """The matrix row and column of each of a cone's `size` rows."""
    column, row = np.tril_indices(math.isqrt(2 * size))
    return row, column


class SemidefiniteCones:
    """B changes to the basis of eigenvectors."""

    def __init__(self, count: int, size: int) -> None:
        self.size, self._count = count * size, count
        self._row, self._column = triangle(size)
        self._weight = np.where(self._row == self._column, 1.0, np.sqrt(2))

    @cached_property
    def pattern(self) -> tuple[Indices, Indices]:
        size = self._row.size
        return block_pattern(self._count, *np.divmod(np.arange(size * size), size))

    def split(self, v: Vector, mu: float) -> Split:
        i, j, weight = self._row, self._column, self._weight
        upper = np.zeros((self._count, j[-1] + 1, j[-1] + 1))
        v = v if is_finite(v) else np.nan_to_num(v)  # or `eigh` would raise
        upper[:, i, j] = v.reshape(self._count, -1) / weight
        values, Q = np.linalg.eigh(upper, "U")
        s_values, dual_values = split_scalars(values, mu)

        def rebuilt(spectrum: Vector) -> Vector:
            return np.ravel(((Q * spectrum[:, None]) @ Q.mT)[:, i, j] * weight)

        def derivative(delta: float) -> tuple[Vector, Vector]:
            left, right = Q.mT[:, i], Q.mT[:, j]
            B = left.take(i, 2) * right.take(j, 2)
            B += left.take(j, 2) * right.take(i, 2)
            B *= weight[:, None]
            B *= weight / 2
            s_sum, dual_sum = (part[:, i] + part[:, j] for part in (s_values, dual_values))
            return B.ravel(), stiffness(s_sum, dual_sum, delta).ravel()

        return Split(rebuilt(s_values), rebuilt(dual_values), derivative)
