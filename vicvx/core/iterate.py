"""What a method yields."""

import math
from dataclasses import dataclass, replace

from vicvx.arrays import Vector
from vicvx.conic.form import PrimalDual
from vicvx.metric import IDENTITY, Metric

ESCAPED = 1e80  # no model has units that large, and squares still fit in a float


@dataclass(slots=True)
class Iterate:
    """A point with the method's own view of it. The driver checks before it believes any of it."""

    x: Vector
    f: Vector
    method: str
    residual: float  # ‖y(x) − x‖, or a bound on it or an estimate
    gap: float  # likewise for φ(x)
    imbalance: float = math.inf  # how far −F(x) is from the normal cone, in the dual of `metric`
    metric: Metric = IDENTITY
    feasible: bool = True
    settled: bool = False  # the method can do no better near here
    repeated: bool = False  # it was yielded before, so it is no new iteration
    error: float | None = None  # the relative error of x, if the method has an estimate
    solution: PrimalDual | None = None

    def as_final(self) -> "Iterate":
        """The same point again, as the best that its method can do."""
        return replace(self, settled=True, repeated=True)
