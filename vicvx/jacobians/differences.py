"""F's Jacobian by finite differences that stay within the simple bounds.

Column j is (F(x + hⱼeⱼ) − F(x))/hⱼ, and columns that share no row move together. Where there are
too many columns for that, J·v is a central difference along v.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import DENSE_LIMIT, Indices, Mask, Matrix, Vector, clip, is_finite, largest
from vicvx.jacobians.pattern import Difference, Pattern, find_pattern
from vicvx.linalg.cells import Cells
from vicvx.linalg.matrix_free import MatrixFree
from vicvx.operator import Operator
from vicvx.sets.regions import Region

LEAST_PROBED = 100  # unknowns; for fewer, the search costs as much as it saves
TYPICAL_COST = 100  # evaluations for a Jacobian, with their share of the search
STRIDE = 0.1  # of a probe, relative to x: long, so that weak links and near kinks show
NEGLIGIBLE = 1e-6  # an entry below this share of the largest tells nothing of its unit
MISMATCH = 1e-3  # of a directional difference, relative to its terms
NOISE = 100  # units in the last place of a row's terms that its change may be off
LEAST_RANDOM = 0.3  # of a move: a random share is no smaller, so that no entry is overlooked
HELD = 0.1  # the share of x that a test of the pattern holds still, so that most of it moves
SPARSE_ORDER, SPARSE_SHARE = 60, 0.05  # a smaller or fuller matrix is quicker when dense
CENTRAL = 100  # central differences are best at steps so much longer than one-sided ones

TYPICAL, MOST_RAISED = 0.75, 1e3  # the quantile to which small units are raised, and by how much


class Differences:
    """By groups of columns if the Jacobian is sparse, and by products if it is dense and large.

    The user's `pattern` is trusted. One that is found here, or `known` from an earlier solve, is a
    guess: a kink can hide an entry. So each Jacobian is checked, and the pattern grows if need be.
    """

    def __init__(
        self,
        F: Operator,
        region: Region,
        pattern: Matrix | None = None,
        known: Pattern | None = None,
    ) -> None:
        self._F, self._lower, self._upper = F, region.lower, region.upper
        self._form, self._n, self._given = region.form, region.lower.size, pattern
        self.learnt = known
        self._must_search = pattern is None and self.learnt is None and self._n > LEAST_PROBED

    @cached_property
    def cells(self) -> Cells:
        form = self._form
        cones = None if form is None else Cells.of_cones(form.A, form.rows, self._n)
        return cones or Cells.singles(self._n)

    @cached_property
    def _trusted(self) -> Pattern | None:
        return None if self._given is None else Pattern.of(sp.csr_array(self._given != 0))

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    @property
    def precision(self) -> float:
        return self._F.precision

    @property
    def widths(self) -> Vector:
        return self._upper - self._lower

    @property
    def pattern(self) -> Pattern | None:
        return self._trusted or self.learnt

    @property
    def cost(self) -> int:
        """In evaluations of F; an estimate until the pattern is known."""
        if self.pattern is not None:
            return len(self.pattern.groups)
        return TYPICAL_COST if self._must_search or self._n > DENSE_LIMIT else self._n

    def at(self, x: Vector, f: Vector, steps: Vector, wanted: Mask | None = None) -> Matrix:
        """Only the `wanted` columns are sure to be filled."""
        if self._must_search:
            self._must_search = False
            self._search(x, steps, STRIDE * self._sizes(x, steps))
        if self.pattern is None and self._n > DENSE_LIMIT:
            return self._by_products(x, steps)
        moves = self._inward(x, steps if wanted is None else np.where(wanted, steps, 0.0))
        J = self._by_columns(x, f, moves)
        if self.pattern and not self._trusted and self._misses_entries(J, x, f, moves):
            self._search(x, steps, steps)
            if self.pattern is None:
                return self.at(x, f, steps, wanted)
            return self._by_columns(x, f, moves)
        return J

    def _inward(self, x: Vector, steps: Vector) -> Vector:
        """The steps, turned round where that gives them more room."""
        room_up, room_down = self._upper - x, x - self._lower
        return np.where((room_up < steps) & (room_down > room_up), -steps, steps)

    def _within(self, x: Vector) -> Vector:
        return clip(x, self._lower, self._upper)

    def _by_columns(self, x: Vector, f: Vector, moves: Vector) -> Matrix:
        ends = self._within(x + moves), self._within(x - moves)

        def difference(columns: Indices) -> tuple[Vector, Vector]:
            """Where F is not defined on one side, the other serves."""
            for end in ends:
                run = end[columns] - x[columns]
                if run.any():
                    moved = x.copy()
                    moved[columns] = end[columns]
                    if is_finite(change := self._F(moved) - f):
                        return change, run
            return np.zeros(x.size), np.zeros(columns.size)

        return assembled(self.pattern, difference, x.size)

    def _by_products(self, x: Vector, steps: Vector) -> MatrixFree:
        steps = np.maximum(steps, NEGLIGIBLE * largest(steps))
        steps = np.minimum(CENTRAL * steps, self.widths / 2)
        centre = clip(x, self._lower + steps, self._upper - steps)
        per_step = np.where(steps > 0, 1 / steps, 0)

        def times(v: Vector) -> Vector:
            length = largest(v * per_step)
            if not 0 < length < math.inf:
                return v * length
            ahead, behind = (self._F(self._within(centre + v / t)) for t in (length, -length))
            return np.nan_to_num(ahead - behind, posinf=0, neginf=0) * (length / 2)

        # An entry near zero would count as tiny, and its row be lost in the others' rounding.
        raised = np.minimum(MOST_RAISED * steps, np.quantile(steps, TYPICAL))
        return MatrixFree.of(times, np.maximum(steps, raised))

    def _sizes(self, x: Vector, steps: Vector) -> Vector:
        sizes = np.maximum(np.abs(x), steps / math.sqrt(self._F.precision))
        return np.minimum(np.maximum(sizes, NEGLIGIBLE * largest(x)), self.widths)

    def _scattered(self, x: Vector, reach: Vector) -> Vector:
        return self._within(
            x + self._inward(x, reach) * self._random.uniform(LEAST_RANDOM, 1, x.size)
        )

    def _search(self, x: Vector, steps: Vector, distance: Vector) -> None:
        """Probe from a point at about `distance` from x, which may itself be special."""
        base, reach = self._scattered(x, distance), STRIDE * self._sizes(x, steps)
        end = self._scattered(base, reach)
        f = self._F(base)
        if not (is_finite(f) and is_finite(self._F(end))):
            base = self._scattered(x, steps)  # F's domain ends nearby
            f, end = self._F(base), self._scattered(base, CENTRAL * steps)

        def probe(moved: Mask) -> Mask:
            return np.asarray(self._F(np.where(moved, end, base)) != f)

        self.learnt = find_pattern(probe, self.cells, self.learnt)

    def _misses_entries(self, J: Matrix, x: Vector, f: Vector, moves: Vector) -> bool:
        """A kink also spoils a directional difference, so the worst rows get a second test.

        They must stay as they are when only entries outside their pattern move.
        """
        end = self._within(x + moves * self._random.uniform(LEAST_RANDOM, 1, x.size))
        change, terms = self._F(end) - f, abs(J) @ np.abs(moves)
        noise = NOISE * self._F.precision * (np.abs(f) + abs(J) @ np.abs(x))
        miss = np.abs(change - J @ (end - x))
        suspects = np.flatnonzero(miss > MISMATCH * terms + noise)
        if not suspects.size:
            return False
        worst = suspects[np.argmax(miss[suspects] / (terms + noise)[suspects])]
        rows = [worst, *self._random.choice(suspects, int(HELD * x.size**2 / J.nnz))]
        held = J[rows].indices
        end[held] = x[held]
        return bool(np.any(np.abs(self._F(end) - f)[rows] > noise[rows]))


def assembled(pattern: Pattern | None, difference: Difference, n: int) -> Matrix:
    """The Jacobian by groups, or else column by column."""
    if pattern is not None:
        return pattern.filled(difference)
    transposed = np.zeros((n, n))
    for row, column in zip(transposed, np.arange(n)[:, None], strict=True):
        change, run = difference(column)
        if run[0]:
            np.divide(change, run[0], out=row)
    return sparse_if_worth_it(np.ascontiguousarray(transposed.T))


def sparse_if_worth_it(J: Matrix) -> Matrix:
    is_large = isinstance(J, np.ndarray) and len(J) > SPARSE_ORDER
    return sp.csr_array(J) if is_large and np.count_nonzero(J) < SPARSE_SHARE * J.size else J
