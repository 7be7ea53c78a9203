"""Anderson acceleration of the forward step x ← Π(x − s·F(x)). F is evaluated only on X.

Each iterate has an imbalance, F plus a normal of X, which is zero at a solution. The method mixes
its last iterates so that their imbalances cancel best, and takes the forward step from the mix.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np
from scipy.linalg.lapack import dposv

from vicvx.arrays import TINY, Vector, largest
from vicvx.core.iterate import ESCAPED, Iterate
from vicvx.core.problem import Problem
from vicvx.core.steps import Landing, Patience, Stepper
from vicvx.metric import Metric

import os
P = lambda k, d: float(os.environ.get(k, d))
TOLERATED_RISE = P("RISE", 3)
LARGEST_REMEMBERED = 100_000  # entries of the history that a result may keep for a warm start
REG, MEM, MIX, STEP = P("REG", 1e-12), int(P("MEM", 10)), P("MIX", .5), P("STEP", 1)


def anderson(problem: Problem, start: Iterate, metric: Metric | None = None) -> Iterator[Iterate]:
    stepper = Stepper(problem, metric or problem.metric)
    history = _History(problem.n, stepper.metric)
    step, current = stepper.first_step(start)
    if current is None:
        return
    yield (iterate := stepper.iterate(current, "anderson"))
    size = least = iterate.imbalance
    patience = Patience(window=100, factor=0.9)
    while size and patience.lasts(size) and size * step < ESCAPED:
        trial = stepper.land(*history.mix(current), step)
        if trial is None:
            step /= 1 if history.count else 4
            history.clear()
            continue
        iterate = stepper.iterate(trial, "anderson")
        slope = history.add(current, trial)
        if slope:
            step *= min(max(STEP / (step * slope), 0.01), 4) ** MIX
        else:
            step *= 4
        if iterate.imbalance <= TOLERATED_RISE * least:
            current, size = trial, iterate.imbalance
            least = min(least, size)
            yield iterate
        else:
            history.clear()
            step /= 2


class _History:
    """The last few changes of x, of F and of the imbalance."""

    def __init__(self, n: int, metric: Metric) -> None:
        self._memory, self._metric = min(n, MEM if n < 100_000 else 3), metric
        self._dx, self._df, self._d_imbalance = np.empty((3, self._memory, n))
        self._gram = np.empty((self._memory, self._memory))
        self.count = 0

    def clear(self) -> None:
        self.count = 0

    def add(self, old: Landing, new: Landing) -> float:
        """Returns the slope of F between the two."""
        slot, metric = self.count % self._memory, self._metric
        self.count += 1
        dx = np.subtract(new.x, old.x, out=self._dx[slot])
        df = np.subtract(new.f, old.f, out=self._df[slot])
        change = np.subtract(new.imbalance, old.imbalance, out=self._d_imbalance[slot])
        k = min(self.count, self._memory)
        self._gram[slot, :k] = self._gram[:k, slot] = self._d_imbalance[:k].dot(metric.solve(change))
        self._gram[slot, slot] = self._gram[slot, slot] * (1 + REG) + TINY
        return math.sqrt(abs(df.dot(metric.solve(df))) / (abs(dx.dot(metric.apply(dx))) + TINY))

    def mix(self, last: Landing) -> tuple[Vector, Vector]:
        """The x and F of the affine combination with the least imbalance."""
        if k := min(self.count, self._memory):
            overlap = self._d_imbalance[:k].dot(self._metric.solve(last.imbalance))
            _, weights, failed = dposv(self._gram[:k, :k], overlap)
            if not failed:
                return last.x - weights.dot(self._dx[:k]), last.f - weights.dot(self._df[:k])
        return last.x, last.f
