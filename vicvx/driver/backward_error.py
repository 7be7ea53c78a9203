"""By what fraction F or x would have to change for x to solve the problem exactly.

The measure is taken component by component, so it is the same in any units. Each Fᵢ is compared
with its own variation: how much it changes when every entry of x changes by its own size. One
extra value of F estimates that, from below, so the error is overstated rather than understated.
"""

import math
from dataclasses import dataclass

import numpy as np

from vicvx.arrays import EPS, TINY, Vector, is_finite, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.metric import IDENTITY, Metric
from vicvx.sets.projectors.base import Projector

WORST_PROJECTION = 1e-6  # the relative error of a projection beyond which it proves nothing
OWN_SHARE = 1e-3  # how much |Fᵢ| itself counts towards its variation: enough to cover its rounding


@dataclass
class Finding:
    error: float
    variation: Vector
    solution: PrimalDual | None = None
    projection_error: float = 0.0


class BackwardError:
    """Measures one iterate. Entries of x smaller than `floor` count as being of that size."""

    def __init__(self, problem: Problem, point: Iterate, floor: float = 0.0) -> None:
        self._problem, self._point, self._floor = problem, point, floor
        self._size = np.maximum(np.abs(point.x), floor) if floor else np.abs(point.x)
        self._length = 100 * math.sqrt(problem.F.precision)
        self._own_variation = self._variation = OWN_SHARE * np.abs(point.f)
        form = problem.region.form
        self._is_box = form is not None and not form.b.size and not form.has_cost
        self._signs: Vector | None = None
        self._probes = 0

    def measure(self, goal: float) -> Finding:
        """Probes again while the error is a little above `goal`, as terms cancel in some rows."""
        finding = self._probe_and_measure(goal)
        while max(goal, 3 * finding.projection_error) < finding.error and self._probes < (
            4 if self._floor or finding.error < 1e5 * goal else 1
        ):
            finding = self._probe_and_measure(goal)
        return finding

    def _probe_and_measure(self, goal: float) -> Finding:
        x, size = self._point.x, self._size
        if self._probes % 2 and self._signs is not None:
            # Mostly the opposite way, since a bound may have blocked the last move.
            self._signs = np.where(self._is_at_bound(), -self._signs, self._new_signs())
        else:
            self._signs = self._new_signs()
        self._probes += 1
        seen = self._probe(np.abs(x) * self._signs)
        if self._floor:  # noise in F would pass for steepness, but not over a longer way
            seen = np.minimum(seen, 0.1 * self._probe(100 * np.abs(x) * self._signs, seen * 10))
        self._own_variation = np.maximum(self._own_variation, seen)
        self._variation = np.maximum(self._variation, seen) if self._floor else self._own_variation
        if self._floor and (small := size > np.abs(x)).any():
            # Small entries may be in small units, so their large moves judge their own rows only.
            self._variation = np.maximum(self._variation, small * self._probe(size * self._signs))
        return self._on_box() if self._is_box else self._on_any_set(goal)

    def _is_at_bound(self) -> np.ndarray:
        region, x, near = self._problem.region, self._point.x, self._length * self._size
        return (x - region.lower <= near) | (region.upper - x <= near)

    def _new_signs(self) -> Vector:
        # An irrational stride is as good as random here, and much cheaper to set up.
        phase = np.arange(1.0, self._problem.n + 1) ** 2 * (
            0.6180339887 + 0.4142135623 * self._probes
        )
        phase -= np.floor(phase) + 0.5
        return phase + np.copysign(0.5, phase)

    def _probe(self, move: Vector, unknown: Vector | float = 0.0) -> Vector:
        """F's change per `move`, along a short part of it."""
        problem, point = self._problem, self._point
        moved = point.x + self._length * move
        if self._is_box or point.solution is not None:  # Newton's method has left X already
            moved = problem.within_bounds(moved)
        else:
            moved = problem.projector_in(point.metric).project(moved, 0.0)
        if (moved == point.x).all():
            return np.zeros(problem.n)
        change = np.abs(problem.F(moved) - point.f) / self._length
        return change if is_finite(change) else np.where(np.isfinite(change), change, unknown)

    def _on_box(self) -> Finding:
        """Each entry must have Fᵢ ≈ 0, or be at the bound that Fᵢ pushes it to."""
        region, x, f = self._problem.region, self._point.x, self._point.f
        room = np.where(f > 0, x - region.lower, region.upper - x)
        pushed, away = np.abs(f) / (self._variation + TINY), room / (self._size + TINY)
        solution = PrimalDual(x, np.zeros(0), -f * (away < pushed))
        return Finding(float(np.minimum(pushed, away).max()), self._own_variation, solution)

    def _on_any_set(self, goal: float) -> Finding:
        variation, reach = self._variation, largest(self._size) or 1.0
        if not (known := variation > 0).all():  # F ignores those entries, so any weight will do
            typical = np.median(variation[known]) if known.any() else 1.0
            variation = np.where(known, variation, typical)
        least, most = variation.min(), variation.max()
        if (
            self._problem.region.form is None
        ):  # only Euclidean projections: one for each size of row
            levels = np.geomspace(most, least, 1 + math.ceil(math.log10(most / least) / 4))
            findings = [self._euclidean(variation, reach, level, hidden=0.0) for level in levels]
            return max(findings, key=lambda one: one.error)
        plain = self._euclidean(variation, reach, most, hidden=EPS * reach)
        if plain.error <= max(goal, 3 * plain.projection_error) or least > 0.01 * most:
            return plain
        weighted = self._weighted(variation, reach, plain.solution)
        return min(plain, weighted, key=lambda one: max(one.error, one.projection_error))

    def _euclidean(self, variation: Vector, reach: float, level: float, hidden: float) -> Finding:
        """With the step that suits a variation of `level`. Rounding may hide a `hidden` move."""
        x, step = self._point.x, reach / level
        projector = self._problem.projector_in(IDENTITY, self._point.solution)
        target = x - step * self._point.f
        move = np.abs(projector.project(target, step) - x)
        if projector.error > 1e-9 and variation.min() > 1e-4 * level:
            move = np.maximum(move - WORST_PROJECTION * reach, 0)  # the result will say so
        change_of_F = (move + hidden) / (step * variation)
        beyond_noise = np.maximum(move - _noise(reach, largest(target)), 0)
        change_of_x = beyond_noise / (self._size + 1e-6 * reach) * (variation <= level)
        return self._finding(max(change_of_F.max(), change_of_x.max()), projector)

    def _weighted(self, variation: Vector, reach: float, start: PrimalDual | None) -> Finding:
        """With a step of its own for each row."""
        x, size = self._point.x, np.maximum(self._size, 0.0 if self._floor else 1e-13 * reach)
        weights = variation / size
        projector = self._problem.projector_in(Metric(weights), start)
        target, root = x - self._point.f / weights, np.sqrt(weights)
        move = np.abs(projector.project(target) - x)
        noise = _noise(largest(root * x), largest(root * target)) / root
        noise = np.minimum(noise, _noise(reach, largest(self._point.f) * reach / variation.max()))
        return self._finding((np.maximum(move - noise, 0) / size).max(), projector)

    def _finding(self, error: float, projector: Projector) -> Finding:
        error = float(error) if error == error else math.inf
        return Finding(error, self._own_variation, projector.solution(), projector.error)


def _noise(size: float, target_size: float) -> float:
    """How far rounding can move a projection that mixes the components."""
    return 1e-13 * size + 16 * EPS * target_size


def distance_along_residual(problem: Problem, point: Iterate, finding: Finding) -> float:
    """How far x must go along its residual to remove it, by one secant.

    A residual that a method cannot reduce may point where F is nearly flat.
    """
    x, metric = point.x, point.metric
    step = largest(x) / (largest(metric.solve(finding.variation)) + TINY)
    projector = problem.projector_in(metric)
    residual = projector.project(x - step * metric.solve(point.f), step) - x
    if largest(residual) <= 100 * problem.F.precision * largest(x):
        return 0.0
    stretch = max(100 * math.sqrt(problem.F.precision) * norm(x) / norm(residual), 1.0)
    probe = projector.project(x + stretch * residual, 0.0)
    if not is_finite(f := problem.F(probe)):
        return math.inf
    change = projector.project(probe - step * metric.solve(f), step) - probe - residual
    return largest(residual) * norm(probe - x) / (norm(change) + TINY)
