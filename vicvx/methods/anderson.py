"""Anderson acceleration of the forward step x ← Π(x − s·F(x)). F is evaluated only on X.

Each iterate has an imbalance, F plus a normal of X, which is zero at a solution. The method mixes
its last iterates so that their imbalances cancel best, and takes the forward step from the mix.
When that stops paying, extragradient steps halve the imbalance, so it converges for monotone F.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dposv

from vicvx.arrays import TINY, Vector
from vicvx.core.iterate import ESCAPED, Iterate
from vicvx.core.problem import Problem
from vicvx.core.steps import Landing, Patience, Stepper
from vicvx.methods.extragradient import extragradient
from vicvx.metric import Metric

TOLERATED_RISE = 1.4  # of the imbalance, beyond which a step is refused
LARGEST_REMEMBERED = 5_000  # unknowns up to which a result keeps the history for a warm start


def anderson(problem: Problem, start: Iterate, metric: Metric | None = None) -> Iterator[Iterate]:
    best, least = start, math.inf
    while True:
        for iterate in accelerated(problem, best, metric):
            if iterate.imbalance < least:
                best, least = iterate, iterate.imbalance
            yield iterate
        for iterate in extragradient(problem, best, metric):
            yield replace(iterate, method="anderson")
            if iterate.imbalance < least / 2:
                best, least = iterate, iterate.imbalance
                break
        else:
            return


def accelerated(
    problem: Problem, start: Iterate, metric: Metric | None = None
) -> Iterator[Iterate]:
    """The accelerated steps alone."""
    stepper = Stepper(problem, metric or problem.metric)
    history, current = _begin(problem, stepper, start)
    if current is None:
        return
    yield (iterate := stepper.iterate(current, "anderson"))
    size = least = iterate.imbalance
    patience, refusals = Patience(window=100, factor=0.9), 0
    while size and patience.lasts(size) and size * history.step < ESCAPED:
        was_plain = not history.count
        if (trial := stepper.land(*history.mix(current), history.step)) is None:
            history.step /= 4 if was_plain else 1
            history.count = 0
            continue
        iterate = stepper.iterate(trial, "anderson")
        ratio = history.step * history.add(current, trial)
        history.step *= min(max(ratio, 1 / 8), 100) ** -0.7  # most of the way to 1/slope
        if iterate.imbalance <= TOLERATED_RISE * (size if was_plain else least):
            current, size, refusals = trial, iterate.imbalance, 0
            least = min(least, size) if not was_plain else size
            yield iterate
        elif (refusals := refusals + 1) >= 3:
            history.count, history.step = 0, history.step / 2


def _begin(problem: Problem, stepper: Stepper, start: Iterate) -> tuple["_History", Landing | None]:
    """The first step, with an earlier solve's history if that still fits F."""
    history, landing = copy.deepcopy(problem.memory.pop("anderson", None)), None
    if history is not None and stepper.metric.is_identity:
        landing = stepper.land(start.x, start.f, history.step)
    if landing is not None and (dx := landing.x - start.x).any():
        ratio = history.step * stepper.metric.slope(dx, landing.f - start.f)
        landing = landing if 0.01 < ratio < 10 else None
    if landing is None:
        step, landing = stepper.first_step(start)
        history = _History(problem.n, stepper.metric, step)
    if problem.n <= LARGEST_REMEMBERED and stepper.metric.is_identity:
        problem.memory["anderson"] = history
    return history, landing


class _History:
    """The step length, and the last few changes of x, of F and of the imbalance."""

    def __init__(self, n: int, metric: Metric, step: float) -> None:
        # On long vectors each remembered change costs about as much as a cheap F does.
        self._memory, self._metric = min(n, 30 if n <= 5_000 else 10 if n < 100_000 else 3), metric
        self._dx, self._df, self._d_imbalance = np.empty((3, self._memory, n))
        self._gram = np.empty((self._memory, self._memory))
        self.count, self.step = 0, step

    def add(self, old: Landing, new: Landing) -> float:
        """Returns the slope of F between the two."""
        slot, metric = self.count % self._memory, self._metric
        self.count += 1
        dx = np.subtract(new.x, old.x, out=self._dx[slot])
        df = np.subtract(new.f, old.f, out=self._df[slot])
        change = np.subtract(new.imbalance, old.imbalance, out=self._d_imbalance[slot])
        k = min(self.count, self._memory)
        overlap = self._d_imbalance[:k].dot(metric.solve(change))
        overlap[slot] = overlap[slot] * (1 + 1e-12) + TINY
        self._gram[slot, :k] = self._gram[:k, slot] = overlap
        return metric.slope(dx, df)

    def mix(self, last: Landing) -> tuple[Vector, Vector]:
        """The x and F of the affine combination with the least imbalance."""
        if k := min(self.count, self._memory):
            overlap = self._d_imbalance[:k].dot(self._metric.solve(last.imbalance))
            _, weights, failed = dposv(self._gram[:k, :k], overlap)
            if not failed:
                return last.x - weights.dot(self._dx[:k]), last.f - weights.dot(self._df[:k])
            self.count = 0
        return last.x, last.f
