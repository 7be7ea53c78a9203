"""An affine variational inequality on a polyhedron, in dense matrices, and its solution on a face.

Once it is known which bounds and rows hold with equality, what is left is one linear system:

    M z + q + Aᵀλ + ν = 0,    A z = b on those rows,    z at those bounds.

Its solution solves the inequality if it meets the other constraints, and λ and ν push inward, which
`conic/certificate.py` tests.
"""

from dataclasses import dataclass

import numpy as np

from vicvx.arrays import Mask, Matrix, Vector, clip, dense
from vicvx.conic.certificate import LEAST_SHARE, Certificate
from vicvx.conic.form import ConicForm, PrimalDual
from vicvx.pivoting.exact import solve_exactly

WRONG_FACE = 1e-9  # a larger violation, relative to its row's terms, is no rounding


@dataclass(frozen=True)
class AffineProblem:
    """M z + q on a polyhedral form, whose matrix is A."""

    M: Matrix
    q: Vector
    A: Matrix
    form: ConicForm

    @classmethod
    def on(cls, form: ConicForm, M: Matrix, q: Vector) -> "AffineProblem":
        """M and q are over x. The auxiliary entries have only their cost."""
        if auxiliary := form.width - form.n:
            M, q = np.pad(M, (0, auxiliary)), np.pad(q, (0, auxiliary))
        return cls(M, q + form.cost, dense(form.quick_A), form)

    def solution_on(self, held_at: Vector, is_active: Mask) -> PrimalDual | None:
        """`held_at` is NaN for the entries that are free. None if the face holds no solution."""
        is_free = np.isnan(held_at)
        z, free = np.where(is_free, 0.0, held_at), np.count_nonzero(is_free)
        A, b = self.A[is_active], self.form.b[is_active]
        K = np.zeros((free + b.size,) * 2)
        K[:free, :free] = self.M[is_free][:, is_free]
        K[free:, :free] = A[:, is_free]
        K[:free, free:] = A[:, is_free].T
        solved = solve_exactly(K, np.concatenate([-(self.M @ z + self.q)[is_free], b - A @ z]))
        if solved is None:
            return None
        rows = np.zeros(is_active.size)
        z[is_free], rows[is_active] = solved[:free], solved[free:]
        return self.checked(z, rows, WRONG_FACE)

    def checked(self, z: Vector, rows: Vector, tolerance: float) -> PrimalDual | None:
        """z within its bounds and inward multipliers, if they pass within `tolerance`."""
        form, n = self.form, self.form.n
        z = clip(z, form.lower, form.upper)
        rows = np.where(form.rows.is_equation, rows, np.maximum(rows, 0.0))
        f = self.M @ z + self.q - form.cost
        terms = np.abs(self.M) @ np.abs(z) + np.abs(self.q) + np.abs(rows) @ form.magnitudes
        certificate = Certificate(form, LEAST_SHARE * np.abs(z[:n]))
        errors = certificate.errors(z, rows, f[:n], terms[:n])
        return PrimalDual(z, rows, errors.bounds) if errors.worst <= tolerance else None
