"""The method of multipliers, for constraints that are not convex.

Newton's method on the KKT system of such constraints needs a good start. So the constraints c ≥ 0
are taken into the players' costs, by giving their multipliers the values

    μ(x) = max(λ − ρ c(x), 0)

(Bertsekas, Constrained Optimization and Lagrange Multiplier Methods, 1982). Each round solves
F(x, μ(x)) = 0 roughly, then sets λ = μ(x) and raises the penalty ρ. A weak first penalty lets x
pass through what is forbidden. X's inequalities get a penalty too, and its equations hold exactly.

A round takes proximal Newton steps. A game has no cost that they could lower, so a step is
accepted if F does work along it. For one player, that work is the fall in its penalized cost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Matrix, Vector, is_finite, largest, norm
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct, ProductSplit
from vicvx.conic.cones.slopes import multiplier_slopes
from vicvx.conic.form import PrimalDual
from vicvx.models.flat_problem import FlatProblem

# Penalties and proximal weights are relative to the curvature of the costs. A penalty below one
# can be crossed, a firm one keeps a good start in place, and the strongest leaves half the digits.
WEAKEST, FIRM, STRONGEST, GROWTH = 0.3, 1e3, 1e8, 3.0
ALMOST_FEASIBLE = 1e-2  # a start with this relative violation gets a penalty of one
FIRST_PROXIMAL, LEAST_PROXIMAL, MOST_PROXIMAL = 0.1, 1e-6, 1e12
PROXIMAL_FACTOR, AFTER_A_FAILURE = 4, 1e-4  # its change after each step, and its least value then
MOST_ROUNDS, MOST_STEPS = 25, 40  # the penalty is at its strongest after 19 rounds
FIRST_TOLERANCE, TIGHTENING = 1e-3, 0.2  # of a round's residual
ACCURACY = 1e-9  # from here one Newton step on the KKT system reaches rounding
SUFFICIENT, SHORTEST = 1e-4, 1e-4  # the share of the predicted work, and the least step length
REDUNDANT = 1e-10  # regularizes the equations, some of which may repeat others
PERTURBATION = 1e-3  # of a start that violates the constraints; a symmetric one has no side to take
NEAR = 1e-5  # the relative distance within which a start lies on a constraint's side
DIFFERENCE = 1e-6  # the relative step that measures the curvature of the constraints


class Point(NamedTuple):
    """z has the multipliers μ(x) in their places, and `bounds` and `rows` have X's."""

    z: Vector
    bounds: Vector
    rows: ProductSplit
    force: Vector  # F with all penalties; zero in the places of μ


class MethodOfMultipliers:
    """`last` is the latest round's point, with the multipliers λ."""

    def __init__(self, problem: FlatProblem, z: Vector, clock: Clock) -> None:
        self._problem, self._form, self._clock = problem, problem.form, clock
        form, self._cones = self._form, ConeProduct(self._form.rows)
        self._priced = priced = problem.system.elementwise_multipliers
        self._is_primal = np.ones(form.width, bool)
        self._is_primal[priced] = self._is_primal[problem.system.size : form.n] = False
        self._E, self._e = form.A[: self._cones.equalities], form.b[: self._cones.equalities]
        z = np.pad(z, (0, form.width - z.size))
        self.last, self._evaluations = PrimalDual(z, np.zeros(form.b.size), np.zeros(z.size)), 0
        self._random, self._proximal = np.random.default_rng(0), FIRST_PROXIMAL
        self._D = self._curvatures(z)
        self._row_scale = form.rows.cone_max(form.A**2 @ (1 / self._D)) + TINY

    def rounds(self) -> Iterator[float]:
        """The relative error after each. It ends early if the constraints cannot be met."""
        z, tolerance, previous = self.last.z, FIRST_TOLERANCE, np.inf
        penalty = self._first_penalty(z)
        if penalty < FIRM:
            z = z + PERTURBATION * self._length(z) * self._direction() / np.sqrt(z.size)
        elif not z[self._priced].any():
            self._activate_nearest(z)
        for _ in range(MOST_ROUNDS):
            self._set_penalty(penalty, z)
            point, equations, residual = self._minimized(z, tolerance)
            if not is_finite(point.force):
                return
            z, earlier = point.z, self.last
            rows = self._rho_rows * point.rows.multiplier
            rows[: equations.size] = equations
            self.last = PrimalDual(z, rows, point.bounds)
            violation = self._violation(earlier) / self._length(z)
            yield max(violation, residual)
            is_stuck = penalty == STRONGEST and violation > previous / 2
            # If the multipliers stay as they are, a further round would repeat this one.
            if is_stuck or not violation or max(violation, residual) <= ACCURACY:
                return
            previous, penalty = violation, min(GROWTH * penalty, STRONGEST)
            tolerance = max(min(TIGHTENING * tolerance, violation), ACCURACY / 2)

    def take_evaluations(self) -> int:
        """The number of values of F since the last call."""
        taken, self._evaluations = self._evaluations, 0
        return taken

    # Units

    def _curvatures(self, z: Vector) -> Vector:
        """Of the costs, in each entry. Where there is none, a typical one stands in."""
        z = z * self._is_primal
        D: Vector = np.abs(self._jacobian(z).diagonal()) * self._is_primal
        if D.any():
            return np.where(D > 0, D, np.median(D[D > 0]))
        return np.full(z.size, largest(self._F(z) * self._is_primal) / (largest(z) or 1.0) or 1.0)

    def _length(self, z: Vector) -> float:
        return norm(np.sqrt(self._D) * z * self._is_primal) or float(np.sqrt(self._D.mean()))

    def _direction(self) -> Vector:
        signs: Vector = self._random.choice([-1.0, 1.0], self._D.size)
        return signs * self._is_primal / np.sqrt(self._D)

    def _scale_of_constraints(self, z: Vector) -> Vector:
        """‖∇c‖² + |c| ‖∇²c‖, of which the second term is left where c is level."""
        step = DIFFERENCE * self._length(z)
        slopes = self._jacobian(z)[self._priced]
        bends = (self._jacobian(z + step * self._direction())[self._priced] - slopes) / step
        scale = slopes**2 @ (1 / self._D)
        scale += np.abs(self._F(z)[self._priced]) * np.sqrt(bends**2 @ (1 / self._D))
        return np.where(scale > 0, scale, scale.max(initial=0) or 1.0)

    def _first_penalty(self, z: Vector) -> float:
        c, is_inequality = self._F(z)[self._priced], self._form.lower[self._priced] == 0
        violation = np.where(is_inequality, np.minimum(c, 0), c)
        share = norm(violation / np.sqrt(self._scale_of_constraints(z))) / self._length(z)
        return float(np.clip(ALMOST_FEASIBLE**2 / (share**2 + TINY), WEAKEST, FIRM))

    def _activate_nearest(self, z: Vector) -> None:
        """Small multipliers, so that no first step jumps a side on which a feasible start lies."""
        distance = NEAR * self._length(z) / np.sqrt(z.size)
        is_inequality = self._form.lower[self._priced] == 0
        z = z.copy()
        z[self._priced] = is_inequality * FIRM * distance / np.sqrt(self._scale_of_constraints(z))
        self.last = self.last._replace(z=z)

    def _set_penalty(self, penalty: float, z: Vector) -> None:
        """X is convex, so nothing is gained by crossing its sides."""
        self._penalty, self._penalty_of_X = penalty, max(penalty, 1.0)
        self._rho = penalty / self._scale_of_constraints(z)
        self._rho_rows = self._penalty_of_X / self._row_scale
        self._rho_bounds = self._penalty_of_X * self._D

    def _violation(self, earlier: PrimalDual) -> float:
        """Of the constraints and of complementarity, as a distance."""
        last, signed = self.last, slice(self._e.size, None)
        changes = (
            (last.z - earlier.z)[self._priced] / np.sqrt(self._penalty * self._rho),
            ((last.rows - earlier.rows) / np.sqrt(self._penalty_of_X * self._rho_rows))[signed],
            (last.bounds - earlier.bounds) / np.sqrt(self._penalty_of_X * self._rho_bounds),
        )
        return norm(np.concatenate(changes))

    # One round

    def _minimized(self, z: Vector, tolerance: float) -> tuple[Point, Vector, float]:
        """With the multipliers of X's equations, and the relative residual."""
        point, equations, residual = self._at(z), self.last.rows[: self._e.size], np.inf
        for _ in range(MOST_STEPS):
            imbalance = (point.force + self._E.T @ equations) / np.sqrt(self._D)
            residual = norm(imbalance) / self._length(point.z)
            if not residual > tolerance or (found := self._step(point)) is None:
                break
            point, equations = found
        return point, equations, residual

    def _step(self, point: Point) -> tuple[Point, Vector] | None:
        H, E = self._penalized_jacobian(point), self._E
        redundant = sp.diags_array(-REDUNDANT * self._row_scale[: self._e.size])
        K = sp.block_array([[H, E.T], [E, redundant]], format="csc")
        weights = sp.diags_array(np.pad(self._D * self._is_primal, (0, self._e.size)), format="csc")
        residuals = np.r_[-point.force, self._e - E @ point.z]
        while self._proximal < MOST_PROXIMAL:
            self._clock.check()
            if (step := self._if_convex(K + self._proximal * weights, residuals)) is not None:
                d, equations = step[: point.z.size] * self._is_primal, step[point.z.size :]
                if (following := self._along(point, d, equations @ (E @ d))) is not None:
                    self._proximal = max(self._proximal / PROXIMAL_FACTOR, LEAST_PROXIMAL)
                    return following, equations
            self._proximal = max(PROXIMAL_FACTOR * self._proximal, AFTER_A_FAILURE)
        self._proximal = FIRST_PROXIMAL
        return None

    def _if_convex(self, K: Matrix, residuals: Vector) -> Vector | None:
        """K⁻¹ residuals, if K has one negative pivot for each constraint and no more."""
        try:
            lu = splu(K, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # it is singular
            return None
        pivots = lu.U.diagonal()[lu.perm_c]
        pivots[self._priced] *= -1  # with their rows negated, K is symmetric for one player
        if np.count_nonzero(pivots < 0) > self._e.size + self._priced.size:
            return None
        step: Vector = lu.solve(residuals)
        return step + lu.solve(residuals - K @ step)

    def _along(self, point: Point, d: Vector, offset: float) -> Point | None:
        """Backtracks until the work, by Simpson's rule, is enough. `offset` is the equations'."""
        slope = point.force @ d + offset
        if not -slope > self._proximal / 2 * (self._D * d) @ d:  # the curvature along d is too low
            return None
        length, end = 1.0, self._at(point.z + d)
        while length > SHORTEST:
            middle = self._at(point.z + length / 2 * d)
            if (point.force + 4 * middle.force + end.force) @ d / 6 + offset <= SUFFICIENT * slope:
                return end
            length, end = length / 2, middle
        return None

    def _at(self, z: Vector) -> Point:
        form, last, priced, z = self._form, self.last, self._priced, z.copy()
        z[priced] = np.maximum(last.z[priced] - self._rho * self._F(z)[priced], form.lower[priced])
        shifted = z + last.bounds / self._rho_bounds
        bounds = self._rho_bounds * (shifted - np.clip(shifted, form.lower, form.upper))
        bounds *= self._is_primal
        rows = self._cones.split(form.b - form.A @ z - last.rows / self._rho_rows)
        rows.multiplier[: self._e.size] = 0
        force = self._F(z) + bounds + (self._rho_rows * rows.multiplier) @ form.quick_A
        return Point(z, bounds, rows, force * self._is_primal)

    def _penalized_jacobian(self, point: Point) -> Matrix:
        """μ stays among the unknowns, with the rows dμ/ρ + ∇c d = 0 or dμ = 0."""
        form, priced, signed = self._form, self._priced, slice(self._e.size, None)
        kept, diagonal = np.ones(form.width), self._rho_bounds * (point.bounds != 0)
        kept[priced], diagonal[priced] = point.z[priced] > form.lower[priced], 1 / self._rho
        H = sp.diags_array(kept) @ self._jacobian(point.z) + sp.diags_array(diagonal)
        if form.b.size == self._e.size:
            return H
        B, h = multiplier_slopes(point.rows)
        BA = B[signed] @ sp.diags_array(np.sqrt(self._rho_rows)) @ form.A
        return H + BA.T @ sp.diags_array(h[signed]) @ BA

    def _F(self, z: Vector) -> Vector:
        self._evaluations += 1
        f = self._form.cost.copy()
        f[: self._form.n] += self._problem.F.value(self._problem.lifted(z))
        return f

    def _jacobian(self, z: Vector) -> Matrix:
        F = self._problem.F
        J = sp.csr_array(F.formula.program.linearized(self._problem.lifted(z), F.given).matrix())
        J.resize((z.size, z.size))
        return J
