"""A convex set as numbers: lower ≤ z ≤ upper and b − A z ∈ K."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import EPS, Indices, Mask, Matrix, Vector, compressed, quickest

SIDE_ROUNDING = 64 * EPS  # of a side that the user has summed, relative to its terms


class Kind:
    """The cone that a row belongs to. It is no Enum, since NumPy is slow to compare with one."""

    ZERO = 0
    NONNEG = 1
    SOC = 2  # (t, u): ‖u‖ ≤ t
    ROTATED = 3  # (p, q, u): ‖u‖² ≤ 4pq with p, q ≥ 0
    PSD = 4  # the upper triangle by columns, off-diagonals times √2
    EXP = 5  # (x, y, z): y·exp(x/y) ≤ z
    POWER = 6  # (x₁ … x_k, z): |z| ≤ Π xᵢ^αᵢ


@dataclass(frozen=True)
class Rows:
    """The cone K, row by row. The rows of one cone are adjacent; a linear row is its own cone."""

    kind: Indices
    first: Mask  # whether the row opens a cone
    alpha: Vector  # the exponents of power cones

    @classmethod
    def of(cls, kind: int, sizes: Sequence[int] | Indices, alpha: Vector | None = None) -> "Rows":
        """Cones of one kind with these numbers of rows."""
        lengths = np.asarray(sizes, int)
        total = lengths.sum()
        first = np.full(total, kind <= Kind.NONNEG)
        if kind > Kind.NONNEG:
            first[(lengths.cumsum() - lengths)[lengths > 0]] = True
        return cls(np.full(total, kind), first, np.zeros(total) if alpha is None else alpha)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(
            np.concatenate([part.kind for part in parts]),
            np.concatenate([part.first for part in parts]),
            np.concatenate([part.alpha for part in parts]),
        )

    def __getitem__(self, rows: Indices | Mask | slice) -> "Rows":
        return Rows(self.kind[rows], self.first[rows], self.alpha[rows])

    @cached_property
    def is_equation(self) -> Mask:
        return np.equal(self.kind, Kind.ZERO)

    @cached_property
    def linear(self) -> int:
        """The number of linear rows. Once the rows are sorted by kind, these come first."""
        return int(np.count_nonzero(self.kind <= Kind.NONNEG))

    @property
    def by_kind(self) -> Indices:
        """The order that sorts the rows by kind, with rotated cones among the second-order ones."""
        return np.argsort(np.where(self.kind == Kind.ROTATED, Kind.SOC, self.kind), kind="stable")

    @cached_property
    def starts(self) -> Indices:
        """The first row of each cone."""
        return np.flatnonzero(self.first)

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each cone."""
        return np.bincount(self.cone)

    @cached_property
    def cone(self) -> Indices:
        """The cone of each row."""
        return np.cumsum(self.first, dtype=np.intp) - 1

    @cached_property
    def place(self) -> Indices:
        """Each row's position within its cone."""
        return np.arange(self.kind.size) - self.starts[self.cone]

    @cached_property
    def loosening(self) -> Vector:
        """+1 where a larger slack can only help, −1 where a smaller one can, and 0 elsewhere."""
        kind, place = self.kind, self.place
        grows = (kind == Kind.NONNEG) | ((kind == Kind.SOC) & (place == 0)) | (self.alpha > 0)
        grows |= ((kind == Kind.ROTATED) & (place < 2)) | ((kind == Kind.EXP) & (place == 2))
        return np.select([grows, (kind == Kind.EXP) & (place == 0)], [1.0, -1.0])

    def cone_max(self, values: Vector) -> Vector:
        """For each row, the largest of `values` in its cone."""
        if self.starts.size == values.size:
            return values
        return np.maximum.reduceat(values, self.starts)[self.cone]


@dataclass(frozen=True)
class ConicForm:
    """The first `n` entries of z are the point x; the rest are auxiliary.

    A convex term g(x) is the least `cost @ z` over the auxiliary entries.
    """

    n: int
    A: Matrix  # CSR
    b: Vector
    rows: Rows
    lower: Vector
    upper: Vector
    cost: Vector

    def __post_init__(self) -> None:
        # SciPy sorts in place as it pleases, which would scramble matrices that share the indices.
        if not self.A.has_sorted_indices:
            vars(self)["A"] = self.A.sorted_indices()

    @classmethod
    def box(cls, lower: Vector, upper: Vector) -> "ConicForm":
        n = lower.size
        none = Rows.of(Kind.ZERO, [])
        return cls(n, _no_rows(n), np.zeros(0), none, lower, upper, np.zeros(n))

    @classmethod
    def free(cls, n: int) -> "ConicForm":
        return cls.box(np.full(n, -np.inf), np.full(n, np.inf))

    def constrained(self, A: Matrix, b: Vector, rows: Rows) -> "ConicForm":
        """This form with further rows."""
        A = compressed(A)
        if not self.b.size:
            return replace(self, A=A, b=b, rows=rows)
        A = sp.vstack([self.A, A], format="csr")
        return replace(self, A=A, b=np.concatenate([self.b, b]), rows=Rows.join([self.rows, rows]))

    def with_sides(self, b: Vector, lower: Vector, upper: Vector) -> "ConicForm":
        """Unlike `replace`, it keeps the cached properties, none of which depends on the sides."""
        twin = copy(self)
        vars(twin).update(b=b, lower=lower, upper=upper)
        return twin

    def at_rest(self, x: Vector) -> "PrimalDual":
        """x with zeros for the auxiliary entries and for all multipliers."""
        z = np.concatenate([x, np.zeros(self.width - self.n)])
        return PrimalDual(z, np.zeros(self.b.size), np.zeros(self.width))

    @property
    def rounded_zero(self) -> float:
        """A side up to this may be a zero, as 0.1 + 0.2 − 0.3 is, so it cannot make the set empty.

        Its terms are taken to be as large as the other sides. But a limit may be huge for "none".
        """
        sides = np.abs(np.concatenate([self.b, self.lower, self.upper]))
        of_limits = min(1.0, sides[sides < np.inf].max(initial=0.0))
        return SIDE_ROUNDING * float(max(of_limits, np.abs(self.b[self.rows.is_equation]).sum()))

    @property
    def width(self) -> int:
        return self.lower.size

    @cached_property
    def is_polyhedral(self) -> bool:
        return self.rows.linear == self.b.size

    @cached_property
    def has_cost(self) -> bool:
        return bool(self.cost.any())

    @cached_property
    def quick_A(self) -> Matrix:
        return quickest(self.A)

    @cached_property
    def magnitudes(self) -> Matrix:
        """The matrix |A|, in the form that multiplies fastest."""
        return abs(self.quick_A)

    @cached_property
    def row_sizes(self) -> Indices:
        """The number of stored entries in each row of A."""
        return np.asarray(self.A.indptr[1:] - self.A.indptr[:-1])

    @cached_property
    def entry_rows(self) -> Indices:
        """The row of each stored entry of A."""
        return np.repeat(np.arange(self.b.size), self.row_sizes)


@lru_cache(maxsize=8)
def _no_rows(n: int) -> Matrix:
    """SciPy takes as long to make one as a small projection takes."""
    return sp.csr_array((0, n))


class PrimalDual(NamedTuple):
    """A point of a form with multipliers: F(x) + cost + Aᵀ·rows + bounds = 0 at a solution."""

    z: Vector
    rows: Vector
    bounds: Vector

    def times(self, factor: float) -> "PrimalDual":
        """The same point for F multiplied by `factor`."""
        return PrimalDual(self.z, factor * self.rows, factor * self.bounds)


def combine(forms: Sequence[ConicForm], offsets: Sequence[int], n: int) -> ConicForm:
    """All `forms` at once in n unknowns, each on the entries of x from its offset on.

    Equal offsets give an intersection, and consecutive ones a product.
    """
    width = n + sum(form.width - form.n for form in forms)
    lower, upper, cost = np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width)
    blocks, unused = [], n  # the first auxiliary column that no form has yet
    for form, offset in zip(forms, offsets, strict=True):
        auxiliary = form.width - form.n
        columns = np.r_[offset : offset + form.n, unused : unused + auxiliary]
        unused += auxiliary
        lower[columns] = np.maximum(lower[columns], form.lower)
        upper[columns] = np.minimum(upper[columns], form.upper)
        cost[columns] += form.cost
        A = form.A
        blocks.append(sp.csr_array((A.data, columns[A.indices], A.indptr), (form.b.size, width)))
    b, rows = np.concatenate([form.b for form in forms]), Rows.join([form.rows for form in forms])
    return ConicForm(n, sp.vstack(blocks, format="csr"), b, rows, lower, upper, cost)
