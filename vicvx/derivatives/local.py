"""A formula's slopes in its unknowns and in one Parameter, at one point."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.derivatives.parameter import Moves
from vicvx.expressions.formula import Formula

JUMP = 1e-3  # a smooth slope changes far less than this over a barely visible move
FARTHER = 8  # times that move: a smooth change then grows at least half as much, a jump not at all
ERRORS = 1e3  # a slope that halves within so many of x's errors has fewer than three digits


class Local:
    """`in_unknowns` and `in_parameter` are operators, so no Jacobian is ever formed."""

    def __init__(self, formula: Formula, x: Vector, moves: Moves) -> None:
        place, given = formula.givens.place_of(moves.parameter), formula.givens.values()
        self._program, self._given = formula.program_in(place), np.delete(given, place)
        self._point = np.r_[x, given[place]]
        self.has_parameter = place.stop > place.start
        each = sp.eye_array(self._point.size, format="csc")
        self._directions = sp.csc_array((self._point.size, moves.count))
        if self.has_parameter:
            self._directions = each[:, x.size :] @ moves.directions
        J = self._program.linearized(self._point, self._given).operator()
        self.in_unknowns: Matrix = J @ aslinearoperator(each[:, : x.size])
        self.in_parameter: Matrix = J @ aslinearoperator(self._directions)

    @property
    def value(self) -> Vector:
        return self._program.value(self._point, self._given)

    def is_smooth(self, dx: Vector, weights: Vector, share: float) -> bool:
        """Whether the slope along a move is the same a small `share` of it ahead and behind."""
        dp = self._directions @ weights
        move = dp + np.pad(dx, (0, dp.size - dx.size))
        parts = np.stack([dp, move - dp], axis=1)  # they may cancel, as they do in F

        def slopes_at(length: float) -> Vector:
            return self._program.linearized(self._point + length * move, self._given).forward(parts)

        ahead = slopes_at(share)
        size, jump = np.abs(ahead).max(axis=1), np.abs(ahead - slopes_at(-share)).max(axis=1)
        if _is_small(jump, size):
            return True
        # Where the slope is zero, as at an optimum, a smooth change still grows with the distance.
        wider = np.abs(slopes_at(FARTHER * share) - slopes_at(-FARTHER * share)).max(axis=1)
        return _is_small(np.maximum(jump - 2 * wider / FARTHER, 0), size)

    def is_singular(self, error: Vector) -> bool:
        """Whether x is within a few of its errors of where a slope is infinite, as a log's is."""
        unequal = np.random.default_rng(0).uniform(1, 2, error.size)  # or a ratio might not move
        move = np.pad(unequal * error, (0, self._point.size - error.size))

        def slopes_at(length: float) -> Vector:
            J = self._program.linearized(self._point + length * move, self._given)
            return np.abs(J.forward(move[:, None]))

        here = slopes_at(0)
        for way in (1, -1):
            near, far = slopes_at(way * ERRORS), slopes_at(way * ERRORS**2)
            if np.any((far > 0) & (far < near) & (near < here / 2)):
                return True
        return False


def _is_small(change: Vector, size: Vector) -> bool:
    return bool(np.all(change <= JUMP * (size + JUMP * largest(size))))
