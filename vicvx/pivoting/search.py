"""Complementary pivoting for an affine F on a polyhedron, after Cao and Ferris (1996).

Write every bound and row as G z ≤ h. The slacks s of the constraints that meet at a vertex serve as
coordinates, z = z₀ + Z s, and the others are c + B s with c ≥ 0. With multipliers λ for those,

    0 ≤ s ⊥ Zᵀ(M z + q) − Bᵀλ + t·d ≥ 0,    0 ≤ λ ⊥ c + B s ≥ 0

is a problem for Lemke's method. Its path stays in the polyhedron. So it ends at a solution if that
is bounded, whatever M is, and for a monotone M if there is any. The paths' lengths differ by orders
of magnitude, so many vertices and covering vectors d are tried, each for a limited time.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dgesv

from vicvx.arrays import Indices, Mask, Matrix, Vector
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.ruiz import exact_factors
from vicvx.pivoting.complementarity import Mixed, Standard
from vicvx.pivoting.exact import clean_columns, clean_product
from vicvx.pivoting.faces import AffineProblem
from vicvx.pivoting.lemke import End, Path

# A corner takes equations first, then inequalities, and pins only for directions that are left.
EQUATION_WEIGHT, PIN_WEIGHT = 1e4, 1e-7
LEAST_PREFERENCE = 0.1  # the weight of an inequality is between this and one
FIRST_PIVOTS = 3  # for each unknown; a monotone problem seldom needs as many
PHASE_ONE_PATHS = 100  # the search for a vertex may be as long as the path of this number
PATHS_PER_VERTEX = 4  # a vertex costs as much to set up as a short path
MOST_DEAD_ENDS = 40  # paths that may end, with no answer that is accepted, before the search does


class Constraints:
    """G z ≤ h in balanced units: the rows, the finite bounds, and a pin z = 0 for each entry.

    A pin constrains nothing. Its slack is a coordinate along a line that the polyhedron contains.
    """

    def __init__(self, problem: AffineProblem) -> None:
        A, form = problem.A, problem.form
        n, is_fixed = form.width, form.lower == form.upper
        row_factor, unit = exact_factors(A)
        self.unit: Vector = unit
        A = A * row_factor[:, None] * unit
        length = np.linalg.norm(A, axis=1)

        # A bound or a pin says sign · z[entry] ≤ sign · level.
        low = np.flatnonzero(form.lower > -np.inf)
        high = np.flatnonzero((form.upper < np.inf) & ~is_fixed)
        self._entry = np.r_[low, high, :n]
        self._level = np.r_[form.lower[low], form.upper[high], np.zeros(n)]
        sign = np.repeat([-1.0, 1.0], [low.size, high.size + n])

        self.G = np.vstack([A / length[:, None], sign[:, None] * np.eye(n)[self._entry]])
        self.h = np.r_[form.b * row_factor / length, sign * self._level / unit[self._entry]]
        self.is_equation = np.r_[
            form.rows.is_equation, is_fixed[low], np.zeros(high.size + n, bool)
        ]
        self.is_pin = np.arange(self.h.size) >= self.h.size - n
        self.is_inequality = ~self.is_equation & ~self.is_pin

    def independent(self, preference: Vector) -> Indices:
        """As many constraints as z has entries."""
        weight = np.select(
            [self.is_equation, self.is_pin], [EQUATION_WEIGHT, PIN_WEIGHT], preference
        )
        order: Indices = qr(self.G.T * weight, mode="r", pivoting=True, check_finite=False)[1]
        return np.sort(order[: self.unit.size])

    def face(self, active: Indices) -> tuple[Vector, Mask]:
        """The arguments of `AffineProblem.solution_on`."""
        m = self.h.size - self._entry.size
        bounds, held_at = active[active >= m] - m, np.full(self.unit.size, np.nan)
        held_at[self._entry[bounds]] = self._level[bounds]
        return held_at, np.isin(np.arange(m), active)


class Corner:
    """The coordinates of the point where the `chosen` constraints meet, which may lie outside."""

    def __init__(self, constraints: Constraints, chosen: Indices) -> None:
        G, h, is_equation = constraints.G, constraints.h, constraints.is_equation[chosen]
        inverse = clean_columns(dgesv(G[chosen], np.eye(chosen.size))[2])
        self.equations, self.axes = chosen[is_equation], chosen[~is_equation]
        self.others = np.setdiff1d(np.flatnonzero(constraints.is_inequality), chosen)
        self.is_line = constraints.is_pin[self.axes]
        self.z0 = clean_product(inverse, h[chosen, None])
        self.Z = -inverse[:, ~is_equation]
        self.B = clean_product(-G[self.others], self.Z)
        self.B[:, self.is_line] = 0.0
        self.c = clean_product(-G[self.others], self.z0, h[self.others, None])[:, 0]

    def complementarity(self, slopes: Matrix, forces: Vector) -> Mixed:
        """For the operator slopes · s + forces."""
        K = np.block([[slopes, -self.B.T], [self.B, np.zeros((self.c.size,) * 2)]])
        is_free = np.r_[self.is_line, np.zeros(self.c.size, bool)]
        return Mixed(K, np.r_[forces, self.c], is_free)

    def active(self, is_basic: Mask) -> Indices:
        """The constraints that hold with equality in a basis of (s, λ)."""
        s, multipliers = np.split(is_basic, [self.axes.size])
        return np.sort(np.concatenate([self.equations, self.axes[~s], self.others[multipliers]]))


class Search:
    """Paths from ever new starts, each allowed a few more pivots than the last."""

    def __init__(self, problem: AffineProblem, clock: Clock) -> None:
        self._problem, self._clock, self._random = problem, clock, np.random.default_rng(0)
        self._constraints = Constraints(problem)
        self._paths = self._pivots = self._dead_ends = 0

    def solutions(self, near: Vector, most_pivots: int) -> Iterator[PrimalDual]:
        """One for each path that ends at a solution. The first path starts at a vertex `near`."""
        for corner, mixed in self._vertices(near):
            for _ in range(PATHS_PER_VERTEX):
                self._clock.check()
                if (solution := self._try_a_start(corner, mixed)) is not None:
                    yield solution
                if self._pivots >= most_pivots or self._dead_ends >= MOST_DEAD_ENDS:
                    return

    def _vertices(self, near: Vector) -> Iterator[tuple[Corner, Mixed]]:
        constraints, unit = self._constraints, self._constraints.unit
        M, q = self._problem.M * np.outer(unit, unit), (self._problem.q * unit)[:, None]
        slack = np.abs(constraints.h - constraints.G @ (near / unit))
        rank = slack.argsort().argsort()  # the tightest constraint comes first
        preference = 1 - (1 - LEAST_PREFERENCE) * rank / slack.size
        while (corner := _vertex(constraints, preference, self._clock)) is not None:
            slopes = clean_product(corner.Z.T, clean_product(M, corner.Z))
            forces = clean_product(corner.Z.T, clean_product(M, corner.z0, q))[:, 0]
            yield corner, corner.complementarity(slopes, forces)
            preference = self._random.uniform(LEAST_PREFERENCE, 1, slack.size)

    def _try_a_start(self, corner: Corner, mixed: Mixed) -> PrimalDual | None:
        """Where paths from vertices run off to infinity, every other one starts at any basis."""
        basis = self._random.random(mixed.size) < self._random.random()
        lcp = mixed.standard(basis if self._dead_ends % 2 else None)
        if lcp is None:
            self._dead_ends += 1
            return None
        path = Path(lcp.K, lcp.r, self._cover(corner, lcp), self._clock)
        self._paths += 1
        end = path.follow(_allowance(lcp, self._paths))
        self._pivots += path.pivots
        # A solution counts too, since the search goes on only if it is refused.
        self._dead_ends += end is not End.PIVOT_LIMIT
        if end is not End.SOLVED:
            return None
        active = corner.active(lcp.is_basic(path.is_basic))
        return self._problem.solution_on(*self._constraints.face(active))

    def _cover(self, corner: Corner, lcp: Standard) -> Vector:
        cover = self._random.lognormal(size=lcp.r.size) if self._paths else np.ones(lcp.r.size)
        if not lcp.is_swapped[lcp.entries].any():  # then the path can stay in the polyhedron
            cover[(lcp.entries >= corner.axes.size) & (lcp.r >= 0)] = 0.0
        return cover


def _allowance(lcp: Standard, paths: int) -> int:
    """The pivots that the path of this number may take."""
    return int(FIRST_PIVOTS * (lcp.r.size + 10) * paths**0.5)


def _vertex(constraints: Constraints, preference: Vector, clock: Clock) -> Corner | None:
    """The preferred corner if it is inside, else the vertex with the least sum of its slacks."""
    corner = Corner(constraints, constraints.independent(preference))
    if np.all(corner.c >= 0):
        return corner
    no_slopes, costs = np.zeros((corner.axes.size,) * 2), np.where(corner.is_line, 0.0, 1.0)
    program = corner.complementarity(no_slopes, costs).standard()
    if program is None:
        return None
    path = Path(program.K, program.r, np.ones(program.r.size), clock)
    if path.follow(_allowance(program, PHASE_ONE_PATHS)) is not End.SOLVED:
        return None
    chosen = corner.active(program.is_basic(path.is_basic))
    return Corner(constraints, chosen) if chosen.size == constraints.unit.size else None
