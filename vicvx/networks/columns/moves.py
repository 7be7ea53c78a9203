"""The ways to shift weight within a mixture, as unknowns between simple bounds.

Each group's heaviest column is its base. Shifting the weight s from the base to another column
changes x by s·(column − base), and s lies between minus that column's weight and its share of the
base's. A ray has no base. Many groups offer the same difference, as many trips face the same choice
between two streets. Those make one move, with the sum of their bounds.
"""

from dataclasses import replace

import numpy as np

from vicvx.arrays import TINY, Indices, Mask, Matrix, Vector, largest
from vicvx.networks.columns.mixture import RAY, Mixture


class Moves:
    """The amounts s, with lower ≤ s ≤ upper, change the mixture's point by s @ directions.

    A member is a column other than a base. Each belongs to one move, and has the sign +1 if a
    positive amount brings it weight.
    """

    def __init__(self, mixture: Mixture) -> None:
        self._mixture, weights = mixture, mixture.weights
        self._members, self._bases = members, bases = _members_and_bases(mixture)
        self._has_base = has_base = bases != RAY

        keys = mixture.keys[members] - np.where(has_base, mixture.keys[bases], 0)
        self._signs = np.where(keys < 0, -1.0, 1.0)
        _, examples, self._move = np.unique(np.abs(keys), return_index=True, return_inverse=True)
        self.directions = self._differences(examples)
        self.pattern = abs(self.directions)

        # The members of a group share their base's weight, so that it cannot become negative.
        sharers = np.bincount(bases[has_base], minlength=weights.size)
        can_gain = np.where(has_base, weights[bases] / np.maximum(sharers[bases], 1), np.inf)
        can_lose = weights[members]
        self._room_forward = np.where(self._signs > 0, can_gain, can_lose)
        self._room_backward = np.where(self._signs > 0, can_lose, can_gain)
        self.lower = -np.bincount(self._move, self._room_backward, examples.size)
        self.upper = np.bincount(self._move, self._room_forward, examples.size)

    def _differences(self, examples: Indices) -> Matrix:
        """sign·(column − base) for these members."""
        columns = self._mixture.columns
        bases = _scale_rows(columns[self._bases[examples]], self._has_base[examples])
        return _scale_rows(columns[self._members[examples]] - bases, self._signs[examples])

    def errors(self, costs: Vector, sizes: Vector) -> Vector:
        """For each move that would save cost, the smaller of two shares.

        One is the saving, as a share of the `sizes` of the costs that it touches. The other is the
        weight that could be shifted, as a share of its group's total.
        """
        mixture, totals = self._mixture, self._mixture.catalogue.totals
        ray_total = largest(totals) or largest(mixture.weights)
        own_totals = np.append(totals, ray_total)[mixture.group[self._members]]
        slopes = self.directions @ costs
        room = np.where(slopes[self._move] < 0, self._room_forward, self._room_backward)
        shiftable = np.zeros(slopes.size)
        np.maximum.at(shiftable, self._move, room / (own_totals + TINY))
        errors: Vector = np.minimum(np.abs(slopes) / (self.pattern @ sizes + TINY), shiftable)
        return errors

    def made(self, amounts: Vector) -> Mixture:
        """The mixture after the moves."""
        shifts, weights = self._shifts(amounts), self._mixture.weights.copy()
        weights[self._members] += shifts
        weights -= np.bincount(self._bases[self._has_base], shifts[self._has_base], weights.size)
        return replace(self._mixture, weights=np.maximum(weights, 0))

    def _shifts(self, amounts: Vector) -> Vector:
        """Each member's change of weight. The members of a move fill its amount one by one.

        That keeps few columns in use. Used columns go before unused ones; among those that gain,
        the one with the most room goes first, and among those that lose, the lightest.
        """
        amount = amounts[self._move]
        wanted, gains = np.abs(amount), amount * self._signs > 0
        room = np.minimum(np.where(amount > 0, self._room_forward, self._room_backward), wanted)
        is_unused = self._mixture.weights[self._members] == 0
        order = np.lexsort((np.where(gains, -room, room), is_unused, self._move))
        taken = np.empty(room.size)
        taken[order] = _sums_before(room[order], self._move[order])
        # A move that is made in full leaves no rounding behind in a column.
        is_full = ((amounts >= self.upper) | (amounts <= self.lower))[self._move]
        shifts = np.where(is_full, room, np.clip(wanted - taken, 0, room))
        return np.where(gains, shifts, -shifts)


def _members_and_bases(mixture: Mixture) -> tuple[Indices, Indices]:
    """The columns that are no base, and the base of each, which for a ray is `RAY`."""
    weights, group = mixture.weights, mixture.group
    heaviest = -mixture.least(-weights)
    candidates = np.flatnonzero(weights == np.append(heaviest, np.nan)[group])
    base_of_group = np.full(heaviest.size + 1, RAY)
    base_of_group[group[candidates]] = candidates
    members = np.flatnonzero(base_of_group[group] != np.arange(group.size))
    return members, base_of_group[group[members]]


def _scale_rows(matrix: Matrix, factors: Vector | Mask) -> Matrix:
    """The matrix is changed in place, and returned."""
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def _sums_before(values: Vector, run: Indices) -> Vector:
    """For each value, the sum of the earlier ones in its run. The runs count up from 0."""
    before = np.cumsum(values) - values
    opens_run = np.diff(run, prepend=-1) > 0
    sums: Vector = before - before[opens_run][run]
    return sums
