"""Newton's method on the KKT system of the compiled set.

Its iterates keep the simple bounds but reach the other constraints only in the limit. It follows
an interior-point path on polyhedra and a smoothing path on other sets, and lands with semismooth
steps. When a path fails, it tries again from the best point, in new units or on another path.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from vicvx.arrays import EPS, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.conic.interior import interior_path
from vicvx.conic.kkt import EXACT, KKT, ROUNDING, Point
from vicvx.conic.newton import Path, follow, semismooth_steps
from vicvx.conic.smoothing import smoothing_path
from vicvx.core.iterate import ESCAPED, Iterate
from vicvx.core.linearization import ScaledOperator
from vicvx.core.problem import Problem

MOST_STEPS = 150  # on one path
# For each attempt: how far inside it starts, and a factor on the steps of finite differences.
# Long steps resolve directions in which F is nearly flat.
ATTEMPTS = ((1.0, 1.0), (1.0, 1.0), (10.0, 1e4), (0.01, 1.0), (100.0, 1.0), (1.0, 1e6))


def newton(problem: Problem, start: Iterate, attempts: int = len(ATTEMPTS)) -> Iterator[Iterate]:
    form = problem.region.form
    assert form is not None
    paths = (interior_path, smoothing_path) if form.is_polyhedral else (smoothing_path,) * 2
    origin = start
    for attempt, (spread, stride) in enumerate(ATTEMPTS[:attempts]):
        run = _Run(problem, origin, stride, resize=attempt % 2 == 1)
        if origin.solution is not None and (yield from run.land()):
            continue
        yield from run.follow(paths[attempt % 2], spread)
        if attempt == 0 and form.is_polyhedral and not run.best.feasible:
            problem.inside(run.best)  # if X is empty, say so before trying five more times
        origin = run.best if run.has_gained else origin if attempt == 1 else start


class _Run:
    """One attempt, in the units that suit its origin."""

    def __init__(self, problem: Problem, origin: Iterate, stride: float, resize: bool) -> None:
        self._problem = problem
        self._operator = ScaledOperator(problem, origin.x, origin.f, stride, resize)
        form = self._operator.form
        self._kkt = KKT(form, self._operator, problem.clock)
        self._kkt.least_size += 1e-16 * largest(origin.x / self._operator.unit)
        z, zero = np.zeros(form.width), np.zeros(form.width)
        known = origin.solution or PrimalDual(z, np.zeros(form.b.size), zero)
        self._start = form.from_form(known._replace(z=np.r_[origin.x, known.z[form.n :]]))
        self._nearly = 1e4 * EXACT * problem.F.precision / EPS
        self.best, self._least = origin, math.inf
        self._first = self._reported = self._kkt.near(self._start)

    @property
    def has_gained(self) -> bool:
        return self._least < 0.1 * self._first.residual

    def land(self) -> Generator[Iterate, None, bool]:
        """Semismooth steps alone, which is all that a good start needs."""
        point = self._first
        for point in semismooth_steps(self._kkt, self._first, patience=2, goal=ROUNDING):
            yield self._report(point)
        if landed := point.error <= EXACT:
            yield from self._settle(point)
        return landed

    def follow(self, path: Path, spread: float) -> Iterator[Iterate]:
        best = self._first
        points = follow(self._kkt, path, self._start, spread, goal=ROUNDING)
        for _, point in zip(range(MOST_STEPS), points, strict=False):
            if largest(point.z * self._operator.form.unit) > ESCAPED:
                return
            if point.split is not None and not point.mu and point.error <= EXACT:
                best = point  # it has landed
                break
            yield self._report(point)
            best = min(best, point, key=lambda one: one.residual + math.sqrt(one.mu))
        # Near x = 0 no relative error gets small, so whatever is in X is worth offering.
        if best.residual < math.inf and self._is_in_X(best):
            yield from self._settle(best)

    def _is_in_X(self, point: Point) -> bool:
        return largest(point.primal_residual) <= self._nearly * point.size

    def _settle(self, point: Point) -> Iterator[Iterate]:
        """Offer the point. If it is refused, components in small units may need further steps."""
        self._operator.remember()
        for _ in range(6):
            is_known, iterate = point is self._reported, self._report(point)
            iterate.settled, iterate.repeated = True, is_known
            iterate.feasible |= self._is_in_X(point)
            iterate.error = 0.0 if point.error <= EXACT else point.moved
            yield iterate
            if not point.error < self._nearly:
                return
            self._operator.distrust()
            point = self._kkt.step(point if point.split else self._kkt.near(point.primal_dual))(1.0)
            if point.residual == math.inf:
                return

    def _report(self, point: Point) -> Iterate:
        operator, form, self._reported = self._operator, self._operator.form, point
        solution = form.to_form(point.primal_dual)
        off_centre = point.residual + math.sqrt(point.mu)
        estimate = norm(self._problem.metric.solve(point.dual_residual[: form.n] / operator.unit))
        estimate += (norm(point.primal_residual) + math.sqrt(point.mu)) * largest(operator.unit)
        x, f = solution.z[: form.n], operator.plain_value(point.value)
        iterate = Iterate(x, f, "newton", estimate, estimate**2 / 2, solution=solution)
        iterate.feasible = not form.b.size
        if off_centre < self._least:
            self.best, self._least = iterate, off_centre
        return iterate
