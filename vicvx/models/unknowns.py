"""The unknowns that a model has besides its variables: multipliers, and the slopes of corners."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vicvx.arrays import Indices
from vicvx.errors import InputError
from vicvx.expressions.atoms import Corners
from vicvx.expressions.lowering import Lowering
from vicvx.expressions.tape import Entries
from vicvx.from_cvxpy.constraints import CONES, ELEMENTWISE, EQUAL, in_dual_cone, inside, sides


class Unknowns:
    """All of them, in order, each with its part of F and its constraints."""

    def __init__(self, lowering: Lowering, start: int) -> None:
        self.lowering, self.size = lowering, start
        self.variables: list[Any] = []
        self.constraints: list[Any] = []
        self.slots: list[Indices] = []
        self.forces: list[Indices] = []

    def add(self, variable: Any, force: Entries) -> tuple[Entries, Indices]:
        """The variable on the tape, and its places in the flat point."""
        self.variables.append(variable)
        self.slots.append(self.lowering.declare_all([variable]))
        self.forces.append(force.slots.ravel())
        self.size += variable.size
        places = np.arange(self.size - variable.size, self.size).reshape(variable.shape)
        return self.lowering.lower(variable), places


class Price(NamedTuple):
    """The multiplier μ of a constraint that is not in X, written as `inside` ∈ K.

    μ lies in the dual cone and its part of F is `inside`, which makes the two complementary. Those
    whom the constraint binds add −⟨μ, inside⟩ to their costs.
    """

    constraint: Any
    multipliers: list[Entries]
    places: list[Indices]

    @property
    def is_cone(self) -> bool:
        return not isinstance(self.constraint, ELEMENTWISE)


def add_price(unknowns: Unknowns, constraint: Any) -> Price:
    if not isinstance(constraint, ELEMENTWISE + CONES):
        raise InputError(
            f"a constraint of the class {type(constraint).__name__} must be convex, and mention "
            "only the variables of those whom it binds"
        )
    forces = inside(constraint, [unknowns.lowering.lower(side) for side in sides(constraint)])
    signed, symmetric = not isinstance(constraint, EQUAL + CONES), isinstance(constraint, cp.PSD)
    variables = [cp.Variable(force.shape, nonneg=signed, symmetric=symmetric) for force in forces]
    if isinstance(constraint, CONES):
        unknowns.constraints.append(in_dual_cone(constraint, variables))
    multipliers, places = zip(*map(unknowns.add, variables, forces), strict=True)
    return Price(constraint, list(multipliers), list(places))


class ChosenCorners(Corners):
    """The corners of one player, whose gradient would jump if they were written plainly.

    A norm ‖u‖ is written as ⟨d, u⟩, with a slope d in the unit ball that is an unknown. Its part of
    F is −u. So d = u/‖u‖, and where u = 0 it is whatever balances the player.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.corners: list[Indices] = []  # the places of d, with one row for each norm

    def abs(self, x: Entries) -> Entries:
        return self.length(x[..., None])

    def maximum(self, a: Entries, b: Entries) -> Entries:
        return (a + b + self.abs(a - b)) / 2

    def length(self, x: Entries) -> Entries:
        u = x.reshape((-1, x.shape[-1]))
        slope = cp.Variable(u.shape)
        in_ball = [slope >= -1, slope <= 1] if u.shape[1] == 1 else [cp.norm(slope, axis=1) <= 1]
        self._unknowns.constraints += in_ball
        d, places = self._unknowns.add(slope, -u)
        self.corners.append(places)
        return (d * u).sum().reshape(x.shape[:-1])
