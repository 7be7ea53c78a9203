"""Exponential cones y·exp(x/y) ≤ z.

The projection solves one equation in ρ = log(z/y), after H. A. Friberg, "Projection onto the
exponential cone: a univariate root-finding problem" (2023). The smoothed one is the proximal map of
the barrier −μ·log((y·ρ − x)·y·z).
"""

import math

import numpy as np

from vicvx.arrays import EPS, TINY, Vector
from vicvx.conic.cones.base import Split, block_pattern, split_scalars, stiffness
from vicvx.conic.roots import find_roots

REACH = 100.0  # exp(-REACH) is lost in any sum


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
        flat = np.maximum(x, y) <= 1e-40 * np.abs(z)
        plain = inside | polar | flat
        s, multiplier = np.empty((2, *points.shape))
        curved = np.flatnonzero(~plain) if (any_plain := plain.any()) else slice(None)
        if any_plain:
            s = np.where(flat, [np.minimum(x, 0), 0 * y, np.maximum(z, 0)], points * inside)
            multiplier = s - points
        x, y, z = points[:, curved]
        self._last_ratio[curved] = rho = _exact_ratio(x, y, z, self._last_ratio[curved])
        # Build the part that is well determined, and get the other from z.
        rising, up, down = rho > 0, np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
        shifted = rho - 1
        known = np.maximum(np.where(rising, x - rho * y, shifted * x + y), 0) / (rho * shifted + 1)
        other = np.maximum(known * up * down + np.where(rising, z, -z), 0)
        length, push = np.where(rising, other, known), np.where(rising, known, other)
        normal = np.array([-up, shifted * up, down])
        s[:, curved], multiplier[:, curved] = (
            length * np.array([rho * down, down, up]),
            push * normal,
        )

        def derivative(softness: float) -> tuple[Vector, Vector]:
            B, h = np.ones((8, plain.size)), np.zeros((4, plain.size))
            if any_plain:
                B[1:3], h[[0, 2, 3]] = 0, ((multiplier != 0) | polar) * plain / softness
            # Two forms of one direction on the tangent plane: take the one far from the normal.
            bend = np.array([~rising, np.where(rising, 1, -rho), -down * rising])
            bend_squared = (bend * bend).sum(axis=0)
            B[:3, curved] = normal / np.sqrt((normal * normal).sum(axis=0))
            B[3:6, curved] = bend / np.sqrt(bend_squared)
            h[0, curved] = 1 / softness
            h[1, curved] = stiffness(length * down, push * up * bend_squared, softness)
            return B.T.ravel(), h.T.ravel()

        return Split(s.T.ravel(), multiplier.T.ravel(), derivative)

    def _smoothed(self, points: Vector, mu: float) -> Split:
        x0, y0, z0 = points
        y, push, z, z_push = np.abs(y0), x0, z0, z0

        def equation(rho: Vector) -> tuple[Vector, Vector, float]:
            nonlocal y, push, z, z_push
            y, push, y_rate, push_rate = _smoothed_base(x0, y0, rho, mu, y)
            z, z_push = split_scalars(z0, push * y + mu)
            z_rate = (push * y_rate + y * push_rate) / (z * (z + z_push))
            return rho + np.log(y / z), 1 + y_rate / y - z_rate, 1e-13

        reach = np.full(x0.size, 3 * REACH)
        self._last_ratio = rho = find_roots(equation, -reach, reach, self._last_ratio)

        def derivative(softness: float) -> tuple[Vector, Vector]:
            one, size = np.ones(y.size), np.hypot(y, z)
            normal = np.array([-z, (rho - 1) * z, y])
            length = np.sqrt((normal * normal).sum(axis=0))
            B = np.array([*(normal / length), 0 * one, z / size, -y / size, one, one])
            slack = np.array([mu * (z / length) ** 2, y * (z / size) ** 2, y * y, z * z])
            h = stiffness(slack, np.array([push * push, push, mu * one, mu * one]), softness)
            return B.T.ravel(), h.T.ravel()

        s, multiplier = [y * rho - mu / push, y, z], [-push, push * (rho - 1) + mu / y, z_push]
        return Split(np.array(s).T.ravel(), np.array(multiplier).T.ravel(), derivative)


def _exact_ratio(x: Vector, y: Vector, z: Vector, guess: Vector) -> Vector:
    """The ρ of the projections of points that lie neither in the cone nor in its polar."""
    low = np.where(x > 0, np.minimum(1 - y / x, 1e50), -np.inf)
    high = np.where(y > 0, np.maximum(x / y, -1e50), np.inf)
    low, high = (
        np.maximum(low, np.minimum(high, 0) - REACH),
        np.minimum(high, np.maximum(low, 0) + REACH),
    )

    def equation(rho: Vector) -> tuple[Vector, Vector, Vector]:
        # Friberg's function times exp(-|ρ|), which is nearly linear far out and cannot overflow.
        size, shifted = np.abs(rho), rho - 1
        up, down, height = np.exp(rho - size), np.exp(-rho - size), z * np.exp(-size)
        primal, dual = (shifted * x + y) * up, (x - rho * y) * down
        value = primal - dual - height * (rho * shifted + 1)
        slope = primal + dual + x * up + y * down - height * (rho + shifted) - np.sign(rho) * value
        return value, slope, np.abs(slope) * (4 * EPS * (1 + size))

    return find_roots(equation, low, high, guess)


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
        return trial - y, slope, 1e-14 * slope * trial + TINY

    most = 2 * (np.abs(y0) + (np.abs(x0) + math.sqrt(mu)) * (1 + np.abs(shifted)))
    y = find_roots(equation, 0 * most, most, guess)
    y_rate = (
        y_share * (push - shifted * push_share * y) / (1 + y_share * push_share * rho * shifted)
    )
    return y, push, y_rate, -push_share * (y + rho * y_rate)
