"""The whole cone K of a form whose rows are sorted by kind."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.conic.cones.base import Cones, split_scalars, stiffness
from vicvx.conic.cones.exponential import ExponentialCones
from vicvx.conic.cones.power import PowerCones
from vicvx.conic.cones.second_order import SecondOrderCones
from vicvx.conic.cones.semidefinite import SemidefiniteCones
from vicvx.conic.form import Kind, Rows

# A matrix is quicker dense up to this many entries, or this many for each stored one.
SMALL, SPARSE = 40_000, 8


class Stiffness(NamedTuple):
    """The multipliers change by Bᵀ diag(h) B times a move out of the cone.

    B is the identity on the linear rows, and `basis` on the rest.
    """

    h: Vector
    basis: Matrix | None


class ProductSplit(NamedTuple):
    s: Vector
    multiplier: Vector
    stiffness: Callable[[float], Stiffness]  # from a regularization δ; h is at most 1/δ

    def slopes(self, delta: float = 1.0) -> tuple[Matrix, Vector]:
        """The whole B, and h, with dλ = −Bᵀ diag(h) B dv.

        With a tiny delta it is the derivative in s instead, and h is 1/delta where s cannot move.
        """
        h, basis = self.stiffness(delta)
        basis = sp.csr_array((0, 0) if basis is None else basis)
        return sp.block_diag([sp.eye_array(h.size - basis.shape[0]), basis], format="csr"), h


class ConeProduct:
    """It remembers its last roots as the next guesses, so threads must not share one."""

    def __init__(self, rows: Rows) -> None:
        self.equalities = int(np.count_nonzero(rows.is_equation))
        self.linear = start = rows.linear
        self._groups: list[tuple[slice, Cones]] = []
        for group in _groups(rows[start:]):
            self._groups.append((slice(start, start + group.size), group))
            start += group.size

    def split(self, v: Vector, mu: float = 0.0) -> ProductSplit:
        """v as s − λ with s in K and λ in its dual."""
        equalities, linear = self.equalities, self.linear
        s, multiplier = np.zeros(v.size), -v
        signed = slice(equalities, linear)
        if linear > equalities:
            s[signed], multiplier[signed] = split_scalars(v[signed], mu)
        derivatives = []
        for rows, group in self._groups:
            s[rows], multiplier[rows], derivative = group.split(v[rows], mu)
            derivatives.append(derivative)

        def stiffness_at(delta: float) -> Stiffness:
            h = np.full(linear, 1 / delta)
            if linear > equalities:
                h[signed] = stiffness(s[signed], multiplier[signed], delta)
            if not derivatives:
                return Stiffness(h, None)
            values, weights = zip(*[each(delta) for each in derivatives], strict=True)
            return Stiffness(np.concatenate([h, *weights]), self._basis(np.concatenate(values)))

        return ProductSplit(s, multiplier, stiffness_at)

    @cached_property
    def _pattern(self) -> tuple[Indices, Indices, tuple[int, int]]:
        rows, columns, height, width = [], [], 0, 0
        for _, group in self._groups:
            rows.append(height + group.pattern[0])
            columns.append(width + group.pattern[1])
            height, width = int(rows[-1][-1]) + 1, width + group.size
        return np.concatenate(rows), np.concatenate(columns), (height, width)

    def _basis(self, values: Vector) -> Matrix:
        rows, columns, shape = self._pattern
        if shape[0] * shape[1] > max(SMALL, SPARSE * values.size):
            row_starts = np.searchsorted(rows, np.arange(shape[0] + 1))
            return sp.csr_array((values, columns, row_starts), shape)
        basis = np.zeros(shape)
        basis[rows, columns] = values
        return basis


def _groups(rows: Rows) -> Iterator[Cones]:
    """Runs of cones that can be projected in one vectorized pass."""
    if not rows.kind.size:
        return
    kinds = rows.kind[rows.starts]
    round_rows = int(np.count_nonzero(rows.kind <= Kind.ROTATED))
    if round_rows:
        yield SecondOrderCones(rows[:round_rows])
    start, is_other = round_rows, kinds > Kind.ROTATED
    others = zip(kinds[is_other].tolist(), rows.sizes[is_other].tolist(), strict=True)
    for (kind, size), run in groupby(others):
        count = len(list(run))
        if kind == Kind.PSD:
            yield SemidefiniteCones(count, size)
        elif kind == Kind.EXP:
            yield ExponentialCones(count)
        else:
            yield PowerCones(rows.alpha[start : start + count * size].reshape(count, size)[:, :-1])
        start += count * size
