"""Where the solve of a model starts: at the values that are set, if F is defined there.

Otherwise it starts at the nearest point of X that lies inside the domains of all atoms by a margin.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product, zip_longest
from typing import Any

import numpy as np

from vicvx.arrays import Vector, is_finite, real_array
from vicvx.clock import Clock
from vicvx.errors import EmptySetError
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.domains import Edge, EdgeKind
from vicvx.metric import IDENTITY
from vicvx.models.flat_set import FlatSet
from vicvx.models.system import System
from vicvx.models.unknowns import Price

MARGINS = 1.0, 1e-2, 1e-4, 1e-8  # tried in turn, since a domain may be narrow


def from_values(system: System, given: Vector) -> Vector | None:
    """All the unknowns. None if no point was found at which F is defined."""
    for x in _candidates(system):
        z = completed(system, x[: system.n], given)
        if is_finite(system.formula.program.value(z, given)):
            return z
    return None


def completed(system: System, x: Vector, given: Vector) -> Vector:
    """x, the multipliers that are set, and the slopes u/‖u‖ that the corners have at x."""
    z = np.pad(x, (0, system.size - x.size))
    for price in system.prices:
        for places, value in zip(price.places, _dual_values(price), strict=True):
            if value is not None and np.size(value) == places.size:
                z[places] = np.reshape(value, places.shape)
    # An outer corner depends on the slopes of those inside it, which its player lists earlier.
    for corners in zip_longest(*(role.chosen.corners for role in system.roles)):
        u = -system.formula.program.value(z, given)
        for corner in filter(None, corners):
            lengths = np.linalg.norm(u[corner.places], axis=1, keepdims=True)
            z[corner.places] = np.nan_to_num(u[corner.places] / lengths)
    return z


def _dual_values(price: Price) -> list[Any]:
    with using_cvxpy():
        return [holder.value for holder in price.constraint.dual_variables]


def _values(system: System) -> Vector:
    """NaN where a variable has none."""
    with using_cvxpy():
        values = [np.full(v.size, np.nan) if v.value is None else v.value for v in system.variables]
    return np.concatenate([real_array(value, "a variable's value") for value in values], axis=None)


def _candidates(system: System) -> Iterator[Vector]:
    """What is not set starts at zero; or at one, since most domains have zero on their edge."""
    values, edges = _values(system), system.edges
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
