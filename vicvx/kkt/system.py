"""The KKT system of a variational inequality on a scaled form, and one Newton step on it.

It is written as a normal map (Robinson, 1992). The unknowns are w for the bounds and v for the
cone, and projection splits them into w = z + ν and v = s − λ. So complementarity always holds, z
never leaves its bounds, and what remains is that the dual and the primal residual vanish:

    R_d = F(z) + Aᵀλ + ν = 0,    R_p = A z + s − b = 0.

A smoothing μ > 0 rounds off the projections' corners. With μ = 0 the system is semismooth. The
projections' derivatives turn Newton's equations into those of `linalg/step_system.py`, with

    a = −R_d + drift · dμ,    b = −R_p − s · dμ/μ.

A proximal step adds the term σ(z − c) to F.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from vicvx.arrays import TINY, Mask, Matrix, Vector, dot, largest
from vicvx.clock import Clock
from vicvx.conic.cones.bounds import BoundSplit, split_bounds
from vicvx.conic.cones.product import ConeProduct, ProductSplit, Stiffness
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.kkt import rounding
from vicvx.linalg.step_solver import StepSolver
from vicvx.linalg.step_system import Solve

EXACT = 1e-13  # a relative residual that counts as solved
ROUNDING = 1e-15  # a relative residual that no step can improve
REGULARIZATION = 1e-12  # keeps a step regular where rows repeat or solutions are not unique
FAR_SIDE = 4  # times the size of x, from which a side's rounding stands out among the residuals
EXPENSIVE = 1_000  # unknowns from which a factorization costs far more than the rest of a step
SLIGHT_SHIFT, SHIFT_PER_ERROR = 1e-3, 0.03  # see `_costs_no_speed`


class Operator(Protocol):
    """F plus the cost, in the units of a scaled form."""

    is_definite: bool  # whether the Jacobian is known to be positive definite

    def value(self, z: Vector) -> Vector:
        """It may hold NaN where F is not defined."""

    def jacobian(self, z: Vector, value: Vector, residual: float) -> Matrix:
        """Over x alone. `residual` tells how exact it has to be."""


class Splits(NamedTuple):
    """The projections of w and v, with their derivatives."""

    bounds: BoundSplit
    cone: ProductSplit


@dataclass(slots=True)
class Point:
    """An iterate of any of the Newton iterations."""

    z: Vector
    s: Vector
    rows: Vector  # λ
    bounds: Vector  # ν
    mu: float
    value: Vector  # of the operator
    dual_residual: Vector
    primal_residual: Vector
    residual: float  # the 2-norm of both residuals; infinite where F is not defined
    size: float  # what the residual is measured against
    split: Splits | None  # None unless it comes from projections, and only then can it take a step
    offset: float  # how far a slack and its multiplier can both be from zero

    @property
    def error(self) -> float:
        """The relative distance from the KKT conditions."""
        worst = max(largest(self.dual_residual), largest(self.primal_residual), self.offset)
        return worst / self.size if self.residual < math.inf else math.inf

    @property
    def primal_dual(self) -> PrimalDual:
        return PrimalDual(self.z, self.rows, self.bounds)


class _Factors(NamedTuple):
    """Those of a semismooth step, with what they depend on."""

    J: Matrix
    is_slack: Mask  # of each bound and each linear row
    curved: Vector  # v in the other rows
    solve: Solve


class KKT:
    """One run's view of the system. Floating-point warnings must be off while it is used."""

    def __init__(self, form: ScaledForm, operator: Operator, clock: Clock) -> None:
        self.form, self.operator, self.clock = form, operator, clock
        self.cones = ConeProduct(form.rows)
        self.steps_are_expensive = form.width > EXPENSIVE
        self.least_size = TINY  # the size of x that counts as zero
        self.overlooked: rounding.Noise | None = None
        self.regularization = np.full(form.width, REGULARIZATION)  # of J's diagonal
        if operator.is_definite:
            self.regularization[: form.n] = 0.0
        self._centre, self._sigma = np.zeros(0), 0.0
        self._solver = StepSolver(form, clock)
        self._last_factors: _Factors | None = None
        self._largest_side, self._tips = largest(form.b), rounding.Tips(form)

    # Points

    def point(
        self,
        z: Vector,
        s: Vector,
        rows: Vector,
        bounds: Vector,
        mu: float,
        split: Splits | None = None,
    ) -> Point:
        """The residuals at z, s, λ and ν."""
        self.clock.check()
        form, value = self.form, self.operator.value(z)
        dual = value + form.At @ rows + bounds
        if self._sigma:
            dual += self._sigma * (z - self._centre)
        primal = form.A @ z + (s - form.b)
        size = max(largest(z[: form.n]), largest(value), self.least_size)
        self._drop_noise(dual, primal, s, size)
        residual = math.sqrt(dot(dual, dual) + dot(primal, primal))
        if math.isnan(residual):
            residual = math.inf
        return Point(
            z, s, rows, bounds, mu, value, dual, primal, residual, size, split, math.sqrt(mu)
        )

    def at(self, w: Vector, v: Vector, mu: float = 0.0) -> Point:
        form = self.form
        if form.has_bounds:
            box = split_bounds(w, form.lower, form.upper, mu)
        else:
            box = BoundSplit(w, np.zeros(w.size))
        cone = self.cones.split(v, mu)
        z = box.z if mu else self._tips.snapped(box.z, cone.s, EXACT * largest(box.z))
        return self.point(z, cone.s, cone.multiplier, w - box.z, mu, Splits(box, cone))

    def near(self, start: PrimalDual, mu: float = 0.0) -> Point:
        """From a point and multipliers that need not be complementary."""
        slack = self.form.b - self.form.A @ start.z
        slack[: self.cones.equalities] = 0
        return self.at(start.z + start.bounds, slack - start.rows, mu)

    def resplit(self, point: Point, mu: float) -> Point:
        """The same unknowns with another smoothing."""
        return self.at(*self._unknowns(point), mu)

    def again(self, old: Point) -> Point:
        """The same unknowns, after the operator has changed."""
        return self.point(old.z, old.s, old.rows, old.bounds, old.mu, old.split)

    def _unknowns(self, point: Point) -> tuple[Vector, Vector]:
        """The unknowns w and v of the normal map."""
        return point.z + point.bounds, point.s - point.rows

    @contextmanager
    def proximal_term(self, centre: Vector, sigma: float) -> Iterator[None]:
        """Within it, the system is a proximal step's."""
        self._centre, self._sigma = centre, sigma
        self._last_factors = None
        try:
            yield
        finally:
            self._sigma, self._last_factors = 0.0, None

    # Newton's step

    def step(
        self, point: Point, mu: float = 0.0, stabilization: float = 0.0
    ) -> Callable[[float], Point]:
        """Newton's step towards the solution for the smoothing `mu`, by its length.

        `stabilization` regularizes the step's matrix, for z and for the multipliers.
        """
        assert point.split is not None
        form, box, equalities = self.form, point.split.bounds, self.cones.equalities
        w, v = self._unknowns(point)
        J = self.operator.jacobian(point.z, point.value, point.residual)
        a, b, d_mu = -point.dual_residual, -point.primal_residual, mu - point.mu
        if d_mu:
            a += d_mu * box.drift
            b -= d_mu / point.mu * point.s
        if stabilization:
            stiffness = point.split.cone.stiffness(stabilization)
            dz, d_rows = self.factor(J, box.stiffness + stabilization, stiffness)(a, b)
        else:
            dz, d_rows = self._factors_at(point, J, v)(a, b)

        # dν and ds follow from the linearized residuals, which a stiff constraint cannot spoil.
        dw = dz
        if form.has_bounds:
            d_bounds = -point.dual_residual - form.At @ d_rows - self._sigma * dz
            d_bounds[: form.n] -= J @ dz[: form.n]
            dw = np.where(box.stiffness > 0, dz + d_bounds, dz)
        ds = -point.primal_residual - form.A @ dz
        ds[:equalities] = 0.0
        dv = ds - d_rows
        return lambda length: self.at(w + length * dw, v + length * dv, point.mu + length * d_mu)

    def factor(self, J: Matrix, box: Vector, stiffness: Stiffness) -> Solve:
        """Any system of `linalg/step_system.py` on this form. It may overwrite earlier factors."""
        self._last_factors = None
        return self._solver.factor(J, box, stiffness)

    def _factors_at(self, point: Point, J: Matrix, v: Vector) -> Solve:
        """The last semismooth step's serve again for the same J and active set."""
        assert point.split is not None
        (box, cone), linear, last = point.split, self.cones.linear, self._last_factors
        diagonal = box.stiffness + (self._sigma or self.regularization)
        if point.mu:
            return self.factor(J, diagonal, cone.stiffness(REGULARIZATION))
        is_slack = np.concatenate([box.stiffness == 0, point.rows[:linear] == 0])
        if last is not None and last.J is J and np.array_equal(last.is_slack, is_slack):
            shift = largest(v[linear:] - last.curved) / point.size
            if _costs_no_speed(shift, error=point.residual / point.size):
                return last.solve
        solve = self.factor(J, diagonal, cone.stiffness(REGULARIZATION))
        self._last_factors = _Factors(J, is_slack, v[linear:], solve)
        return solve

    # Safeguards against rounding

    @contextmanager
    def overlooking_rounding(self, point: Point, precision: float) -> Iterator[None]:
        """Within it, the rounding of large rows no longer hides the residuals of small ones."""
        self.overlook_rounding(point, precision)
        try:
            yield
        finally:
            self.overlooked = None

    def overlook_rounding(self, point: Point, precision: float) -> None:
        J = self.operator.jacobian(point.z, point.value, point.residual)
        self.overlooked = rounding.residual_noise(
            self.form, point.primal_dual, point.value, J, precision
        )

    def _drop_noise(self, dual: Vector, primal: Vector, s: Vector, size: float) -> None:
        if self.overlooked is not None:
            dual[np.abs(dual) <= self.overlooked.dual] = 0
            primal[np.abs(primal) <= self.overlooked.primal] = 0
        if max(largest(s), self._largest_side) > FAR_SIDE * size:
            primal[np.abs(primal) <= rounding.slack_noise(self.form, s)] = 0


def _costs_no_speed(shift: float, error: float) -> bool:
    """Whether factors serve although the point has shifted since. Both arguments are relative.

    A step with them leaves about shift · error, where a fresh one leaves error² or rounding.
    """
    gains_as_much = shift <= SHIFT_PER_ERROR * error or shift * error <= 10 * ROUNDING
    return shift <= SLIGHT_SHIFT and gains_as_much
