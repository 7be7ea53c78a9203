"""The error of x, as the way that the iterates have come suggests it."""

import math

from vicvx.arrays import TINY
from vicvx.core.iterate import Iterate
from vicvx.metric import Metric


class Trend:
    """What the way so far says about F: how steep it is at most, and how flat at least."""

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self._mark: Iterate | None = None
        self._slopes: list[float] = []
        self._flatness = 0.0  # distance travelled per imbalance removed
        self._push = self._size = 0.0

    def errors(self, iterate: Iterate) -> tuple[float, float]:
        """The imbalance relative to F's variation, and the relative error of x that it implies."""
        mark, imbalance = self._mark, iterate.imbalance
        if mark is None or imbalance < 0.1 * mark.imbalance or iterate.settled:
            self._mark, self._size = iterate, self.metric.length(iterate.x)
            self._push = self.metric.dual_length(iterate.f)
            if mark is not None and (travel := self.metric.length(iterate.x - mark.x)):
                change = self.metric.dual_length(iterate.f - mark.f)
                self._slopes = [*self._slopes[-2:], change / travel]
                self._flatness = max(self._flatness, travel / (mark.imbalance + imbalance + TINY))
        if not imbalance:
            return 0.0, 0.0
        variation = max(self._slopes, default=0.0) * self._size + 1e-3 * self._push
        forward = (
            self._flatness * imbalance / self._size if self._flatness and self._size else math.inf
        )
        return imbalance / variation if variation else math.inf, forward
