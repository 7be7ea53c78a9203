"""An interior-point path on a polyhedron.

Each inequality is a pair of a slack t > 0 and a multiplier y > 0, and μ is the mean of t·y. A step
is Newton's on the KKT system of `system.py`, with

    y·dt + t·dy = target − t·y

in place of complementarity. A predictor with the target 0 shows how far μ can fall, to μ⁺. The
corrector then aims at μ·(μ⁺/μ)³, less the predictor's dt·dy (Mehrotra, 1992).

Each step has ρ added to J's diagonal and −δ to that of the rows, and both fall with μ. That makes
it a proximal method of multipliers (IP-PMM: Pougkakiotis and Gondzio, 2021), so redundant rows, an
empty interior and a singular J need no case of their own.
"""

import math
from collections.abc import Iterator

import numpy as np

from vicvx.arrays import EPS, TINY, Vector, dot, norm
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.kkt.pairs import Direction, Directions, Interior, Pairs
from vicvx.kkt.system import KKT, Point

RHO, DELTA = 1e-6, 1e-4  # the first regularization, as in PIQP
ON_BOXES = 1e-6  # the share of that with no rows, where it would only hide F's flat directions
LEAST_REGULARIZATION = 1e-14  # any more would keep the last digits from degenerate sets
LEAST_FALL, MOST_FALL = 0.5, 0.01  # of the regularization in one step, which otherwise follows μ
RESIDUAL_ROUNDING = 8 * EPS
TO_BOUNDARY = 0.995  # the share of its room that a step takes, so that t and y stay positive
DECREASE = 0.01  # the share of the foreseen fall in the residual that a step must deliver
ALLOWED_LAG = 1e3  # the residual may rise where F bends, but residual/μ only by this factor
SHORTEST = 1e-8  # a step this short has failed

LEAST_MARGIN = 0.1  # of the start's size, since a good guess says little of the way ahead
SURPRISE = 100  # times what its linear model foresaw, beyond which F is too large for a start
MOST_CENTRINGS = 12  # each with a tenth of the margin
LOOSE, FIRM = 1e-8, 1e8  # beside slopes near one, the stiffness of a slack row and of an equation


def interior_path(kkt: KKT, start: PrimalDual) -> Iterator[Point]:
    """Iterates until a step fails."""
    pairs, share = Pairs(kkt), 1.0 if kkt.form.b.size else ON_BOXES
    now = _start(kkt, pairs, kkt.near(start))
    allowance = _allowance(now)
    while (point := now.point).residual < math.inf:
        is_lagging = point.residual > allowance * point.mu + _rounding(point)  # μ must wait for it
        least_target = point.mu / 2 if is_lagging else 0.0
        d = _corrected(pairs.linearize(now, *_regularization(share)), now, least_target)
        following = _search(pairs, now, d, allowance, share)
        if following is None:
            return
        share *= min(max(following.point.mu / (point.mu + TINY), MOST_FALL), LEAST_FALL)
        now = following
        yield now.point


def _regularization(share: float) -> tuple[float, float]:
    return max(RHO * share, LEAST_REGULARIZATION), max(DELTA * share, LEAST_REGULARIZATION)


def _rounding(point: Point) -> float:
    return RESIDUAL_ROUNDING * sum(map(norm, (point.z, point.rows, point.bounds, point.value)))


def _corrected(directions: Directions, now: Interior, least_target: float) -> Direction:
    """Mehrotra's direction: the predictor, and then the corrector."""
    point, t, y = now
    predictor = directions(-t * y)
    length = min(1.0, predictor.room)
    share_left = dot(t + length * predictor.t, y + length * predictor.y) / (dot(t, y) + TINY)
    target = max(point.mu * min(1.0, share_left) ** 3, least_target)
    return directions(target - t * y - length * predictor.t * predictor.y)


def _search(
    pairs: Pairs, now: Interior, d: Direction, allowance: float, share: float
) -> Interior | None:
    """Separate primal and dual lengths, if they do no worse than one length on a linear F.

    Else one length, halved until the residual falls or is in proportion to μ.
    """
    primal, dual = (min(1.0, TO_BOUNDARY * room) for room in (d.primal_room, d.dual_room))
    length, residual = min(primal, dual), now.point.residual
    trial = pairs.along(now, d, primal, dual)
    if trial.point.residual <= (1 - length) * residual:
        return trial
    rho, delta = _regularization(share)
    proximal = rho * norm(d.z) + delta * (norm(d.equal) + norm(d.y))  # left even by a full step
    while length > SHORTEST:
        if not length == primal == dual:
            trial = pairs.along(now, d, length, length)
        ceiling = max((1 - DECREASE * length) * residual, allowance * trial.point.mu)
        if trial.point.residual <= ceiling + length * proximal + _rounding(now.point):
            return trial
        length /= 2
    return None


def _allowance(first: Interior) -> float:
    """The ratio of the residual to μ that later points may have."""
    point, count = first.point, first.t.size
    if not count:
        return 0.0
    return ALLOWED_LAG * max(point.residual, math.sqrt(count * point.mu)) / (point.mu + TINY)


# The start. It lies on the central path, at a margin inside that is about as long as the way ahead.


def _start(kkt: KKT, pairs: Pairs, guess: Point) -> Interior:
    """All products t·y are equal. The margin shrinks where F is undefined or far too large."""
    size = max(_typical(guess.z), _median_side(kkt.form))
    move = _typical_move(kkt, guess) if guess.residual < math.inf else 0.0
    margin = max(move, LEAST_MARGIN * size) or 1.0
    for _ in range(MOST_CENTRINGS):
        z, t = pairs.inside(guess.z, margin)
        mu = margin * min(margin, float(np.median(t))) if t.size else 0.0
        now = pairs.at(z, guess.rows[: kkt.cones.equalities], t, mu / t)
        foreseen = guess.residual + norm(guess.value) + margin * math.sqrt(t.size + 1)
        if now.point.residual < math.inf and norm(now.point.value) <= SURPRISE * foreseen:
            break
        margin /= 10
    return now


def _median_side(form: ScaledForm) -> float:
    """Rows can carry x far from a start that hardly violates them."""
    sides = np.abs(np.concatenate([form.b, form.upper - form.lower]))
    sides = sides[(sides > 0) & (sides < np.inf)]
    return float(np.median(sides)) if sides.size and form.b.size else 0.0


def _typical_move(kkt: KKT, guess: Point) -> float:
    """Of a Newton step with J + I in place of J."""
    if not guess.s.size:  # on a box, I alone is a good enough model
        return _typical(guess.dual_residual)
    J = kkt.operator.jacobian(guess.z, guess.value, guess.residual)
    box = np.where(kkt.form.lower == kkt.form.upper, np.inf, 1.0)
    h = np.where(guess.s == 0, 1.0, LOOSE)
    h[: kkt.cones.equalities] = FIRM
    dz, _ = kkt.factor(J, box, Stiffness(h, None))(-guess.dual_residual, -guess.primal_residual)
    return _typical(dz)


def _typical(v: Vector) -> float:
    """The root mean square of the entries that are not zero."""
    return norm(v) / math.sqrt(np.count_nonzero(v) or 1)
