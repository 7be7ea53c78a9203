"""Newton's method on the KKT system, kept away from the solutions that are already known.

Deflation multiplies the residual by M(x) = Π (1/‖x − known‖² + 1), which removes those roots and
keeps all others. Newton's step for the product is that for the residual, d, divided by
1 − ⟨∇ log M, d⟩ (Farrell, Croci and Surowiec, Deflation for semismooth equations, 2020).
"""

import math
from collections.abc import Sequence

import numpy as np

from vicvx.arrays import TINY, Vector, is_finite, largest
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.methods.newton.system import System

MOST_STEPS = 50  # Newton's method has no line search here, so it either converges soon or wanders
ACCURACY = 1e-11  # of a root; the stop test of `solve` then passes it where it is
PROBE = 1e-6  # the share of a step that shows its direction in x
LONGEST = 3.0  # a step, in sizes of x; a nearly singular matrix would make it huge
SHORTENINGS = 0.5 ** np.arange(12)  # of a step that leaves F's domain


def deflated_root(
    problem: Problem, x: Vector, known: Sequence[Vector], unit: Vector
) -> PrimalDual | None:
    """From x, whose entries have the sizes `unit`. `known` points may give only the first ones."""
    if not is_finite(f := problem.F(x)):
        return None
    system = System(problem, Iterate(x, f, "newton", math.nan, math.nan))
    kkt, point, scale = system.kkt, system.first, system.operator.unit
    kkt.least_size = largest(unit / scale)
    for _ in range(MOST_STEPS if point.residual < math.inf else 0):
        if point.error <= ACCURACY:
            return system.operator.unscaled(point.primal_dual)
        advance, x = kkt.step(point), scale * point.z[: x.size]
        d = (scale * advance(PROBE).z[: x.size] - x) / (PROBE * unit)
        length = 1 / (1 - _log_slope(x, known, unit) @ d)
        length *= min(1, LONGEST * max(1, largest(x / unit)) / (largest(length * d) + TINY))
        trials = (advance(share * length) for share in SHORTENINGS)
        if (trial := next((each for each in trials if each.residual < math.inf), None)) is None:
            return None
        point = trial
    return None


def _log_slope(z: Vector, known: Sequence[Vector], unit: Vector) -> Vector:
    """∇ log M."""
    slope = np.zeros(z.size)
    for point in known:
        away = (z[: point.size] - point) / unit[: point.size]
        square = away @ away / away.size  # a mean, so that M does not depend on the count
        slope[: point.size] -= 2 * away / (away.size * square * (1 + square) + TINY)
    return slope
