"""The right-hand side (−dF, db) for a move of the Parameter: through F, and through bounds."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.local import Local
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.expressions.operator import FormulaF


class Shift(NamedTuple):
    """How a projection moves. That is a part of the change which takes no linear solve."""

    x: Matrix  # in its place in the KKT system's vectors
    multipliers: Matrix  # those that were asked for


class Perturbation(NamedTuple):
    """A right-hand side, as an operator with a column for each of the Parameter's moves."""

    rhs: Matrix
    is_smooth: bool = True
    local: Local | None = None  # F's, which may have a corner along the change
    shift: Shift | None = None


def through_F(origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Perturbation:
    F, into = origin.F, -sp.eye_array(kkt.size, origin.x.size)
    if isinstance(F, FormulaF) and not moves.may_hide_in(F.formula.givens.sources):
        local = Local(F.formula, origin.x, moves)
        return Perturbation(aslinearoperator(into) @ local.in_parameter, local=local)
    n = origin.x.size
    terms = np.abs(origin.f) + abs(kkt.J[:n, :n]) @ np.abs(origin.x)
    slopes, is_smooth = moves.differences(lambda: origin.F_now(origin.x), terms).jacobian()
    return Perturbation(aslinearoperator(into @ slopes), is_smooth)


def through_bounds(origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Perturbation:
    """The right-hand side for an X in which the Parameter can only move the bounds on x."""
    x, n = origin.x, origin.x.size
    lower, upper, force = kkt.form.lower[:n], kkt.form.upper[:n], kkt.solution.bounds[:n]
    is_upper = np.where(force == 0, (upper - x <= x - lower) & (upper < np.inf), force > 0)

    def nearer_bounds() -> Vector:
        region = origin.region_now()
        return np.where(is_upper, region.upper, region.lower)

    slopes, is_smooth = moves.differences(nearer_bounds, np.abs(nearer_bounds())).jacobian()
    into = sp.eye_array(kkt.size, n, k=kkt.form.width - kkt.size)
    return Perturbation(aslinearoperator(into @ slopes), is_smooth)
