"""The last digits. A residual near its rounding makes the large entries right, but not the small.

The stop test weighs each row against its own terms. So a point that it has refused gets two more
treatments: negligible entries are set to zero, and weak proximal steps go on while they ignore the
rounding of the large rows. Each gains many digits in a solution that decays, as against a drift.
"""

import math
from collections.abc import Iterator

import numpy as np

from vicvx.arrays import clip, is_finite, largest
from vicvx.core.iterate import Iterate
from vicvx.kkt.negligible import find_negligible, relative_step
from vicvx.kkt.proximal import proximal_points
from vicvx.kkt.system import Point
from vicvx.linalg.matrix_free import explicit
from vicvx.methods.newton.system import NEARLY, Attempt, System
from vicvx.methods.patience import Patience

SMALL_SIGMA = 1e-6  # regular, but hardly in the way
IDLE_MOVES = 4  # in which the residual must halve
AT_REST = 1e-9  # a relative move after which the digits promised no longer change
ZEROINGS = 3  # a correction can make another entry negligible
LARGEST_CORRECTED = 1_000  # unknowns, since it takes a dense decomposition


def settle(attempt: Attempt, point: Point) -> Iterator[Iterate]:
    """Offers the point and then its treatments, unless it is far from a solution."""
    system = attempt.system
    if not (system.error(point) <= NEARLY or system.has_vanished(point)):
        return
    yield attempt.report(point, converged=True)
    if system.problem.is_box:
        yield from _without_negligible(system, point)
    yield from _below_rounding(attempt, point)


def _without_negligible(system: System, point: Point) -> Iterator[Iterate]:
    """Set negligible entries to zero, and correct those that are small but significant."""
    operator, z = system.operator, point.z
    lower, upper = operator.form.lower, operator.form.upper
    J = explicit(operator.jacobian(z, point.value, point.residual))
    for _ in range(ZEROINGS):
        is_held = (z == lower) | (z == upper)
        is_negligible = find_negligible(J, z, operator.value(z), ~is_held, is_held)
        z = clip(np.where(is_negligible, 0.0, z), lower, upper)
        f = operator.value(z)
        if is_finite(f) and z.size <= LARGEST_CORRECTED:
            is_pressed = np.where(f > 0, z == lower, z == upper) & (f != 0)
            z = clip(z + relative_step(J, z, f, ~is_pressed, ~is_held), lower, upper)
        point = system.kkt.point(z, point.s, point.rows, point.bounds, 0.0)
        if point.residual == math.inf:
            return
        yield system.iterate(point, converged=True)


def _below_rounding(attempt: Attempt, point: Point) -> Iterator[Iterate]:
    kkt, precision = attempt.system.kkt, attempt.system.problem.F.precision
    patience, is_at_rest = Patience(IDLE_MOVES, 0.5), True
    with kkt.overlooking_rounding(point, precision):
        for centre, has_moved in proximal_points(kkt, kkt.again(point), SMALL_SIGMA):
            if has_moved:
                is_at_rest, point = largest(centre.z - point.z) <= AT_REST * centre.size, centre
                yield attempt.report(point, converged=is_at_rest)
            if not patience.lasts(centre.residual):
                break
            kkt.overlook_rounding(centre, precision)
    if not is_at_rest:
        yield attempt.report(point, converged=True)
