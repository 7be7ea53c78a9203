"""Exponential cones y·exp(x/y) ≤ z.

The projection solves one equation in ρ = x/y, after H. A. Friberg, "Projection onto the
exponential cone: a univariate root-finding problem" (2023).
"""

import numpy as np

from vicvx.arrays import EPS, Vector
from vicvx.conic.cones.base import Split, block_pattern, stiffness
from vicvx.conic.roots import find_roots

REACH = 100.0  # exp(-REACH) is lost in any sum


class ExponentialCones:
    """On the curved boundary, B holds the normal and the direction in which the cone bends."""

    def __init__(self, count: int) -> None:
        self.size = 3 * count
        self.pattern = block_pattern(count, *np.divmod(np.arange(9), 3))
        self._last_ratio = np.zeros(count)

    def split(self, v: Vector, mu: float) -> Split:
        points = v.reshape(-1, 3)
        x, y, z = points.T
        inside = (y > 0) & (y * np.exp(x / y) <= z)
        polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
        flat = np.maximum(x, y) <= 1e-40 * np.abs(z)
        curved = np.flatnonzero(~(inside | polar | flat))
        s = points * inside[:, None]
        if curved.size < x.size:
            s[flat, 0], s[flat, 2] = np.minimum(x[flat], 0), np.maximum(z[flat], 0)
        multiplier = s - points
        x, y, z = points[curved].T
        self._last_ratio[curved] = rho = _ratio(x, y, z, self._last_ratio[curved])
        # Build the part that is well determined, and get the other by subtraction.
        rising, decay, spread = rho > 0, np.exp(-np.abs(rho)), rho * (rho - 1) + 1
        up, down = np.where(rising, 1, decay), np.where(rising, decay, 1)
        ray = np.array([rho * down, down, up])
        normal = np.array([-up, (rho - 1) * up, down])
        known = np.maximum(np.where(rising, x - rho * y, (rho - 1) * x + y), 0) / spread
        other = np.maximum(known * decay - np.where(rising, -z, z), 0)
        length, push = np.where(rising, other, known), np.where(rising, known, other)
        s[curved], multiplier[curved] = (length * ray).T, (push * normal).T

        def derivative(softness: float) -> tuple[Vector, Vector]:
            B = np.tile(np.eye(3), (len(points), 1, 1))
            h = ((multiplier != 0) | polar[:, None]) / softness
            bend = np.array([~rising, np.where(rising, 1, -rho), -decay * rising])
            bend_squared = (bend * bend).sum(axis=0)
            B[curved, 0] = (normal / np.sqrt((normal * normal).sum(axis=0))).T
            B[curved, 1] = (bend / np.sqrt(bend_squared)).T
            h[curved] = 1 / softness, 0, 0
            h[curved, 1] = stiffness(length * down, push * up * bend_squared, softness)
            return B.ravel(), h.ravel()

        return Split(s.ravel(), multiplier.ravel(), derivative)


def _ratio(x: Vector, y: Vector, z: Vector, guess: Vector) -> Vector:
    """The ρ of the projections of points that lie neither in the cone nor in its polar."""
    low = np.where(x > 0, np.minimum(1 - y / x, 1e50), -np.inf)
    high = np.where(y > 0, np.maximum(x / y, -1e50), np.inf)
    low, high = (
        np.maximum(low, np.minimum(high, 0) - REACH),
        np.minimum(high, np.maximum(low, 0) + REACH),
    )

    def equation(rho: Vector) -> tuple[Vector, Vector, Vector]:
        # Friberg's function times exp(-|ρ|), which is nearly linear far out and cannot overflow.
        up, down = np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
        decay, shifted = up * down, rho - 1
        up, down = up * up, down * down
        primal, dual = (shifted * x + y) * up, (x - rho * y) * down
        height = z * decay * (rho * shifted + 1)
        value = primal - dual - height
        slope = primal + dual + x * up + y * down - z * decay * (rho + shifted)
        slope -= np.sign(rho) * value
        return value, slope, 4 * EPS * (np.abs(slope) * (1 + np.abs(rho)))

    return find_roots(equation, low, high, guess)
