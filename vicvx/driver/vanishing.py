"""Entries that tend to zero. Such an entry never gains a digit, so zero itself is tried."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vicvx.arrays import Mask, is_finite, largest
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem

NEGLIGIBLE = 1e-11  # of the largest size that x has had
UNSETTLED = 10  # an entry that is below this many times its last change has no digit yet


class Vanishing:
    """It compares each iterate with one whose residual was about a digit larger."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self._problem, self._peak = problem, 0.0
        self._earlier = self._later = start

    def note(self, iterate: Iterate) -> None:
        if not self._later.residual / 10 < iterate.residual <= 10 * self._later.residual:
            self._earlier, self._later = self._later, iterate
            self._peak = max(self._peak, largest(self._earlier.x), largest(iterate.x))

    def zeroed(self, iterate: Iterate) -> Iterator[Iterate]:
        """Without the unsettled entries that are tiny; then, if that is cheap, without them all."""
        size = np.abs(iterate.x)
        is_unsettled = (size > 0) & (size <= UNSETTLED * np.abs(iterate.x - self._earlier.x))
        is_negligible = is_unsettled & (size <= NEGLIGIBLE * max(self._peak, largest(size)))
        yield from self._without(iterate, is_negligible)
        if not (
            self._problem.projector.is_iterative or np.array_equal(is_negligible, is_unsettled)
        ):
            yield from self._without(iterate, is_unsettled)

    def _without(self, iterate: Iterate, entries: Mask) -> Iterator[Iterate]:
        problem = self._problem
        x = problem.within_bounds(np.where(entries, 0.0, iterate.x))
        if np.array_equal(x, iterate.x):
            return
        if iterate.solution is None:
            x = problem.projector.project(x, 0.0)
        f = problem.F(x)
        if is_finite(f):
            yield replace(iterate, x=x, f=f)
