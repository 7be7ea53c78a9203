"""Where the solve of a model starts: at the values that are set, if F is defined there.

Otherwise it starts at the nearest point of X that lies inside the domains of all atoms by a margin.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product, zip_longest
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, finite_array, real_array
from vicvx.clock import Clock
from vicvx.errors import EmptySetError, InputError
from vicvx.expressions.operator import fits
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.constraints import dual_parts
from vicvx.from_cvxpy.domains import Edge, EdgeKind
from vicvx.from_cvxpy.trees import brief
from vicvx.metric import IDENTITY
from vicvx.models.flat_set import FlatSet
from vicvx.models.system import System

MARGINS = 1.0, 1e-2, 1e-4, 1e-8  # tried in turn, since a domain may be narrow


def listed(system: System, x0: Any) -> Vector:
    """The user's list of a value for each variable, as one vector."""
    variables = system.variables
    if not (isinstance(x0, list | tuple) or np.ndim(x0)) or len(x0) != len(variables):
        raise InputError(
            f"x0 must list a value for each of the {len(variables)} variables, in the order "
            f"{brief([each.name() for each in variables])}; or map some of them to values"
        )
    return np.concatenate([*map(_checked, variables, x0)])


def _checked(variable: Any, value: Any, *, broadcasts: bool = False) -> Vector:
    name = f"x0 for {variable.name()}"
    array = finite_array(value, name)
    if broadcasts:
        with suppress(ValueError):
            array = np.broadcast_to(array, variable.shape)
    if not fits(array.shape, variable.shape):
        raise InputError(f"{name} has shape {array.shape}, but the variable has {variable.shape}")
    return array.ravel()


def completed(system: System, x: Vector, given: Vector) -> Vector:
    """x, the multipliers that are set, and the slopes u/‖u‖ that the corners have at x."""
    z = np.pad(x, (0, system.size - x.size))
    for price in system.prices:
        with using_cvxpy():
            values = dual_parts(price.constraint)
        for places, value in zip(price.places, values, strict=True):
            if value is not None and np.size(value) == places.size:
                z[places] = np.reshape(value, places.shape)
    # An outer corner depends on the slopes of those inside it, which its player lists earlier.
    for corners in zip_longest(*(role.chosen.corners for role in system.roles)):
        u = -system.formula.program.value(z, given)
        for places in (each for each in corners if each is not None):
            lengths = np.linalg.norm(u[places], axis=1, keepdims=True)
            z[places] = np.nan_to_num(u[places] / lengths)
    return z


def _values(system: System, chosen: Mapping[Any, Any]) -> Vector:
    """Those that are `chosen`, or else set. NaN where a variable has none."""
    with using_cvxpy():
        values = {
            id(v): np.full(v.size, np.nan) if v.value is None else real_array(v.value, v.name())
            for v in system.variables
        }
    for key, value in chosen.items():
        if not isinstance(key, cp.Variable):
            raise InputError(f"x0's keys must be whole cvxpy.Variables, not {brief(repr(key))}")
        if id(key) not in values:
            raise InputError(f"x0 has the variable {key.name()}, which is not in the model")
        values[id(key)] = _checked(key, value, broadcasts=True)
    return np.concatenate([*values.values()], axis=None)


def candidates(system: System, chosen: Mapping[Any, Any]) -> Iterator[Vector]:
    """What is not set starts at zero; or at one, since most domains have zero on their edge."""
    edges, values = system.edges, _values(system, chosen)
    if not edges:
        yield np.nan_to_num(values)
    guess = np.ones(system.size)
    guess[: system.n] = np.where(np.isfinite(values), values, 1)
    yield _nearest(system.X, guess, system.g)
    if not edges:
        return
    # A pole may be meant to have its other side, so the second try leaves them out.
    without_poles = [edge for edge in edges if edge.kind is not EdgeKind.POLE]
    for margin, wanted in product(MARGINS, (edges, without_poles)):
        with using_cvxpy():
            inner = [_inside(edge, margin) for edge in wanted]
            convex = [constraint for constraint in inner if constraint.is_dcp()]
        with suppress(EmptySetError):
            yield _nearest(system.set_with(constraints=convex), guess, system.g)


def _inside(edge: Edge, margin: float) -> Any:
    if edge.kind is EdgeKind.MATRIX:
        return edge.inside >> margin * np.eye(edge.inside.shape[0])
    return edge.inside >= margin


def _nearest(X: FlatSet, point: Vector, g: Any) -> Vector:
    return X._region_with(g).projector(IDENTITY, Clock()).project(point, 0.0)
