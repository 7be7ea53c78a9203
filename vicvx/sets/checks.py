"""What a `ConvexSet` refuses, and why."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.logic import LogicExpression

from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy.trees import nodes

HEAD, TAIL = 80, 35  # the characters of a long expression that a message shows
CUT = " … "


def brief(item: Any) -> str:
    text = " ".join(str(item).split())
    return text if len(text) <= HEAD + len(CUT) + TAIL else text[:HEAD] + CUT + text[-TAIL:]


def checked_variables(variable: Any) -> list[Any]:
    variables = list(variable) if isinstance(variable, list | tuple) else [variable]
    for each in variables or [None]:  # an empty list is refused like None
        if not isinstance(each, cp.Variable):
            raise InputError(
                f"variable must be a cvxpy.Variable or a list of them, not {type(each).__name__}"
            )
        _check_tree(each, f"variable {each.name()}")
    if len(set(map(id, variables))) < len(variables):
        raise InputError("variable lists the same cvxpy.Variable twice")
    return variables


def checked_constraints(constraints: Any) -> list[Any]:
    try:
        listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    except TypeError:
        raise InputError(f"constraints must be a list, not {type(constraints).__name__}") from None
    checked = {}
    for index, constraint in enumerate(listed):
        name = f"constraints[{index}]"
        if isinstance(constraint, bool | np.bool_):  # a comparison of plain numbers
            if not constraint:
                raise EmptySetError(f"X is empty: {name} is False")
            continue
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"{name} must be a CVXPY constraint, not {type(constraint).__name__}")
        _check_tree(constraint, name)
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
    _check_tree(g, "g")
    if not g.is_convex():
        raise _not_convex(g, "g")


def attributes_of(variable: Any) -> set[str]:
    given = variable.attributes.items()
    return {name for name, value in given if value is not None and value is not False}


def is_symmetric(variable: Any) -> bool:
    return bool(attributes_of(variable) & {"symmetric", "PSD", "NSD"})


def _check_tree(root: Any, name: str) -> None:
    """CVXPY takes an indicator or a support function for convex, whatever constraints it holds."""
    for node in nodes([root]):
        if isinstance(node, cp.FiniteSet | LogicExpression):
            kind = type(node).__name__
            raise InputError(f"{name} uses {kind}: integer choices do not form a convex set")
        if isinstance(node, cp.Constraint):
            if not node.is_dcp():
                raise _not_convex(node, name)
        elif not node.args and node.is_complex():
            raise InputError(f"{name} is complex; write its real and imaginary parts as real ones")
        elif isinstance(node, cp.Variable):
            _check_variable(node, name)


def _not_convex(root: Any, name: str) -> InputError:
    broken = [
        node for node in nodes([root]) if isinstance(node, cp.Expression) and not node.is_dcp()
    ]
    culprits = {type(node).__name__ for node in broken if all(arg.is_dcp() for arg in node.args)}
    where = f", from its {' and '.join(sorted(culprits))} on" if culprits else ""
    return InputError(f"{name} is not convex by CVXPY's DCP rules{where}: {brief(root)}")


def _check_variable(variable: Any, name: str) -> None:
    if variable.attributes["integer"] or variable.attributes["boolean"]:
        raise InputError(f"{name} is integer or boolean, so the set is not convex")
    if any(map(np.ma.is_masked, variable.attributes["bounds"] or ())):
        raise InputError(f"{name} has a masked bound; write an infinity where there is no bound")
