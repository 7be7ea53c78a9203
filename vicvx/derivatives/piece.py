"""The derivative on one smooth piece of the solution, by the chain rule.

    d(target)/dp = (slopes of the target) · K⁻¹ · (right-hand side of p) + ∂(target)/∂p

All are operators, so the product is taken from whichever end needs fewer solves with K.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.form import PrimalDual
from vicvx.conic.units.ruiz import typical_slopes
from vicvx.derivatives import perturbations
from vicvx.derivatives.jacobian import jacobian_at
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.lagrangian import through_constraints
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.tangent import NEAR
from vicvx.derivatives.targets import target_of
from vicvx.errors import InputError
from vicvx.expressions.operator import FormulaF, placed_variables
from vicvx.from_cvxpy.trees import free_variables, operands

UNIQUE = 1e-6  # the share of a random change of the target that K's null space may account for
LONGEST_PROBE = 10 * NEAR  # of the Parameter, even if the solution has not visibly moved by then
BATCH = 16  # right-hand sides at a time, which bounds the memory
ELSEWHERE, NUDGE = 0.1, 1e-2  # moves of x and of the Parameter: visible, yet likely in F's domain


class Piece:
    """The Parameters must have the values that `origin` was solved for."""

    def __init__(self, origin: Origin, moves: Moves, of: Any) -> None:
        self._origin, self._moves, self._region = origin, moves, origin.region.spelled_out()
        if self._region.form is None:
            raise InputError("a derivative needs X's constraints, which a ProjectionSet hides")
        J, self._is_smooth = jacobian_at(origin)
        self._kkt = LinearizedKKT(self._region.form, self._solution(J), J)
        self.target = target_of(of, origin, self._region, self._kkt, moves)

        self._rhs, is_smooth, self._local_F, _ = perturbations.through_F(origin, self._kkt, moves)
        self._is_smooth &= is_smooth
        self._shift = None
        in_X = [parameter for parameter, _ in origin.values]
        self._moves_X = moves.is_in(in_X) or moves.may_hide_in(in_X)
        if self._moves_X:
            through_X = self._through_X()
            self._rhs, self._shift = self._rhs + through_X.rhs, through_X.shift
            self._is_smooth &= through_X.is_smooth

    def _solution(self, J: Matrix) -> PrimalDual:
        """A solve that did not work on the conic form has no multipliers in it yet."""
        origin = self._origin
        if self._region is origin.region and isinstance(origin.solution, PrimalDual):
            return origin.solution
        gamma = perturbations.typical_slope(typical_slopes(J), origin)
        return perturbations.projection(self._region, origin, gamma)[1]

    def _through_X(self) -> perturbations.Perturbation:
        """Exactly if that is possible, and else by differences."""
        origin, constraint = self._origin, self.target.constraint
        asked = [] if constraint is None else [constraint]
        if all(map(self._is_read_directly, asked)):
            exact = through_constraints(origin, self._region, self._kkt, self._moves)
            if exact is not None:
                return exact
        return perturbations.through_projections(origin, self._kkt, self._moves, asked)

    def _is_read_directly(self, constraint: Any) -> bool:
        """The presolve rescales the multipliers of some curved constraints by their own data."""
        own = {id(variable) for variable, _ in placed_variables(self._origin.X)}
        is_flat = all(side.is_affine() for side in operands(constraint))
        is_plain = is_flat and own.issuperset(map(id, free_variables(constraint)))
        return is_plain or self._kkt.form.is_polyhedral

    @property
    def is_exact(self) -> bool:
        """Whether it took no differences."""
        return self._local_F is not None and self._shift is None

    def derivative(self) -> Vector:
        """A column for each move."""
        target = self.target
        whole = target.slopes @ self._kkt.inverse() @ self._rhs
        if target.local is not None:
            whole = whole + target.local.in_parameter
        if self._shift is not None:
            x, multipliers = map(aslinearoperator, self._shift)
            whole = whole + (target.slopes @ x if target.constraint is None else multipliers)
        return _columns(whole) if whole.shape[1] <= whole.shape[0] else _columns(whole.H).T

    def is_unique(self) -> bool:
        """Whether the target stays as it is along K's null space."""
        random, null = (
            np.abs(self.target.slopes @ changes).max(axis=1)
            for changes in self._kkt.random_and_null()
        )
        return bool(np.all(null <= UNIQUE * (random + UNIQUE * largest(random))))

    def is_smooth(self) -> bool:
        """Whether a small move of all the Parameter's entries, either way, stays on this piece."""
        weights = self._moves.generic()
        change, share, keeps_active_set = self._kkt.probe(self._rhs @ weights)
        if not (self._is_smooth and keeps_active_set):
            return False
        if self._shift is not None:
            change = change + self._shift.x @ weights
        dx, share = change[: self._origin.x.size], min(share, LONGEST_PROBE)
        formulas = [each for each in (self._local_F, self.target.local) if each is not None]
        return all(formula.is_smooth(dx, weights, share) for formula in formulas)

    def depends_on_it(self) -> bool:
        origin, moves, local = self._origin, self._moves, self.target.local
        if self._moves_X or (local is not None and local.has_parameter):
            return True
        if isinstance(origin.F, FormulaF):
            sources = origin.F.formula.givens.sources
            return moves.is_in(sources) or moves.may_hide_in(sources)
        return bool((self._rhs @ moves.generic()).any()) or _moves_F_elsewhere(origin, moves)


def _moves_F_elsewhere(origin: Origin, moves: Moves) -> bool:
    """A plain F may read the Parameter to no effect at x, so another point is tried."""
    x = np.clip((1 + ELSEWHERE) * origin.x + ELSEWHERE, origin.region.lower, origin.region.upper)
    with moves.by(NUDGE * (moves.directions @ moves.generic())):
        moved = origin.F_now(x)
    return not np.array_equal(moved, origin.F_now(x), equal_nan=True)


def _columns(operator: Matrix) -> Vector:
    width = operator.shape[1]
    batches = (np.eye(width, min(BATCH, width - start), -start) for start in range(0, width, BATCH))
    return np.hstack([operator @ batch for batch in batches])
