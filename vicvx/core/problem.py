"""One variational inequality, and its gap function (Konnov, Panicucci and Passacantando, 2008).

y(x) = Π(x − G⁻¹F(x)),    d = y(x) − x,    φ(x) = −⟨F(x), d⟩ − ½‖d‖²_G + g(x) − g(y).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicvx.arrays import EPS, Vector, clip, dot, is_finite, norm
from vicvx.clock import Clock
from vicvx.conic.blocks import Blocks
from vicvx.core.iterate import Iterate
from vicvx.core.memory import Memory
from vicvx.jacobians.source import Jacobian, make_jacobian
from vicvx.metric import IDENTITY, Metric
from vicvx.operator import Operator
from vicvx.projection.base import Projector, Solution
from vicvx.sets.regions import Region

SEARCH_ROUNDING = 3e-14  # of a projection that is found by iterating
SUM_ROUNDING = 4 * EPS  # of an inner product, relative to its terms
ESTIMATE = 10  # the factor by which a projection's error may exceed its own estimate
OUTSIDE = 1e-12  # how far from X, relatively, the rounding of a step can leave x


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
    may_rescale
        Whether the descent may work with a multiple of G, since the user chose neither G nor tol.
    guessed_jacobian
        One that an earlier solve or stage has found. It is good for one use.
    memory
        What an earlier solve has learnt, and then what this one learns.
    """

    def __init__(
        self,
        F: Operator,
        region: Region,
        metric: Metric,
        clock: Clock,
        jacobian: Jacobian | None = None,
        *,
        may_rescale: bool = False,
        memory: Memory | None = None,
    ) -> None:
        self.F, self.region, self.metric, self.clock = F, region, metric, clock
        self.jacobian = jacobian or make_jacobian(None, None, F, region)
        self.may_rescale, self.n = may_rescale, region.lower.size
        self.memory = replace(memory or Memory(self.n), jacobian=None)
        self.guessed_jacobian = memory.jacobian if memory else None
        form = region.form
        self.is_box = form is not None and not form.b.size and not form.has_cost

    @cached_property
    def projector(self) -> Projector:
        return self.region.projector(self.metric, self.clock)

    @cached_property
    def euclidean_projector(self) -> Projector:
        """For the stop test. A second projector goes on from the last projection of the first."""
        if self.metric is IDENTITY:
            return self.projector
        projector = self.region.projector(IDENTITY, self.clock)
        if projector.is_iterative and (solution := self.projector.solution()) is not None:
            projector.resume(solution)
        return projector

    @cached_property
    def blocks(self) -> Blocks:
        """An iterative projection mixes the rounding of all blocks, so it keeps none apart."""
        return Blocks(self.region.form, self.n, apart=not self.euclidean_projector.is_iterative)

    def resume(self, solution: Solution | None) -> None:
        """The next projection goes on from `solution`, if there is one."""
        if solution is not None:
            self.projector.resume(solution)

    def within_bounds(self, x: Vector) -> Vector:
        return clip(x, self.region.lower, self.region.upper)

    def gap_at(self, x: Vector, f: Vector | None = None, step: float = 1.0) -> GapPoint:
        """Equation (5) of the paper, as ½‖d‖²_G plus an excess that cannot be negative on X."""
        f = self.F(x) if f is None else f
        if not is_finite(f):
            return GapPoint(x, f, f, math.inf, step)
        push = self.metric.solve(f)
        y = self.projector.project(x - push if step == 1 else x - step * push, step)
        d = y - x
        pull = self.metric.apply(d) if step == 1 else self.metric.apply(d) / step
        excess, noise = self._excess(x, y, f + pull)
        gap = 0.5 * dot(pull, d) + excess
        return GapPoint(x, f, d, math.inf if math.isnan(gap) else gap, step, noise)

    def _excess(self, x: Vector, y: Vector, inward: Vector) -> tuple[float, float]:
        """⟨inward, x − y⟩ + g(x) − g(y), and its rounding.

        On the boundary it is the product of a large normal and a small distance. It is dropped
        where it is mere rounding, which would otherwise swamp ‖d‖².
        """
        excess, size = dot(inward, x - y), dot(np.abs(inward), np.abs(x))
        if (g := self.region.g) is not None:
            at_x, at_y = g(x), g(y)
            excess, size = float(excess + at_x - at_y), size + abs(at_y)
        rounding = SUM_ROUNDING + (SEARCH_ROUNDING if self.projector.is_iterative else 0.0)
        noise = (rounding + ESTIMATE * self.projector.error) * size
        is_rounding = -max(noise, OUTSIDE * size) <= excess <= noise
        return 0.0 if is_rounding else excess, noise

    def is_inside(self, iterate: Iterate) -> bool:
        """Whether it is known to be in X. A start that was not projected has no residual."""
        return self.is_box or (iterate.solution is None and not math.isnan(iterate.residual))

    def inside(self, iterate: Iterate) -> Iterate | None:
        """The iterate if it is in X, else its projection; None if F is not defined there."""
        if self.is_inside(iterate):
            return iterate
        if iterate.solution is not None:
            self.projector.resume(iterate.solution.times(0.0))
        x = self.projector.project(iterate.x, 0.0)
        f = iterate.f if np.array_equal(x, iterate.x) else self.F(x)
        return replace(iterate, x=x, f=f) if is_finite(f) else None

    def measured(self, x: Vector, f: Vector, method: str, solution: Solution | None) -> Iterate:
        """A point of X with its exact residual and gap. `solution` helps to project."""
        self.resume(solution)
        point = self.gap_at(x, f)
        return Iterate(x, f, method, norm(point.d), point.gap, solution=solution)

    def bounded(self, x: Vector, f: Vector, method: str, imbalance: Vector) -> Iterate:
        """A point of X where `imbalance` − F(x) is a normal. That bounds its residual and gap."""
        size = self.metric.dual_length(imbalance)
        residual = size if self.metric.is_identity else norm(self.metric.solve(imbalance))
        return Iterate(x, f, method, residual, 0.5 * size * size, imbalance=size)
