"""What all cones share.

A cone splits v into s − λ, with s the projection of v and λ in the dual cone. With a smoothing
μ > 0 the two lie inside their cones, on the central path. The derivative is given as
dλ = −Bᵀ diag(h) B ds: the rows of B are directions, and h says how stiffly the cone holds each.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from vicvx.arrays import TINY, Indices, Vector

REACH = 100.0  # brackets a logarithm: exp(−REACH) is lost in any sum


class Split(NamedTuple):
    s: Vector
    multiplier: Vector
    # From a regularization δ to B's stored entries and to h, which is at most 1/δ.
    derivative: Callable[[float], tuple[Vector, Vector]]


class Cones(Protocol):
    """Several cones of one kind, on adjacent rows."""

    size: int

    @property
    def pattern(self) -> tuple[Indices, Indices]:
        """The rows and columns of B's stored entries, by rows."""

    def split(self, v: Vector, mu: float) -> Split: ...


def split_scalars(v: Vector, mu: float | Vector) -> tuple[Vector, Vector]:
    """The s, λ ≥ 0 with s − λ = v and s·λ = μ: (√(v² + 4μ) ± v)/2, free of cancellation."""
    s = np.maximum(v, 0)
    multiplier = s - v
    if isinstance(mu, float) and mu == 0:
        return s, multiplier
    shift = 2 * mu / (np.abs(v) + np.sqrt(v * v + 4 * mu) + TINY)
    return s + shift, multiplier + shift


def stiffness(s: Vector, multiplier: Vector, delta: float) -> Vector:
    """The ratio λ/s, regularized so that it stays below 1/delta."""
    return multiplier / (s + delta * multiplier + TINY)


def block_pattern(count: int, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """The pattern of a block-diagonal matrix with `count` blocks of the given pattern."""
    block = np.arange(count)[:, None]
    height, width = rows.max() + 1, columns.max() + 1
    return (block * height + rows).ravel(), (block * width + columns).ravel()
