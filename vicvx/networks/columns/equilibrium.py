"""The mixture in which no column in use costs more than another of its group.

That is the variational inequality for the costs F on the set of mixtures. The method is simplicial
decomposition with a simplex for each group (Larsson and Patriksson, 1992). Each round

1. drops the unused columns, and asks the catalogue for cheaper ones;
2. updates the multipliers of the bounds on x, if they are due (`tolls.py`);
3. shifts weight among the columns by a few proximal Newton steps (`step.py`).

One safeguard surrounds it. Where F is undefined at the start, as a queue's time is beyond its
capacity, the mixture first holds a share of the totals, and that load grows with each round.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

import numpy as np

from vicvx.arrays import TINY, Matrix, Vector, clip, dot, is_finite, largest
from vicvx.clock import Clock
from vicvx.networks.columns import control
from vicvx.networks.columns.mixture import POINT_ROUNDING, Catalogue, Mixture
from vicvx.networks.columns.moves import Moves
from vicvx.networks.columns.step import Slope, StepProblem
from vicvx.networks.columns.tolls import Tolls

STEPS = 3  # the most in one round
ENOUGH = 0.1  # the share of a round's gap at which new columns are worth more than further steps

# The mixtures that a result or a projector still holds. Each proves that its point is in its set.
_FOUND = WeakValueDictionary[int, Mixture]()


@dataclass(frozen=True, eq=False)
class Balance:
    """A mixture, with the costs and the multipliers of the bounds at its point."""

    mixture: Mixture
    costs: Vector
    tolls: Vector

    def times(self, factor: float) -> "Balance":
        """The same point for costs multiplied by `factor`."""
        return Balance(self.mixture, factor * self.costs, factor * self.tolls)


@dataclass(frozen=True, eq=False)
class Round:
    x: Vector  # the mixture's point, clipped to the bounds
    balance: Balance
    excess: Vector  # of each column's cost
    error: float  # the largest relative error of a cost or a weight
    outside: float  # how much the clipping changed, relatively

    @property
    def worst(self) -> float:
        return max(self.error, self.outside)


def errors(
    balance: Balance, x: Vector, lower: Vector, upper: Vector, sizes: Vector, moves: Moves
) -> tuple[float, float]:
    """How far x is from equilibrium and from the mixture's point, relative to the costs' `sizes`.

    The mixture must hold each group's cheapest column.
    """
    tolls, scale = balance.tolls, _flow_sizes(balance.mixture, x)
    sizes = sizes + np.abs(tolls)
    slack = np.where(tolls > 0, upper - x, x - lower)
    needless_tolls = np.minimum(np.abs(tolls) / (sizes + TINY), slack / scale)
    savings = moves.errors(balance.costs + tolls, sizes)
    outside = np.abs(x - balance.mixture.point) / scale
    return float(np.append(savings, needless_tolls).max()), float(outside.max())


def known_mixture(
    catalogue: Catalogue, x: Vector, lower: Vector, upper: Vector
) -> tuple[Mixture, float] | None:
    """One that was found earlier and gives x, with how far it is outside the bounds, relatively."""
    for reference in reversed(_FOUND.valuerefs()):
        if (mixture := reference()) is not None and mixture.catalogue is catalogue:
            point, sizes = mixture.point, _flow_sizes(mixture, x)
            if np.all(np.abs(clip(point, lower, upper) - x) <= POINT_ROUNDING * sizes):
                return mixture, largest((point - x) / sizes)
    return None


def _flow_sizes(mixture: Mixture, x: Vector) -> Vector:
    """What a change in each entry of x is measured against."""
    totals = mixture.catalogue.totals
    return np.maximum(x, totals.mean() if totals.size else largest(x) or 1.0)


class Equilibration:
    """`F` and `jacobian`, a function of x and F(x), see only points within the bounds."""

    def __init__(
        self,
        F: Callable[[Vector], Vector],
        jacobian: Callable[[Vector, Vector], Matrix],
        bounds: tuple[Vector, Vector],
        start: Balance,
        clock: Clock,
    ) -> None:
        self._F, self._jacobian, self._bounds, self._clock = F, jacobian, bounds, clock
        self._tolls, self._sigma = Tolls(*bounds, start.tolls), 1.0
        self._mixture = start.mixture.filled(start.costs + start.tolls)
        self._x, self._f = self._mixture.point, start.costs
        self._load = 1.0  # the share of the totals that the mixture holds

    def rounds(self) -> Iterator[Round]:
        """The start, and the outcome of each round, for as long as they improve."""
        if not self._scale_load(1.0, 0.0):
            return
        progress = control.Progress()
        for count in itertools.count():
            self._clock.check()
            slope = self._slope()
            self._tolls.scale_to(self._typical_slopes(slope))
            state, moves = self._take_in_columns(slope)
            gap, is_loaded = self._gap(), self._load == 1
            idle = progress.idle_rounds(state.worst, state.outside, gap, 1 - self._load)
            if is_loaded:
                _FOUND[id(self._mixture)] = self._mixture
                yield state
                if control.is_at_rounding(state.error, state.outside, idle):
                    return
            if idle > control.PATIENCE:
                return
            if not count:
                self._sigma = control.first_damping(state.worst)
            self._update_tolls(gap, state.error)
            self._shift_weight(moves, slope)
            if not is_loaded:
                self._scale_load(1 / self._load, 1.0)

    def _take_in_columns(self, slope: Slope) -> tuple[Round, Moves]:
        """Add the catalogue's cheaper columns, and measure the mixture against them."""
        x, tolls = clip(self._x, *self._bounds), self._tolls.at(self._x)
        self._mixture = mixture = self._mixture.widened(self._f + tolls)
        balance, moves = Balance(mixture, self._f, tolls), Moves(mixture)
        sizes = np.abs(self._f) + slope.variation(x)
        error, outside = errors(balance, x, *self._bounds, sizes, moves)
        return Round(x, balance, mixture.excess(self._f + tolls), error, outside), moves

    def _update_tolls(self, gap: float, error: float) -> None:
        flows = _flow_sizes(self._mixture, self._x)
        if self._tolls.are_due(self._x, flows, gap, error):
            lags = self._tolls.update(self._x, flows)
            if lags and self._load == 1:
                self._tolls.require_room(self._mixture, self._x)

    def _shift_weight(self, moves: Moves, slope: Slope) -> None:
        goal = ENOUGH * self._gap()
        self._step(moves, slope)
        for _ in range(STEPS - 1):
            if self._gap() < goal:
                return
            self._step(Moves(self._mixture), self._slope())

    def _step(self, moves: Moves, slope: Slope) -> None:
        problem = StepProblem(moves, self._x, self._f, slope, self._tolls, self._sigma)
        amounts, residual = problem.solve(self._clock)
        dx, costs = amounts @ moves.directions, self._tolled_costs()
        saving = -dot(amounts, moves.directions @ costs)

        def rise_at(length: float) -> float:
            x = self._x + length * dx
            return dot(self._costs(x) + self._tolls.at(x) - costs, dx)

        length = control.step_length(rise_at, saving) if saving > 0 else 0.0
        self._sigma = control.next_damping(self._sigma, residual, saving, length)
        if length:
            self._move_to(moves.made(length * amounts), self._x + length * dx)

    def _move_to(self, mixture: Mixture, x: Vector) -> bool:
        """Move, unless F is undefined there. `x` is the mixture's point with less rounding."""
        summed = mixture.point
        x = np.where(np.abs(x - summed) <= POINT_ROUNDING / 4 * summed, x, summed)
        f = self._costs(x)
        if is_finite(f):
            self._mixture, self._x, self._f = mixture, x, f
        return is_finite(f)

    def _scale_load(self, wanted: float, safe: float) -> bool:
        """Multiply all weights by `wanted`, or if F is undefined there, by one nearer `safe`."""
        factor = wanted
        for _ in range(control.MOST_CUTS):
            mixture = replace(self._mixture, weights=factor * self._mixture.weights)
            if self._move_to(mixture, factor * self._x):
                self._load = 1.0 if factor == wanted else factor * self._load
                return True
            factor = (factor + safe) / 2
        return False

    def _costs(self, x: Vector) -> Vector:
        return self._F(clip(x, *self._bounds))

    def _tolled_costs(self) -> Vector:
        return self._f + self._tolls.at(self._x)

    def _slope(self) -> Slope:
        return Slope(self._jacobian(clip(self._x, *self._bounds), self._f))

    def _gap(self) -> float:
        """The saving if all weight went to the cheapest columns."""
        return dot(self._mixture.weights, np.abs(self._mixture.excess(self._tolled_costs())))

    def _typical_slopes(self, slope: Slope) -> Vector:
        """Each cost's own slope, plus the one that would add an average cost over its flow."""
        flows = _flow_sizes(self._mixture, clip(self._x, *self._bounds))
        average = dot(np.abs(self._f), flows) / flows.sum()
        slopes = slope.variation(np.ones(flows.size)) + average / flows
        return np.where(slopes > 0, slopes, largest(slopes) or 1.0)
