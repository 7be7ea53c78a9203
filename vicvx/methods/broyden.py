"""A warm start on a small polyhedron: Broyden's method (1965) on the face of the last answer.

While the same constraints G x = h hold, an answer solves F(x) + Gᵀλ = 0 with them. With H the
inverse of [[J, Gᵀ], [G, 0]], a step is

    (x, λ) ← (x, λ) − H (F(x) + Gᵀλ, G x − h),    J ← J + (ΔF − J Δx) Δxᵀ / ‖Δx‖².

J passes from one solve to the next, so a sweep learns its Jacobian once and projects nothing.
When a step leaves the face, DAQP finds the next one from the linear model of F.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgesv

from vicvx.arrays import EPS, TINY, Indices, Matrix, Vector, dense, dot, is_finite, largest
from vicvx.conic.form import ConicForm, Kind, PrimalDual
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.jacobians.source import GivenJacobian
from vicvx.methods.newton.linearization import first_jacobian
from vicvx.methods.patience import Patience
from vicvx.pivoting import active_set
from vicvx.pivoting.faces import AffineProblem

MOST_UNKNOWNS, MOST_ROWS = 150, 1000  # so that a result stays small
SETTLED = 2e-14  # a relative step that is rounding
INFORMATIVE = 1e-11  # a shorter relative step has a secant that is mostly rounding
OUTSIDE = 1e-13  # a relative breach that is no rounding
INDEPENDENT = 1e-3  # secants that differ by less tell more of F's curvature than of its slope
STEPS_PER_DIGIT = 4  # if it takes more, Anderson's method does better


@dataclass(frozen=True)
class Face:
    """The active `rows` and `held` entries, and what is known of F there."""

    rows: Indices
    held: Indices
    sign: Vector  # that each multiplier must have; zero for an equation
    G: Matrix
    J: Matrix
    H: Matrix

    @classmethod
    def of(cls, form: ConicForm, solution: PrimalDual, J: Matrix) -> "Face | None":
        """None if the system on it is singular."""
        is_equation, is_fixed, n = form.rows.kind == Kind.ZERO, form.lower == form.upper, form.n
        rows = np.flatnonzero(is_equation | (solution.rows > 0))
        held = np.flatnonzero(is_fixed | (solution.bounds != 0))
        sign = np.concatenate([~is_equation[rows], (np.sign(solution.bounds) * ~is_fixed)[held]])
        G = np.vstack([dense(form.quick_A[rows]), np.eye(n)[held]])
        K = np.zeros((n + len(G),) * 2)
        K[:n, :n], K[:n, n:], K[n:, :n] = J, G.T, G
        _, _, H, zero_pivot = dgesv(K, np.eye(len(K)))
        return None if zero_pivot else cls(rows, held, sign, G, np.array(J, order="F"), H)

    def sides(self, form: ConicForm) -> Vector:
        at_upper = self.sign[self.rows.size :] > 0
        bounds = np.where(at_upper, form.upper[self.held], form.lower[self.held])
        return np.concatenate([form.b[self.rows], bounds])

    def spread(self, form: ConicForm, x: Vector, multipliers: Vector) -> PrimalDual:
        rows, bounds, k = np.zeros(form.b.size), np.zeros(x.size), self.rows.size
        rows[self.rows], bounds[self.held] = multipliers[:k], multipliers[k:]
        return PrimalDual(x, rows, bounds)

    def gathered(self, solution: PrimalDual) -> Vector:
        return np.concatenate([solution.rows[self.rows], solution.bounds[self.held]])

    def learn(self, dx: Vector, df: Vector) -> None:
        """J gains a term of rank one, and H follows by Sherman and Morrison's formula."""
        n = dx.size
        miss = (df - self.J.dot(dx)) / dot(dx, dx)
        column, row = self.H[:, :n].dot(miss), dx.dot(self.H[:n])
        dger(1.0, miss, dx, a=self.J, overwrite_a=True)
        dger(-1 / (np.float64(1) + dot(dx, column[:n])), column, row, a=self.H, overwrite_a=True)


def suits(problem: Problem) -> bool:
    """Whether an earlier solve has left a start on a small polyhedron with no closed form."""
    form, memory = problem.region.form, problem.memory
    if form is None or memory.method not in ("anderson", "daqp", "broyden"):
        return False
    is_small = form.width == form.n <= MOST_UNKNOWNS and form.b.size <= MOST_ROWS
    return is_small and form.is_polyhedral and problem.projector.is_iterative


def broyden(problem: Problem, start: Iterate) -> Iterator[Iterate]:
    """It yields only an answer, and gives up as soon as it is slow."""
    form, solution = problem.region.form, start.solution
    if form is None or not isinstance(solution, PrimalDual) or problem.F.precision > EPS:
        return
    if (face := Face.of(form, solution, _first_estimate(problem, start))) is None:
        return
    x, f, n, patience = start.x, start.f, form.n, Patience(STEPS_PER_DIGIT, 0.1)
    sides, multipliers = face.sides(form), np.zeros(len(face.G))
    limits = form.b + OUTSIDE * (abs(form.quick_A) @ np.abs(x) + np.abs(form.b))
    while True:
        step = face.H.dot(np.concatenate([f + multipliers.dot(face.G), face.G.dot(x) - sides]))
        y, multipliers = x - step[:n], multipliers - step[n:]
        y[face.held] = sides[face.rows.size :]
        if not is_finite(y):
            return
        slacks = limits - form.quick_A @ y, y - form.lower, form.upper - y, face.sign * multipliers
        if np.concatenate(slacks).min() < 0:
            model = AffineProblem.on(form, face.J, f - face.J.dot(x))
            found = active_set.solution(model, face.spread(form, y, multipliers), problem.clock)
            face = None if found is None else Face.of(form, found, face.J)
            if found is None or face is None:
                return
            y, sides, multipliers = found.z, face.sides(form), face.gathered(found)
        dx, size = y - x, largest(y)
        length, f_y = largest(dx), problem.F(y)
        if not (is_finite(f_y) and patience.lasts(length)):
            return
        if length <= SETTLED * size:
            problem.memory.broyden = face.J
            yield Iterate(y, f_y, "broyden", length, 0.0, face.spread(form, y, multipliers), 0.0)
            return
        if length > INFORMATIVE * size:
            face.learn(dx, f_y - f)
        x, f = y, f_y


def _first_estimate(problem: Problem, start: Iterate) -> Matrix:
    """The last solve's; or the user's; or the J nearest to 1/step that fits Anderson's secants."""
    J, problem.memory.broyden = problem.memory.broyden, None
    if J is not None:
        return dense(J)
    history = problem.memory.history
    if history is None or isinstance(problem.jacobian, GivenJacobian):
        return dense(first_jacobian(problem, start))
    (dx, df), step = history.secants(), history.step
    length = np.linalg.norm(dx, axis=1, keepdims=True) + TINY
    correction = np.linalg.lstsq(dx / length, (df - dx / step) / length, rcond=INDEPENDENT)[0]
    return np.eye(problem.n) / step + correction.T
