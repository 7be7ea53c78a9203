"""Clarabel, an interior-point solver for every cone. Expect an error of about 1e-5."""

import math
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import Kind, PrimalDual, Rows
from vicvx.conic.scaling import ScaledForm
from vicvx.sets.projectors.solvers.base import BoundsAsRows, Request, padded


class Clarabel:
    def __init__(self, form: ScaledForm, P: Matrix) -> None:
        self._form, self._rows = form, BoundsAsRows(form)
        self._P = sp.csc_matrix(sp.triu(padded(P, form.width)))
        self._solver: Any = None

    def solve(self, request: Request) -> PrimalDual | None:
        P, q = request.curvature * self._P, request.q / request.size
        b = self._rows.sides(request.size)
        if self._solver is not None and self._solver.is_data_update_allowed():
            self._solver.update(P=P, q=q, b=b, settings=_settings(request.seconds))
        else:
            self._solver = self._build(P, q, b, request.seconds)
        answer = self._solver.solve()
        if "Infeasible" in str(answer.status):
            return None
        return self._rows.answer(answer.x, answer.z, request.size)

    def proves_empty(self, size: float, seconds: float) -> bool:
        """Whether Clarabel finds a Farkas certificate, and the certificate holds up."""
        form, b = self._form, self._rows.sides(size)
        answer = self._build(0 * self._P, np.zeros(form.width), b, seconds).solve()
        if "PrimalInfeasible" not in str(answer.status):
            return False
        y = np.array(answer.z)
        m = form.b.size
        y[:m], y[m:] = ConeProduct(form.rows).split(-y[:m]).multiplier, np.maximum(y[m:], 0)
        # Any point of the set would be longer than this, and the data is of size one.
        margin = -(self._rows.b / size) @ y
        return bool(margin > 1e5 * largest(self._rows.A.T @ y) and margin > 1e-10 * largest(y))

    def _build(self, P: Matrix, q: Vector, b: Vector, seconds: float) -> Any:
        cones = [*_cones(self._form.rows), clarabel.NonnegativeConeT(self._rows.count)]
        return clarabel.DefaultSolver(P, q, self._rows.A, b, cones, _settings(seconds))


def _settings(seconds: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(seconds, 0.0)
    # Both forbid updates of the data.
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    return settings


def _cones(rows: Rows) -> list[Any]:
    cones = [
        clarabel.ZeroConeT(int(np.sum(rows.kind == Kind.ZERO))),
        clarabel.NonnegativeConeT(int(np.sum(rows.kind == Kind.NONNEG))),
    ]
    curved = rows.kind[rows.starts] > Kind.NONNEG
    for start, size in zip(rows.starts[curved].tolist(), rows.sizes[curved].tolist(), strict=True):
        kind, alpha = rows.kind[start], rows.alpha[start : start + size - 1]
        if kind == Kind.SOC:
            cones.append(clarabel.SecondOrderConeT(size) if size > 1 else clarabel.NonnegativeConeT(1))
        elif kind == Kind.PSD:
            cones.append(clarabel.PSDTriangleConeT(math.isqrt(2 * size)))
        elif kind == Kind.EXP:
            cones.append(clarabel.ExponentialConeT())
        elif size == 3:
            cones.append(clarabel.PowerConeT(alpha[0]))
        else:
            cones.append(clarabel.GenPowerConeT((alpha / alpha.sum()).tolist(), 1))
    return cones
