"""The Jacobian of a graph, from the slopes of its edges.

Let D hold the slope of each slot in each of its arguments. Small changes of the slots then obey

    dv = D dv + (change of the unknowns).

D is strictly triangular, so substitution solves that forwards for J u, and backwards for Jᵀw
(Griewank and Walther, Evaluating Derivatives, 2008). The sparse J itself comes from multiplying
the outputs' rows by D until only unknowns are left.

A hub is a slot that depends on many and that many read, such as the denominator of market shares.
Each row that passed through it would get a copy of all that lies behind it. So the rows first stop
at the hubs, whose own rows are found once, and the hubs are substituted last.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from vicvx.arrays import Indices, Matrix, Vector, is_finite
from vicvx.expressions.aggregates import find_hubs
from vicvx.expressions.capacity import machine_memory, require_memory
from vicvx.expressions.graph import SLOT, Graph, Numbering, by_rows

# The overhead of one sparse product, in entries of a dense array that could be filled meanwhile.
SPARSE_OVERHEAD = 30_000
BYTES_PER_ENTRY = 36  # a value and an index, in each of the three copies that J's assembly holds
FILLED = (
    "Build each total that many use once, and use that object everywhere; or write F as a "
    "function, with a LinearOperator as jac"
)


class _Block(NamedTuple):
    """The rows of D for one stage. If that is a function's, its entries are some of the slopes."""

    span: slice
    rows: Matrix
    slopes: slice | None


class Pattern:
    """What the Jacobians at all points have in common. `graph` has only the edges that move.

    The slots are numbered in this order: the n unknowns; the core, which is the functions, the hubs
    after them, and all that these read; the remaining sums; and one that stands for every output
    that does not move.
    """

    def __init__(self, graph: Graph, outputs: Indices, unknowns: Indices) -> None:
        functions = [stage.slots for stage in graph.stages if stage.function is not None]
        hubs, are_nonlinear = find_hubs(graph, unknowns)
        in_core = graph.ancestors(np.concatenate([hubs[are_nonlinear], *functions]))
        core, sums = graph.within(in_core).stages, graph.within(~in_core).stages
        numbering = Numbering(Graph(core + sums, graph.size), unknowns)
        self.n, self.size = unknowns.size, numbering.size + 1
        self.hubs = numbering.of_slot[hubs[in_core[hubs]]]
        self.outputs = numbering.of_slot[outputs].astype(np.intp)
        self.slots = [unknowns, *(stage.slots for stage in core + sums)]  # in that order
        self.depth = len({stage.depth for stage in graph.stages})

        blocks, used = [], 0
        for stage, span in zip(core + sums, numbering.spans, strict=True):
            sources = numbering.of_slot.take(stage.source)
            rows = by_rows(stage.weight, sources, stage.arity, self.size)
            if stage.function is None:
                blocks.append(_Block(span, rows, None))
            else:
                blocks.append(_Block(span, rows, slice(used, used + rows.nnz)))
                used += rows.nnz
        self.core, self.sums = blocks[: len(core)], blocks[len(core) :]

    @cached_property
    def to_hubs(self) -> tuple[Matrix, Matrix, Matrix]:
        """The outputs' constant part in the unknowns; and rows and D for the rest, up to the hubs.

        A stand-in for each hub follows the unknowns, and D is the identity on both. The rows are
        those of the outputs, and then those of the hubs.
        """
        (direct, of_core), n, count = self._through_sums(), self.n, self.hubs.size
        width = of_core.shape[1] + count
        renamed = np.r_[:n, n + count : width].astype(SLOT)
        renamed[self.hubs] = np.arange(n, n + count)

        def stopped(rows: Matrix) -> Matrix:
            return by_rows(rows.data, renamed[rows.indices], np.diff(rows.indptr), width)

        of_hubs = by_rows(np.ones(count), self.hubs + count, np.ones(count, SLOT), width)
        D = _below_identity(n + count, [stopped(block.rows) for block in self.core])
        return direct, sp.vstack([stopped(of_core), of_hubs], "csr"), D

    def _through_sums(self) -> tuple[Matrix, Matrix]:
        """The outputs as constant combinations: of the unknowns, and of the core."""
        width, still = (
            self.core[-1].span.stop if self.core else self.n,
            sp.csr_array((1, self.size)),
        )
        D = _below_identity(width, [*(block.rows for block in self.sums), still])
        J = _substituted(D[self.outputs], D, width)
        direct = J[:, : self.n]
        direct.sort_indices()
        J.data[J.indices < self.n] = 0
        J.eliminate_zeros()
        return direct, J


class Linearized:
    """The Jacobian J at one point. A slope that is not finite, as a root's at 0, counts as 0."""

    def __init__(self, pattern: Pattern, slopes: Vector) -> None:
        self._pattern, self.is_finite = pattern, is_finite(slopes)
        self._slopes = slopes if self.is_finite else np.nan_to_num(slopes, posinf=0, neginf=0)

    def forward(self, u: Vector) -> Vector:
        """J @ u, for a vector or a dense matrix."""
        change = np.zeros((self._pattern.size, *u.shape[1:]))
        change[: self._pattern.n] = u
        for span, rows in self._blocks:
            change[span] = rows @ change
        return change[self._pattern.outputs]

    def backward(self, w: Vector) -> Vector:
        """Jᵀ @ w, for a vector or a dense matrix."""
        return self.adjoints(w)[: self._pattern.n]

    def adjoints(self, w: Vector) -> Vector:
        """The slopes of ⟨w, outputs⟩ in all the pattern's `slots`."""
        adjoint = np.zeros((self._pattern.size, *w.shape[1:]))
        np.add.at(adjoint, self._pattern.outputs, w)
        for span, rows in reversed(self._blocks):
            adjoint += rows.T @ adjoint[span]
        return adjoint[:-1]

    def operator(self) -> Matrix:
        return LinearOperator(
            (self._pattern.outputs.size, self._pattern.n),
            matvec=self.forward,
            matmat=self.forward,
            rmatvec=self.backward,
            rmatmat=self.backward,
            dtype=float,
        )

    def matrix(self) -> Matrix:
        """Dense if the graph is small."""
        pattern, n = self._pattern, self._pattern.n
        if pattern.size * n <= SPARSE_OVERHEAD * pattern.depth:
            return self.forward(np.eye(n))
        (direct, rows, D), m, width = pattern.to_hubs, pattern.outputs.size, n + pattern.hubs.size
        entries = np.concatenate([np.ones(width), *map(self._entries, pattern.core)])
        rows = _substituted(rows, _with_entries(D, entries), width)
        if width > n:
            rows = _substituted(rows[:m], _below_identity(n, [rows[m:]]), n)
        rows.sum_duplicates()
        return direct + rows

    def _entries(self, block: _Block) -> Vector:
        return block.rows.data if block.slopes is None else self._slopes[block.slopes]

    @cached_property
    def _blocks(self) -> list[tuple[slice, Matrix]]:
        return [
            (span, rows if slopes is None else _with_entries(rows, self._slopes[slopes]))
            for span, rows, slopes in self._pattern.core + self._pattern.sums
        ]


def _substituted(rows: Matrix, D: Matrix, width: int) -> Matrix:
    """rows · Dᵏ, once only its first `width` columns are left. D is the identity on those."""
    while rows.nnz and rows.indices.max() >= width:
        rows = _times(rows, D)
    return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))


def _times(rows: Matrix, D: Matrix) -> Matrix:
    """With one entry in each row, as elementwise functions give, D only scales and renames."""
    if not np.all(np.diff(D.indptr) == 1):
        _require_room_for_product(rows, D)
        return rows @ D
    entries = rows.data * D.data.take(rows.indices)
    return sp.csr_array((entries, D.indices.take(rows.indices), rows.indptr.copy()), rows.shape)


def _require_room_for_product(rows: Matrix, D: Matrix) -> None:
    """A row has no more entries than terms, nor than there are columns that any row reaches."""
    if rows.shape[0] * D.shape[1] * BYTES_PER_ENTRY <= machine_memory():
        return
    terms = _with_entries(rows, np.ones(rows.nnz)) @ np.diff(D.indptr)
    if terms.sum() * BYTES_PER_ENTRY > machine_memory():
        reached = np.count_nonzero(np.bincount(D[np.bincount(rows.indices).nonzero()[0]].indices))
        entries = np.minimum(terms, reached).sum()
        require_memory(entries, BYTES_PER_ENTRY, "the Jacobian needs up to {} entries", FILLED)


def _below_identity(order: int, blocks: Sequence[Matrix]) -> Matrix:
    """The square matrix with these rows below those of an identity."""
    entries = np.concatenate([np.ones(order), *(block.data for block in blocks)])
    columns = np.concatenate([np.arange(order, dtype=SLOT), *(block.indices for block in blocks)])
    counts = np.concatenate([np.ones(order, SLOT), *(np.diff(block.indptr) for block in blocks)])
    return by_rows(entries, columns, counts, counts.size)


def _with_entries(matrix: Matrix, entries: Vector) -> Matrix:
    return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
