"""Exponential cones y·exp(x/y) ≤ z.

The projection solves one equation in ρ = log(z/y), after H. A. Friberg, "Projection onto the
exponential cone: a univariate root-finding problem" (2021). Here (x, y, z) is the point to project:

    ((ρ − 1)x + y) exp(ρ) − (x − ρy) exp(−ρ) − (ρ(ρ − 1) + 1) z = 0.

The smoothed projection is the proximal map of the barrier −μ·log((y·ρ − x)·y·z). For a given ρ, an
inner equation gives y, and then z follows. The outer one asks that ρ = log(z/y).
"""

import math

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Vector
from vicvx.conic.cones.base import REACH, Split, block_pattern, split_scalars, stiffness
from vicvx.conic.cones.roots import find_roots

ON_FACE = 1e-40  # x and y this small against z put the answer on the flat face
FARTHEST = 1e50  # a bound on ρ whose cube does not overflow
SMOOTHED_ROUNDING = 64 * EPS  # what the inner equation of the smoothed projection can reach
SMOOTHED_REACH = 3 * REACH  # smoothing can make both y and z tiny
SPLIT_ROUNDING = 16 * EPS  # the relative miss of s − λ = v that a true root leaves
NEARBY_STEPS = 5  # from a near root, Newton's method needs no more


class ExponentialCones:
    """B holds the normal, the direction in which the cone bends, and the axes of y and z."""

    def __init__(self, count: int) -> None:
        self.size = 3 * count
        rows, columns = np.array([[0, 0, 0, 1, 1, 1, 2, 3], [0, 1, 2, 0, 1, 2, 1, 2]])
        self.pattern = block_pattern(count, rows, columns)
        self._last_ratio = np.zeros(count)

    def split(self, v: Vector, mu: float) -> Split:
        points = v.reshape(-1, 3).T.copy()
        return self._smoothed(points, mu) if mu else self._exact(points)

    def _exact(self, points: Vector) -> Split:
        x, y, z = points
        inside = (y > 0) & (y * np.exp(x / y) <= z)
        polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
        face = np.maximum(x, y) <= ON_FACE * np.abs(z)
        curved = (~(inside | polar | face)).nonzero()[0]
        if curved.size == x.size:
            s, multiplier, derivative = self._curved(points, curved)
            return Split(s.ravel(), multiplier.ravel(), lambda delta: _flat(*derivative(delta)))
        s = np.where(inside, points, 0.0).T.copy()
        s[face, 0], s[face, 2] = np.minimum(x[face], 0), np.maximum(z[face], 0)
        multiplier = s - points.T
        if curved.size:
            s[curved], multiplier[curved], on_boundary = self._curved(points[:, curved], curved)

        def stiffness_at(delta: float) -> tuple[Vector, Vector]:
            # Off the curved side, x's axis stands for the normal, and each axis is held or free.
            B, h = np.ones((x.size, 8)), np.zeros((x.size, 4))
            B[:, 1:3] = 0
            h[:, [0, 2, 3]] = np.where((multiplier != 0) | polar[:, None], 1 / delta, 0.0)
            if curved.size:
                B[curved], h[curved] = on_boundary(delta)
            return _flat(B, h)

        return Split(s.ravel(), multiplier.ravel(), stiffness_at)

    def _curved(self, points: Vector, which: Indices) -> Split:
        """The equation has other roots outside the brackets, so a nearby one has to be checked."""
        guess = self._last_ratio[which]
        rho = _ratio_nearby(points, guess)
        split = None if rho is None else _on_boundary(points, rho)
        if split is None or not _adds_up(split, points):
            rho = _ratio(points, guess)
            split = _on_boundary(points, rho)
        self._last_ratio[which] = rho
        return split

    def _smoothed(self, points: Vector, mu: float) -> Split:
        x0, y0, z0 = points
        y, push, z, z_push = np.abs(y0), x0, z0, z0  # each call of `equation` leaves its own here

        def equation(rho: Vector) -> tuple[Vector, Vector, float]:
            nonlocal y, push, z, z_push
            y, push, y_rate, push_rate = _smoothed_base(x0, y0, rho, mu, y)
            z, z_push = split_scalars(z0, push * y + mu)
            z_rate = (push * y_rate + y * push_rate) / (z * (z + z_push))
            return rho + np.log(y / z), 1 + y_rate / y - z_rate, 8 * SMOOTHED_ROUNDING

        reach = np.full(x0.size, SMOOTHED_REACH)
        self._last_ratio = rho = find_roots(equation, -reach, reach, self._last_ratio)

        def derivative(delta: float) -> tuple[Vector, Vector]:
            one, size = np.ones(y.size), np.hypot(y, z)
            normal = np.array([-z, (rho - 1) * z, y])
            length = np.sqrt((normal * normal).sum(axis=0))
            B = np.array([*(normal / length), 0 * one, z / size, -y / size, one, one])
            slack = np.array([mu * (z / length) ** 2, y * (z / size) ** 2, y * y, z * z])
            h = stiffness(slack, np.array([push * push, push, mu * one, mu * one]), delta)
            return _flat(B.T, h.T)

        s, multiplier = [y * rho - mu / push, y, z], [-push, push * (rho - 1) + mu / y, z_push]
        return Split(np.array(s).T.ravel(), np.array(multiplier).T.ravel(), derivative)


def _flat(B: Vector, h: Vector) -> tuple[Vector, Vector]:
    return B.ravel(), h.ravel()


def _adds_up(split: Split, points: Vector) -> bool:
    miss = np.abs(split.s - split.multiplier - points.T)
    return bool((SPLIT_ROUNDING * np.abs(points).max(axis=0) >= miss.T).all())


def _friberg(x: Vector, y: Vector, z: Vector, rho: Vector) -> tuple[Vector, Vector]:
    """His function times exp(−|ρ|), which cannot overflow, and its slope."""
    size, shifted = np.abs(rho), rho - 1
    up, down, height = np.exp(rho - size), np.exp(-rho - size), z * np.exp(-size)
    primal, dual = (shifted * x + y) * up, (x - rho * y) * down
    value = primal - dual - height * (rho * shifted + 1)
    slope = primal + dual + x * up + y * down - height * (rho + shifted) - np.sign(rho) * value
    return value, slope


def _ratio_nearby(points: Vector, rho: Vector) -> Vector | None:
    """Plain Newton steps from the last roots, which spare the brackets when the points are near."""
    x, y, z = points
    for _ in range(NEARBY_STEPS):
        value, slope = _friberg(x, y, z, rho)
        step = value / slope
        rho, squared = rho - step, step.dot(step)
        if not squared < 1:
            break
        if squared < EPS / 2:  # the next step would be its square
            return rho
    return None


def _ratio(points: Vector, guess: Vector) -> Vector:
    """The ρ of the projections of points that lie neither in the cone nor in its polar."""
    x, y, z = points
    low = np.where(x > 0, np.minimum(1 - y / x, FARTHEST), -np.inf)
    high = np.where(y > 0, np.maximum(x / y, -FARTHEST), np.inf)
    low = np.maximum(low, np.minimum(high, 0) - REACH)
    high = np.minimum(high, np.maximum(low, 0) + REACH)

    def equation(rho: Vector) -> tuple[Vector, Vector, Vector]:
        value, slope = _friberg(x, y, z, rho)
        return value, slope, 4 * EPS * np.abs(slope) * (1 + np.abs(rho))

    return find_roots(equation, low, high, guess)


def _on_boundary(points: Vector, rho: Vector) -> Split:
    """The split of points that project to the curved boundary, with a row for each cone."""
    x, y, z = points
    rising, up, down = rho > 0, np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
    # Build the part that is well determined, and get the other from z.
    shifted = rho - 1
    length, push = np.maximum([shifted * x + y, x - rho * y], 0) / (rho * shifted + 1)
    np.copyto(length, np.maximum(push * down + z, 0), where=rising)
    np.copyto(push, np.maximum(length * up - z, 0), where=~rising)
    normal = np.array([-up, shifted * up, down])

    def derivative(delta: float) -> tuple[Vector, Vector]:
        # Two forms of one direction on the tangent plane: take the one far from the normal.
        bend = np.array([~rising, np.where(rising, 1, -rho), np.where(rising, -down, 0)])
        bend_squared = (bend * bend).sum(axis=0)
        B, h = np.ones((8, rho.size)), np.zeros((4, rho.size))
        B[:3] = normal / np.sqrt((normal * normal).sum(axis=0))
        B[3:6] = bend / np.sqrt(bend_squared)
        h[0], h[1] = 1 / delta, stiffness(length * down, push * up * bend_squared, delta)
        return B.T, h.T

    return Split((length * np.array([rho * down, down, up])).T, (push * normal).T, derivative)


def _smoothed_base(
    x0: Vector, y0: Vector, rho: Vector, mu: float, guess: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """For a given ρ: y, the multiplier κ of y·ρ − x ≥ 0, and the derivatives of both in ρ."""
    shifted = rho - 1
    y = push = y_share = push_share = guess

    def equation(trial: Vector) -> tuple[Vector, Vector, Vector]:
        nonlocal y, push, y_share, push_share
        push, slack = split_scalars(x0 - trial * rho, mu)
        y, y_push = split_scalars(y0 + push * shifted, mu)
        y_share, push_share = y / (y + y_push), push / (push + slack)
        slope = 1 + y_share * push_share * rho * shifted
        # Both splits may start from a difference of nearly equal terms.
        terms = np.abs(y0) + np.abs(shifted) * (push + push_share * np.abs(x0))
        return trial - y, slope, SMOOTHED_ROUNDING * slope * trial + EPS * y_share * terms + TINY

    most = 2 * (np.abs(y0) + (np.abs(x0) + math.sqrt(mu)) * (1 + np.abs(shifted)))
    y = find_roots(equation, np.zeros(most.size), most, guess)
    slope = 1 + y_share * push_share * rho * shifted
    y_rate = y_share * (push - shifted * push_share * y) / slope
    return y, push, y_rate, -push_share * (y + rho * y_rate)
