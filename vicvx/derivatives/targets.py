"""What a derivative is of: x, an expression, or a constraint's multiplier."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.derivatives.dual_map import dual_map, multipliers_of
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.local import Local
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.errors import InputError
from vicvx.expressions.formula import Formula
from vicvx.expressions.operator import lowering_on, only_variable, placed_variables
from vicvx.expressions.tape import flat_slots


class Target(NamedTuple):
    """The quantity to differentiate. `shape` is a tuple, or a list of shapes for a list."""

    value: Vector
    shape: Any
    slopes: Matrix  # an operator on the KKT system's changes
    local: Local | None = None  # an expression's, which may hold the Parameter itself
    constraint: Any = None  # one of X's


def target_of(of: Any, origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Target:
    if of is None:
        layout = origin.shown or origin.X._layout
        return _entries(np.arange(layout.size), layout.shape, origin, kkt)
    if isinstance(of, cp.Constraint):
        return _multiplier(of, origin, kkt)
    expressions = list(of) if isinstance(of, list | tuple) else [of]
    if not expressions or not all(isinstance(each, cp.Expression) for each in expressions):
        found = type(of).__name__
        raise InputError(
            f"of must be a CVXPY expression, a list of them, or a constraint, not {found}"
        )
    local = Local(_formula(expressions, origin, moves), origin.x, moves)
    shape = [each.shape for each in of] if isinstance(of, list | tuple) else of.shape
    x = aslinearoperator(sp.eye_array(origin.x.size, kkt.size))
    return Target(local.value, shape, local.in_unknowns @ x, local)


def _entries(places: Indices, shape: Any, origin: Origin, kkt: LinearizedKKT) -> Target:
    picked = sp.eye_array(origin.x.size, kkt.size, format="csr")[places]
    return Target(origin.x[places], shape, aslinearoperator(picked))


def _multiplier(constraint: Any, origin: Origin, kkt: LinearizedKKT) -> Target:
    for priced, places in origin.prices:
        if priced is constraint:
            return _entries(np.concatenate(places, axis=None), _shape(places), origin, kkt)
    parts = multipliers_of([constraint], origin.region, kkt.solution)
    multipliers = sp.eye_array(kkt.size, format="csr")[kkt.multipliers]
    slopes = aslinearoperator(dual_map([constraint], origin.region, kkt) @ multipliers)
    return Target(np.concatenate(parts, axis=None), _shape(parts), slopes, constraint=constraint)


def _shape(parts: list[Any]) -> Any:
    return parts[0].shape if len(parts) == 1 else [part.shape for part in parts]


def _formula(expressions: list[Any], origin: Origin, moves: Moves) -> Formula:
    placed = placed_variables(origin.X) or only_variable(expressions, origin.X, "of")
    lowering, x = lowering_on(placed, origin.x.size)
    strangers = lowering.survey.newly_met(expressions)
    if strangers:
        raise InputError(
            f"of uses the variable {strangers[0].name()}, which is no part of x. An auxiliary "
            "variable need not be unique; to ask for it, list it among X's variables"
        )
    outputs = flat_slots([lowering.lower(each) for each in expressions])
    if moves.may_hide_in(lowering.givens.sources):
        raise InputError("of holds a CallbackParam, or the Parameter in an atom that has no rule")
    return Formula(lowering.tape, outputs, x.slots, lowering.givens)
