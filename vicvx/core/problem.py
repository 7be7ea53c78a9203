"""One variational inequality, and its gap function."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vicvx.arrays import EPS, Vector, clip, dot, is_finite, norm
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.jacobian import Jacobian
from vicvx.core.operator import Operator
from vicvx.metric import Metric
from vicvx.sets.projectors.base import Projector
from vicvx.sets.regions import Region


@dataclass(slots=True)
class GapPoint:
    """x with F(x), the direction d = y(x) − x, and φ(x), all for the metric G/step."""

    x: Vector
    f: Vector
    d: Vector
    gap: float  # infinite where F is not defined
    step: float
    noise: float = 0.0  # the rounding of `gap`


class Problem:
    """Everything that one solve works on.

    Attributes
    ----------
    jacobian
        None if there is no affordable way to get one.
    may_rescale
        Whether a method may work in another metric than G, since the user chose neither G nor tol.
    memory
        What methods leave, by name, for a warm start of a later solve.
    """

    def __init__(
        self,
        F: Operator,
        region: Region,
        metric: Metric,
        clock: Clock,
        jacobian: Jacobian | None = None,
        may_rescale: bool = False,
    ) -> None:
        self.F, self.region, self.metric, self.clock = F, region, metric, clock
        self.jacobian, self.may_rescale = jacobian, may_rescale
        self.n = region.lower.size
        self.projector = region.projector(metric, clock)
        self.memory: dict[str, Any] = {}

    def projector_in(self, metric: Metric, solution: PrimalDual | None = None) -> Projector:
        """A projector for `metric`, ready to go on from `solution` or from the last projection."""
        if metric is self.metric:
            projector = self.projector
        else:
            projector = self.region.projector(metric, self.clock)
            if solution is None and projector.is_iterative:
                solution = self.projector.solution()
        if solution is not None:
            projector.resume(solution)
        return projector

    def within_bounds(self, x: Vector) -> Vector:
        return clip(x, self.region.lower, self.region.upper)

    def gap_at(self, x: Vector, f: Vector | None = None, step: float = 1.0) -> GapPoint:
        """Equation (5) of the paper, as ½‖d‖²_G plus a term that cannot be negative on X.

        On the boundary that term is the product of a large normal and a small distance. It is
        dropped where it is mere rounding, which would otherwise swamp ‖d‖².
        """
        f = self.F(x) if f is None else f
        if not is_finite(f):
            return GapPoint(x, f, f, math.inf, step)
        push = self.metric.solve(f)
        y = self.projector.project(x - push if step == 1 else x - step * push, step)
        d = y - x
        pull = self.metric.apply(d) if step == 1 else self.metric.apply(d) / step
        inward = f + pull
        excess, size = -dot(inward, d), dot(np.abs(inward), np.abs(x))
        if (g := self.region.g) is not None:
            at_x, at_y = g(x), g(y)
            excess, size = excess + at_x - at_y, size + abs(at_y)
        noise = (4 * EPS + 3e-14 * self.projector.is_iterative + 10 * self.projector.error) * size
        if -max(noise, 1e-12 * size) <= excess <= noise:  # x may be outside X by a rounding
            excess = 0.0
        gap = float(0.5 * dot(pull, d) + excess)
        return GapPoint(x, f, d, gap if gap == gap else math.inf, step, noise)

    def inside(self, iterate: Iterate) -> Iterate | None:
        """The iterate if it is in X, else its projection; None if F is not defined there."""
        if iterate.feasible:
            return iterate
        if iterate.solution is not None:
            self.projector.resume(iterate.solution.times(0.0))
        x = self.projector.project(iterate.x, 0.0)
        return replace(iterate, x=x, f=f, feasible=True) if is_finite(f := self.F(x)) else None

    def measured(self, x: Vector, f: Vector, method: str, solution: PrimalDual | None) -> Iterate:
        """A point of X with its exact residual and gap. `solution` helps to project."""
        self.projector_in(self.metric, solution)
        point = self.gap_at(x, f)
        return Iterate(x, f, method, norm(point.d), point.gap, solution=solution)

    def bounded(
        self, x: Vector, f: Vector, method: str, imbalance: Vector, metric: Metric
    ) -> Iterate:
        """A point of X where `imbalance` − F(x) is a normal. That bounds its residual and gap."""
        if self.metric.is_identity and metric.is_identity:
            size = metric.length(imbalance)
            return Iterate(x, f, method, size, 0.5 * size * size, size)
        move = self.metric.solve(imbalance)
        size = metric.dual_length(imbalance)
        return Iterate(x, f, method, norm(move), 0.5 * dot(move, imbalance), size, metric)
