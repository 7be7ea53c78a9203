"""The forward error: how far x must go to remove its residual.

The residual is r(x) = Π(x − s·F(x)) − x, relative to the size of x, and the error is about R⁻¹r for
its Jacobian −R. A small r may have a part along which F is nearly flat, and then hides a large
error. The generalized conjugate residual method solves R e = r, with a secant of r for each product
with R. Each of its steps removes a steep part of r, and so uncovers the flat ones.
"""

import math
from typing import NamedTuple

import numpy as np

from vicvx.arrays import TINY, Vector, dot, is_finite, largest, norm
from vicvx.verdict.balance import Balance
from vicvx.verdict.probes import Probes

SETTLED = 3e-14  # a mean residual that hides no error of note, up to a condition number of 1e6
MOST_SECANTS = 20  # a residual that needs more is too ill-conditioned to vouch for


class Secant(NamedTuple):
    """A move of x, and the part of the residual that it removes."""

    move: Vector
    gain: Vector


def forward_error(probes: Probes, balance: Balance, goal: float) -> float:
    """Relative to the size of x. The search ends as soon as it is above `goal`."""
    x, F, size = probes.x, probes.problem.F, balance.size + TINY
    settled = SETTLED * math.sqrt(x.size) * F.coarseness
    assert balance.move is not None
    residual = balance.move / size
    if not norm(residual) > settled:
        return 0.0

    def residual_at(y: Vector, f: Vector) -> Vector:
        return (balance.stepped(y, f) - y) / size

    at_x, error = residual_at(x, probes.f), np.zeros(x.size)
    secants: list[Secant] = []
    while norm(residual) > settled and largest(error) <= goal:
        if len(secants) == MOST_SECANTS:
            return largest(error) if _is_rounding_of_largest(balance) else math.inf
        y = probes.allowed(x + probes.length / largest(residual) * residual * size)
        f = F(y)
        if not is_finite(f):
            return math.inf
        secant = _orthonormal(Secant((y - x) / size, at_x - residual_at(y, f)), secants)
        if secant is None:
            return math.inf
        share = dot(residual, secant.gain)
        residual, error = residual - share * secant.gain, error + share * secant.move
        secants.append(secant)
    return largest(error)


def _orthonormal(secant: Secant, earlier: list[Secant]) -> Secant | None:
    """Gram-Schmidt on the gains. None if nothing new is gained, so that F is flat."""
    move, gain = secant
    for old in earlier:
        overlap = dot(gain, old.gain)
        move, gain = move - overlap * old.move, gain - overlap * old.gain
    length = norm(gain)
    return Secant(move / length, gain / length) if length else None


def _is_rounding_of_largest(balance: Balance) -> bool:
    """Where solutions are not unique, small entries inherit the rounding of large ones."""
    weight = np.where(balance.step > 0, balance.step, np.inf) ** -0.5
    assert balance.move is not None
    return largest(weight * balance.move) <= SETTLED * largest(weight * balance.size)
