"""Evidence that F is not monotone: two points with ⟨F(x) − F(y), x − y⟩ < 0."""

import math

import numpy as np

from vicvx.arrays import dot, norm
from vicvx.core.iterate import Iterate
from vicvx.operator import CLEAR_OF_ROUNDING

# Powers of F's precision. F may lose digits of its own, so the points must be further apart than
# a difference's, and the cosine of ΔF and Δx must be clearly negative.
LEAST_DISTANCE, LEAST_COSINE = 0.4, 0.25


def falls(one: Iterate, other: Iterate, precision: float) -> bool:
    """Whether F falls between the two, by more than rounding explains."""
    dx, df = one.x - other.x, one.f - other.f
    if not norm(dx) > precision**LEAST_DISTANCE * norm(one.x):
        return False
    rounding = CLEAR_OF_ROUNDING * precision * dot(np.abs(one.f) + np.abs(other.f), np.abs(dx))
    margin = math.pow(precision, LEAST_COSINE) * norm(df) * norm(dx)
    return dot(df, dx) < -(margin + rounding)
