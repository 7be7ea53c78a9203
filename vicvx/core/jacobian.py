"""F's Jacobian: the user's, or finite differences that stay within the simple bounds."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import (
    DENSE_LIMIT,
    Indices,
    Mask,
    Matrix,
    Vector,
    clip,
    entries,
    is_finite,
    real_matrix,
    require_finite,
)
from vicvx.core.column_groups import column_groups
from vicvx.core.operator import Operator, call_user
from vicvx.errors import InputError
from vicvx.sets.regions import Region


class GivenJacobian:
    cost = 0  # in evaluations of F

    def __init__(self, jac: Any, F: Operator) -> None:
        self._jac, self._layout = jac, F.layout
        self._constant = None
        if not callable(jac):
            self._constant = _square(jac, "jac", F.layout.size)
            require_finite(entries(self._constant), "jac")

    def at(self, x: Vector, strict: bool = False) -> Matrix:
        """Unless `strict`, entries that are not finite, as a root's slope at 0 is, count as 0."""
        if self._constant is not None:
            return self._constant
        J = _square(
            call_user(self._jac, self._layout.unflatten(x.copy())), "the value of jac", x.size
        )
        if strict:
            require_finite(entries(J), "the value of jac")
        elif not is_finite(entries(J)):
            entries(J)[~np.isfinite(entries(J))] = 0
        return _sparse_if_worth_it(J)


class Differences:
    """One-sided differences, by groups of columns if `pattern` is known."""

    def __init__(self, F: Operator, region: Region, pattern: Matrix | None = None) -> None:
        self._F, self._lower, self._upper = F, region.lower, region.upper
        self._pattern = None if pattern is None else sp.coo_array(pattern != 0)

    @cached_property
    def _groups(self) -> list[tuple[Indices, Indices]]:
        """The columns and the pattern's entries of each group."""
        assert self._pattern is not None
        group = column_groups(self._pattern.row, self._pattern.col, self._lower.size)
        count = group.max() + 1
        return list(
            zip(_members(group, count), _members(group[self._pattern.col], count), strict=True)
        )

    @property
    def cost(self) -> int:
        return self._lower.size if self._pattern is None else len(self._groups)

    def at(self, x: Vector, f: Vector, steps: Vector, wanted: Mask | None = None) -> Matrix:
        """Only the `wanted` columns are filled."""
        room_up, room_down = self._upper - x, x - self._lower
        steps = np.where((room_up < steps) & (room_down > room_up), -steps, steps)
        if wanted is not None:
            steps = steps * wanted
        ends = [clip(x + side * steps, self._lower, self._upper) for side in (1, -1)]
        if self._pattern is None:
            transposed = np.zeros((x.size, x.size))
            for j in np.flatnonzero(ends[0] != x).tolist():
                change, moved = self._change(x, f, ends, j)
                transposed[j] = change / (moved[j] - x[j]) if moved is not x else 0
            return _sparse_if_worth_it(np.ascontiguousarray(transposed.T))
        row, column = self._pattern.row, self._pattern.col
        values = np.zeros(row.size)
        for columns, own in self._groups:
            if steps[columns].any():
                change, moved = self._change(x, f, ends, columns)
                run = (moved - x)[column[own]]
                values[own] = np.where(run != 0, change[row[own]] / run, 0)
        return sp.csr_array((values, (row, column)), self._pattern.shape)

    def _change(
        self, x: Vector, f: Vector, ends: list[Vector], columns: int | Indices
    ) -> tuple[Vector, Vector]:
        """F's change, and the point. Where F is not defined on one side, the other serves."""
        for end in ends:
            moved = x.copy()
            moved[columns] = end[columns]
            if end is ends[0] or np.any(moved[columns] != x[columns]):
                change = self._F(moved) - f
                if is_finite(change):
                    return change, moved
        return np.zeros(x.size), x


Jacobian = GivenJacobian | Differences


def make_jacobian(jac: Any, sparsity: Any, F: Operator, region: Region) -> Jacobian | None:
    """None if it would take a dense matrix beyond the limit."""
    n = F.layout.size
    pattern = None if sparsity is None else _square(sparsity, "jac_sparsity", n)
    if jac is not None:
        return GivenJacobian(jac, F)
    return Differences(F, region, pattern) if pattern is not None or n <= DENSE_LIMIT else None


def _square(value: Any, name: str, n: int) -> Matrix:
    matrix = real_matrix(value, name)
    if n == 1 and isinstance(matrix, np.ndarray) and matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.shape != (n, n):
        raise InputError(f"{name} has shape {matrix.shape}; expected ({n}, {n})")
    return matrix


def _sparse_if_worth_it(J: Matrix) -> Matrix:
    mostly_zero = isinstance(J, np.ndarray) and len(J) > 60 and 20 * np.count_nonzero(J) < J.size
    return sp.csr_array(J) if mostly_zero else J


def _members(group: Indices, count: int) -> list[Indices]:
    return np.split(
        np.argsort(group, kind="stable"), np.bincount(group, minlength=count).cumsum()[:-1]
    )
