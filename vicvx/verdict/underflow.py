"""Rows of F that are zero only by underflow or rounding, as exp(−x) and tanh(x) − 1 are far out.

Such a row is zero and flat at x, like a true plateau such as min(x − 5, 0). They differ at the
plateau's edge, which bisection finds on the way from a point where the row is not zero. Towards a
root, F falls by orders of magnitude within the last stretch. An underflow just drops its last bit.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from vicvx.arrays import Indices, Mask, Vector
from vicvx.core.iterate import Iterate
from vicvx.verdict.probes import Probes

FLAT = 1e-6  # a value this share of a value elsewhere is none
LAST_STRETCH = 1e-7  # of the way: about the digits promised
GENTLE = 10  # a fall by less than this factor, over a stretch, is no approach to a root
BRACKET = 1e-12  # how closely the plateau's edge is found
LEAST_SHARE = 1e-300  # of the way; it is about to underflow
MOST_EDGES = 30  # plateaus that are followed to their edge, at about 50 values of F each

Way = Callable[[float], Vector]  # |F| at a share of the way to x


def underflowed_row(probes: Probes, has_lost_slope: Mask, origin: Iterate) -> int | None:
    """The first row that underflows on the way from `origin` to x."""
    way, height = partial(_height, probes, origin.x), np.abs(origin.f)
    for row in _plateaus(way, np.flatnonzero(has_lost_slope & (height > 0))):
        if _underflows(way, row, height[row]):
            return int(row)
    return None


def _height(probes: Probes, origin: Vector, share: float) -> Vector:
    y = probes.problem.within_bounds(origin + share * (probes.x - origin))
    return np.abs(probes.value_afar(y))


def _plateaus(way: Way, rows: Indices) -> Indices:
    """A sample of the rows that do not leave zero at once, as most do at a degenerate solution."""
    if rows.size:
        near, further = way(1 - LAST_STRETCH)[rows], way(1 - GENTLE**2 * LAST_STRETCH)[rows]
        rows = rows[(near == 0) | (further < GENTLE * near)]
    return rows[:: 1 + rows.size // MOST_EDGES]


def _underflows(way: Way, row: int, first: float) -> bool:
    """`first` is the row's value where the way begins."""
    before, after, last = 0.0, 1.0, first
    while after - before > BRACKET * after and after > LEAST_SHARE:
        middle = _middle(before, after)
        value = way(middle)[row]
        if value:
            before, last = middle, value
        else:
            after = middle
    is_gentle = way(before * (1 - LAST_STRETCH))[row] <= GENTLE * last
    return bool(is_gentle and last < FLAT * first)


def _middle(before: float, after: float) -> float:
    """The edge may be any number of decades nearer than x, so the exponent is bisected first."""
    if not before:
        return min(after / 2, max(after**2, LEAST_SHARE))
    if after > 4 * before:
        return math.sqrt(before) * math.sqrt(after)
    return (before + after) / 2
