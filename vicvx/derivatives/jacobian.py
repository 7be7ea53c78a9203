"""F's Jacobian at the solution, with all the digits that can be had."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vicvx.arrays import Matrix, Vector, clip, is_finite, largest, real_matrix
from vicvx.derivatives.differences import Differences, Jacobian, by_columns
from vicvx.derivatives.origin import Origin
from vicvx.expressions.operator import FormulaF


def jacobian_at(origin: Origin) -> Jacobian:
    """The unknowns and rows after x's are those of aggregates.

    The user's `jac` and pattern only steered the solve, so here they are checked first.
    """
    if isinstance(origin.F, FormulaF):
        formula, given = origin.F.formula, origin.F.given
        J = formula.lifted.program.linearized(formula.lift(origin.x, given), given).matrix()
        return Jacobian(sp.csr_array(J), is_smooth=True)
    differences, J, n = _differences(origin), _from_jac(origin), origin.x.size
    if J is not None and differences.agrees(J):
        return Jacobian(J, is_smooth=True)
    if origin.jac_sparsity is None:
        return differences.jacobian()
    return differences.jacobian(real_matrix(origin.jac_sparsity, "jac_sparsity").reshape(n, n) != 0)


def _from_jac(origin: Origin) -> Matrix | None:
    jac, n = origin.jac, origin.x.size
    if callable(jac) and not isinstance(jac, LinearOperator):
        jac = jac(origin.X._layout.unflatten(origin.x.copy()))
    if jac is None:
        return None
    if isinstance(jac, LinearOperator):
        jac = by_columns(jac.matvec, n, n)
    J = sp.csr_array(real_matrix(jac, "jac").reshape(n, n))
    return J if is_finite(J.data) else None


def _differences(origin: Origin) -> Differences:
    """F never sees a point that breaks a bound, unless the bounds leave no room at all."""
    x, is_fixed = origin.x, origin.region.lower == origin.region.upper
    lower = np.where(is_fixed, -np.inf, origin.region.lower)
    upper = np.where(is_fixed, np.inf, origin.region.upper)

    def F(change: Vector) -> Vector:
        moved = x + change
        is_allowed = np.array_equal(clip(moved, lower, upper), moved)
        return origin.F_now(moved) if is_allowed else origin.f * np.nan

    room = np.where(upper - x < x - lower, lower - x, upper - x)
    return Differences(F, origin.f, np.abs(origin.f), np.abs(x), largest(x) or 1.0, room)
