"""One proximal Newton step in the moves of a mixture.

With the moves' directions as the rows of D, it looks for amounts s between their bounds at which

    g(s) = D (f + J Dᵀs + p(x + Dᵀs)) + σ diag(d) s

is zero or pushes against the bound. Here p is the toll, and d bounds the diagonal of D J Dᵀ. It
guesses which bounds hold, solves for the other amounts by a Krylov method, searches along that
direction, and guesses again: the projected Newton method (Bertsekas, 1982). If J is not symmetric,
that settles only for a σ that is large enough, which the caller sees to.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from vicvx.arrays import EPS, Mask, Matrix, Vector, clip, dot, entries, largest, norm
from vicvx.clock import Clock
from vicvx.networks.columns.moves import Moves
from vicvx.networks.columns.tolls import Tolls

GOOD_STEP = 0.2  # the share of the residual that may remain, since new columns will come anyway
# Limits on the work, set by trial on cities and grids. More work gains less than a new round.
KRYLOV_TOLERANCE = 0.03
MOST_GUESSES = 2
MOST_SOLVES = 8  # for one guess
MOST_PRODUCTS = 60  # iterations of one Krylov solve
CUT, MOST_CUTS = 0.3, 15  # of a direction


class Slope:
    """A Jacobian J, given as a matrix or as an operator."""

    def __init__(self, J: Matrix) -> None:
        self.J, self._is_operator = J, not (isinstance(J, np.ndarray) or sp.issparse(J))
        self.is_symmetric = not self._is_operator and not entries(J - J.T).any()

    def variation(self, sizes: Vector) -> Vector:
        """|J| @ sizes. For an operator it is an estimate, from two patterns of signs."""
        if not self._is_operator:
            return np.asarray(abs(self.J) @ sizes, float)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], sizes.size)
        changes = np.abs([self.J @ sizes, self.J @ (signs * sizes)])
        return np.asarray(changes.max(axis=0), float)


class Step(NamedTuple):
    amounts: Vector
    residual: float  # as a share of the first


def _gradient_and_diagonal(
    moves: Moves, x: Vector, costs: Vector, slope: Slope
) -> tuple[Vector, Vector]:
    """g(0), without what is mere rounding, and d."""
    rounding = EPS * (moves.pattern @ np.abs(costs))
    gradient = moves.directions @ costs
    gradient[np.abs(gradient) <= rounding] = 0
    # Where the costs are flat, this much curvature sends a move about as far as it can go.
    reach = np.minimum(moves.upper - moves.lower, largest(x) or 1.0)
    least = (np.abs(gradient) + rounding) / reach
    diagonal = moves.pattern @ slope.variation(np.ones(x.size)) + least
    diagonal[diagonal == 0] = diagonal.max(initial=0) or 1.0
    return gradient, diagonal


class StepProblem:
    """Each amount is scaled so that the diagonal of g's Jacobian is at most 1."""

    def __init__(
        self, moves: Moves, x: Vector, f: Vector, slope: Slope, tolls: Tolls, sigma: float
    ) -> None:
        self._moves, self._x, self._slope, self._tolls = moves, x, slope, tolls
        self._toll, self._sigma = tolls.at(x), sigma
        gradient, diagonal = _gradient_and_diagonal(moves, x, f + self._toll, slope)
        self._unit = ((1 + sigma) * diagonal + moves.pattern @ tolls.slopes(x)) ** -0.5
        self._D = sp.csr_array(sp.diags_array(self._unit) @ moves.directions)
        self._gradient, self._damping = gradient * self._unit, sigma * diagonal * self._unit**2
        self._lower, self._upper = moves.lower / self._unit, moves.upper / self._unit

    def solve(self, clock: Clock) -> Step:
        s, g = np.zeros(self._unit.size), self._gradient
        residual = first = self._residual(s, g)
        for _ in range(MOST_GUESSES):
            if residual <= GOOD_STEP * first:
                break
            clock.check()
            s, g = self._search(s, g, self._aim(s, g, first) - s)
            residual = self._residual(s, g)
        return Step(self._unscaled(s), residual / first if first else 0.0)

    def _aim(self, s: Vector, g: Vector, scale: float) -> Vector:
        """Newton's point for the amounts that seem free. Those that reach a bound stay there."""
        is_free = (self._lower < s - g) & (s - g < self._upper)
        aim, g_aim = np.where(is_free, s, clip(s - g, self._lower, self._upper)), g
        is_free, goal = self._enough_of(is_free, s, g), self._residual(s, g) / 2
        for _ in range(MOST_SOLVES):
            aim[is_free] -= scale * self._newton(aim, is_free, g_aim[is_free] / scale)
            is_free &= (self._lower < aim) & (aim < self._upper)
            aim = clip(aim, self._lower, self._upper)
            g_aim = self._g(aim)
            if self._residual(aim, g_aim) < goal and dot(aim - s, g + g_aim) < 0:
                break
        return aim

    def _enough_of(self, is_free: Mask, s: Vector, g: Vector) -> Mask:
        """No more moves than x has entries can be independent, and the others only cost time.

        So take that many of those with room and little curvature, and half as many of the steepest.
        Under heavy damping no move can do another's work, so all are needed.
        """
        if self._sigma >= 1:
            return is_free
        ease = np.minimum(s - self._lower, self._upper - s) * self._unit**2
        free, chosen = np.flatnonzero(is_free), np.zeros(s.size, bool)
        for merit, count in ((ease, self._x.size), (np.abs(g), self._x.size // 2)):
            chosen[free[np.argsort(-merit[free])[:count]]] = True
        return chosen

    def _search(self, s: Vector, g: Vector, direction: Vector) -> tuple[Vector, Vector]:
        """The first point along `direction` at which the integral of g is negative."""
        x = self._x + s @ self._D
        for length in CUT ** np.arange(MOST_CUTS):
            trial = clip(s + length * direction, self._lower, self._upper)
            g_trial = self._g(trial)
            kinks = self._tolls.trapezoid_error(x, self._x + trial @ self._D)
            if dot(trial - s, g + g_trial) / 2 < kinks:
                return trial, g_trial
        return s, g

    def _g(self, s: Vector) -> Vector:
        dx = s @ self._D
        change = self._slope.J @ dx + (self._tolls.at(self._x + dx) - self._toll)
        g: Vector = self._gradient + self._D @ change + self._damping * s
        return g

    def _residual(self, s: Vector, g: Vector) -> float:
        return norm(clip(-g, self._lower - s, self._upper - s))

    def _newton(self, s: Vector, is_free: Mask, g: Vector) -> Vector:
        """The free part of g's Jacobian at s, solved for `g`."""
        if not g.size:
            return g
        D, damping, J = self._D[is_free], self._damping[is_free], self._slope.J
        transposed, toll_slopes = D.T, self._tolls.slopes(self._x + s @ self._D)

        def product(v: Vector) -> Vector:
            dx = transposed @ v
            image: Vector = D @ (J @ dx + toll_slopes * dx) + damping * v
            return image

        krylov = cg if self._slope.is_symmetric else bicgstab
        operator = LinearOperator((g.size, g.size), product, dtype=float)
        limits = {"rtol": KRYLOV_TOLERANCE, "atol": KRYLOV_TOLERANCE, "maxiter": MOST_PRODUCTS}
        solved: Vector = krylov(operator, g, **limits)[0]
        return np.nan_to_num(solved, posinf=0, neginf=0)

    def _unscaled(self, s: Vector) -> Vector:
        """An amount at its bound is exactly there, so that it leaves no rounding in a column."""
        amounts = np.where(s <= self._lower, self._moves.lower, s * self._unit)
        return np.where(s >= self._upper, self._moves.upper, amounts)
