"""Saddle-point systems whose auxiliary part falls into blocks that only x ties together.

Flows by origin, scenarios and players' own variables have this shape. With x and the rows that
touch it as the border,

    ⎡ W   C ⎤ ⎡ u ⎤   ⎡ f ⎤
    ⎣ Cᵀ  E ⎦ ⎣ y ⎦ = ⎣ g ⎦,    (E − Cᵀ W⁻¹ C) y = g − Cᵀ W⁻¹ f,    u = W⁻¹ (f − C y),

where W is symmetric and block-diagonal. A general ordering mixes the blocks up. Eliminating them
one by one leaves the dense Schur complement on the border, which BLAS handles many times faster.

Unknowns with few neighbours go first, in layers within which no two are neighbours. The auxiliary
entries are the first layer. What is left of each block is negative definite, and goes to LAPACK.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import DENSE_LIMIT, EPS, Indices, Inverse, Mask, Matrix, Vector, dense_lu
from vicvx.clock import Clock
from vicvx.conic.scaling.scaled_form import ScaledForm

AUXILIARY, BORDER = -2, -1

# It pays from this many columns, and this many for each entry of x.
LEAST_WIDTH, LEAST_PER_ENTRY = 4_000, 8
CROWDED = 50  # rows of an auxiliary column, all of which its elimination links
LARGEST_BLOCK, LEAST_BLOCK = 2_000, 100  # rows; smaller blocks are taken together

SPARSE_DEGREE = 60  # beyond this many neighbours, dense elimination is faster
THIN_LAYER = 1 / 20  # a share of the unknowns that is not worth a pass over the matrix
ROUNDS = 3  # of choosing a layer, after which few unknowns are left to choose
GOLDEN = (5**0.5 - 1) / 2  # its multiples scatter evenly between 0 and 1
DEFINITE = 64 * EPS  # a share of the diagonal, lest dependent rows round to the wrong sign
BATCH = 4_000_000  # entries in one product, since each has to wake BLAS's threads


def find_blocks(form: ScaledForm) -> Indices | None:
    """For each column and then each row: `AUXILIARY`, `BORDER`, or the number of its block."""
    A, n = form.sparse_A, form.n
    if not form.is_polyhedral or form.width < max(LEAST_PER_ENTRY * n, LEAST_WIDTH):
        return None
    on_border = np.diff(A[:, :n].indptr) > 0
    is_crowded = np.bincount(A.indices, minlength=form.width)[n:].max() > CROWDED
    if is_crowded or n + on_border.sum() > DENSE_LIMIT or on_border.all():
        return None
    inner = abs(A[np.flatnonzero(~on_border)][:, n:])
    _, component = connected_components(inner @ inner.T, directed=False)
    sizes = np.bincount(component)
    if sizes.max() > LARGEST_BLOCK:
        return None
    rows = np.full(form.b.size, BORDER)
    rows[~on_border] = ((sizes.cumsum() - sizes) // LEAST_BLOCK)[component]
    return np.concatenate([np.full(n, BORDER), np.full(form.width - n, AUXILIARY), rows])


class _Layer(NamedTuple):
    """Unknowns whose own part of W is diagonal, and their rows of what was left of W and C."""

    own: Indices
    pivots: Vector
    rest: Indices
    to_rest: Matrix
    to_border: Matrix


class _Block(NamedTuple):
    own: slice  # of the unknowns that the layers leave
    L: Matrix  # the Cholesky factor of its part of −W


def factor_bordered(K: Matrix, labels: Indices, clock: Clock) -> Inverse:
    """Raises `RuntimeError` if a block is not negative definite."""
    K, border = sp.csr_array(K), np.flatnonzero(labels == BORDER)
    inner = np.flatnonzero(labels != BORDER)
    inner = inner[np.argsort(labels[inner], kind="stable")]
    schur, inner_rows = K[border][:, border].toarray(), K[inner]
    W, C = inner_rows[:, inner], inner_rows[:, border]

    layers: list[_Layer] = []
    is_next = labels[inner] == AUXILIARY
    while is_next.any():
        clock.check()
        rest, pivots = np.flatnonzero(~is_next), W.diagonal()[is_next]
        to_rest, to_border = W[is_next][:, rest], C[is_next]
        layers.append(_Layer(inner[is_next], pivots, inner[rest], to_rest, to_border))
        over_pivots = sp.diags_array(1 / pivots)
        multipliers = sp.csr_array((over_pivots @ to_rest).T)
        W, C = W[rest][:, rest] - multipliers @ to_rest, C[rest] - multipliers @ to_border
        schur -= (sp.csr_array((over_pivots @ to_border).T) @ to_border).toarray()
        if len(layers) == 1:
            W = W + sp.diags_array(DEFINITE * W.diagonal())
        inner, is_next = inner[rest], _next_layer(W, C)
    blocks = _eliminate_blocks(W, C, labels[inner], schur, clock)
    solve_schur = dense_lu(schur)

    def solve_W(f: Vector) -> Vector:
        u = np.empty(f.size)
        for own, L in blocks:
            u[own] = -dpotrs(L, f[own], lower=True)[0]
        return u

    def solve(rhs: Vector) -> Vector:
        v = rhs.copy()
        for own, pivots, rest, to_rest, to_border in layers:
            v[rest] -= (v[own] / pivots) @ to_rest
            v[border] -= (v[own] / pivots) @ to_border
        if border.size:
            v[border] = solve_schur(v[border] - solve_W(v[inner]) @ C)
        v[inner] = solve_W(v[inner] - C @ v[border])
        for own, pivots, rest, to_rest, to_border in reversed(layers):
            v[own] = (v[own] - to_rest @ v[rest] - to_border @ v[border]) / pivots
        return v

    return solve


def _next_layer(W: Matrix, C: Matrix) -> Mask:
    """Unknowns of low degree, no two of them neighbours; none if too few are left.

    In each round, those join whose degree is the least among their neighbours'.
    """
    row_sizes, starts = np.diff(W.indptr), W.indptr[:-1]
    layer = np.zeros(row_sizes.size, bool)
    if not row_sizes.size or not row_sizes.all():
        return layer
    degree, tie_break = row_sizes + np.diff(C.indptr), np.arange(layer.size) * GOLDEN % 1
    rank = np.where(degree <= SPARSE_DEGREE, degree + tie_break, np.inf)
    for _ in range(ROUNDS):
        least_nearby = np.minimum.reduceat(rank[W.indices], starts)
        layer |= (rank == least_nearby) & (rank < np.inf)
        rank[np.logical_or.reduceat(layer[W.indices], starts)] = np.inf
    return layer if layer.mean() > THIN_LAYER else np.zeros_like(layer)


def _eliminate_blocks(
    W: Matrix, C: Matrix, labels: Indices, schur: Matrix, clock: Clock
) -> list[_Block]:
    """Adds −Cᵀ W⁻¹ C to `schur`, as the sum of Y Yᵀ with Y = Cᵀ L⁻ᵀ for each block."""
    touched = np.unique(C.indices)
    C, upper = C[:, touched], np.zeros((touched.size, touched.size), order="F")
    cuts = np.r_[np.unique(labels, return_index=True)[1], labels.size]
    blocks, batch = [], []
    for own in map(slice, cuts[:-1], cuts[1:]):
        clock.check()
        L, failed = dpotrf(-W[own, own].toarray().T, lower=True, overwrite_a=True)
        if failed:
            raise RuntimeError("a block is not definite")
        blocks.append(_Block(own, L))
        batch.append(C[own].T @ dtrtri(L, lower=True)[0].T)
        is_due = own.stop == labels.size or sum(Y.size for Y in batch) > BATCH
        if is_due and touched.size:
            upper = dsyrk(1.0, np.hstack(batch).T, 1.0, upper, trans=1, overwrite_c=True)
            batch = []
    schur[np.ix_(touched, touched)] += upper + np.triu(upper, 1).T
    return blocks
