"""Anderson's mixing: the affine combination of recent iterates that has the least imbalance."""

import numpy as np
from scipy.linalg.lapack import dposv

from vicvx.arrays import LONG, TINY, Vector
from vicvx.core.steps import Landing
from vicvx.metric import Metric

SHALLOW_STEPS = 40


class History:
    """The step length, and the last few changes of x, of F and of the imbalance.

    On very long vectors each remembered change costs as much as a cheap F does. There the history
    stays shallow unless the problem proves hard.
    """

    def __init__(self, n: int, metric: Metric, step: float) -> None:
        self._room, self._metric = min(n, 30 if n <= 5_000 else 10), metric
        self._depth, self._added = (self._room if n < 100_000 else 2), 0
        self._dx, self._df, self._d_imbalance = np.empty((3, self._room, n))
        self._gram = np.empty((self._room, self._room))
        self.count, self.step = 0, step

    def add(self, old: Landing, new: Landing) -> float:
        """Returns the slope of F between the two."""
        if self._added == SHALLOW_STEPS and self._depth < self._room:
            self._depth, self.count = self._room, 0
        slot, metric = self.count % self._depth, self._metric
        self.count, self._added = self.count + 1, self._added + 1
        dx = np.subtract(new.x, old.x, out=self._dx[slot])
        df = np.subtract(new.f, old.f, out=self._df[slot])
        change = np.subtract(new.imbalance, old.imbalance, out=self._d_imbalance[slot])
        k = min(self.count, self._depth)
        overlap = _overlaps(self._d_imbalance[:k], metric.solve(change))
        overlap[slot] = overlap[slot] * (1 + 1e-12) + TINY  # the changes may be dependent
        self._gram[slot, :k] = self._gram[:k, slot] = overlap
        return metric.slope(dx, df)

    def mix(self, last: Landing) -> tuple[Vector, Vector]:
        """The x and F of the combination."""
        if k := min(self.count, self._depth):
            overlap = _overlaps(self._d_imbalance[:k], self._metric.solve(last.imbalance))
            _, weights, failed = dposv(self._gram[:k, :k], overlap)
            if not failed:
                return _less(last.x, weights, self._dx[:k]), _less(last.f, weights, self._df[:k])
            self.count = 0
        return last.x, last.f


def _overlaps(rows: Vector, v: Vector) -> Vector:
    return rows.dot(v) if v.size < LONG else np.einsum("kn,n->k", rows, v)


def _less(v: Vector, weights: Vector, rows: Vector) -> Vector:
    total = weights.dot(rows) if v.size < LONG else np.einsum("k,kn->n", weights, rows)
    return np.subtract(v, total, out=total)
