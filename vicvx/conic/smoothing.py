"""Smoothing Newton: follow the solutions for μ > 0 down towards μ = 0. It works on every cone."""

import math
from collections.abc import Iterator

from vicvx.conic.form import PrimalDual
from vicvx.conic.kkt import KKT, Point

MEMORY = 3  # the line search compares with the worst of this many iterates, to get past kinks


def smoothing_path(kkt: KKT, start: PrimalDual, spread: float = 1.0) -> Iterator[Point]:
    """Iterates until a step fails. `spread` multiplies the first smoothing."""
    count = kkt.form.width + kkt.form.b.size

    def merit(point: Point) -> float:
        return point.residual**2 + count * point.mu

    point = kkt.near(start)
    mu = spread**2 * point.residual**2 / count
    if not 0 < mu < math.inf:
        mu = (1e-2 * spread * max(kkt.form.extent, abs(point.z).max())) ** 2 or 1.0
    point = kkt.near(start, mu)
    merits, cut, widenings = [merit(point)], 0.1, 5
    while merits[-1] < math.inf:
        off_path = point.residual**2 / count
        advance = kkt.step(point, min(point.mu, cut * max(point.mu, off_path)))
        length, reference = 1.0, max(merits[-MEMORY:])
        while not merit(trial := advance(length)) <= reference - 1e-4 * length * merits[-1]:
            length *= 0.4
            if length < 1e-8:
                break
        if length < 0.1 and kkt.operator.distrust():
            continue
        if length < 0.02 and off_path > 10 * point.mu and widenings:
            # Too far from the path for so little smoothing: the corners block every step.
            point = kkt.at(point.z + point.bounds, point.s - point.rows, off_path)
            merits, cut, widenings = [merit(point)], 0.5, widenings - 1
            continue
        if length < 1e-8:
            return
        cut = max(cut / 3, 0.01) if length == 1 else min(cut * 3, 0.5)
        point = trial
        merits.append(merit(point))
        yield point
