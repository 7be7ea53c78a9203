"""Power cones |z| ≤ P = Π xᵢ^αᵢ, all of one size.

The projection of (x⁰, z⁰) solves one equation, after L. T. K. Hien, "Differential properties of
Euclidean projection onto power cone" (2015). Let r be the projected |z|, and ω = (|z⁰| − r)/r. Then

    xᵢ (xᵢ − x⁰ᵢ) = αᵢ (ω r² + μ) + μ,    P² = r² + 2μ/ω,

and the unknown is θ = log ω, for which Σ αᵢ log(xᵢ/P) = 0. With a smoothing μ > 0, this is the
proximal map of the barrier −μ·log((P² − z²)·Π xᵢ^(1 − αᵢ)).
"""

import numpy as np

from vicvx.arrays import EPS, Vector
from vicvx.conic.cones.base import REACH, Split, block_pattern, split_scalars, stiffness
from vicvx.conic.cones.roots import find_roots

LEAST_HEIGHT = 1e-20  # θ needs z ≠ 0; this much is lost in the rounding of x


class PowerCones:
    """B holds each xᵢ's axis and bending direction, and the normals of the sides z = ±P."""

    def __init__(self, alpha: Vector) -> None:
        count, k = alpha.shape
        self.size, self._alpha = count * (k + 1), alpha
        each, whole = np.arange(k), np.arange(k + 1)
        rows = np.r_[each, k + each.repeat(2), np.repeat([2 * k, 2 * k + 1], k + 1)]
        columns = np.r_[each, np.c_[each, np.full(k, k)].ravel(), whole, whole]
        self.pattern = block_pattern(count, rows, columns)
        self._last_root = np.zeros(count)

    def split(self, v: Vector, mu: float) -> Split:
        count, k = self._alpha.shape
        points = v.reshape(count, k + 1)
        x, height = points[:, :k], np.abs(points[:, k])
        inside = (x.min(axis=1) >= 0) & (height <= _mean(x, self._alpha))
        polar = (x.max(axis=1) <= 0) & (height <= _mean(-x / self._alpha, self._alpha))
        s = np.where(inside[:, None], points, 0.0)
        multiplier = s - points

        curved = np.arange(count) if mu else np.flatnonzero(~(inside | polar))
        boundary = _Boundary(points[curved], self._alpha[curved], mu)
        reach = np.full(curved.size, REACH)
        theta = find_roots(boundary.equation, -reach, reach, self._last_root[curved])
        self._last_root[curved] = theta
        s[curved], multiplier[curved], on_boundary = boundary.split(theta)

        def derivative(delta: float) -> tuple[Vector, Vector]:
            # At the tip, the axes hold x, and the first normal, as z's axis, holds z.
            B, h = np.ones((count, 5 * k + 2)), np.zeros((count, 2 * k + 2))
            B[:, 3 * k : 4 * k] = 0
            h[polar & ~inside, :k] = h[polar & ~inside, 2 * k] = 1 / delta
            B[curved], h[curved] = on_boundary(delta)
            return B.ravel(), h.ravel()

        return Split(s.ravel(), multiplier.ravel(), derivative)


class _Boundary:
    """Points that project to the curved side, one to a row, each scaled to size one."""

    def __init__(self, points: Vector, alpha: Vector, mu: float) -> None:
        self._unit = unit = np.abs(points).max(axis=1, keepdims=True) + np.sqrt(mu)
        self._alpha, self._x0, self._mu = alpha, points[:, :-1] / unit, mu / unit**2
        self._height = np.maximum(np.abs(points[:, -1:]) / unit, LEAST_HEIGHT)
        self._sign = np.where(points[:, -1:] < 0, -1.0, 1.0)

    def _at(self, theta: Vector) -> tuple[Vector, Vector, Vector, Vector, Vector]:
        """ω, r, P, x and x − x⁰."""
        omega, mu = np.exp(theta)[:, None], self._mu
        r = self._height / (1 + omega)
        x, push = split_scalars(self._x0, self._alpha * (r * r * omega + mu) + mu)
        return omega, r, np.sqrt(r * r + 2 * mu / omega), x, push

    def equation(self, theta: Vector) -> tuple[Vector, Vector, Vector]:
        alpha, (omega, r, P, x, push) = self._alpha, self._at(theta)
        terms = alpha * np.log(x / P)
        share = (alpha * alpha / (x * (x + push))).sum(axis=1, keepdims=True)
        rate = r * r * omega / (1 + omega)
        slope = share * rate * (1 - omega) + (rate + self._mu / omega) / P**2
        return terms.sum(axis=1), slope.ravel(), 4 * EPS * (1 + np.abs(terms).sum(axis=1))

    def split(self, theta: Vector) -> Split:
        alpha, mu, sign, (omega, r, P, x, push) = self._alpha, self._mu, self._sign, self._at(theta)

        def derivative(delta: float) -> tuple[Vector, Vector]:
            length, gradient = np.hypot(P, x), alpha * P / x
            bends = np.empty((len(x), 2 * x.shape[1]))
            bends[:, 0::2], bends[:, 1::2] = P / length, -sign * x / length
            steep = 1 + (gradient * gradient).sum(axis=1, keepdims=True)
            normals = np.hstack([gradient, -sign, gradient, sign]) / np.sqrt(steep)
            margin = 2 * mu / omega / (P + r)  # P − |z|
            of_axes = stiffness(x * x, mu * (1 - alpha), delta)
            of_bends = stiffness(x * x, omega * alpha * length * length, delta)
            of_near_side = stiffness(2 * margin, steep * omega * np.abs(3 * r - P), delta)
            of_far_side = stiffness((P + r) ** 2, mu * steep, delta)
            h = np.hstack([of_axes, of_bends, np.copysign(of_near_side, 3 * r - P), of_far_side])
            return np.hstack([np.ones(x.shape), bends, normals]), h

        s, multiplier = np.hstack([x, sign * r]), np.hstack([push, -sign * r * omega])
        return Split(self._unit * s, self._unit * multiplier, derivative)


def _mean(x: Vector, alpha: Vector) -> Vector:
    return np.asarray(np.prod(np.maximum(x, 0) ** alpha, axis=1))
