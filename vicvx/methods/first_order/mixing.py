"""Anderson's mixing: the affine combination of recent iterates that has the least imbalance.

With the last changes of x, of F and of the imbalance r as the columns of ΔX, ΔF and ΔR,

    γ = argmin ‖r − ΔR γ‖ in the norm of G⁻¹,    and the mix is (x − ΔX γ, F − ΔF γ)

(Walker and Ni, 2011). γ comes from the normal equations, whose matrix gains a row in each step.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from vicvx.arrays import LONG, TINY, Vector
from vicvx.methods.first_order.steps import StepEnd
from vicvx.metric import Metric

# Deeper histories need fewer steps, but each change that is kept costs a pass over n numbers.
DEEP, MEDIUM, SHALLOW = 30, 10, 2
LARGEST_DEEP, LEAST_SHALLOW = 5_000, 100_000  # unknowns
SHALLOW_STEPS = 40  # a problem that takes more has proved hard
RIDGE = 1e-12  # keeps the normal equations definite when the changes are dependent


class History:
    """The step length, and the last few changes of x, of F and of the imbalance.

    On very long vectors each remembered change costs as much as a cheap F does. There the history
    stays shallow unless the problem proves hard.
    """

    def __init__(self, n: int, metric: Metric, step: float) -> None:
        self._room, self._metric = min(n, DEEP if n <= LARGEST_DEEP else MEDIUM), metric
        self._depth, self._added = (self._room if n < LEAST_SHALLOW else SHALLOW), 0
        self._dx, self._df, self._d_imbalance = np.empty((3, self._room, n))
        self._gram = np.empty((self._room, self._room))
        self.count, self.step = 0, step

    def add(self, old: StepEnd, new: StepEnd) -> float:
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
        overlap[slot] = overlap[slot] * (1 + RIDGE) + TINY
        self._gram[slot, :k] = self._gram[:k, slot] = overlap
        return metric.slope(dx, df)

    def secants(self) -> tuple[Vector, Vector]:
        """The remembered changes of x and of F, one in each row."""
        k = min(self.count, self._depth)
        return self._dx[:k], self._df[:k]

    def mix(self, last: StepEnd) -> tuple[Vector, Vector]:
        """The x and F of the combination."""
        k = min(self.count, self._depth)
        if k:
            overlap = _overlaps(self._d_imbalance[:k], self._metric.solve(last.imbalance))
            _, weights, failed = dposv(self._gram[:k, :k], overlap)
            if not failed:
                return _less(last.x, weights, self._dx[:k]), _less(last.f, weights, self._df[:k])
            self.count = 0
        return last.x, last.f


def _overlaps(rows: Vector, v: Vector) -> Vector:
    overlaps: Vector = rows.dot(v) if v.size < LONG else np.einsum("kn,n->k", rows, v)
    return overlaps


def _less(v: Vector, weights: Vector, rows: Vector) -> Vector:
    total: Vector = weights.dot(rows) if v.size < LONG else np.einsum("k,kn->n", weights, rows)
    np.subtract(v, total, out=total)
    return total
