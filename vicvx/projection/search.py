"""Candidates for a projection, in one choice of units. `iterative.py` judges them.

The projection y of a point p solves the KKT system of `kkt/system.py` for F(y) = G(y − p). Newton's
method polishes any good start to rounding, so the search is a list of starts, the cheapest first.
All that goes in and out is in the user's units, with the multipliers of ½‖y − p‖²_G + step·g(y).
"""

from collections.abc import Iterator

import numpy as np

from vicvx.arrays import TINY, Vector, clip, largest
from vicvx.clock import Clock
from vicvx.conic.epigraphs import Epigraphs
from vicvx.conic.form import PrimalDual
from vicvx.kkt.interior import interior_path
from vicvx.kkt.semismooth import PATIENCE, Path, follow, refine
from vicvx.kkt.smoothing import smoothing_path
from vicvx.kkt.system import KKT, Point
from vicvx.projection.distance import Distance
from vicvx.projection.solvers import with_daqp
from vicvx.projection.solvers.base import MakeSolver, Request
from vicvx.projection.solvers.bench import SolverBench
from vicvx.projection.solvers.with_clarabel import Clarabel

LARGE = 2_000  # nonzeros from which our interior-point method beats Clarabel on a polyhedron
CURVED_PATIENCE = 20  # along a sharply curved side, Newton's steps zigzag before they converge


class Search:
    def __init__(self, distance: Distance, clock: Clock, forced: MakeSolver | None) -> None:
        self._distance, self._form = distance, distance.form
        self._kkt = KKT(self._form, distance, clock)
        self._bench = SolverBench(self._form, distance.P, clock)
        self._first_solver = forced or (with_daqp.DAQP if with_daqp.suits(self._form) else None)
        self._epigraphs = Epigraphs.recognize(self._form.original)
        self._polished: tuple[PrimalDual, Point] | None = None  # the last, in both units

    def warm(
        self, point: Vector, step: float, last: PrimalDual | None, *, is_resumed: bool
    ) -> Iterator[PrimalDual]:
        """From an active-set solver or the user's, a closed form, and the `last` answer."""
        request = self._aim(point, step, None if last is None else last.z)
        if self._first_solver:
            guess = self._scaled(last) if last and is_resumed else None
            answer = self._bench.ask(self._first_solver, request._replace(guess=guess))
            if answer is not None and self._first_solver is with_daqp.DAQP:  # usually exact
                yield self._unscaled(answer)
            if answer is not None:
                yield self._polish(self._kkt.near(answer))
            if self._first_solver is with_daqp.DAQP:  # the set is too degenerate for it
                self._first_solver = None
        if (inner := self._as_inner_point(point)) is not None:
            yield inner
        if last is not None:
            patience = PATIENCE if self._form.is_polyhedral else CURVED_PATIENCE
            yield self._polish(self._warm_start(last), patience)
            assert self._polished is not None
            yield self._polish(self._polished[1], stabilized=True)
        if self._form.width == self._form.n or not point.any():
            yield self._form.original.at_rest(point)

    def cold(self, point: Vector, step: float, like: Vector | None) -> Iterator[PrimalDual | None]:
        """By interior-point methods, for an answer of about the size of `like`, if that is given.

        None says that Clarabel has found no point.
        """
        form, request = self._form, self._aim(point, step, like)
        z = np.pad(point / self._distance.unit, (0, form.width - form.n))
        start = PrimalDual(clip(z, form.lower, form.upper), np.zeros(form.b.size), 0 * z)
        if like is None:  # the set may lie far from the point
            request = request._replace(size=max(request.size, self._violation(start.z)))
        is_large = max(form.sparse_A.nnz, form.width) >= LARGE
        if form.is_polyhedral and is_large:
            yield from self._ends_of(interior_path, start)
        answer = self._bench.ask(Clarabel, request)
        yield None if answer is None else self._polish(self._kkt.near(answer))
        if form.is_polyhedral and not is_large:
            yield from self._ends_of(interior_path, start)
        if not form.is_polyhedral:
            yield from self._ends_of(smoothing_path, answer or start)

    def polished(self, point: Vector, step: float, rough: PrimalDual) -> PrimalDual:
        self._aim(point, step, rough.z)
        return self._polish(self._kkt.near(self._scaled(rough)))

    def proves_empty(self) -> bool:
        return self._bench.proves_empty(self._violation(np.zeros(self._form.width)) or 1.0)

    def _aim(self, point: Vector, step: float, like: Vector | None) -> Request:
        """Set the objective, and return it as a program for the outside solvers."""
        self._distance.aim(point, step)
        q, pull = self._distance.q, largest(self._distance.q)
        size = 0.0 if like is None else largest(like[: point.size] / self._distance.unit)
        self._kkt.least_size = pull or TINY
        return Request(q, max(pull, size) or self._violation(0 * q) or 1.0)

    def _violation(self, z: Vector) -> float:
        """About the least distance from z to the set. Loose sides and tiny ones have no say."""
        form = self._form
        inside = clip(z, form.lower, form.upper)
        outside = self._kkt.cones.split(form.b - form.A @ inside).multiplier
        return max(largest(inside - z), largest(outside))

    def _scaled(self, solution: PrimalDual) -> PrimalDual:
        return self._form.from_form(solution).times(self._distance.level)

    def _unscaled(self, solution: PrimalDual) -> PrimalDual:
        return self._form.to_form(solution, 1 / self._distance.level)

    def _polish(
        self, start: Point, patience: int = PATIENCE, *, stabilized: bool = False
    ) -> PrimalDual:
        point = refine(self._kkt, start, patience, stabilized=stabilized)
        solution = self._unscaled(point.primal_dual)
        self._polished = solution, point
        return solution

    def _warm_start(self, last: PrimalDual) -> Point:
        """If it is the last that was polished, the cones need not be projected again."""
        if self._polished and self._polished[0].rows is last.rows:
            return self._kkt.again(self._polished[1])
        return self._kkt.near(self._scaled(last))

    def _as_inner_point(self, point: Vector) -> PrimalDual | None:
        """The answer if only bounds hold the point back, where auxiliary entries can show that."""
        epigraphs, form = self._epigraphs, self._form.original
        if epigraphs is None or self._distance.q[form.n :].any():  # g pushes on them
            return None
        z = epigraphs.complete(clip(point, form.lower[: form.n], form.upper[: form.n]))
        return None if z is None else PrimalDual(z, np.zeros(form.b.size), np.zeros(z.size))

    def _ends_of(self, path: Path, start: PrimalDual) -> Iterator[PrimalDual]:
        for point, is_end in follow(self._kkt, path, start):
            if is_end:
                yield self._unscaled(point.primal_dual)
