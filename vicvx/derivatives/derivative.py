"""`Result.derivative`, by the implicit function theorem on the optimality conditions.

A regular solution is a piecewise smooth function of a Parameter (Dontchev and Rockafellar, Implicit
Functions and Solution Mappings, 2009). Inside a piece, one linear system gives its derivative.
Where pieces may meet, the problem is solved again just beside the point, and the derivatives there
tell whether the thing asked for has a corner, a jump, or neither.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import Vector, is_finite, largest
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.piece import Piece
from vicvx.derivatives.tangent import NEAR
from vicvx.errors import InputError

# How far beside a corner the problem is solved again, relative to the Parameter. It must clear
# the solution's error, and also the steps of any differences that have met the corner.
BESIDE, BESIDE_DIFFERENCES = 1e-6, 2e-4
CLEARANCE = 30  # times the move that first shows a corner, if that is farther
MOST_BEND = 100  # a smooth derivative's relative change, over that of the Parameter
JUMP = 10  # times the change that the derivative explains
FARTHER, GROWTH = 4, 3  # at 4 times the distance a smooth change is over 3 times as large
OWN_PIECE = 0.1  # of the difference between the sides: how near its middle a smooth derivative is
MOST_SEPARATE = 16  # entries that each get a solve of their own at a corner

NOT_UNIQUE = (
    "it has no derivative, since it is not unique at this solution, or so nearly so that 8 digits "
    "cannot tell; ask for something that all the solutions share"
)
TOO_STEEP = (
    "the derivative cannot be computed: the solution is within its error of a point where a slope "
    "is infinite, as that of a logarithm or a root is at zero"
)


class _Side(NamedTuple):
    derivative: Vector
    direction: int
    noise: Vector


def derivative(origin: Origin, parameter: Any, of: Any) -> Any:
    moves = Moves(parameter)
    with np.errstate(all="ignore"):
        origin.require_current()
        piece = Piece(origin, moves, of)
        if not piece.depends_on_it():
            raise InputError(f"the problem does not depend on the Parameter {parameter.name()}")
        if not is_finite(piece.target.value):
            raise InputError("of is not finite at the solution")
        if (distance := piece.corner()) is None:
            columns = _unique_derivative(piece)
        else:
            columns = _Corner(origin, moves, of, piece, distance).derivative()
    without_negative_zeros = columns + 0.0
    return _arranged(moves.shaped(without_negative_zeros), piece.target.shape)[0]


def _unique_derivative(piece: Piece) -> Vector:
    if not piece.is_unique():
        raise InputError(NOT_UNIQUE)
    columns = piece.derivative()
    if piece.is_singular() or not is_finite(columns):
        raise InputError(TOO_STEEP)
    return columns


class _Corner:
    """A point at which the pieces of the solution may meet."""

    def __init__(
        self, origin: Origin, moves: Moves, of: Any, piece: Piece, distance: float
    ) -> None:
        self._origin, self._moves, self._of, self._piece = origin, moves, of, piece
        self._least_step = BESIDE if piece.has_smooth_data else BESIDE_DIFFERENCES
        self._step, self._value = max(self._least_step, CLEARANCE * distance), piece.target.value

    def derivative(self) -> Vector:
        moves = self._moves
        sides = list(self._sides(moves, self._step))
        if len(sides) == 2 and self._are_alike(*sides):
            return self._between(sides[0].derivative, sides[1].derivative)
        if 1 < moves.count <= MOST_SEPARATE:
            chosen = [self._first(self._sides(one, self._step)) for one in moves.separately()]
        else:
            chosen = [self._first(iter(sides))]
        name = moves.parameter.name()
        message = f"the solution has a corner here, so the derivative is one-sided: as {name} rises"
        if any(side.direction < 0 for side in chosen):
            message += ", or as it falls where a rise leaves no solution"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return np.hstack([side.derivative for side in chosen])

    def _first(self, sides: Iterator[_Side]) -> _Side:
        for side in sides:
            return side
        name = self._moves.parameter.name()
        raise InputError(f"there is no derivative: no solution was found either side of {name}")

    def _sides(self, moves: Moves, distance: float) -> Iterator[_Side]:
        """The derivative just above, and then just below, where there is a solution."""
        for direction in (1, -1):
            step = direction * distance * moves.generic()
            change = moves.directions @ step
            with moves.by(change):
                beside = self._origin.solved_again() if moves.allows(change) else None
                if beside is None:
                    continue
                piece = Piece(beside, moves.after(change), self._of)
                slopes = _unique_derivative(piece)
            expected = largest(np.abs(slopes) @ np.abs(step)) + distance * largest(self._value)
            noise = NEAR * (largest(self._value) or largest(self._origin.x))
            if largest(piece.target.value - self._value) > JUMP * (expected + noise):
                raise InputError(NOT_UNIQUE)
            yield _Side(slopes, direction, piece.noise())

    def _are_alike(self, one: _Side, other: _Side) -> bool:
        """Where the derivative is zero, a smooth change shows by growing with the distance."""
        above, below = one.derivative, other.derivative
        size, jump = np.maximum(*map(self._effect, (above, below))), self._effect(above - below)
        differs = jump > MOST_BEND * self._least_step * size + one.noise + other.noise
        if not differs.any():
            return True
        farther = [side.derivative for side in self._sides(self._moves, FARTHER * self._step)]
        if len(farther) < 2:
            return False
        return bool(np.all((self._effect(farther[0] - farther[1]) > GROWTH * jump)[differs]))

    def _between(self, above: Vector, below: Vector) -> Vector:
        """The derivative at the point itself has more digits, if it is that of the right piece."""
        mean, own = (above + below) / 2, self._piece.derivative()
        is_right = self._effect(own - mean) < OWN_PIECE * self._effect(above - below)
        return np.where(is_right[:, None], own, mean)

    def _effect(self, derivative: Vector) -> Vector:
        """The most that each entry of the target changes when one entry moves by its own size."""
        return np.asarray(np.abs(derivative * self._moves.generic()).max(axis=1))


def _arranged(rows: Vector, shape: Any) -> tuple[Any, Vector]:
    """The first rows as an array of this shape, or as a list for a list of shapes; and the rest."""
    if not isinstance(shape, list):
        size = math.prod(shape)
        return rows[:size].reshape(shape + rows.shape[1:])[()], rows[size:]
    parts = []
    for each in shape:
        part, rows = _arranged(rows, each)
        parts.append(part)
    return parts, rows
