"""Bounds on x, kept by the method of multipliers (Hestenes, 1969; Powell, 1969).

The costs get the toll

    p(x) = max(0, λ + ρ (x − upper)) + min(0, λ + ρ (x − lower)).

Once the mixture is near its equilibrium with that toll, λ becomes p(x). An entry gets a larger ρ
if its distance from its bound does not then shrink, and a smaller one once it has arrived.
"""

import numpy as np

from vicvx.arrays import Vector, clip, dot, largest
from vicvx.errors import EmptySetError
from vicvx.networks.columns.mixture import POINT_ROUNDING, RAY, Mixture

MOST_STIFFNESS = 1e4  # ρ over the costs' own slope. It multiplies the rounding of x.
GROWTH = 2.0  # of ρ. Faster growth outruns the columns, and makes the steps hard.
GOOD_CUT = 0.5  # the share of a miss that may outlast an update
SETTLED = 0.1  # the gap, over the change of cost that an update would bring, at which it is due
TOLL_ROUNDING = MOST_STIFFNESS * POINT_ROUNDING  # with an error below this, it is always due
FAR = 1e6  # times the largest entry or lower bound of x: more than any ray needs to carry
CLEARLY = 1e-10  # the relative margin of a proof of emptiness, well above its rounding


class Tolls:
    def __init__(self, lower: Vector, upper: Vector, multipliers: Vector) -> None:
        self._lower = np.where(lower > 0, lower, -np.inf)  # no mixture is negative anyway
        self._upper, self._multipliers = upper, multipliers
        self._stiffness = np.ones(upper.size)
        self._rates = np.ones(upper.size)  # ρ
        self._misses = np.full(upper.size, np.inf)

    def scale_to(self, slopes: Vector) -> None:
        self._rates = self._stiffness * slopes

    def at(self, x: Vector) -> Vector:
        above = self._multipliers + self._rates * (x - self._upper)
        below = self._multipliers + self._rates * (x - self._lower)
        tolls: Vector = np.maximum(above, 0) + np.minimum(below, 0)
        return tolls

    def slopes(self, x: Vector) -> Vector:
        return np.where(self.at(x) != 0, self._rates, 0.0)

    def trapezoid_error(self, x: Vector, y: Vector) -> float:
        """By how much the trapezoidal rule overstates the toll's integral from x to y."""
        first, last = self.at(x), self.at(y)
        errors = (first + last) / 2 * (y - x - (last - first) / self._rates)
        return float(errors[np.sign(first) != np.sign(last)].sum())

    def are_due(self, x: Vector, flows: Vector, gap: float, error: float) -> bool:
        """Whether a mixture with this gap and error is near enough to equilibrium for an update."""
        change_of_cost = dot(np.abs(self.at(x) - self._multipliers), flows)
        return gap <= SETTLED * change_of_cost or error <= TOLL_ROUNDING

    def update(self, x: Vector, flows: Vector) -> bool:
        """λ ← p(x). Returns whether some entry lags: its miss has not shrunk enough."""
        tolls = self.at(x)
        misses = np.abs(tolls - self._multipliers) / self._rates
        has_arrived = misses <= POINT_ROUNDING * flows
        lags = ~has_arrived & (self._misses > 0) & (misses > GOOD_CUT * self._misses)
        factors = np.select([lags, has_arrived], [GROWTH, 1 / GROWTH], 1.0)
        self._stiffness = np.clip(factors * self._stiffness, 1, MOST_STIFFNESS)
        self._multipliers, self._misses = tolls, misses
        return bool(lags.any())

    def require_room(self, mixture: Mixture, x: Vector) -> None:
        """Raises if one of a few guesses at prices proves that no mixture is within the bounds."""
        beyond = x - clip(x, self._lower, self._upper)
        guesses = self._multipliers, self._rates * beyond, np.maximum(np.sign(beyond), 0)
        if any(self._separates(prices, mixture, x) for prices in guesses):
            raise EmptySetError("X is empty: the demand cannot be met within the bounds")

    def _separates(self, prices: Vector, mixture: Mixture, x: Vector) -> bool:
        """Whether `prices` make every mixture cost more than any point in the bounds (Farkas)."""
        priced = np.flatnonzero(prices)
        most = dot(prices[priced], np.where(prices > 0, self._upper, self._lower)[priced])
        most += CLEARLY * dot(np.abs(prices), x)
        if dot(prices, x) <= most:  # which spares the search
            return False
        wider = mixture.widened(prices)
        each = wider.columns @ prices
        least = dot(wider.least(each), wider.catalogue.totals)
        most_on_a_ray = FAR * largest(np.maximum(x, self._lower))
        least += most_on_a_ray * np.minimum(each[wider.group == RAY], 0).sum()
        return bool(least > most)
