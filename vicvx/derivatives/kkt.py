"""The optimality conditions, linearized at the solution and factored once.

With the bounds as further rows of A, and B and h as in `tangent`, a change dF of F and db of the
sides gives

    J dz + Aᵀ dλ = −dF,    dλ = Bᵀ y,    B A dz − y / h = B db.

So K = [[J, (B A)ᵀ], [B A, −1/h]] takes (dz, y) to (−dF, B db). It is singular where the solution or
its multipliers are not unique.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.conic.scaling.ruiz import equilibrated, typical_slopes
from vicvx.derivatives.singular import SingularSystem
from vicvx.derivatives.tangent import NEAR, ActiveSet, Tangent

CONSISTENT = 1e-6  # the share of a right-hand side that may stay unbalanced, for differences' noise
SAMPLES = 2  # random vectors; one alone might miss the target by chance
FLAT = 1e-6  # a slope this far below the steepest, and below F / x, says nothing of units
STATIONARY = 1e-13  # an entry that moves this much slower than the fastest moves by rounding alone


class Probe(NamedTuple):
    """The change for one right-hand side, and a share of it that is barely visible."""

    change: Vector
    share: float  # infinite if nothing changes
    corner: float | None  # a share that changes the active set, if a barely visible one does


class LinearizedKKT:
    """It takes a right-hand side (−dF, db) to the change (dz, dλ).

    Both vectors hold z, the aggregates, the rows, and the bounds, in this order.
    """

    def __init__(self, form: ConicForm, solution: PrimalDual, J: Matrix) -> None:
        self.form, self.solution, self.J = form, solution, J
        n, aggregates = form.n, J.shape[0] - form.n
        primal = form.width + aggregates
        self.size = primal + form.b.size + form.width
        self.of_J = np.r_[: form.n, form.width : primal]  # the places of J's rows and columns
        self.multipliers = slice(primal, self.size)
        self.slopes = _slopes_that_matter(J, form, solution)
        self.tangent = tangent = Tangent(form, solution, self.slopes[:n], J[:n, :n])
        self._active = active = tangent.active_set()

        of_aggregates = self.slopes[form.n :]
        unit = np.r_[tangent.form.unit, np.where(of_aggregates > 0, of_aggregates, 1) ** -0.5]
        fixed = sp.diags_array(1 / tangent.form.unit, format="csr")[active.fixed]
        B = sp.block_diag([active.B @ tangent.row_map, fixed], format="csr")
        A = sp.vstack([form.A, sp.eye_array(form.width, format="csr")], format="csr")
        K = self._saddle(sp.coo_array(J), sp.coo_array(B @ A), unit, active.h)

        rows, columns = equilibrated(K)
        K.data *= rows[K.row] * columns[K.col]
        self._system = SingularSystem(K.tocsr(), np.r_[np.ones(primal), -np.ones(B.shape[0])])
        reduction = sp.block_diag([sp.diags_array(unit), B], format="csr")
        self._into = sp.diags_array(rows) @ reduction
        self._out_of = reduction.T @ sp.diags_array(columns)

    def _saddle(self, J: Matrix, C: Matrix, unit: Vector, h: Vector) -> Matrix:
        """[[J, Cᵀ], [C, −1/h]], with z in its units. The rows of C after those of h are rigid."""
        primal = unit.size
        i, j = self.of_J[J.row], self.of_J[J.col]
        below, sides, soft = primal + C.row, C.data * unit[C.col], primal + np.arange(h.size)
        values = np.concatenate([J.data * unit[i] * unit[j], sides, sides, -1 / h])
        where = np.concatenate([i, below, C.col, soft]), np.concatenate([j, C.col, below, soft])
        return sp.coo_array((values, where), (primal + C.shape[0],) * 2)

    def inverse(self) -> Matrix:
        """The operator from right-hand sides to changes. Its transpose is the adjoint solve."""

        def forward(rhs: Vector) -> Matrix:
            return self._out_of @ self._system.solve(self._into @ rhs).solution

        def backward(weights: Vector) -> Matrix:
            return self._into.T @ self._system.solve_transposed(self._out_of.T @ weights).solution

        return LinearOperator(
            (self.size, self.size),
            matvec=forward,
            matmat=forward,
            rmatvec=backward,
            rmatmat=backward,
            dtype=float,
        )

    def random_and_null(self) -> tuple[Vector, Vector]:
        """Some random changes as columns, and their parts that need no right-hand side."""
        random = np.random.default_rng(0).normal(size=(self._out_of.shape[1], SAMPLES))
        return self._out_of @ random, self._out_of @ self._system.null_part(random)

    def parts(self, change: Vector) -> PrimalDual:
        of_rows, of_bounds = np.split(change[self.multipliers], [self.form.b.size])
        return PrimalDual(change[: self.form.width], of_rows, of_bounds)

    def error(self, x: Vector, f: Vector) -> Vector:
        """An estimate of the error in x, where F is f: the way to z, and a Newton step from there.

        That step balances the forces, and closes the slack of each active constraint.
        """
        form, (z, rows, bounds) = self.form, self.solution
        rhs = np.zeros(self.size)
        rhs[: z.size] = -np.pad(f, (0, z.size - f.size)) - form.cost - form.A.T @ rows - bounds
        nearer = np.where(z - form.lower < form.upper - z, form.lower, form.upper)
        to_bounds = np.where(self._active.fixed, nearer - z, 0)
        rhs[self.multipliers] = np.r_[form.b - form.A @ z, to_bounds]
        step = self.inverse() @ rhs
        return np.asarray(np.abs(z[: x.size] - x) + np.abs(step[: x.size]))

    def probe(self, rhs: Vector) -> Probe:
        tangent, scaled_rhs = self.tangent, self._into @ rhs
        solution, unbalanced = self._system.solve(scaled_rhs)
        change = self._out_of @ solution
        moved, (_, db, d_limits) = self.parts(change), self.parts(rhs)
        scaled = tangent.form.from_form(moved)
        dw = scaled.z + scaled.bounds - d_limits / tangent.form.unit
        dv = tangent.row_map @ (db - self.form.A @ moved.z) - scaled.rows
        speed = max(map(largest, (dw, dv, scaled.z, scaled_rhs)))
        if not speed:
            return Probe(change, np.inf, None)
        share = NEAR * tangent.size / speed
        if not unbalanced <= CONSISTENT:
            return Probe(change, share, min(share, NEAR))
        dw, dv = (np.where(np.abs(each) > STATIONARY * speed, each, 0) for each in (dw, dv))
        return Probe(change, share, self._corner(dw, dv, share))

    def _corner(self, dw: Vector, dv: Vector, share: float) -> float | None:
        """Each entry moves until that shows beside its own terms, but by at most `share`."""
        tangent, least = self.tangent, min(share, NEAR)
        of_w = NEAR * tangent.w_sizes / np.abs(dw)
        of_v = NEAR * tangent.v_sizes / tangent.form.rows.cone_max(np.abs(dv))

        def either_way(most: float) -> list[ActiveSet]:
            w, v = np.clip(of_w, least, most) * dw, np.clip(of_v, least, most) * dv
            return [tangent.active_set(w, v), tangent.active_set(-w, -v)]

        reached, enough = either_way(share), least / 10
        if all(map(self._active.is_like, reached)):
            return None
        while enough < share and not all(map(ActiveSet.is_like, either_way(enough), reached)):
            enough *= 10
        return min(enough, share)


def _slopes_that_matter(J: Matrix, form: ConicForm, solution: PrimalDual) -> Vector:
    """An entry along which F is all but constant, as x⁴ is near zero, takes its unit from X."""
    slopes, n = typical_slopes(J), form.n
    force = np.abs(form.A.T @ solution.rows + solution.bounds)[:n]
    is_flat = slopes[:n] * largest(solution.z[:n]) < FLAT * force
    slopes[:n][is_flat & (slopes[:n] < FLAT * largest(slopes))] = 0
    return slopes
