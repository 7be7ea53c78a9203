"""The projector for any conic form. It takes the first candidate that passes the certificate.

1. The solution that a method has offered.
2. The warm starts of `search.py`, and then its cold ones, in the units of the metric.
3. If no point of the set was ever seen, a proof that it is empty ends the search here.
4. The answer of Clarabel at its defaults, on the user's own data.
5. The cold starts again, in units that suit the best answer so far.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from threading import Event
from typing import NamedTuple

import numpy as np

from vicvx.arrays import HUGE, Vector, clip, is_finite, largest
from vicvx.clock import Clock
from vicvx.conic.certificate import LEAST_SHARE, Certificate
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.errors import EmptySetError
from vicvx.metric import Metric
from vicvx.projection.base import PROMISED_ACCURACY, Projector
from vicvx.projection.distance import Distance
from vicvx.projection.search import Search
from vicvx.projection.solvers.base import MakeSolver, Request
from vicvx.projection.solvers.bench import SolverBench
from vicvx.projection.solvers.with_clarabel import Clarabel

# The errors that end a search. The more expensive the next start, the more is let pass.
UNPOLISHED, WARM, COLD = 1e-13, 1e-11, 1e-10
CLEARLY = 10  # the factor by which two errors must differ to count as different
MOST_TOLERATED = 1e-5  # a larger error is fought at every projection
ROUGH = 0.01  # a point with a larger error tells less of the answer's size than a solver's does
MANY_COLD_STARTS = 10  # a set that has needed so many gets no more digits than are promised


class _Candidate(NamedTuple):
    solution: PrimalDual
    enough: float  # the error at which it ends the search
    search: Search | None = None  # if it comes from a new one


class IterativeProjector(Projector):
    """`forced` is a solver to ask first for every projection.

    `inhabited` is shared by all projectors of a region, and set once any has found a point.
    """

    is_iterative = True

    def __init__(
        self,
        form: ConicForm,
        metric: Metric,
        clock: Clock,
        forced: MakeSolver | None,
        bounds: tuple[Vector, Vector],
        inhabited: Event,
    ) -> None:
        self._form, self._metric, self._clock, self._forced = form, metric, clock, forced
        self._bounds, self._inhabited = bounds, inhabited
        self._root = np.sqrt(np.broadcast_to(metric.diagonal, form.n))
        self._certificate = Certificate(form, LEAST_SHARE / self._root)
        self._last: PrimalDual | None = None  # with its multipliers times `_step`
        self._step, self._is_resumed = 1.0, False
        self._cold_starts = 0
        self._attainable = 0.0  # a set that has defeated every effort is not fought again

    @cached_property
    def _search(self) -> Search:
        return Search(Distance(self._form, self._metric), self._clock, self._forced)

    def project(self, point: Vector, step: float = 1.0) -> Vector:
        if not is_finite(point) or largest(point) > HUGE:
            self.error = math.inf
            return point * np.nan
        if self._last is not None and self._step and step != self._step:
            self._last = self._last.times(step / self._step)
        self._step, self.error = step, math.inf
        with np.errstate(all="ignore"):
            for candidate, enough, search in self._candidates(point, step):
                candidate, error = self._judged(candidate, point, step)
                if self._form.width > point.size and (error > UNPOLISHED or not point.any()):
                    candidate, error = self._unmoved(candidate, point, step) or (candidate, error)
                if error < self.error or self._last is None:
                    self._last, self.error = candidate, error
                    if search is not None:  # its units have proved the better ones
                        self._search = search
                if self.error <= max(enough, self._attainable):
                    break
        self._learn_from_error()
        assert self._last is not None
        return clip(self._last.z[: point.size], *self._bounds)

    def _learn_from_error(self) -> None:
        self._is_resumed = False
        if self.error <= PROMISED_ACCURACY:
            self._attainable = 0.0
            if not self._inhabited.is_set():  # which is quicker than to set it
                self._inhabited.set()
        elif self.error > self._attainable:
            self._attainable = min(CLEARLY * self.error, MOST_TOLERATED)

    def _judged(self, found: PrimalDual, point: Vector, step: float) -> tuple[PrimalDual, float]:
        """F's variation is that for a change of every entry by the largest, in the metric."""
        form, root = self._form, self._root
        z = clip(found.z, form.lower, form.upper)
        y = z[: form.n]
        size, pull = largest(root * y), largest(root * point)
        errors = self._certificate.errors(
            z,
            found.rows,
            self._metric.apply(y - point),
            (max(size, pull) or 1.0) * root,
            scale=max(size, LEAST_SHARE * pull),  # nothing is asked below the point's rounding
            step=step,
        )
        return PrimalDual(z, found.rows, errors.bounds), errors.worst

    def _unmoved(
        self, found: PrimalDual, point: Vector, step: float
    ) -> tuple[PrimalDual, float] | None:
        """The point itself, if it is in X. Solvers near a point of the boundary only slowly."""
        form, n = self._form, point.size
        is_near = largest(found.z[:n] - point) <= MOST_TOLERATED * largest(point)
        if (step and form.has_cost) or (point.any() and not is_near):
            return None
        z = np.concatenate([point, found.z[n:]])
        unmoved, error = self._judged(PrimalDual(z, 0 * found.rows, 0 * z), point, step)
        return (unmoved, error) if error <= WARM else None

    def _candidates(self, point: Vector, step: float) -> Iterator[_Candidate]:
        """While they are drawn, `_last` and `error` are those of the best so far."""
        last = self._last
        if last is not None and self._is_resumed and not self._forced:
            yield _Candidate(last, UNPOLISHED)
        is_near = self.error <= MOST_TOLERATED  # a cold start would only repeat the method's search
        for found in self._search.warm(point, step, last, is_resumed=self._is_resumed):
            yield _Candidate(found, WARM)
        enough = COLD if self._cold_starts < MANY_COLD_STARTS else PROMISED_ACCURACY
        if not is_near and self.error > enough:
            self._cold_starts += 1
            yield from self._cold(point, step)

    def _cold(self, point: Vector, step: float) -> Iterator[_Candidate]:
        may_be_empty, rough = not self._inhabited.is_set(), None
        for found in self._search.cold(point, step, None):
            if found is not None:
                rough = rough or found
                yield _Candidate(found, COLD)
            if may_be_empty and self.error > PROMISED_ACCURACY:
                may_be_empty = False
                if self._search.proves_empty():
                    raise EmptySetError
        if (found := self._as_written(point, step)) is not None:
            rough = rough or found
            yield _Candidate(found, COLD)
            yield _Candidate(self._search.polished(point, step, found), COLD)
        if self._last is None:  # no solver has an answer, and the bounds are all that can be met
            yield _Candidate(self._form.at_rest(point), COLD)
        assert self._last is not None
        like = (self._last if self.error < ROUGH or rough is None else rough).z[: point.size]
        size = min(largest(like * self._root), HUGE)
        search = Search(Distance(self._form, self._metric, size), self._clock, self._forced)
        for found in filter(None, search.cold(point, step, like)):
            yield _Candidate(found, COLD, search)

    def _as_written(self, point: Vector, step: float) -> PrimalDual | None:
        form, metric = ScaledForm(self._form, None), self._metric
        q = step * form.cost
        q[: form.n] -= metric.apply(point)
        bench = SolverBench(form, metric.as_matrix(form.n), self._clock)
        answer = bench.ask(Clarabel, Request(q, 1.0))
        if answer is None and not self._inhabited.is_set() and bench.proves_empty(1.0):
            raise EmptySetError
        return None if answer is None else form.to_form(answer)

    def solution(self) -> PrimalDual | None:
        if self._last is None or not self._step:
            return None
        return self._last if self._step == 1 else self._last.times(1 / self._step)

    def resume(self, solution: PrimalDual) -> None:
        self._last, self._step, self._is_resumed = solution, 1.0, True
