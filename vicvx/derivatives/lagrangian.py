"""The exact right-hand side for a Parameter in X or g, from the Lagrangian g − Σ ⟨μ, inside⟩.

The change of its gradient in x counts as one of F. The change of what is `inside` a
constraint's cone loosens that constraint, and the change of a variable's `bounds` moves them.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix
from vicvx.derivatives.dual_map import dual_map, multipliers_of
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.local import Local
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.tangent import NEAR
from vicvx.errors import InputError
from vicvx.expressions.formula import Formula
from vicvx.expressions.gradient import gradients
from vicvx.expressions.operator import lowering_on, placed_variables, written_sets
from vicvx.expressions.tape import flat_slots, joined
from vicvx.from_cvxpy.atoms import name_of
from vicvx.from_cvxpy.constraints import CONES, ELEMENTWISE, inside, sides
from vicvx.from_cvxpy.leaves import bounds_of
from vicvx.from_cvxpy.trees import operands
from vicvx.from_cvxpy.values import current_value

SAME_BOUND = 1e-12  # the presolve may have rounded a limit on its way into the form


class _Limit(NamedTuple):
    """One side of a variable's `bounds`."""

    expression: Any
    is_upper: bool
    start: int  # the variable's place in x


def through_constraints(origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Matrix | None:
    """The right-hand side, or None if an atom or a cone has no rule.

    It may be wrong: it misses what CVXPY adds to a constraint, such as the domains of its atoms,
    and it takes one slope at an atom's corner. So it must be checked against the compiled set.
    """
    written = [each for part, _ in written_sets(origin.X) for each in part._constraints]
    constraints, limits = [c for c in written if moves.is_in([c])], _limits(origin, moves)
    if not all(isinstance(each, ELEMENTWISE + CONES) for each in constraints):
        return None
    multipliers = multipliers_of(constraints, origin.region, kkt.solution)
    try:
        formula = _formula(origin, constraints, multipliers, limits, moves)
    except InputError:  # an atom has no rule
        return None
    n, width = origin.x.size, formula.unknowns.size
    local = Local(formula, np.r_[kkt.solution.z[:n], np.ones(width - n)], moves)
    force = -sp.eye_array(kkt.multipliers.start, n) @ sp.eye_array(n, width)
    loosening = [dual_map(constraints, origin.region, kkt), *(_held(each, kkt) for each in limits)]
    spread = sp.block_diag([force, sp.vstack(loosening).T], format="csr")
    return aslinearoperator(spread) @ local.in_parameter


def _limits(origin: Origin, moves: Moves) -> list[_Limit]:
    return [
        _Limit(cp.broadcast_to(bound, variable.shape) if variable.shape else bound, side > 0, start)
        for variable, start in placed_variables(origin.X)
        for side, bound in enumerate(bounds_of(variable))
        if moves.is_in([bound])
    ]


def _held(limit: _Limit, kkt: LinearizedKKT) -> Matrix:
    """A matrix that selects the form's bounds that x is on and that this limit sets."""
    value, form = current_value(limit.expression), kkt.form
    own = slice(limit.start, limit.start + value.size)
    bound, force = (form.upper if limit.is_upper else form.lower)[own], kkt.solution.bounds[own]
    is_set = np.isclose(bound, value, rtol=SAME_BOUND, atol=0) & ((force > 0) == limit.is_upper)
    is_set |= np.isclose(kkt.solution.z[own], value, rtol=NEAR, atol=0) & (force == 0)
    picked = sp.eye_array(value.size, form.b.size + form.width, k=form.b.size + limit.start)
    return sp.diags_array(is_set.astype(float)) @ picked


def _formula(
    origin: Origin,
    constraints: list[Any],
    multipliers: list[Any],
    limits: list[_Limit],
    moves: Moves,
) -> Formula:
    """The gradient in x and in the auxiliary variables, all that is `inside`, and the limits."""
    lowering, x = lowering_on(placed_variables(origin.X), origin.x.size)
    moving = [[_moving_terms(side, moves) for side in sides(each)] for each in constraints]
    g = _moving_terms(origin.g, moves) if moves.is_in([origin.g]) else cp.Constant(0)
    auxiliary = lowering.survey.newly_met([side for group in moving for side in group])
    unknowns = np.r_[x.slots, lowering.declare_all(auxiliary)]
    insides = []
    for constraint, group in zip(constraints, moving, strict=True):
        insides += inside(constraint, [lowering.lower(side) for side in group])
    terms = joined([each.reshape(-1) for each in (*insides, lowering.lower(g))])
    weights = np.concatenate([*(-mu for mu in multipliers), 1.0], axis=None)
    lagrangian = terms.sum(weights).slots.reshape(1)
    force = gradients(lowering.tape, lagrangian, unknowns, np.zeros(unknowns.size, np.intp))
    outputs = flat_slots([force, *insides, *(lowering.lower(each.expression) for each in limits)])
    return Formula(lowering.tape, outputs, unknowns, lowering.givens)


def _moving_terms(expression: Any, moves: Moves) -> Any:
    """Terms of a sum without the Parameter have no slope in it, whatever atoms they hold."""
    terms = operands(expression) if name_of(expression) == "AddExpression" else [expression]
    moving = [term for term in terms if moves.is_in([term])]
    return sum(moving, cp.Constant(np.zeros(expression.shape)))
