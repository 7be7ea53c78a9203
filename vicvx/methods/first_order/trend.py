"""The error of x, as the way that the iterates have come suggests it.

    error ≈ imbalance · flatness / ‖x‖,

where the flatness is the longest way that x has gone for each unit of imbalance removed. It is
measured between marks, which are iterates a digit apart. A flat direction may not have shown yet,
so the error is also at least a multiple of the imbalance relative to F's variation.
"""

import math
from collections import deque

from vicvx.arrays import TINY, Vector
from vicvx.core.iterate import LEAST_CONDITION, OWN_SHARE, Iterate
from vicvx.metric import Metric

ROUNDING = 4  # units in the last place: an imbalance this small cannot be reduced
SLOPES = 3  # the last so many count: earlier ones may be from another part of F
VANISHED = 1e-6  # x counts as at least this share of its largest size, or 0 would never be near
NOWHERE = 1e-12  # a first step of this relative length suggests that the start is the answer


class Trend:
    """What the way so far says about F: how steep it is at most, and how flat at least."""

    def __init__(self, precision: float, metric: Metric) -> None:
        self._precision, self._metric = precision, metric
        self._start: Vector | None = None
        self._mark: Iterate | None = None
        self._slopes: deque[float] = deque(maxlen=SLOPES)
        self._flatness = 0.0  # distance travelled per imbalance removed
        self._push = self._size = self._peak = 0.0

    def begin_at(self, x: Vector) -> None:
        """Only the first call counts."""
        if self._start is None:
            self._start = x

    def rated(self, iterate: Iterate) -> Iterate:
        """The iterate, with its error filled in."""
        start = self._start if self._mark is None else None
        if self._mark is None or iterate.imbalance < self._mark.imbalance / 10:
            self._move_mark(iterate)
        if start is not None and self._metric.length(iterate.x - start) <= NOWHERE * self._size:
            iterate.error = LEAST_CONDITION * NOWHERE
        else:
            iterate.error = self._error(iterate.imbalance)
        return iterate

    def _error(self, imbalance: float) -> float:
        variation = max(self._slopes, default=0.0) * self._size + OWN_SHARE * self._push
        if imbalance <= ROUNDING * self._precision * variation:
            return 0.0
        if not (variation and self._flatness and self._size):
            return math.inf
        return imbalance * max(LEAST_CONDITION / variation, self._flatness / self._size)

    def _move_mark(self, iterate: Iterate) -> None:
        mark, self._mark, metric = self._mark, iterate, self._metric
        size = metric.length(iterate.x)
        self._peak = max(self._peak, size)
        self._size, self._push = max(size, VANISHED * self._peak), metric.dual_length(iterate.f)
        travel = 0.0 if mark is None else metric.length(iterate.x - mark.x)
        if mark is not None and travel:
            self._slopes.append(metric.dual_length(iterate.f - mark.f) / travel)
            removed = mark.imbalance + iterate.imbalance + TINY
            self._flatness = max(self._flatness, travel / removed)
