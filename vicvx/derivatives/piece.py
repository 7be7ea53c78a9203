"""The derivative on one smooth piece of the solution, by the chain rule.

    d(target)/dp = (slopes of the target) · K⁻¹ · (right-hand side of p) + ∂(target)/∂p

All are operators, so the product is taken from whichever end needs fewer solves with K.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.ruiz import typical_slopes
from vicvx.derivatives import perturbations
from vicvx.derivatives.jacobian import jacobian_at
from vicvx.derivatives.kkt import SAMPLES, LinearizedKKT
from vicvx.derivatives.lagrangian import through_constraints
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.projection import SPREAD, Projection, through_projections
from vicvx.derivatives.tangent import NEAR
from vicvx.derivatives.targets import target_of
from vicvx.errors import InputError
from vicvx.expressions.capacity import require_memory
from vicvx.expressions.operator import FormulaF
from vicvx.networks.columns.equilibrium import Balance
from vicvx.networks.columns.face import Face
from vicvx.projection.base import Solution

UNIQUE = 1e-6  # the share of a random change of the target that K's null space may account for
LONGEST_PROBE = 10 * NEAR  # of the Parameter, even if the solution has not visibly moved by then
BATCH = 16  # right-hand sides at a time, which bounds the memory
BYTES = 16  # for each entry of a derivative, with one copy
ELSEWHERE, NUDGE = 0.1, 1e-2  # moves of x and of the Parameter: visible, yet likely in F's domain


class Piece:
    """The linearized problem. The Parameters must have the values that `origin` was solved for."""

    def __init__(self, origin: Origin, moves: Moves, of: Any) -> None:
        self._origin, self._moves = origin, moves
        if origin.region.is_oracle:
            raise InputError("a derivative needs X's constraints, which a ProjectionSet hides")
        J, self.has_smooth_data = jacobian_at(origin)
        region, solution, self._face = origin.region, self._solution(J), None
        if isinstance(solution, Balance):
            balance = replace(solution, costs=origin.f)
            self._face = Face(balance, origin.x, region.lower, region.upper)
            self._kkt = LinearizedKKT(self._face.form, self._face.solution, J)
        else:
            assert region.form is not None
            self._kkt = LinearizedKKT(region.form, solution, J)
        self.target = target_of(of, origin, self._kkt, moves)

        self._rhs, is_smooth, self._local_F, _ = perturbations.through_F(origin, self._kkt, moves)
        self.has_smooth_data &= is_smooth
        self._shift = None
        in_X = [parameter for parameter, _ in origin.values]
        self._moves_X = moves.is_in(in_X) or moves.may_hide_in(in_X)
        if self._moves_X:
            through_X = self._through_X()
            self._rhs, self._shift = self._rhs + through_X.rhs, through_X.shift
            self.has_smooth_data &= through_X.is_smooth

    def _solution(self, J: Matrix) -> Solution:
        """A solve that worked without multipliers gets them from a projection."""
        origin = self._origin
        if isinstance(origin.solution, PrimalDual | Balance):
            return origin.solution
        return Projection(origin, typical_slopes(J)).onto(origin.region)[1]

    def _through_X(self) -> perturbations.Perturbation:
        origin, kkt, moves = self._origin, self._kkt, self._moves
        if self._face is not None:
            return perturbations.through_bounds(origin, kkt, moves)
        asked = [] if self.target.constraint is None else [self.target.constraint]
        exact = through_constraints(origin, kkt, moves)
        return through_projections(origin, kkt, moves, asked, exact)

    def derivative(self) -> Vector:
        """The target's derivative, with a column for each of the Parameter's moves."""
        target = self.target
        whole = target.slopes @ self._kkt.inverse() @ self._rhs
        if target.local is not None:
            whole = whole + target.local.in_parameter
        if self._shift is not None:
            x, multipliers = map(aslinearoperator, self._shift)
            whole = whole + (target.slopes @ x if target.constraint is None else multipliers)
        advice = "Pass a scalar as `of`, which takes one entry for each of the Parameter's."
        require_memory(math.prod(whole.shape), BYTES, "the derivative has {} entries", advice)
        return _columns(whole) if whole.shape[1] <= whole.shape[0] else _columns(whole.H).T

    def is_unique(self) -> bool:
        """Whether the target stays as it is along K's null space."""
        random, null = (
            np.abs(self.target.slopes @ changes).max(axis=1)
            for changes in self._kkt.random_and_null()
        )
        return bool(np.all(null <= UNIQUE * (random + UNIQUE * largest(random))))

    def is_singular(self) -> bool:
        """Whether the target is so steep that the error in x decides its slope."""
        origin, local = self._origin, self.target.local
        return local is not None and local.is_singular(self._kkt.error(origin.x, origin.f))

    def corner(self) -> float | None:
        """None if a small move of all the Parameter's entries, either way, stays on this piece.

        Otherwise a share of that move which leaves it, or zero if any will do.
        """
        weights = self._moves.generic()
        change, share, corner = self._kkt.probe(self._rhs @ weights)
        if corner is None and self._face is not None:
            corner = self._face.leaves_at(self._kkt.parts(change))
        if corner is not None:
            return corner
        if self._shift is not None:
            change = change + self._shift.x @ weights
        dx, share = change[: self._origin.x.size], min(share, LONGEST_PROBE)
        formulas = [each for each in (self._local_F, self.target.local) if each is not None]
        are_smooth = all(each.is_smooth(dx, weights, share) for each in formulas)
        return None if are_smooth and self.has_smooth_data else 0.0

    def noise(self) -> Vector:
        """The error in each entry of the target's derivative, for a move of all entries."""
        change = self._kkt.inverse() @ (self._rhs @ self._moves.generic())
        signs = np.random.default_rng(0).normal(size=(change.size, SAMPLES))
        terms = np.abs(self.target.slopes @ (signs * change[:, None])).max(axis=1)
        return np.asarray(NEAR * (terms + SPREAD * largest(terms)))

    def depends_on_it(self) -> bool:
        origin, moves, local = self._origin, self._moves, self.target.local
        if self._moves_X or (local is not None and local.has_parameter):
            return True
        if isinstance(origin.F, FormulaF):
            sources = origin.F.formula.givens.sources
            return moves.is_in(sources) or moves.may_hide_in(sources)
        return bool((self._rhs @ moves.generic()).any()) or _moves_F_elsewhere(origin, moves)


def _moves_F_elsewhere(origin: Origin, moves: Moves) -> bool:
    """A Python F may read the Parameter to no effect at x, so another point is tried."""
    x = np.clip((1 + ELSEWHERE) * origin.x + ELSEWHERE, origin.region.lower, origin.region.upper)
    with moves.by(NUDGE * (moves.directions @ moves.generic())):
        moved = origin.F_now(x)
    return not np.array_equal(moved, origin.F_now(x), equal_nan=True)


def _columns(operator: Matrix) -> Vector:
    width = operator.shape[1]
    batches = (np.eye(width, min(BATCH, width - start), -start) for start in range(0, width, BATCH))
    return np.hstack([operator @ batch for batch in batches])
