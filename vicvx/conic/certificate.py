"""The one test of a solution on a conic form: the backward error of its KKT conditions.

It takes the form as compiled, a point z with multipliers λ, and F's value and variation v there.
Nothing that a solver chose enters it, and nothing that a solver says is believed.

    balance     F + cost + Aᵀλ is zero, or presses z against a bound      relative to v
    rows        s = b − A z is in K, λ is in K*, and λᵀs = 0              relative to |A||z| + |b|
    work        the forces left over, times the lengths                   relative to Σ |zᵢ| vᵢ

Each row is measured against its own terms (Oettli and Prager, 1964). A row that holds only rounding
would never pass, so entries have a least size (after Arioli, Demmel and Duff, 1989). The second
line is the natural residual s − Π_K(s − λ), which unlike λᵀs is of the order of the error of z. The
third catches sets that only touch, where a slight violation with a huge multiplier moves z far.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vicvx.arrays import EPS, TINY, Indices, Vector, dot, largest
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.cones.scaling import ConeScaling
from vicvx.conic.form import ConicForm, Kind
from vicvx.conic.scaling.scaled_form import spread_sizes

# No entry counts as less than this share of those that it is tied to. With the eight or nine digits
# that are asked of each row, that leaves four for the rounding of a solver.
LEAST_SHARE = 1e-3
SUM_ROUNDING = 32 * EPS  # of a sum of many terms, relative to their magnitudes


class Errors(NamedTuple):
    """The three relative errors, and the multipliers of the bounds that they assume."""

    balance: Vector  # of each entry of z
    rows: Vector
    work: float
    bounds: Vector
    force_terms: Vector  # |Aᵀ||λ|, in the units of `balance`

    @property
    def worst(self) -> float:
        worst = largest(self.balance) + largest(self.rows) + self.work  # any NaN shows in `work`
        return math.inf if math.isnan(worst) else worst

    @property
    def rounding(self) -> Vector:
        """The part of `balance` that the sums of the multipliers' terms can explain."""
        return SUM_ROUNDING * self.force_terms


def bound_errors(
    force: Vector, room: Vector, size: Vector, weights: Vector
) -> tuple[Vector, Vector]:
    """Each force must be zero, or its entry have no `room` to follow it. Also the multipliers."""
    pushed, away = np.abs(force * weights), room / (size + TINY)
    return np.minimum(pushed, away), np.where(away < pushed, -force, 0.0)


class Certificate:
    """`least` holds the least sizes of the entries of x, up to the `scale` of each call."""

    def __init__(self, form: ConicForm, least: Vector) -> None:
        self._form, self._A, self._magnitudes = form, form.quick_A, form.magnitudes
        self._At, self._magnitudes_t = self._A.T, self._magnitudes.T
        self._sides, self._least = np.abs(form.b) + TINY, least
        self._has_bounds = form.lower.max() > -np.inf or form.upper.min() < np.inf
        if form.width > form.n:
            # Only in these cones do all rows have the same units.
            self._least = spread_sizes(form, least, is_used=form.rows.kind <= Kind.SOC)

    def errors(
        self,
        z: Vector,
        multipliers: Vector,
        f: Vector,
        variation: Vector,
        scale: float = 1.0,
        step: float = 1.0,
    ) -> Errors:
        """z must be within its bounds. `step` is a factor on the cost."""
        form, magnitudes = self._form, self._magnitudes
        least = scale * self._least
        if form.width > form.n and not form.is_polyhedral and self._only_in_cones.size:
            self._add_sizes_from_cones(z, least)
        size = np.maximum(np.abs(z), least)
        pushes = np.abs(multipliers)
        force, force_terms = self._At.dot(multipliers), self._magnitudes_t.dot(pushes)
        force[: form.n] += f
        work = dot(size[: form.n], variation + np.abs(f))
        if form.width > form.n or form.has_cost:
            cost = step * form.cost
            force += cost
            work += dot(size, np.abs(cost))
            done = work - (1 - LEAST_SHARE) * dot(size[: form.n], variation)
            variation = self._with_auxiliary(variation, force_terms + np.abs(cost), done, z, least)

        with_luck = force + np.copysign(EPS * force_terms, force)  # multipliers may cancel by luck
        weights = 1 / (variation + TINY)
        if self._has_bounds:
            room = np.where(force > 0, z - form.lower, form.upper - z)
            balance, bounds = bound_errors(with_luck, room, size, weights)
            lost_work = dot(np.abs(force), np.minimum(room, size))
        else:
            balance, bounds = np.abs(with_luck) * weights, np.zeros(z.size)
            lost_work = dot(np.abs(force), size)

        terms, slack = magnitudes.dot(size) + self._sides, form.b - self._A.dot(z)
        # A multiplier of 1/weight is felt in full.
        row_weights = np.minimum(magnitudes.dot(weights), 1 / TINY)
        if form.is_polyhedral:
            dual = multipliers * row_weights
            dual[form.rows.is_equation] = np.inf
            rows = np.abs(np.minimum(slack / terms, dual))
            lost_work += dot(pushes, rows * terms)
        else:
            rows, lost_in_cones = self._cone_errors(slack, multipliers, terms, row_weights)
            lost_work += lost_in_cones
        work = work or dot(pushes, terms)  # at x = 0 only the sides have a size
        return Errors(balance, rows, lost_work / (work + TINY), bounds, force_terms * weights)

    def _cone_errors(
        self, slack: Vector, multipliers: Vector, terms: Vector, weights: Vector
    ) -> tuple[Vector, float]:
        form = self._form
        cone_max, scales = form.rows.cone_max, self._scaling.scales(terms)
        s, works = self._scaling.mapped(slack, multipliers, scales)
        sizes = np.abs(works)
        # Any longer than the slack, the multipliers would round its digits away.
        dual = works * np.minimum(cone_max(weights / scales), 1 / cone_max(sizes + TINY))
        misses = np.abs(s - self._cones.split(s - dual).s)
        gaps, at_most = np.add.reduceat([works * s, sizes * misses], form.rows.starts, axis=1)
        unseen = EPS * sizes[form.rows.linear :].sum()  # a curved side is rounded itself
        return misses, float(np.minimum(np.abs(gaps), at_most).sum() + unseen)

    def _with_auxiliary(
        self, variation: Vector, force_terms: Vector, work: float, z: Vector, least: Vector
    ) -> Vector:
        """F has no say in auxiliary entries, so their forces are measured against their own terms.

        A convex term g acts on x through multipliers, which then count as a part of F.
        """
        n, reach = self._form.n, np.maximum(np.abs(z), least / LEAST_SHARE)
        whole = force_terms + np.divide(work, reach, np.zeros(z.size), where=reach > 0)
        whole[:n] = variation + LEAST_SHARE * force_terms[:n] * self._form.has_cost
        return whole

    def _add_sizes_from_cones(self, z: Vector, least: Vector) -> None:
        form, entries = self._form, self._only_in_cones
        scales = self._scaling.scales(self._magnitudes @ np.maximum(np.abs(z), least) + self._sides)
        sizes = LEAST_SHARE * scales[form.entry_rows[entries]] / np.abs(form.A.data[entries])
        least[form.A.indices[entries]] = np.inf
        np.minimum.at(least, form.A.indices[entries], sizes)

    @cached_property
    def _only_in_cones(self) -> Indices:
        """The stored entries of A in curved cones whose auxiliary columns have no least size."""
        form = self._form
        is_open = (form.A.indices >= form.n) & (self._least[form.A.indices] == 0)
        return np.flatnonzero(is_open & (form.rows.kind[form.entry_rows] > Kind.NONNEG))

    @cached_property
    def _scaling(self) -> ConeScaling:
        return ConeScaling(self._form.rows)

    @cached_property
    def _cones(self) -> ConeProduct:
        rows = self._form.rows
        return ConeProduct(
            replace(rows, kind=np.where(rows.kind == Kind.ROTATED, Kind.SOC, rows.kind))
        )
