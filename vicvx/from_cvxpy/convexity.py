"""Whether a tree states a convex set or function, and if not, which of its nodes is at fault."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.logic import LogicExpression

from vicvx.errors import InputError
from vicvx.from_cvxpy.leaves import attributes_of, bounds_of
from vicvx.from_cvxpy.trees import Depths, bottom_up, brief, children, nodes


class ConvexityCheck:
    """A node that several trees share is checked once."""

    def __init__(self) -> None:
        self._depths = Depths()

    def check(self, root: Any, name: str) -> None:
        """CVXPY takes an indicator or a support function for convex, whatever it holds."""
        below = []
        for node in bottom_up(root, self._depths.has, children):
            self._depths.add(node, children(node))
            below.append(node)
        for node in reversed(below):
            _check_node(node, name)


def _check_node(node: Any, name: str) -> None:
    if isinstance(node, cp.FiniteSet | LogicExpression):
        kind = type(node).__name__
        raise InputError(f"{name} uses {kind}: integer choices do not form a convex set")
    if isinstance(node, cp.Constraint):
        if not node.is_dcp():
            raise not_convex(node, name)
    elif not node.args and node.is_complex():
        raise InputError(f"{name} is complex; write its real and imaginary parts as real ones")
    elif isinstance(node, cp.Variable):
        if attributes_of(node) & {"integer", "boolean"}:
            raise InputError(f"{name} is integer or boolean, so the set is not convex")
        bounds_of(node)


def not_convex(root: Any, name: str) -> InputError:
    broken = [
        node for node in nodes([root]) if isinstance(node, cp.Expression) and not node.is_dcp()
    ]
    culprits = {type(node).__name__ for node in broken if all(arg.is_dcp() for arg in node.args)}
    where = f", from its {' and '.join(sorted(culprits))} on" if culprits else ""
    return InputError(f"{name} is not convex by CVXPY's DCP rules{where}: {brief(root)}")
