"""A CVXPY constraint as expressions that must lie `inside` a cone, and its multiplier.

A raw multiplier is a solver's: one array, from which CVXPY deals out the parts of a cone's.
"""

from collections.abc import Hashable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Indices
from vicvx.from_cvxpy.trees import altered

AT_MOST = cp.constraints.Inequality, cp.constraints.NonPos
EQUAL = cp.constraints.Equality, cp.constraints.Zero
ELEMENTWISE = *AT_MOST, *EQUAL, cp.constraints.NonNeg
CONES = cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D


def sides(constraint: Any) -> list[Any]:
    """The expressions that a constraint restricts."""
    return [constraint.expr] if isinstance(constraint, ELEMENTWISE) else list(constraint.args)


def inside(constraint: Any, lowered: list[Any]) -> list[Any]:
    """What must lie in the cone, from the `sides` on a tape, signed as CVXPY's multipliers are."""
    if isinstance(constraint, cp.PSD):
        return [(lowered[0] + lowered[0].T) / 2]
    return [-lowered[0]] if isinstance(constraint, AT_MOST + EQUAL) else lowered


def as_bounds(constraint: Any) -> list[tuple[int, Any, Any]]:
    """An inequality's readings (side, bounded, limit): as an upper bound (+1) and a lower (−1)."""
    if type(constraint) is not cp.constraints.Inequality:
        return []
    left, right = constraint.args
    return [(1, left, right), (-1, right, left)]


def in_dual_cone(cone: Any, parts: list[Any]) -> Any:
    """The constraint that these parts of its multiplier lie in the dual cone."""
    return cone._dual_cone(*parts)


def key_of(constraint: Any) -> Hashable:
    """It survives pickling. Constraints that were made in two processes may share it."""
    return constraint.id, type(constraint).__name__, constraint.args[0].shape


def shaped_dual(constraint: Any, raw: Any) -> Any:
    """What `constraint.dual_value` would be after a solve that found this raw multiplier."""
    saved: list[Any] = []
    holders = [SimpleNamespace(save_value=saved.append)] * len(constraint.dual_variables)
    altered(constraint, dual_variables=holders).save_dual_value(np.array(raw))
    return saved[0][()] if len(saved) == 1 else saved


def raw_order(constraint: Any, parts: list[Indices]) -> Indices:
    """The inverse of `shaped_dual`, for the places of a multiplier's parts."""
    if len(parts) == 1:
        return parts[0]
    flat = np.concatenate(parts, axis=None)
    numbers = np.arange(flat.size).reshape((3, -1) if isinstance(constraint, cp.PowCone3D) else -1)
    raw = np.empty_like(flat)
    raw[np.concatenate(shaped_dual(constraint, numbers), axis=None)] = flat
    return raw.reshape(numbers.shape)


def dual_parts(constraint: Any) -> list[Any]:
    """The parts of its `dual_value`, each of which may be None."""
    return [holder.value for holder in constraint.dual_variables]


def save_dual(constraint: Any, dual: Any) -> None:
    """Make `dual` its `dual_value`."""
    holders = constraint.dual_variables
    for holder, value in zip(holders, dual if len(holders) > 1 else [dual], strict=True):
        holder.save_value(value)
