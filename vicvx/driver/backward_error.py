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
        problem, x = self._problem, self._point.x
        reach = largest(self._size) or 1.0
        variation = self._variation
        if not variation.all():  # F does not mind those entries, so any weight will do
            variation = np.where(
                variation > 0,
                variation,
                np.median(variation[variation > 0]) if variation.any() else 1.0,
            )
        steepest = largest(variation)
        projector = problem.projector_in(IDENTITY, self._point.solution)
        step = reach / steepest
        target = x - step * self._point.f
        move = np.abs(projector.project(target, step) - x)
        noise = _noise(reach, largest(target))
        if projector.error > 1e-9 and variation.min() > 1e-4 * steepest:
            move = np.maximum(move - WORST_PROJECTION * reach, 0)  # the result will say so
        # F's change must be small against its variation, and x's against its size. Rounding can
        # hide a change of F that is below `noise`, so that counts against the point.
        change_of_F = (move + EPS * reach) / (step * variation)
        change_of_x = np.maximum(move - noise, 0) / (self._size + 1e-6 * reach)
        finding = self._finding(max(change_of_F.max(), change_of_x.max()), projector)
        if (
            finding.error <= max(goal, 3 * projector.error)
            or problem.region.form is None
            or variation.min() > 0.01 * steepest
        ):
            return finding
        # The rows differ too much in size for one step to suit them all.
        size = (
            np.maximum(self._size, 1e-30 * reach)
            if self._floor
            else np.where(self._size > 1e-13 * reach, self._size, 1e-13 * reach)
        )
        weights = variation / size
        projector = problem.projector_in(Metric(weights), finding.solution)
        target = x - self._point.f / weights
        move = np.abs(projector.project(target) - x)
        root = np.sqrt(weights)
        noise_each = np.minimum(_noise(largest(root * x), largest(root * target)) / root, noise)
        weighted = self._finding((np.maximum(move - noise_each, 0) / size).max(), projector)
        return min(finding, weighted, key=lambda one: max(one.error, one.projection_error))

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
