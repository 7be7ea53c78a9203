"""The quadratic program that a projection is, as the outside solvers get it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.conic.form import Kind, PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm

FAR = 1e7  # sides this many sizes away upset the solvers; Newton's method still sees them


class Request(NamedTuple):
    """Minimize ½ zᵀP z + q·z over the form, where z is expected to be about `size`.

    `guess` is an earlier solve's answer, which a kept solver has not seen.
    """

    q: Vector
    size: float
    guess: PrimalDual | None = None
    tolerance: float = 1e-8  # of Clarabel


class Solver(Protocol):
    """Built from a scaled form and its P over x, and then kept."""

    def solve(self, request: Request, seconds: float) -> PrimalDual | None:
        """An approximate answer, or None."""


MakeSolver = Callable[[ScaledForm, Matrix], Solver]


def padded(P: Matrix, width: int) -> Matrix:
    """P with zero rows and columns for the auxiliary entries."""
    P = sp.coo_array(P)
    return sp.csc_matrix((P.data, (P.row, P.col)), (width, width))


class BoundsAsRows:
    """The form's rows, followed by its finite bounds as inequalities."""

    def __init__(self, form: ScaledForm) -> None:
        self.low: Indices = np.flatnonzero(np.isfinite(form.lower))
        self.high: Indices = np.flatnonzero(np.isfinite(form.upper))
        identity = sp.eye_array(form.width, format="csr")
        self.A = sp.csc_matrix(sp.vstack([form.sparse_A, -identity[self.low], identity[self.high]]))
        self.b = np.r_[form.b, -form.lower[self.low], form.upper[self.high]]
        self.count = self.low.size + self.high.size
        is_inequality = np.r_[form.rows.kind == Kind.NONNEG, np.ones(self.count, bool)]
        self._farthest = np.where(is_inequality & form.is_scaled, FAR, np.inf)

    def sides(self, size: float) -> Vector:
        """b in units of `size`, with far inequalities brought nearer."""
        return np.asarray(np.minimum(self.b / size, self._farthest))

    def answer(self, z: Vector, multipliers: Vector, size: float) -> PrimalDual:
        m = self.b.size - self.count
        rows, low, high = np.split(size * np.asarray(multipliers), [m, m + self.low.size])
        bounds = np.zeros(len(z))
        bounds[self.low] -= low
        bounds[self.high] += high
        return PrimalDual(size * np.asarray(z), rows, bounds)
