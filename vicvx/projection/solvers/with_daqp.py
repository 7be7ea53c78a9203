"""DAQP, an active-set solver for small dense polyhedra. Kept warm, it is usually exact."""

import math
from typing import Any

import daqp
import numpy as np

from vicvx.arrays import TINY, Matrix, dense
from vicvx.conic.form import Kind, PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.pivoting.active_set import INFINITY, first_flags
from vicvx.projection.solvers.base import Request

MOST_UNKNOWNS, MOST_ROWS = 400, 5000  # beyond these, its dense cubic work loses to Newton's method
TOLERANCES = {"primal_tol": 1e-14, "dual_tol": 1e-15}  # absolute, for data of size one
SAME_SIZE = 8  # the factor by which the data may drift from that size


def suits(form: ScaledForm) -> bool:
    """DAQP needs a definite objective, which auxiliary variables rule out."""
    small = form.width <= MOST_UNKNOWNS and form.b.size <= MOST_ROWS
    return form.is_polyhedral and form.width == form.n and small


class DAQP:
    def __init__(self, form: ScaledForm, P: Matrix) -> None:
        self._P, self._A = np.array(dense(P)), np.array(dense(form.A))
        floor = np.where(form.rows.kind == Kind.ZERO, form.b, -np.inf)
        self._upper = np.concatenate([form.upper, form.b])
        self._lower = np.concatenate([form.lower, floor])
        self._model: Any = None
        self._size = 0.0

    def solve(self, request: Request, seconds: float) -> PrimalDual | None:
        if not self._size / SAME_SIZE <= request.size <= SAME_SIZE * self._size:
            if not self._set_up(request):
                return None
        elif request.guess is None:  # the model starts from its last active set
            self._model.update(f=request.q / self._size)
        else:
            flags = first_flags(self._lower, self._upper, request.guess)
            self._model.update(f=request.q / self._size, sense=flags)
        if seconds < math.inf:
            self._model.settings = {"time_limit": max(seconds, TINY)}  # zero would mean none
        z, _, flag, info = self._model.solve()
        if flag <= 0:
            return None
        multipliers, n = self._size * info["lam"], z.size
        return PrimalDual(self._size * z, multipliers[n:], multipliers[:n])

    def _set_up(self, request: Request) -> bool:
        """A new model, in units of the request's size. Returns whether DAQP accepts it."""
        self._model, self._size = daqp.Model(), 2.0 ** round(math.log2(request.size))
        upper = np.minimum(self._upper / self._size, INFINITY)
        lower = np.maximum(self._lower / self._size, -INFINITY)
        flags = first_flags(self._lower, self._upper, request.guess)
        if self._model.setup(self._P, request.q / self._size, self._A, upper, lower, flags)[0] < 0:
            return False
        self._model.settings = TOLERANCES
        return True
