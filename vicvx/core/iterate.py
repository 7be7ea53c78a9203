"""What a method yields."""

import math
from dataclasses import dataclass

from vicvx.arrays import Vector
from vicvx.projection.base import Solution

ESCAPED = 1e80  # no model has units that large, and squares still fit in a float
# A direction in which F is nearly flat shows only in a very small residual. So an error is
# estimated as at least this many times the relative residual.
LEAST_CONDITION = 1e3
OWN_SHARE = 1e-3  # how much |F| itself counts towards its variation: enough to cover its rounding


@dataclass(slots=True)
class Iterate:
    """A point with the method's own view of it. The driver checks before it believes any of it.

    A point that comes with a `solution` keeps the simple bounds, but may lie outside X.
    """

    x: Vector
    f: Vector
    method: str
    residual: float  # ‖y(x) − x‖, or a bound on it or an estimate
    gap: float  # likewise for φ(x)
    solution: Solution | None = None  # the multipliers, from a method that has its own
    error: float = math.inf  # an estimate of x's relative error; zero if none can be made smaller
    imbalance: float = math.inf  # how far −F(x) is from the normal cone, in the norm of G⁻¹
    is_final: bool = False  # whether the set has defeated every effort to add digits
