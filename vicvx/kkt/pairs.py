"""The inequalities of a polyhedron as pairs of a slack t > 0 and a multiplier y > 0.

The lower bounds come first, then the upper bounds, then the rows. Newton's equation for a pair,

    y·dt + t·dy = change,

gives it the stiffness y/t in the system of `linalg/step_system.py`. An equation has no pair.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vicvx.arrays import TINY, Vector, clip, dot, largest, norm
from vicvx.conic.cones.product import Stiffness
from vicvx.kkt.system import KKT, Point

MOST_ROOM = 2.0  # any more than a full step is as good as this


class Interior(NamedTuple):
    point: Point  # whose μ is the mean of t·y
    t: Vector
    y: Vector


class Direction(NamedTuple):
    z: Vector
    equal: Vector  # the multipliers of the equations
    t: Vector
    y: Vector
    primal_room: float  # the length at which a slack meets the boundary
    dual_room: float  # and a multiplier

    @property
    def room(self) -> float:
        return min(self.primal_room, self.dual_room)


Directions = Callable[[Vector], Direction]  # from the wanted change of t·y


class Pairs:
    def __init__(self, kkt: KKT) -> None:
        self._kkt, form = kkt, kkt.form
        self._is_fixed = form.lower == form.upper
        low = np.flatnonzero(np.isfinite(form.lower) & ~self._is_fixed)
        high = np.flatnonzero(np.isfinite(form.upper) & ~self._is_fixed)
        # A bound's slack is sign · (z[column] − level).
        self._column, self._level = np.r_[low, high], np.r_[form.lower[low], form.upper[high]]
        self._sign = np.repeat([1.0, -1.0], [low.size, high.size])
        self._bounds, self._rows = slice(self._column.size), slice(self._column.size, None)

    def inside(self, z: Vector, margin: float) -> tuple[Vector, Vector]:
        """z within its bounds by a margin, and slacks t, of which the rows' are at least that."""
        form = self._kkt.form
        inset = np.minimum(margin, (form.upper - form.lower) / 4)
        z = clip(z, form.lower + inset, form.upper - inset)
        of_bounds = np.maximum(self._sign * (z[self._column] - self._level), TINY)
        of_rows = np.maximum((form.b - form.A @ z)[self._kkt.cones.equalities :], margin)
        return z, np.concatenate([of_bounds, of_rows])

    def at(self, z: Vector, equal: Vector, t: Vector, y: Vector) -> Interior:
        form, is_fixed = self._kkt.form, self._is_fixed
        s = np.concatenate([np.zeros(equal.size), t[self._rows]])
        rows = np.concatenate([equal, y[self._rows]])
        bounds = -self._per_column(self._sign * y[self._bounds])
        mu = dot(t, y) / max(t.size, 1)
        point = self._kkt.point(clip(z, form.lower, form.upper), s, rows, bounds, mu)
        point.offset = largest(np.minimum(t, y))
        if point.residual < math.inf and is_fixed.any():  # their multipliers take up any force
            point.bounds[is_fixed] = -point.dual_residual[is_fixed]
            point.dual_residual[is_fixed] = 0
            point.residual = math.hypot(norm(point.dual_residual), norm(point.primal_residual))
        return Interior(point, t, y)

    def along(self, now: Interior, d: Direction, primal: float, dual: float) -> Interior:
        z, equal = now.point.z + primal * d.z, now.point.rows[: d.equal.size] + dual * d.equal
        return self.at(z, equal, now.t + primal * d.t, now.y + dual * d.y)

    def linearize(self, now: Interior, rho: float, delta: float) -> Directions:
        (point, t, y), bounds, rows = now, self._bounds, self._rows
        kkt, equalities = self._kkt, self._kkt.cones.equalities
        J = kkt.operator.jacobian(point.z, point.value, point.residual + math.sqrt(point.mu))
        box = self._per_column(y[bounds] / t[bounds]) + rho
        box[self._is_fixed] = np.inf
        h = 1 / (np.concatenate([np.zeros(equalities), t[rows] / y[rows]]) + delta)
        solve = kkt.factor(J, box, Stiffness(h, None))

        def direction(change: Vector) -> Direction:
            a = self._per_column(self._sign * change[bounds] / t[bounds]) - point.dual_residual
            b = -point.primal_residual
            b[equalities:] -= change[rows] / y[rows]
            dz, d_rows = solve(a, b)
            dt_bounds, dy_rows = self._sign * dz[self._column], d_rows[equalities:]
            dt = np.concatenate([dt_bounds, (change[rows] - t[rows] * dy_rows) / y[rows]])
            dy = np.concatenate([(change[bounds] - y[bounds] * dt_bounds) / t[bounds], dy_rows])
            return Direction(dz, d_rows[:equalities], dt, dy, _room(t, dt), _room(y, dy))

        return direction

    def _per_column(self, values: Vector) -> Vector:
        """The sums over each entry's bounds."""
        return np.bincount(self._column, values, self._is_fixed.size).astype(float, copy=False)


def _room(v: Vector, dv: Vector) -> float:
    return float(1 / np.max(-dv / v, initial=1 / MOST_ROOM))
