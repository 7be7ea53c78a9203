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
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Mask, Matrix, Vector, is_finite, largest, norm
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct, ProductSplit
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.models.flat_problem import FlatProblem

# Penalties and proximal weights are relative to the curvature of the costs. A penalty below one
# can be crossed, a firm one keeps a good start in place, and the strongest leaves half the digits.
WEAKEST, FIRM, STRONGEST, GROWTH = 0.3, 1e3, 1e8, 3.0
OF_X = 100.0  # the least penalty on X, beyond which a product of variables may fall without end
ALMOST_FEASIBLE = 1e-2  # a start with this relative violation gets a penalty of one
FIRST_PROXIMAL, LEAST_PROXIMAL, MOST_PROXIMAL = 0.1, 1e-6, 1e12
PROXIMAL_FACTOR, AFTER_A_FAILURE = 4, 1e-4  # its change after each step, and its least value then
MOST_ROUNDS, MOST_STEPS = 25, 40  # the penalty is at its strongest after 19 rounds
FIRST_TOLERANCE, TIGHTENING = 1e-3, 0.2  # of a round's residual
ACCURACY = 1e-9  # from here one Newton step on the KKT system reaches rounding
SUFFICIENT, SHORTEST = 1e-4, 1e-4  # the share of the predicted work, and the least step length
REDUNDANT = 1e-10  # regularizes the equations, some of which may repeat others
PERTURBATION = 1e-3  # of a start that violates the constraints; a symmetric one has no side to take
LEAST_LENGTH = 1e-3  # of the start's; errors cannot be relative to an answer of zero
RUN_AWAY = 1e3  # a round that breaks the constraints by so many lengths had too weak a penalty
MOST_FITS = 4  # by least squares, each without the multipliers that the last made negative
NEAR = 1e-4  # the relative distance within which a start counts as an answer, or as on a side
PROBES = 3  # random directions, of which one alone may miss the curvature of a constraint
DIFFERENCE = 1e-6  # the relative step that measures the curvature of the constraints


class Point(NamedTuple):
    """z has the multipliers μ(x) in their places, and `bounds` and `rows` have X's."""

    z: Vector
    bounds: Vector
    rows: ProductSplit
    force: Vector  # F with all penalties; zero in the places of μ


class MethodOfMultipliers:
    def __init__(self, problem: FlatProblem, z: Vector, clock: Clock) -> None:
        self._problem, self._form, self._clock = problem, problem.form, clock
        form, priced = problem.form, problem.system.elementwise_multipliers
        self._priced = priced
        self._is_primal = np.ones(form.width, bool)
        self._is_primal[priced] = self._is_primal[problem.system.size : form.n] = False
        z = np.pad(z, (0, form.width - z.size))
        self._last, self._evaluations = form.at_rest(z[: form.n]), 0
        self._random, self._proximal = np.random.default_rng(0), FIRST_PROXIMAL
        self._D = self._curvatures(z)
        scaled = ScaledForm(form, self._D[: form.n])  # it balances the cones, and unrotates them
        self._D[form.n :], T = scaled.unit[form.n :] ** -2, scaled.row_map
        self._form = form = replace(form, A=T @ form.A, b=T @ form.b, rows=scaled.rows)
        self._row_map, self._cones = T, ConeProduct(form.rows)
        self._E, self._e = form.A[: self._cones.equalities], form.b[: self._cones.equalities]
        self._least_length = 0.0
        self._row_scale = form.rows.cone_max(form.A**2 @ (1 / self._D)) + TINY

    @property
    def last(self) -> PrimalDual:
        """The latest round's point, with the multipliers λ."""
        return self._last._replace(rows=self._last.rows @ self._row_map)

    def rounds(self) -> Iterator[float]:
        """The relative error after each. It ends early if the constraints cannot be met."""
        z, tolerance, previous = self._last.z, FIRST_TOLERANCE, np.inf
        penalty, length = self._first_penalty(z), self._length(z)
        if penalty < FIRM:
            z = z + PERTURBATION * length * self._direction() / np.sqrt(z.size)
        self._least_length = LEAST_LENGTH * length
        for _ in range(MOST_ROUNDS):
            self._set_penalty(penalty, z)
            point, equations, residual = self._minimized(z, tolerance)
            if not is_finite(point.force):
                return
            earlier = self._last
            rows = self._rho_rows * point.rows.multiplier
            rows[: equations.size] = equations
            self._last = PrimalDual(point.z, rows, point.bounds)
            if penalty < FIRM and self._violation(earlier) > RUN_AWAY * self._length(z):
                self._last, penalty, self._proximal = earlier, GROWTH**2 * penalty, FIRST_PROXIMAL
                continue
            z, violation = point.z, self._violation(earlier) / self._length(point.z)
            yield max(violation, residual)
            is_stuck = penalty == STRONGEST and violation > previous / 2
            # If the multipliers stay as they are, a further round would repeat this one.
            if is_stuck or not violation or max(violation, residual) <= ACCURACY:
                return
            previous, penalty = violation, min(GROWTH * penalty, STRONGEST)
            tolerance = max(min(TIGHTENING * tolerance, violation), ACCURACY / 2)

    def least_squares(self) -> PrimalDual | None:
        """The start, with the multipliers that make it an answer. None if there are none."""
        form, z, priced, linear = self._form, self._last.z, self._priced, self._cones.linear
        root, near = np.sqrt(self._D), NEAR * self._length(z)
        f, slack = self._F(z), ((form.b - form.A @ z) / np.sqrt(self._row_scale))[:linear]
        # For each multiplier: the distance to its side, whether it has a sign, and its force.
        to_bounds = np.where(self._is_primal, [z - form.lower, form.upper - z], np.inf) * root
        distance = np.r_[f[priced] / np.sqrt(self._scale_of_constraints(z)), slack, *to_bounds]
        is_free = np.r_[form.lower[priced] < 0, form.rows.is_equation[:linear]]
        is_free = np.pad(is_free, (0, 2 * z.size))
        if not np.all(np.where(is_free, np.abs(distance), -distance) <= near):
            return None
        identity, weight = sp.eye_array(z.size), self._is_primal / root
        forces = [self._jacobian(z)[:, priced], form.A[:linear].T, -identity, identity]
        M = sp.diags_array(weight) @ sp.hstack(forces, format="csc")
        found = _signed_fit(M, -weight * f, is_free, is_free | (distance <= near / np.sqrt(z.size)))
        if not norm(weight * f + M @ found) <= near:
            return None
        mu, rows, below, above = np.split(found, np.cumsum([priced.size, linear, z.size]))
        z = z.copy()
        z[priced] = mu
        return PrimalDual(z, rows @ self._row_map[:linear], above - below)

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
        length = max(norm(np.sqrt(self._D) * z * self._is_primal), self._least_length)
        return length or float(np.sqrt(self._D.mean()))

    def _direction(self) -> Vector:
        direction: Vector = self._random.normal(size=self._D.size) / np.sqrt(self._D)
        return direction * self._is_primal

    def _scale_of_constraints(self, z: Vector) -> Vector:
        """‖∇c‖² + |c| ‖∇²c‖, of which the second term is left where c is level."""
        step = DIFFERENCE * self._length(z)
        slopes = self._jacobian(z)[self._priced]
        beside = (self._jacobian(z + step * self._direction())[self._priced] for _ in range(PROBES))
        bends = np.mean([(each - slopes) ** 2 @ (1 / self._D) for each in beside], axis=0)
        scale = slopes**2 @ (1 / self._D)
        scale += np.abs(self._F(z)[self._priced]) * np.sqrt(bends) / step
        return np.where(scale > 0, scale, scale.max(initial=0) or 1.0)

    def _first_penalty(self, z: Vector) -> float:
        c, is_inequality = self._F(z)[self._priced], self._form.lower[self._priced] == 0
        violation = np.where(is_inequality, np.minimum(c, 0), c)
        share = norm(violation / np.sqrt(self._scale_of_constraints(z))) / self._length(z)
        return float(np.clip(ALMOST_FEASIBLE**2 / (share**2 + TINY), WEAKEST, FIRM))

    def _set_penalty(self, penalty: float, z: Vector) -> None:
        """X is convex, so nothing is gained by crossing its sides."""
        self._penalty, self._penalty_of_X = penalty, max(penalty, OF_X)
        self._rho = penalty / self._scale_of_constraints(z)
        self._rho_rows = self._penalty_of_X / self._row_scale
        self._rho_bounds = self._penalty_of_X * self._D

    def _violation(self, earlier: PrimalDual) -> float:
        """Of the constraints and of complementarity, as a distance."""
        last, signed = self._last, slice(self._e.size, None)
        changes = (
            (last.z - earlier.z)[self._priced] / np.sqrt(self._penalty * self._rho),
            ((last.rows - earlier.rows) / np.sqrt(self._penalty_of_X * self._rho_rows))[signed],
            (last.bounds - earlier.bounds) / np.sqrt(self._penalty_of_X * self._rho_bounds),
        )
        return norm(np.concatenate(changes))

    # One round

    def _minimized(self, z: Vector, tolerance: float) -> tuple[Point, Vector, float]:
        """With the multipliers of X's equations, and the relative residual."""
        point, equations, residual = self._at(z), self._last.rows[: self._e.size], np.inf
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
        step += lu.solve(residuals - K @ step)
        return step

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
        form, last, priced, z = self._form, self._last, self._priced, z.copy()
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
        B, h = point.rows.slopes()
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


def _signed_fit(M: Matrix, target: Vector, is_free: Mask, is_used: Mask) -> Vector:
    """A small y with M y near `target`. It is zero where not `is_used`, and ≥ 0 where not free."""
    lengths = np.sqrt((M * M).sum(axis=0))
    y, is_used = np.zeros(lengths.size), is_used & (lengths > 0)
    for _ in range(MOST_FITS if is_finite(lengths) else 0):
        N = M @ sp.diags_array(np.divide(1, lengths, out=0 * y, where=is_used))
        redundant = -REDUNDANT * sp.eye_array(y.size)
        K = sp.block_array([[sp.eye_array(target.size), N], [N.T, redundant]], format="csc")
        y = splu(K).solve(np.pad(target, (0, y.size)))[target.size :] / (lengths + TINY) * is_used
        if np.all(is_free | (y >= 0)):
            break
        is_used &= is_free | (y > 0)
    return np.where(is_free, y, np.maximum(y, 0))
