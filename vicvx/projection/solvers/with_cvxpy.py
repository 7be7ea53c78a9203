"""The ordinary CVXPY route: a parametrized problem and `Problem.solve()`, with any solver.

    minimize ½ xᵀP x + qᵀz    subject to b − A z ∈ K,

where x is the first n entries of z, the bounds are rows, and q and b are Parameters.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.conic.cones.semidefinite import triangle
from vicvx.conic.form import Kind, PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.errors import InputError
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.compiler import MOST_PARAMETER_ENTRIES
from vicvx.projection.solvers.base import BoundsAsRows, Request

TIME_LIMITS = {"CLARABEL": "time_limit", "OSQP": "time_limit", "SCS": "time_limit_secs"}
LEAST_SECONDS = 1e-6  # a solver may read a limit of zero as none


class ThroughCVXPY:
    def __init__(
        self, form: ScaledForm, P: Matrix, solver: str | None, options: dict[str, Any]
    ) -> None:
        self._rows, self._solver, self._options = BoundsAsRows(form), solver, options
        kind = np.r_[form.rows.kind, np.full(self._rows.count, Kind.NONNEG)]
        with using_cvxpy():
            self._z, self._q = cp.Variable(form.width), cp.Parameter(form.width)
            self._b = cp.Parameter(kind.size) if kind.size else None
            self._groups: list[tuple[Indices, Any]] = []  # rows, and the constraint that has them
            constraints = []
            for mask in (kind == Kind.ZERO, kind == Kind.NONNEG, kind > Kind.NONNEG):
                if mask.any():
                    rows = np.flatnonzero(mask)
                    constraint, cones = self._stated(form, rows, kind[rows[0]])
                    self._groups.append((rows, constraint))
                    constraints += cones
            objective = (
                cp.quad_form(self._z[: form.n], sp.csc_array(P), assume_PSD=True) / 2
                + self._q @ self._z
            )
            constraints += [constraint for _, constraint in self._groups]
            self._problem = cp.Problem(cp.Minimize(objective), constraints)

    def _stated(self, form: ScaledForm, rows: Indices, kind: int) -> tuple[Any, list[Any]]:
        """The constraint whose multiplier is that of the rows, and the cones of its slack."""
        assert self._b is not None
        excess = self._rows.A[rows] @ self._z - self._b[rows]
        if kind == Kind.ZERO:
            return excess == 0, []
        if kind == Kind.NONNEG:
            return excess <= 0, []
        slack = cp.Variable(rows.size)
        return excess + slack == 0, _cones(form, rows[0], slack)

    def solve(self, request: Request, seconds: float) -> PrimalDual | None:
        options = dict(self._options)
        if self._solver in TIME_LIMITS and seconds < math.inf:
            options.setdefault(TIME_LIMITS[self._solver], max(seconds, LEAST_SECONDS))
        if self._solver == "OSQP":
            options.setdefault("polishing", False)  # it prints
        options.setdefault("ignore_dpp", self._q.size > MOST_PARAMETER_ENTRIES)
        with using_cvxpy():
            self._q.value = request.q / request.size
            if self._b is not None:
                self._b.value = self._rows.sides(request.size)
            try:
                self._problem.solve(solver=self._solver, **options)
            except cp.SolverError as error:
                if "failed" in str(error):
                    return None
                raise InputError(f"solver {self._solver} cannot project onto X: {error}") from error
            except (TypeError, ValueError) as error:
                if not self._options:
                    raise
                raise InputError(f"solver_options were refused: {error}") from error
        if self._z.value is None:
            return None
        multipliers = np.zeros(self._rows.b.size)
        for rows, constraint in self._groups:
            multipliers[rows] = constraint.dual_value
        return self._rows.answer(self._z.value, multipliers, request.size)


def _cones(form: ScaledForm, first_row: int, slack: Any) -> list[Any]:
    rows, cones = form.rows[first_row:], []
    for start, size in zip(rows.starts.tolist(), rows.sizes.tolist(), strict=True):
        s, kind = slack[start : start + size], rows.kind[start]
        if kind == Kind.SOC:
            cones.append(cp.SOC(s[0], s[1:]) if size > 1 else s >= 0)
        elif kind == Kind.PSD:
            cones.append(_symmetric(s, size) >> 0)
        elif kind == Kind.EXP:
            cones.append(cp.ExpCone(s[0], s[1], s[2]))
        else:
            alpha: Vector = rows.alpha[start : start + size - 1]
            cones.append(cp.PowConeND(s[:-1], s[-1], alpha))
    return cones


def _symmetric(s: Any, size: int) -> Any:
    i, j = triangle(size)
    order, weight = int(j[-1]) + 1, np.where(i == j, 0.5, np.sqrt(0.5))
    half = sp.csr_array((weight, (i * order + j, np.arange(size))), (order**2, size))
    upper = cp.reshape(half @ s, (order, order), order="C")
    return upper + upper.T
