"""The proximal point method (Rockafellar, 1976), with a few smoothed Newton steps for each point.

    c ← a rough solution z of the inequality for F(z) + σ(z − c).

That problem is regular where F's Jacobian is singular, its answer lies downhill of the centre c
rather than where ‖F‖ is small, and as the weight σ falls to 0 the step becomes Newton's. σ falls
while the problems are easy, and rises when one is not solved. The cones' corners are rounded in
proportion to the residual.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vicvx.arrays import TINY, dot
from vicvx.kkt.system import KKT, REGULARIZATION, Point

# The inner problem. These were tuned on recorded contact problems, and none of them is critical.
SOLVED = 0.3  # the share of its residual that may be left when the centre moves
MOST_STEPS = 12
FREE_STEPS, TOLERATED_RISE = 4, 100  # so many first steps may raise the residual, to get past kinks
SHORTEST = 1e-3  # of a step

# The weight σ. It falls by a factor that depends on the steps that the last problem took.
EASING = {3: 5, 7: 2, MOST_STEPS: 1}  # the factor, by the most steps that earn it
LINEAR = 0.03  # one step that leaves this share shows that F is as good as linear
LINEAR_EASING = 20
TIGHTENING = 4  # after a failure
CONVEXITY = 3  # the least σ, over the rate at which F fell along the last move
STRONGEST = 1e12  # a σ against which nothing moves

DECAYED = 1e-3  # the chance that an entry of F is as small as this asks, though it is not decaying


class Move(NamedTuple):
    """The centre after one attempt to move it."""

    centre: Point
    has_moved: bool


class _Step(NamedTuple):
    """The answer to an inner problem, and the factor by which σ may fall."""

    smoothed: Point
    centre: Point  # the same without smoothing
    easing: float


def proximal_points(kkt: KKT, centre: Point, sigma: float = 1.0) -> Iterator[Move]:
    """`sigma` is the first weight of the proximal term."""
    while 0 < centre.residual < math.inf and sigma < STRONGEST:
        step = _proximal_step(kkt, centre, sigma)
        if step is not None and _follows_F(centre, step.smoothed, sigma):
            fall = -_slope(centre, step.smoothed, sigma)
            sigma = max(sigma / step.easing, CONVEXITY * fall, REGULARIZATION)
            centre = kkt.again(step.centre)
            yield Move(centre, has_moved=True)
        else:
            sigma *= TIGHTENING
            yield Move(centre, has_moved=False)


def _proximal_step(kkt: KKT, centre: Point, sigma: float) -> _Step | None:
    """None if the inner problem is not solved."""
    with kkt.proximal_term(centre.z, sigma):
        mean_square = (centre.residual / max(sigma, 1)) ** 2 / (kkt.form.width + kkt.cones.linear)
        point, steps, share_left = _solve_roughly(kkt, kkt.resplit(centre, mu=mean_square))
        if not share_left <= SOLVED:
            return None
        return _Step(point, _unsmoothed(kkt, point), _easing(steps, share_left))


def _solve_roughly(kkt: KKT, point: Point) -> tuple[Point, int, float]:
    """The last point, the number of steps, and the share of the residual that is left."""
    first = point.residual
    if not 0 < first < math.inf:
        return point, 0, 0.0 if first == 0 else math.inf
    for steps in range(1, MOST_STEPS + 1):
        rise = TOLERATED_RISE if steps <= FREE_STEPS else 1
        following = _step_below(kkt, point, ceiling=rise * point.residual)
        if following is None:
            return point, steps, math.inf
        point = following
        if point.residual <= SOLVED * first:
            break
    return point, steps, point.residual / first


def _step_below(kkt: KKT, point: Point, ceiling: float) -> Point | None:
    advance, length = kkt.step(point, point.mu), 1.0
    while length >= SHORTEST:
        trial = advance(length)
        if trial.residual < ceiling:
            return trial
        length /= 2
    return None


def _unsmoothed(kkt: KKT, point: Point) -> Point:
    """Unless that puts it on a bound where F is not defined, as a logarithm's is."""
    exact = kkt.resplit(point, 0.0)
    return exact if exact.residual < math.inf else point


def _easing(steps: int, share_left: float) -> float:
    if steps == 1 and share_left <= LINEAR:
        return LINEAR_EASING
    return next(factor for most_steps, factor in EASING.items() if steps <= most_steps)


def _follows_F(centre: Point, point: Point, sigma: float) -> bool:
    """Whether the move has neither run up a tail, nor leapt over a root onto one.

    A true step ends where F balances the proximal term. On a tail, nothing is left to balance it.
    """
    move = np.abs(point.z - centre.z)
    expected = np.minimum(np.abs(centre.value), sigma * move)
    has_moved_far = move > np.abs(centre.z) / 2
    has_decayed = has_moved_far & (np.abs(point.value) < DECAYED / move.size * expected)
    return _slope(centre, point, sigma) >= -sigma and not has_decayed.any()


def _slope(centre: Point, point: Point, sigma: float) -> float:
    """Of F along the move, or of F and the set's reaction: a curved side makes up for a fall."""
    move = point.z - centre.z
    with_reaction = point.dual_residual - centre.dual_residual - sigma * move
    rise = max(dot(point.value - centre.value, move), dot(with_reaction, move))
    return rise / (dot(move, move) + TINY)
