"""The region of all mixtures within simple bounds, and the projection onto it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vicvx.arrays import Vector, largest
from vicvx.clock import Clock
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.errors import EmptySetError
from vicvx.metric import Metric
from vicvx.networks.columns.equilibrium import Balance, Equilibration, Round, errors, known_mixture
from vicvx.networks.columns.mixture import Catalogue, Mixture
from vicvx.networks.columns.moves import Moves
from vicvx.projection.base import PROMISED_ACCURACY, Projector, Solution
from vicvx.sets.multipliers import Duals
from vicvx.sets.regions import ConicRegion, Region

BASE_COST = 0.01  # of a cold start's range of costs, so that it prefers short columns


class ColumnRegion(Region):
    """A catalogue's mixtures within the bounds of `box`, which knows who owns their multipliers."""

    is_projection_expensive = True

    def __init__(self, catalogue: Catalogue, box: ConicRegion | None = None) -> None:
        n = catalogue.size
        self.catalogue = catalogue
        self._box = box or ConicRegion(ConicForm.free(n))
        self.lower, self.upper = np.maximum(self._box.lower, 0), self._box.upper
        if np.any(self.upper < 0):
            raise EmptySetError("X is empty: a flow has an upper bound below zero")

    def projector(self, metric: Metric, clock: Clock) -> Projector:
        return ColumnProjector(self, metric, clock)

    @property
    def is_oracle(self) -> bool:
        return False

    def intersected(self, other: Region) -> Region | None:
        n = self.catalogue.size
        if not isinstance(other, ConicRegion) or other.form.b.size or other.form.width > n:
            return None
        return ColumnRegion(self.catalogue, ConicRegion.combine([self._box, other], [0, 0], n))

    def spelled_out(self) -> Region:
        return self._conic

    @cached_property
    def _conic(self) -> ConicRegion:
        parts = [ConicRegion(self.catalogue.as_form()), self._box]
        return ConicRegion.combine(parts, [0, 0], self.catalogue.size)

    def duals(self, solution: Balance | PrimalDual) -> Duals:
        """The multipliers of the bounds, from a solve's `Balance` or a solution on a `Face`."""
        n = self.catalogue.size
        tolls = solution.tolls if isinstance(solution, Balance) else solution.bounds[:n]
        return self._box.duals(PrimalDual(np.zeros(n), np.zeros(0), tolls))

    def adopt(self, solution: Solution) -> Balance | None:
        """What is of use here in the solution of any earlier problem."""
        if not isinstance(solution, Balance) or solution.costs.size != self.catalogue.size:
            return None
        mixture = self.catalogue.adopt(solution.mixture)
        is_bounded = np.where(solution.tolls > 0, self.upper < np.inf, self.lower > 0)
        tolls = np.where(is_bounded, solution.tolls, 0.0)
        return Balance(mixture, solution.costs, tolls) if mixture.group.size else None

    def cold_start(self, costs: Vector) -> Balance:
        return Balance(Mixture.empty(self.catalogue), costs, np.zeros(costs.size))

    def toward(
        self, point: Vector, metric: Metric, clock: Clock, start: Balance | None = None
    ) -> Iterator[Round]:
        """The rounds of a projection, which is the equilibrium for the costs G (y − point)."""
        G = metric.as_matrix(point.size)
        if start is None:  # it prefers the entries where `point` is large, and has no negative cost
            shortfall = point.max() - point + BASE_COST * largest(point)
            start = self.cold_start(G.diagonal() * shortfall)
        bounds = self.lower, self.upper
        search = Equilibration(lambda y: G @ (y - point), lambda y, f: G, bounds, start, clock)
        return search.rounds()

    def certified_error(
        self, x: Vector, f: Vector, sizes: Vector, solution: Solution
    ) -> float | None:
        if not isinstance(solution, Balance) or solution.mixture.catalogue is not self.catalogue:
            return None
        mixture = solution.mixture.widened(f + solution.tolls)
        balance = Balance(mixture, f, solution.tolls)
        return max(errors(balance, x, self.lower, self.upper, sizes, Moves(mixture)))


class ColumnProjector(Projector):
    is_iterative = True

    def __init__(self, region: ColumnRegion, metric: Metric, clock: Clock) -> None:
        self._region, self._metric, self._clock = region, metric, clock
        self._last: Balance | None = None  # divided by the step

    def project(self, point: Vector, step: float = 1.0) -> Vector:
        region, start = self._region, self._last.times(step) if self._last else None
        known = known_mixture(region.catalogue, point, region.lower, region.upper)
        if known and known[1] <= PROMISED_ACCURACY:
            self._last, self.error = Balance(known[0], 0 * point, 0 * point), known[1]
            return np.clip(point, region.lower, region.upper)
        with np.errstate(all="ignore"):
            rounds = region.toward(point, self._metric, self._clock, start)
            best = min(rounds, key=lambda one: one.worst, default=None)
        if best is None:  # the costs overflow
            self.error = np.inf
            return np.clip(point, region.lower, region.upper)
        self.error = best.worst
        self._last = best.balance.times(1 / step if step else 0.0)
        return best.x.copy()

    def solution(self) -> Balance | None:
        return self._last

    def resume(self, solution: Solution) -> None:
        self._last = self._region.adopt(solution) or self._last
