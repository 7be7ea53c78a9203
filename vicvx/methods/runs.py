"""Ways to run a method: watched, and for as long as it is fast."""

import math
from collections.abc import Iterable, Iterator

from vicvx.core.iterate import Iterate
from vicvx.methods.patience import Patience


class Best:
    """The iterate with the least imbalance so far."""

    def __init__(self, start: Iterate) -> None:
        self.point, self.least, self._first = start, math.inf, math.inf

    @property
    def has_gained(self) -> bool:
        """Whether the iterates, if there were any, have cut the imbalance by a digit."""
        return self.least <= self._first / 10

    def watch(self, iterates: Iterable[Iterate]) -> Iterator[Iterate]:
        for iterate in iterates:
            if self._first == math.inf:
                self._first = iterate.imbalance
            if iterate.imbalance < self.least:
                self.point, self.least = iterate, iterate.imbalance
            yield iterate


def while_fast(iterates: Iterator[Iterate], window: int, factor: float) -> Iterator[Iterate]:
    """Stops when `window` iterations have not cut the imbalance by `factor`. It can be resumed."""
    patience = Patience(window, factor)
    for iterate in iterates:
        yield iterate
        if not patience.lasts(iterate.imbalance):
            return
