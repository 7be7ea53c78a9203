"""The values of some players' costs and constraints, with their corners written plainly."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.expressions.formula import Formula
from vicvx.expressions.program import Program
from vicvx.expressions.tape import Tape
from vicvx.expressions.unilateral import unilateral_costs

# A cost is uncertain by its change if each entry is wrong in the last digit that a solve promises,
# and by the rounding of all the terms that it is computed from. Both have a margin of ten or more.
OF_ENTRIES, OF_TERMS = 1e-7, 1e-13
LEAST_ENTRY = 1e-4  # of the largest; an entry that should be zero is no more exact than this one
NONE = np.zeros(0, np.intp)


class Payoffs:
    """It never changes, so threads can share it. z holds all the system's unknowns."""

    def __init__(
        self,
        formula: Formula,
        n: int,
        players: Sequence[Indices],
        costs: Indices,
        lagrangians: Indices,
    ) -> None:
        """`players` has each one's columns, which are among the first n."""
        self._formula, self._n, self.columns = formula, n, np.concatenate(players)
        self.owners = np.repeat(np.arange(len(players)), [own.size for own in players])
        self._outputs, self._tape = np.r_[costs, lagrangians], formula.tape.copy()
        tape, inputs = self._tape.copy(), self._formula.unknowns
        moved = tape.inputs(self.columns.size).slots
        after = unilateral_costs(tape, lagrangians, inputs[self.columns], self.owners, moved)
        self._lagrangians = self._without_slopes(tape, after, np.r_[moved, inputs])

    def lagrangians(self, y: Vector, z: Vector, given: Vector) -> Vector:
        """Each player's, if it alone moves to its part of y, which has the entries `columns`."""
        return self._lagrangians.value(y[:0], np.concatenate([y, z, given]))

    def cost(self, player: int, z: Vector, given: Vector) -> float:
        return float(self._costs.value(z, given)[player])

    def slopes(self, player: int, z: Vector, given: Vector) -> Vector:
        """Of the player's cost, in all the unknowns."""
        return self._costs.linearized(z, given).backward(
            1.0 * (np.arange(self._outputs.size) == player)
        )

    def uncertainty(self, player: int, z: Vector, given: Vector) -> float:
        """Of the player's cost, to first order. The Lagrangian adds that of its constraints."""
        weights = np.zeros((self._outputs.size, 2))
        weights[player, 0] = weights[self._outputs.size // 2 + player, 1] = 1
        slopes = np.abs(self._costs.linearized(z, given).adjoints(weights)).max(axis=1)
        values = np.abs(self._terms.value(z[:0], np.r_[z, given]))
        x = np.maximum(
            values[: self._n], LEAST_ENTRY * values[: self._n].max() * (z[: self._n] != 0)
        )
        return float(OF_ENTRIES * slopes[: self._n] @ x + OF_TERMS * np.nansum(slopes * values))

    def constraints(self, z: Vector, given: Vector) -> tuple[Vector, Matrix]:
        """F's rows for the multipliers and corners, and their Jacobian. They start at place n."""
        J = self._constraints.linearized(z, given).matrix()
        return self._constraints.value(z, given), sp.csr_array(J)

    @cached_property
    def _costs(self) -> Program:
        formula = self._formula
        return Program(self._tape, self._outputs, formula.unknowns, formula.givens.slots)

    @cached_property
    def _terms(self) -> Program:
        return self._without_slopes(self._tape, self._costs.moving_slots(), self._formula.unknowns)

    @cached_property
    def _constraints(self) -> Program:
        formula = self._formula
        rows = formula.outputs[self._n :]
        return Program(self._tape, rows, formula.unknowns, formula.givens.slots)

    def _without_slopes(self, tape: Tape, outputs: Indices, inputs: Indices) -> Program:
        """All its inputs are givens."""
        return Program(tape, outputs, NONE, np.r_[inputs, self._formula.givens.slots])
