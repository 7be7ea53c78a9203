"""Lemke's method (1965) for the linear complementarity problem 0 ≤ u ⊥ w = K u + r ≥ 0.

It follows the solutions for r + t·d, with a covering vector d ≥ 0, from a large t down to zero.
They form a path of line segments. At each corner one variable falls to zero, and its complement
starts to rise. Ties are broken lexicographically, as if r were r + ε·p, so the path cannot cycle.
"""

from enum import Enum, auto

import numpy as np
from scipy.linalg.blas import dger

from vicvx.arrays import Mask, Matrix, Vector, largest
from vicvx.clock import Clock

# These two are for a K and an r whose entries are near one.
LEAST_PIVOT = 1e-10  # relative to its column; a smaller entry may be the rounding of a zero
TIE = 1e-11  # a value below this counts as zero
COVER, VALUES, PERTURBATION = -3, -2, -1  # the first tableau's last columns


class End(Enum):
    SOLVED = auto()
    RAY = auto()  # the path runs off to infinity, or rounding has lost it
    PIVOT_LIMIT = auto()  # the pivots allowed are used up


class Path:
    """The variables are numbered w, u, t. The tableau T says: basic = values − T · nonbasic."""

    def __init__(self, K: Matrix, r: Vector, cover: Vector, clock: Clock) -> None:
        """`cover` must be positive wherever r is negative."""
        n = self._n = r.size
        self._clock, self.pivots = clock, 0
        perturbation = np.random.default_rng(0).uniform(1, 2, n)
        self._tableau = np.asfortranarray(np.column_stack([-K, -cover, r, perturbation]))
        self._basic = np.arange(n)  # the variable of each row
        self._column = np.arange(-n, n + 1)  # the column of each variable; negative if it is basic
        self._t = 2 * n

    @property
    def is_basic(self) -> Mask:
        """For each entry of u, whether it may be positive. For the others, w may."""
        return self._column[self._n : -1] < 0

    def follow(self, most_pivots: int) -> End:
        """Bring t into the basis, and then each leaving variable's complement, until t leaves."""
        if not np.any(self._tableau[:, VALUES] < -TIE):
            return End.SOLVED
        t_row = self._first_row()
        leaving = self._exchange(t_row, self._t)
        while leaving != self._t:
            if self.pivots >= most_pivots:
                return End.PIVOT_LIMIT
            self._clock.check()
            entering = (leaving + self._n) % (2 * self._n)
            row = self._blocking_row(self._tableau[:, self._column[entering]], t_row)
            if row is None:
                return End.RAY
            leaving = self._exchange(row, entering)
        return End.SOLVED

    def _first_row(self) -> int:
        """The last w to reach zero as t rises."""
        first = self._tableau
        cover, values, perturbation = -first[:, COVER], first[:, VALUES], first[:, PERTURBATION]
        rows = np.flatnonzero(values < -TIE)
        need = -values[rows] / cover[rows]
        rows = rows[need >= need.max() * (1 - TIE)]
        return int(rows[np.argmin(perturbation[rows] / cover[rows])])

    def _blocking_row(self, column: Vector, t_row: int) -> int | None:
        """The ratio test: the first variable to fall to zero, if any falls. t wins a tie."""
        rows = (column > LEAST_PIVOT * largest(column)).nonzero()[0]
        if not rows.size:
            return None
        rate, values = column[rows], self._tableau[:, VALUES][rows]
        reach = (values + TIE) / rate
        tied = rows[values <= max(reach[reach.argmin()], 0.0) * (1 + TIE) * rate]
        if tied.size <= 1:
            return int(tied[0]) if tied.size else None
        if t_row in tied:
            return t_row
        return int(tied[np.argmin(self._tableau[tied, PERTURBATION] / column[tied])])

    def _exchange(self, row: int, entering: int) -> int:
        """One pivot. Returns the variable that leaves the basis."""
        tableau, place, leaving = self._tableau, self._column[entering], int(self._basic[row])
        column = tableau[:, place].copy()
        tableau[:, place] = 0.0
        tableau[row, place] = 1.0
        new_row = tableau[row] / column[row]
        dger(-1.0, column, new_row, a=tableau, overwrite_a=True)
        tableau[row] = new_row
        self._basic[row], self._column[leaving], self._column[entering] = entering, place, -1
        self.pivots += 1
        return leaving
