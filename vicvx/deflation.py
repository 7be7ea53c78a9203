"""Newton's method on the KKT system, kept away from the solutions that are already known.

Deflation multiplies the residual by M(x) = Π (1/‖x − known‖² + 1), which removes those roots and
keeps all others. Newton's step for the product is that for the residual, d, divided by
1 − ⟨∇ log M, d⟩ (Farrell, Croci and Surowiec, Deflation for semismooth equations, 2020).

The residual is F + Aᵀλ and λ − Π(λ − (b − A z)), with the bounds among the rows of A and Π the
projection on the dual cone. Π is smoothed in step with the residual.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Matrix, Vector, dense, dense_lu, is_finite, largest
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.cones.slopes import multiplier_slopes
from vicvx.conic.form import ConicForm, Kind, PrimalDual, Rows
from vicvx.conic.scaling.from_cones import row_scales
from vicvx.conic.scaling.scaled_form import ScaledForm

# All are in units in which the entries of z and the slopes of F are near one.
MOST_STEPS = 50  # Newton's method has no line search here, so it either converges soon or wanders
ACCURACY = 1e-11  # of a root; the stop test of `solve` then passes it where it is
SMOOTHING = 0.1  # of the residual
LONGEST = 3.0  # a step, which a nearly singular matrix would make huge
SHORTENINGS = 0.5 ** np.arange(12)  # of a step that leaves F's domain
REGULARIZATION = 1e-12  # for equations that repeat others, and solutions that are not isolated
LARGEST_DENSE = 200  # unknowns and rows


class Deflation:
    """F takes the first `form.n` entries x of z. `jacobian` takes x, F(x) and x's sizes, `unit`."""

    def __init__(
        self,
        F: Callable[[Vector], Vector],
        jacobian: Callable[[Vector, Vector, Vector], Matrix | None],
        form: ConicForm,
        unit: Vector,
        clock: Clock,
    ) -> None:
        self._F, self._jacobian, self._form, self._clock = F, jacobian, form, clock
        self._scaled = scaled = ScaledForm(form, unit**-2.0, row_scales(form, unit))
        self._unit = scaled.unit
        identity = sp.eye_array(form.width, format="csr")
        below, above = np.isfinite(form.lower), np.isfinite(form.upper)
        self._bounds = sp.vstack([-identity[below], identity[above]])
        rows = Rows.join([scaled.rows, Rows.of(Kind.NONNEG, [self._bounds.shape[0]])])
        order = rows.by_kind
        A = sp.vstack([scaled.sparse_A, self._bounds], format="csr")[order]
        self._b = np.r_[scaled.b, -scaled.lower[below], scaled.upper[above]][order]
        self._cones, self._as_written = ConeProduct(rows[order]), np.argsort(order)
        self._is_dense = sum(A.shape) <= LARGEST_DENSE
        self._A = dense(A) if self._is_dense else A

    def root(self, x: Vector, known: Sequence[Vector]) -> PrimalDual | None:
        """From the start x. The `known` points may give only the first entries."""
        form, A, unit = self._form, self._A, self._unit
        z, rows = np.pad(x, (0, form.width - form.n)), np.zeros(self._b.size)
        f, force = self._F(x), 0.0
        for _ in range(MOST_STEPS if is_finite(f) else 0):
            self._clock.check()
            if (J := self._slopes(z, f)) is None:
                break
            pull = (np.pad(f, (0, z.size - f.size)) + form.cost) * unit
            force = force or largest(abs(J).sum(axis=1)) or largest(pull) or 1.0
            balance, v = pull / force + rows @ A, self._b - A @ (z / unit) - rows
            error = max(largest(balance), largest(rows - self._cones.split(v).multiplier))
            if error <= ACCURACY:
                return self._solution(z, rows * force)
            step = self._newton_step(J / force, balance, rows, v, np.square(SMOOTHING * error))
            step /= 1 - _log_slope(z, known, unit) @ step[: z.size]
            step *= min(1, LONGEST * max(1, largest(z / unit)) / (largest(step[: z.size]) + TINY))
            for length in SHORTENINGS if is_finite(step) else ():
                trial = np.clip(z + length * unit * step[: z.size], form.lower, form.upper)
                if is_finite(f := self._F(trial[: form.n])):
                    z, rows = trial, rows + length * step[z.size :]
                    break
            else:
                return None
        return None

    def _newton_step(
        self, J: Matrix, balance: Vector, rows: Vector, v: Vector, mu: float
    ) -> Vector:
        split, A = self._cones.split(v, mu), self._A
        B, h = multiplier_slopes(split)
        rhs: Vector = np.r_[-balance, split.multiplier - rows]
        if self._is_dense:
            P = (dense(B).T * h) @ dense(B)
            K = np.block([[J, A.T], [-P @ A, np.eye(v.size) - P]])
            return dense_lu(K + REGULARIZATION * np.eye(rhs.size))(rhs)
        P = B.T @ sp.diags_array(h) @ B
        K = sp.block_array([[J, A.T], [-P @ A, sp.eye_array(v.size) - P]])
        with suppress(RuntimeError):  # it is singular
            rhs = splu(sp.csc_array(K + REGULARIZATION * sp.eye_array(rhs.size))).solve(rhs)
        return rhs

    def _slopes(self, z: Vector, f: Vector) -> Matrix | None:
        auxiliary = z.size - f.size
        if (J := self._jacobian(z[: f.size], f, self._unit[: f.size])) is None:
            return None
        if self._is_dense:
            J = np.pad(dense(J), (0, auxiliary))
        else:
            J = sp.block_diag([sp.csr_array(J), sp.csr_array((auxiliary, auxiliary))])
        return J * self._unit * self._unit[:, None]

    def _solution(self, z: Vector, rows: Vector) -> PrimalDual:
        of_rows, of_bounds = np.split(rows[self._as_written], [self._form.b.size])
        return self._scaled.to_form(PrimalDual(z / self._unit, of_rows, of_bounds @ self._bounds))


def _log_slope(z: Vector, known: Sequence[Vector], unit: Vector) -> Vector:
    """∇ log M."""
    slope = np.zeros(z.size)
    for point in known:
        away = (z[: point.size] - point) / unit[: point.size]
        square = away @ away / away.size  # a mean, so that M does not depend on the count
        slope[: point.size] -= 2 * away / (away.size * square * (1 + square) + TINY)
    return slope
