"""Mehrotra's predictor-corrector method with Gondzio's centrality correctors, for polyhedra.

On large, degenerate sets it takes far fewer steps than smoothing does. Each inequality, be it a
lower bound, an upper bound or a row, is a pair of a slack t > 0 and a multiplier y > 0.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from vicvx.arrays import TINY, Vector, clip, dot, norm
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.form import PrimalDual
from vicvx.conic.kkt import KKT, SOFTNESS, Point


class Direction(NamedTuple):
    z: Vector
    equal: Vector  # the multipliers of the equations
    t: Vector
    y: Vector
    room: float  # the length at which it meets the boundary


Directions = Callable[[Vector], Direction]  # from the wanted change of t·y


def interior_path(kkt: KKT, start: PrimalDual, spread: float = 1.0) -> Iterator[Point]:
    """Iterates until a step fails. `spread` multiplies the first distance from the boundary."""
    pairs = _Pairs(kkt)
    margin = spread * pairs.first_margin(start)
    for may_widen in (True, False):
        point, t, y = pairs.centre(start, margin)
        if point.residual == math.inf:
            return
        directions = pairs.linearize(point, t, y)
        # An ill-conditioned F can ask for a far longer way than its residual suggests.
        if not may_widen or (d := directions(-t * y)).room > 0.9 or _typical(d.z) < 30 * margin:
            break
        margin = _typical(d.z) / 3
    # The residual may rise where F bends, but not out of all proportion to μ.
    allowance = (
        1e3 * max(point.residual, math.sqrt(t.size * point.mu)) / (point.mu + TINY) * bool(t.size)
    )
    while True:
        least_target = 0.5 * point.mu * (point.residual > allowance * point.mu)
        correctors = 3 if kkt.steps_are_dear else 0
        d = _corrected(directions, t, y, point.mu, least_target, correctors)
        length = first = min(1.0, 0.995 * d.room)
        equal = point.rows[: kkt.cones.equalities]
        while length > 1e-8:
            new_t, new_y = t + length * d.t, y + length * d.y
            trial = pairs.point(point.z + length * d.z, equal + length * d.equal, new_t, new_y)
            if trial.residual <= max((1 - 0.01 * length) * point.residual, allowance * trial.mu):
                break
            length *= 0.5
        if length > 0.1 * first or not kkt.operator.distrust():
            if not length > 1e-8:
                return
            point, t, y = trial, new_t, new_y
            yield point
        directions = pairs.linearize(point, t, y)


def _corrected(
    directions: Directions, t: Vector, y: Vector, mu: float, least_target: float, correctors: int
) -> Direction:
    d = directions(-t * y)
    length = min(1.0, d.room)
    predicted = dot(t + length * d.t, y + length * d.y) / (dot(t, y) + TINY)
    target = max(mu * min(1.0, predicted) ** 3, least_target)
    d = directions(change := target - t * y - length * d.t * d.y)
    for _ in range(correctors):
        if d.room > 0.9:
            break
        # Aim further, and pull the products that would then stray back towards the target.
        length = min(1.0, d.room + 0.3)
        products = (t + length * d.t) * (y + length * d.y)
        pull = np.maximum(np.clip(products, 0.1 * target, 10 * target) - products, -10 * target)
        further = directions(change := change + pull)
        if not further.room > d.room + 0.02:
            break
        d = further
    return d


class _Pairs:
    """The bookkeeping between (z, s, λ, ν) and the pairs (t, y)."""

    def __init__(self, kkt: KKT) -> None:
        self._kkt, form = kkt, kkt.form
        self._fixed = form.lower == form.upper
        low = np.flatnonzero(np.isfinite(form.lower) & ~self._fixed)
        high = np.flatnonzero(np.isfinite(form.upper) & ~self._fixed)
        self._column, self._count = np.r_[low, high], low.size + high.size
        self._sign = np.repeat([1.0, -1.0], [low.size, high.size])
        self._bound = np.r_[form.lower[low], form.upper[high]]

    def _per_column(self, values: Vector) -> Vector:
        return np.bincount(self._column, values, self._fixed.size).astype(float, copy=False)

    def point(self, z: Vector, equal: Vector, t: Vector, y: Vector) -> Point:
        form, k = self._kkt.form, self._count
        s, rows = np.concatenate([np.zeros(equal.size), t[k:]]), np.concatenate([equal, y[k:]])
        bounds, mu = -self._per_column(self._sign * y[:k]), dot(t, y) / max(t.size, 1)
        point = self._kkt.point(clip(z, form.lower, form.upper), s, rows, bounds, mu)
        if point.residual < math.inf and self._fixed.any():
            bounds[self._fixed] = -point.dual_residual[self._fixed]
            point.dual_residual[self._fixed] = 0
            point.residual = math.hypot(norm(point.dual_residual), norm(point.primal_residual))
        return point

    def first_margin(self, start: PrimalDual) -> float:
        """About as far as a damped Newton step is long."""
        guess = self._kkt.near(start)
        return (
            max(self._typical_move(guess), 0.1 * _typical(guess.z)) or self._kkt.form.extent or 1.0
        )

    def centre(self, start: PrimalDual, margin: float) -> tuple[Point, Vector, Vector]:
        """A start on the central path, about `margin` inside."""
        form, equalities = self._kkt.form, self._kkt.cones.equalities
        guess = self._kkt.near(start)
        z, equal = guess.z, guess.rows[:equalities]
        for _ in range(12):
            inset = np.minimum(margin, (form.upper - form.lower) / 4)
            inside = clip(z, form.lower + inset, form.upper - inset)
            slack = np.maximum((form.b - form.A @ inside)[equalities:], margin)
            t = np.r_[np.maximum(self._sign * (inside[self._column] - self._bound), TINY), slack]
            y = margin * min(margin, float(np.median(t)) if t.size else 0.0) / t
            point = self.point(inside, equal, t, y)
            # F must be defined there, and not far beyond what its linear model foresaw.
            foreseen = guess.residual + norm(guess.value) + margin * math.sqrt(t.size + 1)
            if point.residual < math.inf and norm(point.value) <= 100 * foreseen:
                break
            margin /= 10
        return point, t, y

    def _typical_move(self, guess: Point) -> float:
        kkt = self._kkt
        if guess.residual == math.inf:
            return 0.0
        if not guess.s.size:  # on a box, the damping alone is a good enough model
            return _typical(guess.dual_residual)
        J = kkt.operator.jacobian(guess.z, guess.value, guess.residual)
        h = np.where(guess.s == 0, 1.0, 1e-8)
        h[: kkt.cones.equalities] = 1e8
        kkt.forget_factors()
        solve = kkt.steps.factor(J, np.where(self._fixed, np.inf, 1.0), Stiffness(h, None))
        return _typical(solve(-guess.dual_residual, -guess.primal_residual)[0])

    def linearize(self, point: Point, t: Vector, y: Vector) -> Directions:
        kkt, k, equalities = self._kkt, self._count, self._kkt.cones.equalities
        J = kkt.operator.jacobian(point.z, point.value, point.residual + math.sqrt(point.mu))
        box = np.where(self._fixed, np.inf, self._per_column(y[:k] / t[:k]) + SOFTNESS * kkt.damped)
        h = 1 / (np.concatenate([np.zeros(equalities), t[k:] / y[k:]]) + SOFTNESS)
        kkt.forget_factors()
        solve = kkt.steps.factor(J, box, Stiffness(h, None))

        def direction(change: Vector) -> Direction:
            a = self._per_column(self._sign * change[:k] / t[:k]) - point.dual_residual
            b = -point.primal_residual
            b[equalities:] -= change[k:] / y[k:]
            dz, d_rows = solve(a, b)
            dt_bounds, dy_rows = self._sign * dz[self._column], d_rows[equalities:]
            dt = np.concatenate([dt_bounds, (change[k:] - t[k:] * dy_rows) / y[k:]])
            dy = np.concatenate([(change[:k] - y[:k] * dt_bounds) / t[:k], dy_rows])
            steepest = np.max(np.maximum(-dt / t, -dy / y), initial=0.5)
            return Direction(dz, d_rows[:equalities], dt, dy, float(1 / steepest))

        return direction


def _typical(v: Vector) -> float:
    """The root mean square of the entries that are not zero."""
    return norm(v) / math.sqrt(np.count_nonzero(v) or 1)
