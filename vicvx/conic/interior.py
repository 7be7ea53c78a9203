"""Mehrotra's predictor-corrector method, for polyhedra.

On large, degenerate sets it takes far fewer steps than smoothing does. Each inequality, be it a
lower bound, an upper bound or a row, is a pair of a slack t > 0 and a multiplier y > 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from vicvx.arrays import TINY, Vector, clip, largest
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.form import PrimalDual
from vicvx.conic.kkt import KKT, SOFTNESS, Point


def interior_path(kkt: KKT, start: PrimalDual, spread: float = 1.0) -> Iterator[Point]:
    """Iterates until a step fails. `spread` multiplies the first distance from the boundary."""
    pairs = _Pairs(kkt)
    point, t, y = pairs.centre(start, spread)
    if point.residual == math.inf:
        return
    # The residual may rise where F bends, but not out of proportion to the complementarity.
    allowance = max(point.residual / (point.mu + TINY), math.sqrt(t.size / (point.mu + TINY)))
    while True:
        direction = pairs.linearize(point, t, y)
        *_, dt, dy = direction(-t * y)
        length = _longest_step(t, y, dt, dy)
        predicted = (t + length * dt) @ (y + length * dy) / (t @ y + TINY)
        target = point.mu * min(1.0, predicted) ** 3
        if point.residual > allowance * point.mu:
            target = max(target, 0.5 * point.mu)
        dz, d_equal, dt, dy = direction(target - t * y - length * dt * dy)
        length = first = _longest_step(t, y, dt, dy, share=0.995)
        equal = point.rows[: kkt.cones.equalities]
        while length > 1e-8:
            new_t, new_y = t + length * dt, y + length * dy
            trial = pairs.point(point.z + length * dz, equal + length * d_equal, new_t, new_y)
            if trial.residual <= max((1 - 0.01 * length) * point.residual, allowance * trial.mu):
                break
            length *= 0.5
        if not length > 0.1 * first and kkt.operator.distrust():
            continue
        if not length > 1e-8:
            return
        point, t, y = trial, new_t, new_y
        yield point


def _longest_step(t: Vector, y: Vector, dt: Vector, dy: Vector, share: float = 1.0) -> float:
    steepest = max(np.max(-dt / t, initial=0), np.max(-dy / y, initial=0))
    return float(share / max(share, steepest))


class _Pairs:
    """The bookkeeping between (z, s, λ, ν) and the pairs (t, y)."""

    def __init__(self, kkt: KKT) -> None:
        self._kkt, form = kkt, kkt.form
        self._fixed = form.lower == form.upper
        low, high = (np.flatnonzero(np.isfinite(b) & ~self._fixed) for b in (form.lower, form.upper))
        self._column, self._count = np.r_[low, high], low.size + high.size
        self._sign = np.repeat([1.0, -1.0], [low.size, high.size])
        self._bound = np.r_[form.lower[low], form.upper[high]]

    def _per_column(self, values: Vector) -> Vector:
        return np.bincount(self._column, values, self._fixed.size).astype(float, copy=False)

    def point(self, z: Vector, equal: Vector, t: Vector, y: Vector) -> Point:
        form, k = self._kkt.form, self._count
        s, rows = np.r_[np.zeros(equal.size), t[k:]], np.r_[equal, y[k:]]
        bounds = -self._per_column(self._sign * y[:k])
        mu = t @ y / max(t.size, 1)
        point = self._kkt.point(clip(z, form.lower, form.upper), s, rows, bounds, mu)
        if point.residual < math.inf and self._fixed.any():
            bounds[self._fixed] = -point.dual_residual[self._fixed]
            point.dual_residual[self._fixed] = 0
            point.residual = math.hypot(*map(np.linalg.norm, (point.dual_residual, point.primal_residual)))
        return point

    def centre(self, start: PrimalDual, spread: float) -> tuple[Point, Vector, Vector]:
        """A start on the central path, as far inside as a damped Newton step is long."""
        kkt, form, equalities = self._kkt, self._kkt.form, self._kkt.cones.equalities
        guess = kkt.near(start)
        z, equal, reach = guess.z, guess.rows[:equalities], form.extent
        if guess.residual < math.inf:
            J = kkt.operator.jacobian(z, guess.value, guess.residual)
            box = np.where(self._fixed, np.inf, 1.0)
            h = np.where(np.arange(form.b.size) < equalities, 1e8, 1.0 * (guess.s == 0))
            solve = kkt.steps.factor(J, box, Stiffness(np.maximum(h, 1e-8 / (1 + guess.s)), None))
            dz, _ = solve(-guess.dual_residual, -guess.primal_residual)
            reach = largest(dz)
        margin = spread * (reach or largest(z) or 1.0)
        for _ in range(10):
            inset = np.minimum(margin, (form.upper - form.lower) / 4)
            inside = clip(z, form.lower + inset, form.upper - inset)
            slack = np.maximum((form.b - form.A @ inside)[equalities:], margin)
            t = np.r_[np.maximum(self._sign * (inside[self._column] - self._bound), TINY), slack]
            y = margin * np.minimum(margin, np.median(t) if t.size else 0) / t
            point = self.point(inside, equal, t, y)
            if point.residual < math.inf:
                break
            margin /= 10
        return point, t, y

    def linearize(self, point: Point, t: Vector, y: Vector):  # type: ignore[no-untyped-def]
        """Newton's step as a function of the wanted change of t·y."""
        kkt, form, k, equalities = self._kkt, self._kkt.form, self._count, self._kkt.cones.equalities
        J = kkt.operator.jacobian(point.z, point.value, point.residual + math.sqrt(point.mu))
        box = np.where(self._fixed, np.inf, self._per_column(y[:k] / t[:k]) + SOFTNESS * kkt.damped)
        h = 1 / (np.r_[np.zeros(equalities), t[k:] / y[k:]] + SOFTNESS)
        solve = kkt.steps.factor(J, box, Stiffness(h, None))

        def direction(change: Vector) -> tuple[Vector, Vector, Vector, Vector]:
            a = self._per_column(self._sign * change[:k] / t[:k]) - point.dual_residual
            b = -point.primal_residual
            b[equalities:] -= change[k:] / y[k:]
            dz, d_rows = solve(a, b)
            dt_bounds, dy_rows = self._sign * dz[self._column], d_rows[equalities:]
            dt = np.r_[dt_bounds, (change[k:] - t[k:] * dy_rows) / y[k:]]
            dy = np.r_[(change[:k] - y[:k] * dt_bounds) / t[:k], dy_rows]
            return dz, d_rows[:equalities], dt, dy

        return direction
