"""The last digits. A residual near its rounding makes the large entries right, but not the small.

The stop test weighs each row against its own terms. So from a point that it has refused, weak
proximal steps go on while they ignore the rounding of the large rows. Each gains many digits in a
solution that decays, as against a drift.
"""

from collections.abc import Iterator

from vicvx.arrays import largest
from vicvx.core.iterate import Iterate
from vicvx.kkt.proximal import proximal_points
from vicvx.kkt.system import Point
from vicvx.methods.newton.system import NEARLY, Attempt
from vicvx.methods.patience import Patience

SMALL_SIGMA = 1e-6  # regular, but hardly in the way
IDLE_MOVES = 4  # in which the residual must halve
AT_REST = 1e-9  # a relative move after which the digits promised no longer change


def settle(attempt: Attempt, point: Point) -> Iterator[Iterate]:
    """Offers the point and then better ones, unless it is far from a solution."""
    system = attempt.system
    if not (system.error(point) <= NEARLY or system.has_vanished(point)):
        return
    yield attempt.report(point, converged=True)
    kkt, precision = system.kkt, system.problem.F.precision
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
