"""Far out, F can round to zero, or drown in its own rounding, where there is no solution."""

import numpy as np

from vicvx.arrays import Vector, dot, largest
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem


def has_run_away(
    problem: Problem, start: Iterate, point: Iterate, variation: Vector, error: float
) -> bool:
    """Whether `point` only looks solved, with this backward `error`, because x has grown."""
    travel = point.x - start.x
    if largest(point.x) > 100 * largest(start.x) and problem.region.g is None:
        # What the test let pass must be small against F as it was before the journey.
        distance = np.abs(travel)
        passed = max(error, problem.F.precision) * dot(variation, distance)
        known = dot(np.abs(start.f) + np.abs(point.f), distance)
        if known and passed > max(1e-4, 1e5 * problem.F.precision) * known:
            return True
    if point.f.all():
        return False
    open_ended = np.isinf(np.where(travel > 0, problem.region.upper, problem.region.lower))
    vanished = (point.f == 0) & (start.f * travel < 0) & open_ended
    vanished &= variation <= 1e-9 * np.abs(start.f)
    return bool(vanished.any()) and _fades_out(problem, start, point, int(vanished.argmax()))


def _fades_out(problem: Problem, start: Iterate, point: Iterate, i: int) -> bool:
    """Whether Fᵢ reaches zero by underflow or rounding, as exp(−x) does, rather than at a root."""

    def value(t: float) -> float:
        return abs(problem.F(problem.within_bounds(start.x + t * (point.x - start.x)))[i])

    before, after, last = 0.0, 1.0, abs(start.f[i])
    for _ in range(400):
        middle = (before + after) / 2
        if after - before <= 1e-12 * after:
            break
        if found := value(middle):
            before, last = middle, found
        else:
            after = middle
    # Towards a true root F falls by orders of magnitude within this last stretch.
    return bool(last < 1e-6 * abs(start.f[i]) and value(before * (1 - 1e-7)) <= 10 * last)
