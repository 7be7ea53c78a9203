"""A model's X: a `ConvexSet` of many variables, with flat points and linear rows from the tape.

CVXPY's compiler needs time that grows faster than the number of variables, and splitting a point
into a thousand arrays costs more than F does.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Vector
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.expressions.formula import Formula
from vicvx.expressions.lowering import Lowering
from vicvx.expressions.tape import flat_slots
from vicvx.from_cvxpy.atoms import name_of
from vicvx.from_cvxpy.constraints import ELEMENTWISE, EQUAL, inside, sides
from vicvx.from_cvxpy.trees import nodes, operands
from vicvx.sets.convex_set import ConvexSet
from vicvx.sets.layout import ArrayLayout
from vicvx.sets.model import Model
from vicvx.sets.multipliers import RowOwner


class LinearRows:
    """Linear constraints on a model's variables, whose `inputs` come first in its points."""

    def __init__(self, constraints: Sequence[Any], lowering: Lowering, inputs: Indices) -> None:
        self.constraints = [each for each in constraints if _is_general_row(each, lowering)]
        slacks = [inside(each, [*map(lowering.lower, sides(each))])[0] for each in self.constraints]
        self._slacks = Formula(lowering.tape, flat_slots(slacks), inputs, lowering.givens)
        self._sizes = [each.size for each in self.constraints]

    def added_to(self, form: ConicForm) -> ConicForm:
        """With the Parameters' current values."""
        program, given = self._slacks.program, self._slacks.givens.values()
        origin = np.zeros(program.shape[1])
        A = -sp.csr_array(program.linearized(origin, given).matrix())
        A.resize((A.shape[0], form.width))
        kinds = [Kind.ZERO if isinstance(c, EQUAL) else Kind.NONNEG for c in self.constraints]
        rows = Rows(np.repeat(kinds, self._sizes), np.ones(A.shape[0], bool), np.zeros(A.shape[0]))
        return form.constrained(A, program.value(origin, given), rows)

    def duals(self, rows: Vector) -> Iterator[tuple[Any, Any]]:
        pieces = np.split(rows, np.cumsum(self._sizes))
        for constraint, piece in zip(self.constraints, pieces, strict=False):
            yield constraint, piece.reshape(constraint.shape)


class FlatSet(ConvexSet):
    """The constraints of `rows` are among the `constraints`."""

    def __init__(self, variables: list[Any], constraints: list[Any], rows: LinearRows) -> None:
        super().__init__(variables, constraints)
        self.rows, self._layout = rows, ArrayLayout((self._layout.size,))

    def _model(self, g: Any) -> Model:
        return _FlatModel(self, g)


class _FlatModel(Model):
    def __init__(self, X: FlatSet, g: Any) -> None:
        linear = set(map(id, X.rows.constraints))
        others = [each for each in X._constraints if id(each) not in linear]
        super().__init__(X._variables, others, g, X._layout, None)
        self._rows = X.rows
        self.parameters = list({id(p): p for p in (*self.parameters, *X._parameters())}.values())

    def _compiled_part(self) -> tuple[ConicForm, list[RowOwner]]:
        form, owners = super()._compiled_part()
        if not self._rows.constraints:
            return form, owners
        return self._rows.added_to(form), [*owners, RowOwner(self._rows.duals, form.b.size)]


def _is_general_row(constraint: Any, lowering: Lowering) -> bool:
    """A bound has a quicker way, and CVXPY keeps a cumulative sum sparse."""
    if not isinstance(constraint, ELEMENTWISE) or not sides(constraint)[0].is_affine():
        return False
    varying = [side for side in operands(constraint) if lowering.survey.reach(side).variables]
    is_bound = len(varying) <= 1 and all(isinstance(side, cp.Variable) for side in varying)
    has_rules = not lowering.survey.reach(sides(constraint)[0]).in_corners
    return (
        not is_bound
        and has_rules
        and all(name_of(node) != "cumsum" for node in nodes([constraint]))
    )
