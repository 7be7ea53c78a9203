"""Power cones |z| ≤ Π xᵢ^αᵢ, all of one size.

The projection solves one equation, after L. T. K. Hien, "Differential properties of Euclidean
projection onto power cone" (2015). Its unknown here is θ = log((|z| − r)/r), for the projected
|z| = r.
"""

import numpy as np

from vicvx.arrays import EPS, TINY, Vector
from vicvx.conic.cones.base import Split, block_pattern, split_scalars, stiffness
from vicvx.conic.roots import find_roots

REACH = 100.0  # exp(-REACH) is lost in any sum


class PowerCones:
    """On the curved boundary, B holds one bending direction for each xᵢ, and the normal."""

    def __init__(self, alpha: Vector) -> None:
        count, k = alpha.shape
        self.size, self._alpha = count * (k + 1), alpha
        each = np.arange(k)
        rows = np.r_[each.repeat(2), np.full(k + 1, k)]
        self.pattern = block_pattern(count, rows, np.r_[np.c_[each, np.full(k, k)].ravel(), each, k])
        self._last_root = np.zeros(count)

    def split(self, v: Vector, mu: float) -> Split:
        count, k = self._alpha.shape
        points = v.reshape(count, k + 1)
        x, height = points[:, :k], np.abs(points[:, k])
        inside = (x.min(axis=1) >= 0) & (height <= _mean(x, self._alpha))
        polar = (x.max(axis=1) <= 0) & (height <= _mean(-x / self._alpha, self._alpha))
        curved = np.flatnonzero(~(inside | polar))
        s = points * inside[:, None]
        multiplier = s - points
        unit = np.abs(points[curved]).max(axis=1, keepdims=True)
        alpha, x = self._alpha[curved], x[curved] / unit
        height = np.maximum(height[curved, None] / unit, 1e-20)
        sign = np.where(points[curved, k:] < 0, -1.0, 1.0)

        def parts(theta: Vector) -> tuple[Vector, Vector, Vector, Vector]:
            odds = np.exp(theta)[:, None]
            r = height / (1 + odds)
            return r, r * odds, *split_scalars(x, alpha * r * r * odds)

        def equation(theta: Vector) -> tuple[Vector, Vector, Vector]:
            r, drop, base, push = parts(theta)
            terms = alpha * np.log(base / r)
            share = (alpha * push / (base + push)).sum(axis=1, keepdims=True)
            slope = (share * (r - drop) + drop) / height
            return terms.sum(axis=1), slope.ravel(), 4 * EPS * (1 + np.abs(terms).sum(axis=1))

        reach = np.full(curved.size, REACH)
        self._last_root[curved] = theta = find_roots(equation, -reach, reach, self._last_root[curved])
        r, drop, base, push = parts(theta)
        normal = np.hstack([push, -sign * drop])
        s[curved], multiplier[curved] = unit * np.hstack([base, sign * r]), unit * normal

        def derivative(softness: float) -> tuple[Vector, Vector]:
            B = np.tile(np.r_[np.tile([1.0, 0.0], k), np.zeros(k), 1.0], (count, 1))
            h = np.repeat((polar & ~inside)[:, None] / softness, k + 1, axis=1)
            length = np.hypot(r, base)
            B[curved, : 2 * k : 2], B[curved, 1 : 2 * k : 2] = r / length, -sign * base / length
            B[curved, 2 * k :] = normal / (np.linalg.norm(normal, axis=1, keepdims=True) + TINY)
            h[curved, :k] = stiffness(base, push * (length / r) ** 2, softness)
            h[curved, k] = 1 / softness
            return B.ravel(), h.ravel()

        return Split(s.ravel(), multiplier.ravel(), derivative)


def _mean(x: Vector, alpha: Vector) -> Vector:
    return (np.maximum(x, 0) ** alpha).prod(axis=1)
