"""The backward error: by what share F or x would have to change to make x an exact solution.

On a conic form it is that of `conic/certificate.py`. A point that comes without multipliers gets
those of a projection y = Π(x − s·F(x)), with one step s for each independent block of X.

A set that is known only by its projection has no multipliers. But F(x) + (y − x)/s points straight
into X at y. So, entry by entry, and with F's variation v,

    errorᵢ = max(|yᵢ − xᵢ| / (sᵢ·vᵢ), |yᵢ − xᵢ| / sizeᵢ).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vicvx.arrays import EPS, TINY, Mask, Vector, clip, largest
from vicvx.conic.certificate import LEAST_SHARE, Certificate, bound_errors
from vicvx.conic.form import PrimalDual
from vicvx.core.problem import Problem
from vicvx.projection.base import Projector, Solution
from vicvx.verdict.probes import Probes

ROUNDING = 32  # units in the last place that a sum of many terms may be off
SEARCH_NOISE = 1e-13  # of a point that is found by iterating, relative to its largest entry
SIX_DIGITS = 1e-6  # the largest error that anything excuses
SAMPLE = 1_000  # entries that give a median closely enough
ONE_STEP_SERVES = 1e3  # variations within this factor of each other can share a step


@dataclass
class Balance:
    """The errors of x, and a step along −F(x) that suits it."""

    errors: Vector  # of each row of F
    move: Vector | None  # y − x, less what rounding can explain; None if x was not projected
    step: Vector
    size: Vector  # of x, or of the step that the variation would make, if that is larger
    projector: Projector
    weight: float  # the projector's own step, which is the factor on g
    solution: Solution | None = None
    outside: float = 0.0  # the error of the constraints, or of the projection that stands for them
    excused: float = 0.0  # the largest error that was put down to the rounding of multipliers
    work: float = math.inf  # the certificate's, which bounds what a flat F can hide

    @property
    def error(self) -> float:
        worst = float(self.errors.max()) + self.outside
        return math.inf if math.isnan(worst) else worst

    @property
    def worst(self) -> int:
        return int(self.errors.argmax())

    def stepped(self, x: Vector, f: Vector) -> Vector:
        """The same step from another point, or for another value of F."""
        return self.projector.project(x - self.step * f, self.weight)


class Scales:
    """Weighs the point of `probes`. Projections start from its solution, if it has one."""

    def __init__(self, probes: Probes) -> None:
        self._problem: Problem = probes.problem
        self._guess, self._x, self._f = probes.solution, probes.x, probes.f
        self._rounding = ROUNDING * self._problem.F.precision

    @cached_property
    def room(self) -> Vector:
        """The distance to the bound that F pushes each entry to."""
        region = self._problem.region
        return np.where(self._f > 0, self._x - region.lower, region.upper - self._x)

    def weigh(self, size: Vector, variation: Vector) -> Balance:
        """In the cheapest way that the set allows."""
        if self._problem.is_box:
            return self._on_box(size, variation)
        if self._problem.region.form is None:
            return self._by_levels(size, variation)
        balance = self._by_blocks(size, variation)
        solution, blocks = self._guess, self._problem.blocks
        if not isinstance(solution, PrimalDual):
            solution = self.with_move(balance).projector.solution()
            assert isinstance(solution, PrimalDual)
            solution = blocks.divided(solution, balance.step) if blocks.count > 1 else solution
        return self._certified(balance, solution, size, variation)

    def with_move(self, balance: Balance) -> Balance:
        """The same balance, projected if it has not been."""
        if balance.move is None:
            self._project(balance, self._problem.blocks.largest(balance.size))
        return balance

    def _on_box(self, size: Vector, variation: Vector) -> Balance:
        x, f, room = self._x, self._f, self.room
        weights = 1 / (variation + TINY)
        errors, bounds = bound_errors(f, room, size, weights)
        step = size * weights
        if self._guess is None:
            # Forward steps have worked in this metric, so take its typical step. An entry keeps a
            # longer one only beyond what chance gives among so many, or the secants would crawl.
            G, sample = self._problem.metric.diagonal, slice(None, None, 1 + x.size // SAMPLE)
            step = np.maximum(step / x.size, _typical((step * G)[sample]) / G)
            size = np.maximum(size, step * variation)
        beyond_rounding = np.maximum(errors - self._rounding, 0)
        move = np.minimum(beyond_rounding * step * variation, room)
        move = np.copysign(move, -f, out=move)
        solution = PrimalDual(x, np.zeros(0), bounds)
        return Balance(errors, move, step, size, self._problem.projector, 1.0, solution)

    def _by_blocks(self, size: Vector, variation: Vector) -> Balance:
        """Not yet weighed, with one step for each block, in the Euclidean metric."""
        projector, blocks = self._problem.euclidean_projector, self._problem.blocks
        if self._guess is not None:
            projector.resume(self._guess)
        reach, level = blocks.largest(size), blocks.largest(variation)
        step = np.where(reach > 0, reach, 1.0) / np.where(level > 0, level, 1.0)
        weight = float(step[0]) if blocks.count == 1 else 1.0
        return Balance(size, None, step, np.maximum(size, step * variation), projector, weight)

    def _certified(
        self, balance: Balance, solution: PrimalDual, size: Vector, variation: Vector
    ) -> Balance:
        form, n = self._problem.region.form, self._x.size
        assert form is not None
        z = clip(np.concatenate([self._x, solution.z[n:]]), form.lower, form.upper)
        least = np.where(size > np.abs(self._x), size, LEAST_SHARE * size)
        certificate = Certificate(form, least)
        errors = certificate.errors(z, solution.rows, self._f, variation)
        if z.any() and not self._x.any():  # nothing gives the auxiliary entries' rounding a size
            plain = clip(0 * z, form.lower, form.upper)
            other = certificate.errors(plain, solution.rows, self._f, variation)
            z, errors = (plain, other) if other.worst < errors.worst else (z, errors)
        is_excused = errors.balance <= np.minimum(errors.rounding, SIX_DIGITS)
        counted = np.where(is_excused, 0.0, errors.balance)
        balance.errors, balance.excused = counted[:n], largest(errors.balance - counted)
        balance.outside = largest(counted[n:]) + errors.rows.max(initial=0.0) + errors.work
        balance.work, balance.solution = errors.work, PrimalDual(z, solution.rows, errors.bounds)
        return balance

    def _by_levels(self, size: Vector, variation: Vector) -> Balance:
        """For a set with only a Euclidean projection: each entry by the step that suits it best."""
        projector, reach = self._problem.projector, largest(size) or 1.0
        variation = np.where(variation > 0, variation, largest(variation) or 1.0)
        rank = np.floor(np.log(largest(variation) / variation) / math.log(ONE_STEP_SERVES))
        balances = []
        for level in np.unique(rank):
            own = rank == level
            length = reach / largest(variation[own])
            step, sizes = np.full(size.size, length), np.maximum(size, length * variation)
            balance = Balance(size, None, step, sizes, projector, length)
            distance, move = self._project(balance, reach)
            distance += EPS * np.abs(self._x)  # a shorter move would not show
            errors = np.maximum(distance / (step * variation), np.abs(move) / (size + TINY))
            balance.errors, balance.move = _only(own, errors), _only(own, move)
            balance.outside, balance.solution = projector.error, projector.solution()
            balances.append(balance)
        return max(balances, key=lambda one: one.error)

    def _project(self, balance: Balance, reach: Vector | float) -> tuple[Vector, Vector]:
        """|y − x|, and the balance's move. The projection's rounding is relative to `reach`."""
        projector, move = balance.projector, balance.stepped(self._x, self._f) - self._x
        accuracy = max(self._rounding, SEARCH_NOISE * projector.is_iterative, projector.error)
        noise = accuracy * reach + self._rounding * np.abs(balance.step * self._f)
        distance = np.abs(move)
        balance.move = np.copysign(np.maximum(distance - noise, 0), move)
        return distance, balance.move


def _only(kept: Mask, values: Vector) -> Vector:
    return np.where(kept, values, 0.0)


def _typical(values: Vector) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if positive.size else 1.0
