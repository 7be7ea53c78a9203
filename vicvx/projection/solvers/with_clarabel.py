"""Clarabel, an interior-point solver for every cone. Expect an error of about 1e-5.

A P that is not symmetric has no program of its own. But if P is monotone, the inequality for
P z + q is solved where the duality gap is least, which is a convex program in z and λ:

    minimize zᵀP z + q·z + b·λ    subject to    P z + q + Aᵀλ = 0,  b − A z ∈ K,  λ ∈ K*.
"""

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector
from vicvx.clock import Clock
from vicvx.conic import farkas
from vicvx.conic.form import Kind, PrimalDual, Rows
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.projection.solvers.base import BoundsAsRows, Request, padded

# Differences leave less asymmetry in the Jacobian of a gradient, and Clarabel's error is more.
ASYMMETRY = 1e-6


def is_symmetric(P: Matrix) -> bool:
    return bool(abs(P - P.T).max() <= ASYMMETRY * abs(P).max())


class Clarabel:
    def __init__(self, form: ScaledForm, P: Matrix) -> None:
        self._form, self._rows = form, BoundsAsRows(form)
        self._cones, self._spread, links = _three_dimensional(form.rows, self._rows.count)
        self._A = sp.csc_matrix(sp.hstack([self._spread @ self._rows.A, links]))
        self._P, self._is_symmetric = padded(P, self._A.shape[1]), is_symmetric(P)

    def solve(self, request: Request, seconds: float) -> PrimalDual | None:
        width = self._form.width
        q = np.pad(request.q / request.size, (0, self._A.shape[1] - width))
        b = self._spread @ self._rows.sides(request.size)
        build = self._build if self._is_symmetric else self._build_gap
        answer = build(self._P, q, b, _settings(seconds, request.tolerance)).solve()
        if "Infeasible" in str(answer.status):
            return None
        multipliers = np.array(answer.z if self._is_symmetric else answer.x[q.size :])
        return self._rows.answer(answer.x[:width], multipliers @ self._spread, request.size)

    def proves_empty(self, size: float, clock: Clock) -> bool:
        """Whether Clarabel finds a certificate, with z in units of `size`, and it holds up."""
        q, b = np.zeros(self._P.shape[0]), self._spread @ self._rows.sides(size)
        answer = self._build(0 * self._P, q, b, _settings(clock.remaining)).solve()
        return self._is_proof(np.array(answer.z), clock)

    def _is_proof(self, ray: Vector, clock: Clock) -> bool:
        """It is checked on the form before any scaling."""
        rows, form, original = self._rows, self._form, self._form.original
        z = np.zeros(form.width)
        y = form.to_form(rows.answer(z, ray @ self._spread, 1.0))
        identity = sp.eye_array(form.width, format="csr")
        A = sp.vstack([original.A, -identity[rows.low], identity[rows.high]])
        b = np.concatenate([original.b, -original.lower[rows.low], original.upper[rows.high]])
        pushes = np.concatenate([y.rows, -y.bounds[rows.low], y.bounds[rows.high]])
        doubt = np.where(np.abs(b) > original.rounded_zero, 0.0, np.abs(b))
        return farkas.proves_empty(A, b, original.rows, pushes, clock, doubt)

    def _build(self, P: Matrix, q: Vector, b: Vector, settings: Any) -> Any:
        return clarabel.DefaultSolver(
            sp.triu(P, format="csc"), q, self._A, b, self._cones, settings
        )

    def _build_gap(self, P: Matrix, q: Vector, b: Vector, settings: Any) -> Any:
        A, to_dual = self._A, sp.block_diag([_dual_map(cone) for cone in self._cones])
        rows = sp.block_array([[P, A.T], [A, None], [None, -to_dual]])
        sides = np.concatenate([-q, b, np.zeros(to_dual.shape[0])])
        cones = [clarabel.ZeroConeT(q.size), *self._cones, *self._cones[1:]]
        hessian = padded(sp.triu(P + P.T), rows.shape[1])
        linear = np.concatenate([q, b])
        return clarabel.DefaultSolver(hessian, linear, sp.csc_matrix(rows), sides, cones, settings)


def _dual_map(cone: Any) -> Matrix:
    """It takes the dual cone onto the cone. The multipliers of equations are free."""
    if isinstance(cone, clarabel.ExponentialConeT):
        return sp.coo_array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])
    if isinstance(cone, clarabel.PowerConeT):
        return sp.diags_array([1 / cone.α, 1 / (1 - cone.α), 1.0])
    if isinstance(cone, clarabel.ZeroConeT):
        return sp.coo_array((0, cone.dim))
    is_matrix = isinstance(cone, clarabel.PSDTriangleConeT)
    return sp.eye_array(cone.dim * (cone.dim + 1) // 2 if is_matrix else cone.dim)


def _settings(seconds: float, tolerance: float = 1e-8) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(seconds, 0.0)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    # The first drops far rows. The second calls a wrong answer to SDPLIB's control1 solved.
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    return settings


def _three_dimensional(rows: Rows, bound_count: int) -> tuple[list[Any], Matrix, Matrix]:
    """Clarabel's cones, the map from our rows to its rows, and the columns of new variables.

    Its general power cone panics, and prints, on hard data. So a power cone becomes a chain of
    three-dimensional ones, with a new variable for the mean of each leading part.
    """
    linear, equalities = rows.linear, int(np.sum(rows.kind == Kind.ZERO))
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(linear - equalities)]
    m = unused = rows.kind.size + bound_count  # a number from m on stands for a new variable
    sources = list(range(linear))  # of each of Clarabel's rows
    starts, sizes = rows.starts[linear:].tolist(), rows.sizes[linear:].tolist()
    for start, size in zip(starts, sizes, strict=True):
        if rows.kind[start] != Kind.POWER:
            sources += range(start, start + size)
            cones.append(_plain_cone(rows.kind[start], size))
            continue
        last = start + size - 1
        means = [start, *range(unused, unused + size - 3), last]
        unused += size - 3
        weights = rows.alpha[start:last].cumsum()
        for i in range(1, size - 1):
            sources += [means[i - 1], start + i, means[i]]
            cones.append(clarabel.PowerConeT(weights[i - 1] / weights[i]))
    sources += range(rows.kind.size, m)
    cones.append(clarabel.NonnegativeConeT(bound_count))
    picks = sp.eye_array(unused, format="csr")[np.array(sources, int)]
    return cones, picks[:, :m], -picks[:, m:]


def _plain_cone(kind: int, size: int) -> Any:
    if kind == Kind.EXP:
        return clarabel.ExponentialConeT()
    if size == 1:
        return clarabel.NonnegativeConeT(1)
    if kind == Kind.SOC:
        return clarabel.SecondOrderConeT(size)
    return clarabel.PSDTriangleConeT(math.isqrt(2 * size))
