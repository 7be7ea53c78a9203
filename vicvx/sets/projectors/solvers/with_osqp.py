"""OSQP, a first-order solver for large sparse polyhedra."""

import threading
from typing import Any

import numpy as np
import osqp
import scipy.sparse as sp

from vicvx.arrays import Matrix
from vicvx.conic.form import Kind, PrimalDual
from vicvx.conic.scaling import ScaledForm
from vicvx.sets.projectors.solvers.base import Request, padded

SETTINGS = {
    "verbose": False,
    "polishing": False,  # it prints whatever `verbose` says, and Newton's method does its job
    "adaptive_rho_interval": 25,  # the default depends on timing, so runs would not repeat
    "eps_abs": 1e-7,
    "eps_rel": 1e-7,
    "max_iter": 500,  # where it needs more, an interior-point method is faster
}

# OSQP swaps the process's Ctrl-C handler while it runs; two runs at once could leave it swapped.
_lock = threading.Lock()


class OSQP:
    def __init__(self, form: ScaledForm, P: Matrix) -> None:
        self._bounded = np.flatnonzero(np.isfinite(form.lower) | np.isfinite(form.upper))
        identity = sp.eye_array(form.width, format="csr")
        self._A = sp.csc_matrix(sp.vstack([form.sparse_A, identity[self._bounded]]))
        floor = np.where(form.rows.kind == Kind.ZERO, form.b, -np.inf)
        self._lower = np.r_[floor, form.lower[self._bounded]]
        self._upper = np.r_[form.b, form.upper[self._bounded]]
        self._P = sp.csc_matrix(sp.triu(padded(P, form.width)))
        self._solver: Any = None

    def solve(self, request: Request, seconds: float) -> PrimalDual | None:
        size, curvature = request.size, request.curvature
        data = {
            "q": request.q / (size * curvature),
            "l": self._lower / size,
            "u": self._upper / size,
        }
        if self._solver is None:
            self._solver = osqp.OSQP()
            self._solver.setup(P=self._P, A=self._A, **data, **SETTINGS)
        else:
            self._solver.update(**data)
        self._solver.update_settings(time_limit=min(max(seconds, 1e-6), 1e10))
        with _lock:
            answer = self._solver.solve(raise_error=False)
        if answer.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        if answer.info.status_val > osqp.SolverStatus.OSQP_SOLVED_INACCURATE:
            return None
        rows, at_bounds = np.split(
            size * curvature * answer.y, [self._upper.size - self._bounded.size]
        )
        bounds = np.zeros(answer.x.size)
        bounds[self._bounded] = at_bounds
        return PrimalDual(size * answer.x, rows, bounds)
