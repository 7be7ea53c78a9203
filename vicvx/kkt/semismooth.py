"""Newton's method on the KKT system: a path to a rough answer, then semismooth steps to polish it.

A semismooth step solves V d = −R, for the residual R of `system.py` and an element V of its
generalized Jacobian (Qi and Sun, 1993). It converges fast, but only from near a solution. A path
gets there from afar, but never quite reaches the constraints that bind. So `follow` tries to polish
each time that the path has gained a few digits, and once more where it ends.

Where multipliers are not unique, V is singular and plain steps are useless. Stabilized steps add a
multiple of the residual to its diagonal, as stabilized SQP does (Wright, 1998).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

from vicvx.arrays import TINY
from vicvx.conic.form import PrimalDual
from vicvx.kkt.system import EXACT, KKT, ROUNDING, Point

Path = Callable[[KKT, PrimalDual], Iterator[Point]]

GOAL = EXACT / 10  # aiming past what is needed leaves room for the rounding of later checks
PATIENCE = 4  # idle steps, in which the constraints that bind may still be sorted out
NOISE = 1e-11  # below this error, a step on a curved side that gains nothing has met rounding
PROGRESS = 0.5  # a step that leaves more of the residual than this is idle
UPHILL = 100  # times the best residual, to which a step may rise
SHRINK, SHORTEST = 0.25, 1e-3  # a shorter step would not change which constraints bind
# A stabilized step is regularized by this multiple of the error, within these limits. Any less
# would let rounding move multipliers that are not unique.
STABILIZATION, LEAST_STABLE, MOST_STABLE = 30, 1e-9, 1e-3

FIRST_POLISH = 1e-3  # the error from which a path may show the constraints that bind
NEXT_POLISH = 30  # the factor that it must gain after a polish has failed
HASTE, NEAR_THE_END = 0.1, 1e-7  # one step's gain, and an error, that show a path's last phase
MOST_STEPS = 150  # a path that takes more is crawling
WINDOW, STUCK = 20, 0.7  # a path is stuck if so many points leave this share of the distance
NEAR_ROUNDING, LAST_WINDOW = 1e-9, 4  # below this error, so few points show it


def semismooth_steps(
    kkt: KKT, point: Point, patience: int, goal: float, *, stabilized: bool = False
) -> Iterator[Point]:
    """Ever better points, until the error is below `goal` or `patience` steps have been idle.

    Full steps are taken even uphill, as an active-set method takes them. There is always at least
    one, since a small residual alone does not show that x is right.
    """
    best, idle_steps, is_first = point, 0, True
    while point.residual < math.inf and idle_steps < patience:
        stabilization = min(max(STABILIZATION * point.error, LEAST_STABLE), MOST_STABLE)
        advance = kkt.step(point, stabilization=stabilization if stabilized else 0.0)
        point = _step_below(advance, max(UPHILL * best.residual, ROUNDING * best.size))
        share_left = point.residual / (best.residual + TINY)
        if share_left < 1 or (is_first and point.error <= goal):
            best = point
            yield best
        is_first, is_idle = False, not share_left < PROGRESS
        if best.error <= goal or (is_idle and best.error <= EXACT):
            return
        if is_idle:
            idle_steps += 1
        if share_left >= 1 and best.error <= NOISE and not kkt.form.is_polyhedral:
            return


def _step_below(advance: Callable[[float], Point], ceiling: float) -> Point:
    """The longest step whose residual stays below the ceiling, or else the shortest."""
    length = 1.0
    trial = advance(length)
    while trial.residual > ceiling and length > SHORTEST:
        length *= SHRINK
        trial = advance(length)
    return trial


def refine(
    kkt: KKT,
    point: Point,
    patience: int = PATIENCE,
    goal: float = GOAL,
    *,
    stabilized: bool = False,
) -> Point:
    """The best point that semismooth steps find from `point`."""
    goal = EXACT if kkt.steps_are_expensive else goal
    last = deque(semismooth_steps(kkt, point, patience, goal, stabilized=stabilized), maxlen=1)
    return last[0] if last else point


def polish(kkt: KKT, point: Point, goal: float = GOAL) -> Point:
    """With every effort: plain steps, and stabilized ones if those leave an error."""
    point = refine(kkt, point, PATIENCE if kkt.form.is_polyhedral else 1, goal)
    return (
        point if point.error <= EXACT else refine(kkt, point, 2 * PATIENCE, goal, stabilized=True)
    )


def follow(
    kkt: KKT, path: Path, start: PrimalDual, goal: float = GOAL
) -> Iterator[tuple[Point, bool]]:
    """The points of `path` and of attempts to polish them, each with whether it is an end."""
    distances = [math.inf]
    best, next_polish = None, FIRST_POLISH
    patience = 1 if kkt.steps_are_expensive else 2
    for point in islice(path(kkt, start), MOST_STEPS):
        yield point, False
        distance = max(point.residual, point.offset)
        if distance < min(distances):
            best = point
        distances.append(distance)
        if _is_stuck(distances, point.error) or point.error <= GOAL:
            break
        is_worth_it = not kkt.steps_are_expensive or _is_in_last_phase(distances, point.error)
        if point.error <= next_polish and is_worth_it:
            polished = refine(kkt, kkt.near(point.primal_dual), patience, goal)
            if polished.error <= NEAR_ROUNDING:
                yield polished, True
            if polished.error <= EXACT:  # with the same factors, for the digits of small entries
                yield refine(kkt, polished, patience, goal), True
            next_polish = point.error / NEXT_POLISH
    if best is not None:
        polished = polish(kkt, kkt.near(best.primal_dual), goal)
        yield from ((point, True) for point in sorted([polished, best], key=lambda one: one.error))


def _is_stuck(distances: list[float], error: float) -> bool:
    window = WINDOW if error > NEAR_ROUNDING else LAST_WINDOW
    before, since = distances[-window - 2 : -window], distances[-window:]
    return bool(before) and min(since) > STUCK * max(before)


def _is_in_last_phase(distances: list[float], error: float) -> bool:
    return distances[-1] < HASTE * distances[-2] or error < NEAR_THE_END
