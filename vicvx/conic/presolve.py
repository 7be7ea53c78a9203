"""Undo CVXPY's epigraph variables and turn one-entry rows into bounds.

Afterwards `abs(x) <= 1` is a box and `sum_squares(x) <= 4` a ball. The work on A is done once, and
recorded as steps: each carries another b forwards, and the multipliers back.
"""

from dataclasses import replace

import numpy as np

from vicvx.arrays import EPS, Indices, Mask, Vector, is_finite
from vicvx.conic.form import SIDE_ROUNDING, ConicForm, Kind, PrimalDual
from vicvx.conic.row_steps import Step, simplify
from vicvx.conic.small_cones import plain_cones
from vicvx.errors import EmptySetError, InputError


class Presolved:
    """The simplified `form`, with its rows sorted by kind, and the way back for multipliers.

    `lower` and `upper` bound x, also where the form leaves that to its cones. An `earlier` result
    saves the work that it has in common with this one, and changes nothing in the outcome.
    """

    def __init__(self, written: ConicForm, earlier: "Presolved | None" = None) -> None:
        _require_numbers(written)
        self._written = written
        self._steps: list[Step]
        self._split: _Split
        sides = None if earlier is None else earlier._replayed(written)
        if earlier is None or sides is None:
            self._steps, self._sides, simple = simplify(written)
            self._split = _Split(simple)
        else:
            self._steps, self._sides, self._split = earlier._steps, sides, earlier._split
        form, self._bounding = self._split.form_for(self._sides[-1], written)
        self.lower, self.upper = form.lower[: form.n], form.upper[: form.n]
        self.form, self._fusion = plain_cones(form)

    def _replayed(self, written: ConicForm) -> list[Vector] | None:
        """b before and after each step, or None if `written` would take other steps."""
        if not written.differs_only_in_sides(self._written):
            return None
        sides = [written.b]
        for step in self._steps:
            b = step.forward(sides[-1])
            if b is None:
                return None
            sides.append(b)
        return sides

    def multipliers(self, solution: PrimalDual) -> tuple[Vector, Vector]:
        """The multipliers of the written rows, and of the written bounds on x."""
        split, bounds = self._split, solution.bounds.copy()
        rows = np.zeros(self._sides[-1].size)
        rows[split.kept] = solution.rows if self._fusion is None else self._fusion.T @ solution.rows
        for side, chosen in self._bounding.items():
            column = split.column[chosen]
            share = side * np.maximum(side * solution.bounds[column], 0)
            rows[split.single[chosen]] += share / split.coefficient[chosen]
            bounds[column] -= share
        for step, b in zip(reversed(self._steps), reversed(self._sides[:-1]), strict=True):
            rows = step.back(rows, b)
        rows[(rows < 0) & (self._written.rows.kind == Kind.NONNEG)] = 0  # rounding in a wedge
        return rows, bounds[: self.form.n]


def _require_numbers(form: ConicForm) -> None:
    if np.isnan(form.b).any() or not is_finite(form.A.data) or not is_finite(form.cost):
        raise InputError("the data of X must be finite: it holds NaN or an infinite coefficient")


class _Split:
    """The linear rows with no entry or a `single` one, and the rest, which are `kept`.

    A single row c·z ≤ b is the bound z ≤ b/c, or z ≥ b/c if c < 0. An equation is both.
    """

    def __init__(self, form: ConicForm) -> None:
        A, kind = form.A, form.rows.kind
        row_size, is_linear = form.row_sizes, kind <= Kind.NONNEG
        self._constant = np.flatnonzero(is_linear & (row_size == 0))
        self.single = np.flatnonzero(is_linear & (row_size == 1))
        entries = A.indptr[self.single]
        self.column, self.coefficient = A.indices[entries], A.data[entries]
        self._is_equation = kind == Kind.ZERO
        self.kept = kept = np.flatnonzero(~is_linear | (row_size > 1))
        if kept.size < kind.size or (kind[1:] < kind[:-1]).any():
            self.kept = kept = kept[form.rows[kept].by_kind]
            form = replace(form, A=A[kept], b=form.b[kept], rows=form.rows[kept])
        self._form = form

    def form_for(self, b: Vector, written: ConicForm) -> tuple[ConicForm, dict[int, Indices]]:
        """The form, and for each side (−1 is lower) the single rows that give its bounds."""
        if self._constant.size:
            _require_true(b[self._constant], self._is_equation[self._constant], written)
        form, n = self._form, written.n
        lower = np.concatenate([written.lower[:n], form.lower[n:]])
        upper = np.concatenate([written.upper[:n], form.upper[n:]])
        bounding = {}
        if self.single.size:
            bounding = {-1: self._tighten(lower, -1, b), 1: self._tighten(upper, 1, b)}
        return form.with_sides(b[self.kept], _uncrossed(lower, upper, written), upper), bounding

    def _tighten(self, limit: Vector, side: int, b: Vector) -> Indices:
        """Change `limit` in place. Returns one single row for each entry that a row bounds."""
        own = np.flatnonzero((side * self.coefficient > 0) | self._is_equation[self.single])
        column = self.column[own]
        value = b[self.single[own]] / self.coefficient[own] + 0.0  # no −0
        tightest = np.minimum if side > 0 else np.maximum
        tightest.at(limit, column, value)
        winners = own[value == limit[column]]
        one_each: Indices = winners[np.unique(self.column[winners], return_index=True)[1]]
        return one_each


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
