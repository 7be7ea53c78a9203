"""F as Newton's method sees it: in balanced units, with a Jacobian that is renewed when needed.

With x = unit·z, the operator is weight·unit·F(x), whose Jacobian has entries of about one. A `jac`
is called at every new point. Differences are expensive, so the last ones serve for as long as their
linear model predicts F to within a small share of the residual, as in an inexact Newton method.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Matrix, Vector, is_finite, largest, norm
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.from_cones import row_scales
from vicvx.conic.scaling.from_equations import two_sided
from vicvx.conic.scaling.from_kkt import kkt_curvature
from vicvx.conic.scaling.ruiz import power_of_two
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.jacobians.difference_steps import first_differences, steps_at
from vicvx.jacobians.differences import Differences
from vicvx.jacobians.recombination import Recombination
from vicvx.jacobians.source import GivenJacobian
from vicvx.linalg.matrix_free import MatrixFree, explicit

# Old differences serve if they miss by at most these shares of the last residual and of this one.
OF_LAST_RESIDUAL, OF_THIS_RESIDUAL = 0.03, 0.9
# The differences that fit a recombination must see the same side of a kink as the step will.
WITHIN_RESIDUAL, SHORTEST, LONGEST = 1e-5, 1e-13, 1e-8  # the last two are relative to x


class _Anchor(NamedTuple):
    """The last point at which the Jacobian was used, in balanced units."""

    z: Vector
    f: Vector
    residual: float


class ScaledOperator:
    """The `Operator` of the KKT system, in units chosen from F and its Jacobian at x.

    With `resize`, the cones are scaled for the size of x.
    With `unpaired`, the rows of F on a box get weights of their own.
    """

    is_definite = False

    def __init__(self, problem: Problem, origin: Iterate, *, resize: bool, unpaired: bool) -> None:
        form, region, x, f = problem.region.form, problem.region, origin.x, origin.f
        assert form is not None
        self._problem, self.n = problem, problem.n
        self._x, self._f = x, f  # the last value of F, in the user's units
        J = first_jacobian(problem, origin)
        self._weight = np.ones(self.n)  # on a box, any positive factor on a row keeps the solutions
        if unpaired and problem.is_box:
            rows, columns = two_sided(explicit(J), x)
            curvature, self._weight = columns**-2, power_of_two(rows / columns)
        else:
            known = origin.solution if resize else None
            rows = np.zeros(form.b.size) if known is None else known.rows
            curvature = kkt_curvature(form, explicit(J), x, f, rows, trust_x=resize)
        self.form = ScaledForm(form, curvature)
        if resize and x.any() and not form.is_polyhedral:
            unit = self.form.unit[: self.n]
            self.form = ScaledForm(form, curvature, row_scales(form, largest(x / unit) * unit))
        self.unit = self.form.unit[: self.n]
        self.force_unit = self.unit * self._weight
        self._has_implied_bounds = not (
            np.array_equal(region.lower, form.lower[: self.n])
            and np.array_equal(region.upper, form.upper[: self.n])
        )
        self._adopt(J)
        self._anchor = _Anchor(x / self.unit, self.force_unit * f, math.inf)

    def scaled(self, x: Vector, solution: PrimalDual) -> PrimalDual:
        z, bounds = solution.z.copy(), solution.bounds.copy()
        z[: self.n] = x
        bounds[: self.n] *= self._weight
        return self.form.from_form(PrimalDual(z, solution.rows, bounds))

    def unscaled(self, point: PrimalDual) -> PrimalDual:
        solution = self.form.to_form(point)
        solution.bounds[: self.n] /= self._weight
        return solution

    def value(self, z: Vector) -> Vector:
        """Beyond a bound that only a cone keeps, F is continued by its Jacobian."""
        if not is_finite(z):
            return z * np.nan
        value = self.form.cost.copy()
        value[: self.n] += self.force_unit * self.plain_value(z)
        if self._has_implied_bounds:
            beyond = z[: self.n] - self._x / self.unit
            if beyond.any():
                value[: self.n] += self._J @ beyond
        return value

    def plain_value(self, z: Vector) -> Vector:
        """F at the nearest point within the bounds, in the user's units."""
        x = self._problem.within_bounds(z[: self.n] * self.unit)
        if not np.array_equal(x, self._x):
            self._x, self._f = x, self._problem.F(x)
        return self._f

    def jacobian(self, z: Vector, value: Vector, residual: float) -> Matrix:
        f, source = self.force_unit * self.plain_value(z), self._problem.jacobian
        old, new = self._anchor, _Anchor(self._x / self.unit, f, residual)
        self._anchor = new
        if np.array_equal(new.z, old.z):
            return self._J
        if isinstance(source, GivenJacobian):
            self._adopt(source.at(new.z * self.unit))
        elif isinstance(self._J, MatrixFree):  # a new one costs less than a step with it
            self._adopt(self._differences(source, last_move=0.0))
        elif self._has_mispredicted(old, new):
            self._adopt(self._differences(source, largest(new.z - old.z)))
        return self._J

    def _has_mispredicted(self, old: _Anchor, new: _Anchor) -> bool:
        miss = norm(new.f - old.f - self._J @ (new.z - old.z))
        return miss > min(OF_LAST_RESIDUAL * old.residual, OF_THIS_RESIDUAL * new.residual)

    def _adopt(self, J: Matrix) -> None:
        memory = self._problem.memory
        memory.jacobian, memory.pattern = J, self._problem.jacobian.learnt
        self._J = _scaled(J, self.force_unit, self.unit)

    def _differences(self, source: Differences, last_move: float) -> Matrix:
        """At the anchor. Where that is zero, F suggests a size for it."""
        z, f, residual = self._anchor
        size = z if z.any() else f
        if self._recombination is not None:
            longest = largest(size)
            length = min(max(WITHIN_RESIDUAL * residual, SHORTEST * longest), LONGEST * longest)
            if (J := self._recombination.at(self._x, length)) is not None:
                return J
        steps = steps_at(size, self._problem.F.precision, last_move)
        return source.at(self._x, self._f, self.unit * steps)

    @cached_property
    def _recombination(self) -> Recombination | None:
        problem, source = self._problem, self._problem.jacobian
        assert isinstance(source, Differences)
        if source.cells.size == 1 or problem.F.precision > EPS or isinstance(self._J, MatrixFree):
            return None
        bounds = problem.region.lower, problem.region.upper
        found = Recombination(problem.F.afar, bounds, source.cells, self.unit)
        size = max(largest(self._anchor.z), largest(self._anchor.f))
        return found if found.learn(self._x, size, source.pattern) else None


def first_jacobian(problem: Problem, point: Iterate) -> Matrix:
    """The user's, or else one from an earlier solve or stage, or else new differences."""
    source, guess, problem.guessed_jacobian = problem.jacobian, problem.guessed_jacobian, None
    if isinstance(source, GivenJacobian):
        return source.at(point.x)
    if guess is None:
        return first_differences(source, point.x, point.f, _widths(problem))
    return guess


def _widths(problem: Problem) -> Vector:
    """How far the form's bounds let each entry of x move; zero where they do not tell."""
    form = problem.region.form
    assert form is not None
    width = (form.upper - form.lower)[: form.n]
    return np.where(width < np.inf, width, 0)


def _scaled(J: Matrix, rows: Vector, columns: Vector) -> Matrix:
    if isinstance(J, MatrixFree):
        return MatrixFree(lambda v: rows * (J @ (columns * v)), _scaled(J.sketch, rows, columns))
    if isinstance(J, np.ndarray):
        return rows[:, None] * J * columns
    data = J.data * np.repeat(rows, np.diff(J.indptr)) * columns.take(J.indices)
    return sp.csr_array((data, J.indices, J.indptr), J.shape)
