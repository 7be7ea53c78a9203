"""A CVXPY constraint as expressions that must lie `inside` a cone."""

from typing import Any

import cvxpy as cp

AT_MOST = cp.constraints.Inequality, cp.constraints.NonPos
EQUAL = cp.constraints.Equality, cp.constraints.Zero
ELEMENTWISE = *AT_MOST, *EQUAL, cp.constraints.NonNeg
CONES = cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D


def sides(constraint: Any) -> list[Any]:
    """The expressions that a constraint restricts."""
    return [constraint.expr] if isinstance(constraint, ELEMENTWISE) else list(constraint.args)


def inside(constraint: Any, lowered: list[Any]) -> list[Any]:
    """From its `sides` on a tape, with the signs that give CVXPY's multipliers."""
    if isinstance(constraint, cp.PSD):
        return [(lowered[0] + lowered[0].T) / 2]
    return [-lowered[0]] if isinstance(constraint, AT_MOST + EQUAL) else lowered
