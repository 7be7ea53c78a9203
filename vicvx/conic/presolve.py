"""Undo CVXPY's epigraph variables and turn one-entry rows into bounds.

Afterwards `abs(x) <= 1` is a box and `sum_squares(x) <= 4` a ball.
"""

from dataclasses import replace

import numpy as np

from vicvx.arrays import EPS, Indices, Mask, Vector, is_finite
from vicvx.conic.form import SIDE_ROUNDING, ConicForm, Kind, PrimalDual
from vicvx.conic.row_steps import simplify
from vicvx.conic.small_cones import plain_cones
from vicvx.errors import EmptySetError, InputError


class Presolved:
    """The simplified `form`, with its rows sorted by kind, and the way back for multipliers.

    `lower` and `upper` bound x, also where the form leaves that to its cones.
    """

    def __init__(self, written: ConicForm) -> None:
        _require_numbers(written)
        self._written = written
        form, self._backs = simplify(written)
        is_linear, self._height = form.rows.kind <= Kind.NONNEG, form.b.size
        if (is_constant := is_linear & (form.row_sizes == 0)).any():
            _require_true(form.b[is_constant], form.rows.is_equation[is_constant], written)
        lower, upper = form.lower.copy(), form.upper.copy()
        single = np.flatnonzero(is_linear & (form.row_sizes == 1))
        sides = ((lower, -1), (upper, 1)) if single.size else ()
        self._bounding = [_tighten(limit, side, form, single) for limit, side in sides]
        self._kept = kept = np.flatnonzero(~is_linear | (form.row_sizes > 1))
        if kept.size < self._height or (np.diff(form.rows.kind) < 0).any():
            self._kept = kept = kept[form.rows[kept].by_kind]
            form = replace(form, A=form.A[kept], b=form.b[kept], rows=form.rows[kept])
        form = form.with_sides(form.b, _uncrossed(lower, upper, written), upper)
        self.lower, self.upper = form.lower[: form.n], form.upper[: form.n]
        self.form, self._fusion = plain_cones(form)

    def multipliers(self, solution: PrimalDual) -> tuple[Vector, Vector]:
        """The multipliers of the written rows, and of the written bounds on x."""
        rows, bounds = np.zeros(self._height), solution.bounds.copy()
        rows[self._kept] = solution.rows if self._fusion is None else solution.rows @ self._fusion
        for side, row, column, coefficient in self._bounding:
            share = side * np.maximum(side * solution.bounds[column], 0)
            rows[row] += share / coefficient
            bounds[column] -= share
        for back in reversed(self._backs):
            rows = back(rows)
        rows[(rows < 0) & (self._written.rows.kind == Kind.NONNEG)] = 0  # rounding in a wedge
        return rows, bounds[: self.form.n]


def _require_numbers(form: ConicForm) -> None:
    if np.isnan(form.b).any() or not is_finite(form.A.data) or not is_finite(form.cost):
        raise InputError("the data of X must be finite: it holds NaN or an infinite coefficient")


def _tighten(
    limit: Vector, side: int, form: ConicForm, single: Indices
) -> tuple[int, Indices, Indices, Vector]:
    """A `single` row c·z ≤ b is the bound z ≤ b/c, or z ≥ b/c if c < 0. An equation is both.

    It changes `limit` in place. Returns the side, and the row, column and c of each bound it set.
    """
    A = form.A
    row = single[(side * A.data[A.indptr[single]] > 0) | form.rows.is_equation[single]]
    column, coefficient = A.indices[A.indptr[row]], A.data[A.indptr[row]]
    value = form.b[row] / coefficient + 0.0  # no −0
    (np.minimum if side > 0 else np.maximum).at(limit, column, value)
    winners = np.flatnonzero(value == limit[column])
    one_each = winners[np.unique(column[winners], return_index=True)[1]]
    return side, row[one_each], column[one_each], coefficient[one_each]


def _require_true(slacks: Vector, is_equation: Mask, written: ConicForm) -> None:
    violation = np.where(is_equation, np.abs(slacks), -slacks).max()
    if violation > SIDE_ROUNDING and violation > written.rounded_zero:
        raise EmptySetError("X is empty: a constraint is false whatever the variables are")


def _uncrossed(lower: Vector, upper: Vector, written: ConicForm) -> Vector:
    """`lower`, but where it exceeds `upper` by rounding alone, the two meet."""
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if not crossed.size:
        return lower
    apart = crossed[~np.isclose(lower[crossed], upper[crossed], 8 * EPS, written.rounded_zero)]
    if apart.size:
        j = apart[0]
        name = f"component {j}" if j < written.n else "an auxiliary variable"
        raise EmptySetError(f"X is empty: {name} must lie in [{lower[j]:g}, {upper[j]:g}]")
    if np.isinf(lower[crossed]).any():
        raise EmptySetError("X is empty: a component must be infinite")
    return np.minimum(lower, upper)
