"""Smoothing Newton: follow the solutions for μ > 0 down towards μ = 0. It works on every cone.

With the projections of `system.py` smoothed by μ, its N equations R(w, v, μ) = 0 are smooth. Each
step is Newton's for R = 0 and μ = cut · max(μ, ‖R‖²/N), so μ falls only as fast as the residual
lets it (after Qi, Sun and Zhou, 2000). The step is shortened until the merit ‖R‖² + N·μ falls.
"""

import math
from collections.abc import Callable, Iterator

from vicvx.conic.form import PrimalDual
from vicvx.kkt.system import KKT, Point

MEMORY = 3  # the line search compares with the worst of this many iterates, to get past kinks
DECREASE, SHRINK = 1e-4, 0.4  # Armijo's rule: almost any fall of the merit will do
SHORTEST = 1e-8  # a step this short has failed
BOLD_CUT, FIRST_CUT, SHY_CUT = 0.01, 0.1, 0.5  # full steps lead to the first, short to the last
CUT_CHANGE = 3  # the factor by which one step moves the cut towards either
DEFAULT_WIDTH = 1e-2  # √μ over the set's size, where the residual gives no measure


def smoothing_path(kkt: KKT, start: PrimalDual) -> Iterator[Point]:
    """Iterates until a step fails."""
    count = kkt.form.width + kkt.form.b.size
    point = kkt.near(start, _first_smoothing(kkt, kkt.near(start), count))
    merits, cut = [_merit(point, count)], FIRST_CUT
    while merits[-1] < math.inf:
        off_path = point.residual**2 / count
        advance = kkt.step(point, min(point.mu, cut * max(point.mu, off_path)))
        length, trial = _search(advance, merits, count)
        if trial is None:
            return
        cut = max(cut / CUT_CHANGE, BOLD_CUT) if length == 1 else min(cut * CUT_CHANGE, SHY_CUT)
        point = trial
        merits.append(_merit(point, count))
        yield point


def _merit(point: Point, count: int) -> float:
    return point.residual**2 + count * point.mu


def _first_smoothing(kkt: KKT, point: Point, count: int) -> float:
    mu = point.residual**2 / count
    if 0 < mu < math.inf:
        return mu
    size: float = abs(point.z).max()
    return (DEFAULT_WIDTH * size) ** 2 or 1.0


def _search(
    advance: Callable[[float], Point], merits: list[float], count: int
) -> tuple[float, Point | None]:
    length, reference = 1.0, max(merits[-MEMORY:])
    while length >= SHORTEST:
        trial = advance(length)
        if _merit(trial, count) <= reference - DECREASE * length * merits[-1]:
            return length, trial
        length *= SHRINK
    return length, None
