"""The KKT system in the units that suit one origin, and its points as the driver's iterates."""

import math

import numpy as np

from vicvx.arrays import EPS, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.kkt.system import EXACT, KKT, Point
from vicvx.methods.newton.linearization import ScaledOperator

NEARLY = 1e-8  # a relative residual that is worth a verdict when nothing better can be had


class System:
    """`first` is the origin as a point of `kkt`. The options go to `ScaledOperator`."""

    def __init__(
        self, problem: Problem, origin: Iterate, *, resize: bool = False, unpaired: bool = False
    ) -> None:
        assert problem.region.form is not None
        self.problem, self.origin, self.form = problem, origin, problem.region.form
        self.operator = ScaledOperator(problem, origin, resize=resize, unpaired=unpaired)
        self.kkt = KKT(self.operator.form, self.operator, problem.clock)
        self.kkt.least_size += EPS * largest(origin.x / self.operator.unit)
        self.start = self.operator.scaled(origin.x, origin.solution or self._first_multipliers())
        self.first = self.kkt.near(self.start)
        if self.first.residual == math.inf:  # the multipliers have pushed it to where F is not
            self.start = self.start._replace(bounds=np.zeros(self.form.width))
            self.first = self.kkt.near(self.start)

    def _first_multipliers(self) -> PrimalDual:
        """On curved sides, those of a short forward step, if it comes cheap."""
        problem, form, origin = self.problem, self.form, self.origin
        if problem.projector.is_iterative or form.is_polyhedral:
            return form.at_rest(origin.x)
        step = float(np.min(self.operator.unit**2 * problem.metric.diagonal))
        problem.projector.project(origin.x - step * problem.metric.solve(origin.f), step)
        solution = problem.projector.solution()
        assert isinstance(solution, PrimalDual)
        return solution

    def error(self, point: Point) -> float:
        """The relative residual, as it would be for an F in float64."""
        return point.error / self.problem.F.coarseness

    def has_vanished(self, point: Point) -> bool:
        """Near x = 0 no relative error gets small, but the residual itself does."""
        return point.residual <= EXACT * self.problem.F.coarseness * self.first.residual < math.inf

    def iterate(self, point: Point, *, converged: bool) -> Iterate:
        """In the user's units. The driver tests only those that have converged."""
        problem, operator, n = self.problem, self.operator, self.problem.n
        solution = operator.unscaled(point.primal_dual)
        x, f = problem.within_bounds(solution.z[:n]), operator.plain_value(point.z)
        push = norm(problem.metric.solve(point.dual_residual[:n] / operator.force_unit))
        outside = (norm(point.primal_residual) + point.offset) * largest(operator.unit)
        residual, error = push + outside, 0.0 if converged else math.inf
        return Iterate(x, f, "newton", residual, residual * residual / 2, solution, error)


class Attempt:
    """What one way has reached. Each keeps its own best, as another may have run up a tail."""

    def __init__(self, system: System) -> None:
        self.system, self.best_point = system, system.first
        self.best = self.last = system.origin

    @property
    def least_error(self) -> float:
        return self.system.error(self.best_point)

    @property
    def has_gained(self) -> bool:
        """Whether the best point has a digit more than the first."""
        return _distance(self.best_point) < _distance(self.system.first) / 10

    def report(self, point: Point, *, converged: bool) -> Iterate:
        self.last = self.system.iterate(point, converged=converged)
        if _distance(point) <= _distance(self.best_point):
            self.best_point, self.best = point, self.last
        return self.last


def _distance(point: Point) -> float:
    return point.residual + point.offset
