"""Auxiliary entries that each bound one function of x, as in sums of squares, norms or entropies.

Inside the set nothing holds such entries, and Newton's method hands their slack from cone to cone.
Their tightest values have closed forms.
"""

import numpy as np

from vicvx.arrays import EPS, Indices, Vector
from vicvx.conic.form import ConicForm, Kind


class Epigraphs:
    """`entries` are the stored entries of A that bind each auxiliary column, in order."""

    def __init__(self, form: ConicForm, entries: Indices) -> None:
        self._form, rows = form, form.rows
        self._row, self._coefficient = form.entry_rows[entries], form.A.data[entries]
        self._cone = rows.cone[self._row]
        self._top, kind = rows.starts[self._cone], rows.kind[self._row]
        self._is_exp, self._is_rotated = kind == Kind.EXP, kind == Kind.ROTATED
        self._is_first = rows.first[self._row]
        self._is_tail = rows.place > (rows.kind == Kind.ROTATED)
        self._noise = 8 * EPS * np.abs(form.b[: rows.linear])
        self._most = np.where(rows.kind[: rows.linear] == Kind.ZERO, self._noise, np.inf)

    @classmethod
    def recognize(cls, form: ConicForm) -> "Epigraphs | None":
        """Only if every auxiliary entry loosens one cone, which holds no other."""
        if form.is_polyhedral or form.width == form.n:
            return None
        rows, column = form.rows, form.A.indices
        entries = np.flatnonzero((column >= form.n) & (rows.kind[form.entry_rows] > Kind.NONNEG))
        entries = entries[np.argsort(column[entries])]
        row = form.entry_rows[entries]
        fits = (
            np.array_equal(column[entries], np.arange(form.n, form.width))
            and np.unique(rows.cone[row]).size == row.size
            and np.all((rows.loosening[row] != 0) & (rows.kind[row] != Kind.POWER))
        )
        return cls(form, entries) if fits else None

    def complete(self, x: Vector) -> Vector | None:
        """x with its tightest auxiliary entries, or None if those break a linear row."""
        form, z = self._form, np.zeros(self._form.width)
        z[: form.n] = x
        s = form.b - form.A @ z
        z[form.n :] = (s[self._row] - self._tight(s)) / self._coefficient
        slack = (form.b - form.A @ z)[: form.rows.linear]
        return z if ((-self._noise <= slack) & (slack <= self._most)).all() else None

    def _tight(self, s: Vector) -> Vector:
        """The value of each own row that puts its cone's slack on the boundary."""
        first, second = s[self._top], s[self._top + 1]
        tight = first
        if not self._is_exp.all():
            squares = np.add.reduceat(s * s * self._is_tail, self._form.rows.starts)[self._cone]
            other = np.where(self._is_first, second, first)
            tight = np.where(self._is_rotated, squares / (4 * other), np.sqrt(squares))
        if self._is_exp.any():
            third = s[self._top + 2 * self._is_exp]
            curve = np.where(self._is_first, np.log(third / second), np.exp(first / second))
            tight = np.where(self._is_exp, second * curve, tight)
        return tight
