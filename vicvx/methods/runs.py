"""Ways to run a method: watched, and for as long as it is fast."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from vicvx.arrays import dot
from vicvx.core.iterate import Iterate
from vicvx.core.patience import Patience

CLEAR_FALL = 1e-3  # of the terms of ⟨ΔF, Δx⟩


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


class Monotonicity:
    """Whether F has fallen between two iterates in a row, as a monotone F never does."""

    def __init__(self, start: Iterate) -> None:
        self._last, self.saw_a_fall = start, False

    def watch(self, iterates: Iterable[Iterate]) -> Iterator[Iterate]:
        for iterate in iterates:
            last, self._last = self._last, iterate
            dx, df = iterate.x - last.x, iterate.f - last.f
            terms = dot(np.abs(iterate.f) + np.abs(last.f), np.abs(dx))
            self.saw_a_fall |= dot(df, dx) < -CLEAR_FALL * terms
            yield iterate


def while_fast(iterates: Iterator[Iterate], window: int, factor: float) -> Iterator[Iterate]:
    """Stops when `window` iterations have not cut the imbalance by `factor`. It can be resumed."""
    patience = Patience(window, factor)
    for iterate in iterates:
        yield iterate
        if not patience.lasts(iterate.imbalance):
            return
