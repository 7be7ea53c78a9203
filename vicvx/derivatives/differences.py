"""Slopes of what is known only by its values, from central differences.

(f(h) − f(−h)) / 2h is off by about h² from the curvature and ε/h from rounding, so h = ε^⅓ gives
ten digits. The step shrinks while the two sides disagree; if they never agree, there is a corner.
It grows where the rounding of f's terms shows. Columns that have no row in common move together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Indices, Mask, Matrix, Vector, is_finite, largest
from vicvx.expressions.capacity import require_memory
from vicvx.jacobians.column_groups import column_groups
from vicvx.jacobians.pattern import find_pattern
from vicvx.linalg.cells import Cells

STEP = EPS ** (1 / 3)
AGREEMENT = 1e-4  # between the sides; the central difference is then off by about its square
SHRINK = 1e-2  # a smooth f's sides then agree two digits better, and a corner's no better
ROUNDING = 4 * EPS  # of a value, relative to its terms
DIGITS = 1e-7  # the share of a slope that rounding may take before a longer step is tried
MOST_GROWTHS = 3  # of the step, which then exceeds what it moves
TRUSTED = 1e-6  # a Jacobian from any other source must match one difference to this
CONVERGING = 0.3  # the share of its error that a difference keeps when the step shrinks
VISIBLE = 1e-3  # a relative move that changes all that depends on it
FEW = 32  # columns; the search for a pattern costs more than their differences
BYTES = 48  # for each entry of a sparse Jacobian, with its copies


class Slope(NamedTuple):
    value: Vector
    bend: Vector  # by how much the two sides differ
    rounding: Vector
    is_smooth: bool = True


class Jacobian(NamedTuple):
    matrix: Matrix
    is_smooth: bool


@dataclass
class Differences:
    """Central differences of f(change) about zero, where its value is `centre`.

    f is NaN where it may not be asked. It is infinite where it has no value, which makes a corner.
    """

    f: Callable[[Vector], Vector]
    centre: Vector
    terms: Vector  # the size of the terms in each entry of f
    sizes: Vector  # of the entries that move
    typical: float  # a size for any of them
    room: Vector  # how far each of them may move, with the sign of its roomier side

    def jacobian(self, pattern: Matrix | None = None) -> Jacobian:
        """The Jacobian, by groups of columns if a pattern, given or found, passes a check."""
        if pattern is None and self.sizes.size > FEW:
            pattern = self._pattern()
        if pattern is not None:
            found = self._on_pattern(sp.coo_array(pattern))
            if found.is_smooth and self.agrees(found.matrix):
                return found
        return self.by_columns()

    def by_columns(self) -> Jacobian:
        are_smooth = []

        def column(unit: Vector) -> Vector:
            slope = self._of_columns(np.flatnonzero(unit))
            are_smooth.append(slope.is_smooth)
            return slope.value

        return Jacobian(by_columns(column, self.sizes.size, self.centre.size), all(are_smooth))

    def agrees(self, J: Matrix) -> bool:
        """Whether J matches a difference in one random direction."""
        direction = self._generic(np.where(self.sizes > 0, self.sizes, self.typical))
        found, expected = self.along(direction), J @ direction
        allowed = TRUSTED * (abs(J) @ np.abs(direction)) + ROUNDING / STEP * self.terms
        is_right = np.abs(expected - found.value) <= allowed + found.rounding
        if not is_right.all():  # the difference may be at fault, as for x^1.5 at zero
            coarse, fine = (self._three_points(direction, h).value for h in (STEP, SHRINK * STEP))
            is_right |= np.abs(expected - fine) < CONVERGING * np.abs(expected - coarse)
        return found.is_smooth and bool(is_right.all())

    def along(self, direction: Vector, own: float = 1.0, typical: float = 1.0) -> Slope:
        """A directional derivative. `own` is the size of what moves, `typical` its neighbours'."""
        best = None
        for step in _steps(own, typical):
            found = (self._tried if step > STEP * own > 0 else self._three_points)(direction, step)
            if not is_finite(found.value):
                continue
            if np.all(found.bend <= AGREEMENT * largest(found.value) + found.rounding):
                return self._lengthened(found, direction, step)
            if best is None:
                best = found._replace(is_smooth=False)
            elif largest(found.bend) < largest(best.bend) / 2:
                best = found  # where the slope is zero the sides never agree, but draw closer
        return best or Slope(*np.zeros((3, self.centre.size)))._replace(is_smooth=False)

    def _lengthened(self, found: Slope, direction: Vector, step: float) -> Slope:
        """The slope from longer steps, for as long as only rounding makes them differ."""
        for _ in range(MOST_GROWTHS):
            if largest(found.rounding) <= DIGITS * largest(found.value):
                break
            step /= SHRINK
            longer = self._tried(direction, step)
            is_alike = np.abs(longer.value - found.value) <= found.rounding
            found = Slope(*np.where(is_alike, longer[:3], found[:3]))
            if not is_alike.all():
                break
        return found

    def _tried(self, direction: Vector, step: float) -> Slope:
        """The slope for a long step, or NaN if f raises because the step leaves its domain."""
        try:
            return self._three_points(direction, step)
        except (ValueError, ArithmeticError):
            return Slope(*np.full((3, self.centre.size), np.nan))

    def _three_points(self, direction: Vector, step: float) -> Slope:
        """The slope of a parabola. At an edge of f's domain, all three points are on one side."""
        ahead, centre, behind = self.f(step * direction), self.centre, self.f(-step * direction)
        if is_finite(ahead) and is_finite(behind):
            change, bend = (ahead - behind) / 2, (ahead - centre) - (centre - behind)
        else:
            step, near = (step, ahead) if is_finite(ahead) else (-step, behind)
            bend = (self.f(2 * step * direction) - near) - (near - centre)
            change = near - centre - bend / 2
            bend[np.isinf(ahead) | np.isinf(behind)] = np.inf
        return Slope(change / step, np.abs(bend / step), ROUNDING * self.terms / abs(step))

    def _of_columns(self, columns: Indices) -> Slope:
        direction, sizes = np.zeros(self.sizes.size), self.sizes[columns]
        direction[columns] = 1
        return self.along(direction, min(sizes[sizes > 0], default=0), self.typical)

    def _generic(self, sizes: Vector) -> Vector:
        weights = np.random.default_rng(0).uniform(1, 2, sizes.size)
        return np.asarray(np.copysign(sizes, self.room) * weights)

    def _pattern(self) -> Matrix | None:
        """The Jacobian's pattern. The search is for square matrices, so one side is padded."""
        height, width = self.centre.size, self.sizes.size
        order = max(height, width)
        move = self._generic(np.minimum(VISIBLE * self.typical, np.abs(self.room) / 2))

        def probe(moving: Mask) -> Mask:
            return np.pad(self.f(move * moving[:width]) != self.centre, (0, order - height))

        found = find_pattern(probe, Cells.singles(order))
        return None if found is None else found.stored[:height, :width]

    def _on_pattern(self, pattern: Matrix) -> Jacobian:
        """Curtis, Powell and Reid's differences. A group's columns have room on the same side."""
        row, column = pattern.row, pattern.col
        group = (2 * column_groups(row, column, self.sizes.size) + (self.room < 0))[column]
        values, is_smooth = np.zeros(row.size), True
        for number in np.unique(group):
            own = group == number
            found = self._of_columns(np.unique(column[own]))
            values[own], is_smooth = found.value[row[own]], is_smooth and found.is_smooth
        return Jacobian(sp.csr_array((values, (row, column)), pattern.shape), is_smooth)


def _steps(own: float, typical: float) -> Iterator[float]:
    """From the step for the larger size, down to one shrinking below that for its own."""
    smallest_size = own if own > EPS * typical else SHRINK * typical
    step = STEP * max(own, typical)
    while step >= STEP * smallest_size * SHRINK / 2:
        yield step
        step *= SHRINK


def by_columns(linear: Callable[[Vector], Vector], width: int, height: int) -> Matrix:
    """The sparse matrix of a linear function."""
    rows, values = [], []
    for j in range(width):
        column = linear(np.eye(1, width, j)[0])
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
        if len(rows) == FEW:
            what = "the derivative needs a Jacobian with about {} entries"
            advice = "Write F as a CVXPY expression, whose sums over many entries stay sparse."
            require_memory(width * sum(map(len, rows)) / FEW, BYTES, what, advice)
    entries = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sp.csr_array(sp.csc_array(entries, (height, width)))
