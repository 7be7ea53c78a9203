"""Jacobians of an F that is, on each small cone, a function of a few linear forms of x.

If F_c(x) = φ_c(W_c x) for each cell c, all Jacobians have the same rows up to a mixing within
cells: J(x) = C(x) J₀, with C block diagonal. So one accurate J₀, taken far from kinks, leaves only
C to be fitted to a few directional differences. That is cheap, and it keeps W's null space even at
a kink of φ, where plain differences give each column a slope from another side.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Matrix, Vector, clip, is_finite
from vicvx.jacobians.differences import assembled
from vicvx.jacobians.pattern import Pattern
from vicvx.linalg.cells import Cells

SPARE_DIRECTIONS = 2  # beyond the size of a cell: they keep the fit well posed, and test it
ACCURATE = 1e-6  # the relative length of J₀'s differences, which then have ten digits
NEAR = 1e-2  # how far from x the structure is tested
MISFIT = 1e-4  # the most that the test may leave unexplained in a cell
RANK = 1e-7  # a smaller relative singular value of a cell's rows is the differences' error
ATTEMPTS, UNLUCKY = 3, 0.01  # a random point may be at a kink, in one cell or in this share


class Recombination:
    """Sizes and lengths are in multiples of `unit`, in which F's slopes are all near one."""

    def __init__(
        self,
        F: Callable[[Vector], Vector],
        bounds: tuple[Vector, Vector],
        cells: Cells,
        unit: Vector,
    ) -> None:
        self._F, (self._lower, self._upper), self._cells = F, bounds, cells
        self._random, self._unit = np.random.default_rng(0), unit * (self._lower < self._upper)
        self._directions = np.array(
            [self._direction() for _ in range(cells.size + SPARE_DIRECTIONS)]
        )

    def learn(self, x: Vector, size: float, pattern: Pattern | None) -> bool:
        """Take J₀ at about `size` from x. Returns whether F has the structure."""
        for _ in range(ATTEMPTS):
            far, near = (self._scattered(x, distance * size) for distance in (1.0, NEAR))
            slopes = self._slopes(near, NEAR * ACCURATE * size)
            misfits = self._misfits(self._slopes(far, ACCURATE * size), slopes)
            if not misfits:
                J = self._accurate(far, ACCURATE * size, pattern)
                misfits = self._misfits(self._cells.spread(J @ self._directions.T), slopes)
                if not misfits:
                    self._rows = J
                    return True
            if misfits > 1 + UNLUCKY * self._cells.count:
                break
        return False

    def at(self, x: Vector, length: float) -> Matrix | None:
        """None where F is not defined all round x."""
        slopes = self._slopes(x, length)
        if not is_finite(slopes.ravel()):
            return None
        mixing = (slopes.transpose(1, 0, 2) @ self._fit).transpose(1, 2, 0)
        return self._cells.matrix(mixing) @ self._rows

    def _misfits(self, reference: Vector, slopes: Vector) -> float:
        """Fit to `reference` from now on. Returns in how many cells that fails for `slopes`."""
        if not (is_finite(reference.ravel()) and is_finite(slopes.ravel())):
            return math.inf
        reference, slopes = reference.transpose(1, 0, 2), slopes.transpose(1, 0, 2)
        lengths = np.linalg.norm(reference, axis=2, keepdims=True) + TINY**0.5
        self._fit = np.linalg.pinv(reference / lengths, RANK) / lengths.transpose(0, 2, 1)
        miss = np.abs(slopes - slopes @ self._fit @ reference).max(axis=(1, 2))
        return int(np.count_nonzero(miss > MISFIT * np.abs(slopes).max(axis=(1, 2))))

    def _direction(self) -> Vector:
        n = self._unit.size
        return np.asarray(
            self._unit * self._random.choice([-1, 1], n) * self._random.uniform(0.5, 1, n)
        )

    def _scattered(self, x: Vector, distance: float) -> Vector:
        move = self._direction() * np.minimum(distance, self._room / 2)
        is_inside = (self._lower <= x + move) & (x + move <= self._upper)
        return x + np.where(is_inside, move, -move)

    @cached_property
    def _room(self) -> Vector:
        return np.where(self._unit > 0, (self._upper - self._lower) / self._unit, np.inf)

    def _centred(self, x: Vector, length: float) -> tuple[Vector, float]:
        """The nearest point with room on both sides, and a length that fits between the bounds."""
        length = min(length, self._room.min() / 4)
        margin = length * self._unit
        margin += 2 * EPS * np.abs(x) * (margin > 0)
        return clip(x, self._lower + margin, self._upper - margin), length

    def _slopes(self, x: Vector, length: float) -> Vector:
        """By place, cell and direction."""
        x, length = self._centred(x, length)
        changes = [self._F(x + move) - self._F(x - move) for move in length * self._directions]
        return self._cells.spread(np.transpose(changes) / (2 * length))

    def _accurate(self, x: Vector, length: float, pattern: Pattern | None) -> Matrix:
        x, length = self._centred(x, length)
        up, down = x + length * self._unit, x - length * self._unit

        def difference(columns: Indices) -> tuple[Vector, Vector]:
            ahead, behind = x.copy(), x.copy()
            ahead[columns], behind[columns] = up[columns], down[columns]
            return self._F(ahead) - self._F(behind), up[columns] - down[columns]

        return assembled(pattern, difference, x.size)
