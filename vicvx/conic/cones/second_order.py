"""Second-order cones ‖u‖ ≤ t of any sizes.

A point (t, u) has the two eigenvalues t ± ‖u‖, along the rim vectors (1, ±u/‖u‖)/√2. Each is split
as a scalar. The stiffness along a rim vector is its own λ/s, and across both it is Σλ/Σs.
"""

import numpy as np

from vicvx.arrays import TINY, Vector
from vicvx.conic.cones.base import Split, split_scalars, stiffness
from vicvx.conic.form import Rows

SIGNS = np.array([[1.0], [-1.0]])


class SecondOrderCones:
    """B is the identity and then the rim vectors, so one large cone stays sparse."""

    def __init__(self, rows: Rows) -> None:
        self.size = m = rows.kind.size
        self._heads, self._cone = rows.starts, rows.cone
        self._is_tail, self._ones = 1.0 * ~rows.first, np.ones(m)
        self._half_head = np.sqrt(0.5) * rows.first
        each, count = np.arange(m), rows.starts.size
        self.pattern = np.r_[each, m + rows.cone, m + count + rows.cone], np.tile(each, 3)

    def split(self, v: Vector, mu: float) -> Split:
        heads, cone = self._heads, self._cone
        tail = v * self._is_tail
        radius = np.sqrt(np.add.reduceat(tail * tail, heads))
        s_values, dual_values = split_scalars(v[heads] + SIGNS * radius, mu)
        s_sum, dual_sum = s_values[0] + s_values[1], dual_values[0] + dual_values[1]
        total = s_sum + dual_sum + TINY
        s, multiplier = (s_sum / total)[cone] * tail, (-dual_sum / total)[cone] * tail
        s[heads], multiplier[heads] = s_sum / 2, dual_sum / 2

        def derivative(delta: float) -> tuple[Vector, Vector]:
            across = stiffness(s_sum, dual_sum, delta)
            extra = stiffness(s_values, dual_values, delta) - across
            direction = (np.sqrt(0.5) / (radius + TINY))[cone] * tail
            head = self._half_head
            B = np.concatenate([self._ones, head + direction, head - direction])
            return B, np.concatenate([across[cone], extra[0], extra[1]])

        return Split(s, multiplier, derivative)
