"""An interior-point path for an F that is not monotone, on a polyhedron.

Such a problem is often solvable only near the user's start, which `interior.py` leaves far behind.
This path begins just inside it, and keeps each μ until Newton's method has nearly solved t·y = μ
(Fiacco and McCormick). The rules for μ and for J's regularization ρ are those of Ipopt (Wächter and
Biegler, 2006). The residual may rise for a few steps (Grippo, Lampariello and Lucidi, 1986).
"""

import math
from collections.abc import Iterator

import numpy as np

from vicvx.arrays import HUGE, Vector, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.kkt.interior import TO_BOUNDARY
from vicvx.kkt.pairs import Interior, Pairs
from vicvx.kkt.system import KKT, Point

# Lengths are relative to the size of the start, and μ to its square.
INSET, FIRST_MU, LEAST_MU = 1e-2, 0.1, 1e-20
CENTRED = 10  # μ falls once all residuals are within this multiple of it
MU_FALL, MU_POWER = 0.2, 1.5  # it falls by that factor or to that power, whichever is faster
FIRST_RHO, LEAST_RHO, RHO_CHANGE = 1e-8, 1e-14, 10
RHO_AFTER_FAILURE, MOST_TRIES = 1e-6, 10  # the last try has a ρ far above J's entries
DELTA = 1e-10  # on the rows' diagonal, for those that repeat others
MEMORY, FULL_STEP_RISE = 5, 3  # a step must beat the worst of so many; a full one may be worse
LENGTHS, SHORT = (1, 0.5, 0.25), 0.05  # a step that is short asks for more regularization


def barrier_path(kkt: KKT, start: PrimalDual) -> Iterator[Point]:
    """Iterates until a step fails."""
    pairs, size = Pairs(kkt), min(largest(start.z), HUGE) or 1.0
    mu, rho, merits = FIRST_MU, FIRST_RHO, list[float]()
    z, t = pairs.inside(start.z, INSET * size)
    now = pairs.at(z, start.rows[: kkt.cones.equalities], t, mu * size**2 / t)
    while now.point.residual < math.inf:
        while largest(_residuals(now, mu, size)) < CENTRED * mu and mu > LEAST_MU:
            mu, merits = min(MU_FALL * mu, mu**MU_POWER), []
        merits = [*merits, norm(_residuals(now, mu, size))][-MEMORY:]
        for tries in range(MOST_TRIES):
            trial, length = _step(pairs, now, rho, mu, size, max(merits))
            if length > SHORT:
                rho = rho if tries else max(rho / RHO_CHANGE, LEAST_RHO)
                break
            rho = max(rho * RHO_CHANGE, RHO_AFTER_FAILURE)
        if not length:
            return
        now = trial
        yield now.point


def _step(
    pairs: Pairs, now: Interior, rho: float, mu: float, size: float, ceiling: float
) -> tuple[Interior, float]:
    """With its length, which is zero if no point was good enough."""
    d = pairs.linearize(now, rho, DELTA)(mu * size**2 - now.t * now.y)
    for share in LENGTHS:
        length = share * min(1.0, TO_BOUNDARY * d.room)
        trial = pairs.along(now, d, length, length)
        if norm(_residuals(trial, mu, size)) < ceiling * (FULL_STEP_RISE if share == 1 else 1):
            return trial, length
    return now, 0.0


def _residuals(now: Interior, mu: float, size: float) -> Vector:
    point, off_centre = now.point, now.t * now.y / size - mu * size
    return np.concatenate([point.dual_residual, point.primal_residual, off_centre]) / size
