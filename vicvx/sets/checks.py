"""What a `ConvexSet` refuses, and why."""

from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy.convexity import ConvexityCheck, not_convex


def checked_variables(variable: Any) -> list[Any]:
    variables = list(variable) if isinstance(variable, list | tuple) else [variable]
    for each in variables or [None]:  # an empty list is refused like None
        if not isinstance(each, cp.Variable):
            raise InputError(
                f"variable must be a cvxpy.Variable or a list of them, not {type(each).__name__}"
            )
        ConvexityCheck().check(each, f"variable {each.name()}")
    if len(set(map(id, variables))) < len(variables):
        raise InputError("variable lists the same cvxpy.Variable twice")
    return variables


def checked_constraints(constraints: Any) -> list[Any]:
    try:
        listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    except TypeError:
        raise InputError(f"constraints must be a list, not {type(constraints).__name__}") from None
    checked, convexity = {}, ConvexityCheck()
    for index, constraint in enumerate(listed):
        name = f"constraints[{index}]"
        if isinstance(constraint, bool | np.bool_):  # a comparison of plain numbers
            if not constraint:
                raise EmptySetError(f"X is empty: {name} is False")
            continue
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name} must be a CVXPY constraint, not {type(constraint).__name__}")
        convexity.check(constraint, name)
        checked[id(constraint)] = constraint
    return list(checked.values())


def checked_solver(solver: Any, options: Any) -> str | None:
    if options is not None and not isinstance(options, dict):
        raise InputError(f"solver_options must be a dict, not {type(options).__name__}")
    if solver is None:
        return None
    installed = cp.installed_solvers()
    if not isinstance(solver, str) or solver.upper() not in installed:
        raise InputError(f"solver {solver!r} is not installed; choose from {', '.join(installed)}")
    return solver.upper()


def check_convex_term(g: Any) -> None:
    if not isinstance(g, cp.Expression):
        raise InputError(f"g must be a CVXPY expression, not {type(g).__name__}")
    if g.size != 1:
        raise InputError(f"g must be a scalar, but it has shape {g.shape}")
    ConvexityCheck().check(g, "g")
    if not g.is_convex():
        raise not_convex(g, "g")
