"""Factors of the system of `step_system.py`, by the route that suits its shape.

With C = B A and dλ = Bᵀp, it is the saddle-point system

    ⎡ J + diag(box)       Cᵀ      ⎤ ⎡ dz ⎤   ⎡  a  ⎤
    ⎣       C        −diag(1/h)   ⎦ ⎣ p  ⎦ = ⎣ B b ⎦,

less the variables that are held and the rows with h = 0. It is factored densely or sparsely. A J
that has no entries goes to `matrix_free.py`, and a set of small cones to `condensed.py`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import DENSE_LIMIT, Indices, Inverse, Matrix, Vector, dense, dense_lu, product
from vicvx.clock import Clock
from vicvx.conic.cones.product import Stiffness
from vicvx.conic.form import Kind
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.errors import InputError
from vicvx.linalg.bordered import AUXILIARY, factor_bordered, find_blocks
from vicvx.linalg.condensed import CondensedSteps
from vicvx.linalg.matrix_free import MatrixFree, by_gmres
from vicvx.linalg.sparse_solver import (
    GROWTH,
    CheckedInverse,
    SymmetricFactors,
    fill_reducing_order,
    lu_in_order,
)
from vicvx.linalg.step_system import Solve

SMALL = 250  # the order up to which a sparse factorization's overhead outweighs its gain
CROWDED = 1 / 25  # the share of entries from which sparse factors would fill up anyway
LARGEST_SEMIDEFINITE = 100  # the order of a cone whose rows come to about DENSE_LIMIT
STIFF = 1e4  # folding a stiffer row into J would round J's digits away
INFINITE = 1e200  # a diagonal entry that leaves its unknown at zero


class StepSolver:
    """Factors the steps of one run."""

    def __init__(self, form: ScaledForm, clock: Clock) -> None:
        self._form = form
        self._constraint_entries = form.sparse_A.nnz + _semidefinite_entries(form)
        self._dense, self._sparse = _DenseSteps(form), _SparseSteps(form, clock)

    def factor(self, J: Matrix, box: Vector, stiffness: Stiffness) -> Solve:
        basis = stiffness.basis
        if isinstance(J, MatrixFree):
            return by_gmres(J, box, self.factor(J.sketch, box, stiffness))
        if basis is not None and self._condensed is not None:
            return self._condensed.factor(J, box, stiffness)
        route = self._dense if self._is_quicker_dense(J) else self._sparse
        solve_saddle = route.factor(J, box, stiffness)
        if basis is None:
            return solve_saddle
        linear = self._form.rows.linear

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            dz, p = solve_saddle(a, np.concatenate([b[:linear], basis @ b[linear:]]))
            return dz, np.concatenate([p[:linear], p[linear:] @ basis])

        return solve

    @cached_property
    def _condensed(self) -> CondensedSteps | None:
        return CondensedSteps.if_plain(self._form)

    def _is_quicker_dense(self, J: Matrix) -> bool:
        m, width = self._form.A.shape
        order = width + min(m, 2 * width)  # of many rows, few are stiff
        entries = self._constraint_entries + (J.size if isinstance(J, np.ndarray) else J.nnz)
        fits_in_memory = m * width < 2 * DENSE_LIMIT**2
        return bool(order <= SMALL or (entries > CROWDED * order**2 and fits_in_memory))


def _semidefinite_entries(form: ScaledForm) -> int:
    """Those of B, which is dense on each semidefinite cone."""
    if form.is_polyhedral:
        return 0
    sizes = form.rows.sizes[form.rows.kind[form.rows.starts] == Kind.PSD]
    if sizes.max(initial=0) > LARGEST_SEMIDEFINITE * (LARGEST_SEMIDEFINITE + 1) // 2:
        raise InputError(
            f"a semidefinite constraint of order above {LARGEST_SEMIDEFINITE} needs a dense matrix "
            f"of order {sizes.max()}, unless it is the only constraint on a symmetric variable and "
            "G is a scalar; write your own projection and pass it as a ProjectionSet"
        )
    return int(sizes @ sizes)


class _DenseSteps:
    """By LU. Soft rows are eliminated first, which adds their Cᵀ diag(h) C to J."""

    def __init__(self, form: ScaledForm) -> None:
        self._form = form
        self._J: Matrix = None
        self._padded_J: Matrix = None

    @cached_property
    def _A(self) -> Vector:
        return dense(self._form.A)

    def factor(self, J: Matrix, box: Vector, stiffness: Stiffness) -> Solve:
        form, (h, basis) = self._form, stiffness
        if J is not self._J:
            self._J, self._padded_J = J, np.pad(dense(J), (0, form.width - form.n))
        J, C, linear = self._padded_J, self._A, form.rows.linear
        if basis is not None:
            C = np.concatenate([C[:linear], product(basis, C[linear:])])
        free = (box < np.inf).nonzero()[0]
        if free.size < box.size:
            J, C = J.take(free, 0).take(free, 1), C.take(free, 1)
        is_stiff = np.abs(h) > STIFF
        stiff, soft = is_stiff.nonzero()[0], ((h != 0) & ~is_stiff).nonzero()[0]
        C_soft, C_stiff, h_soft = C.take(soft, 0), C.take(stiff, 0), h[soft]

        k, order = free.size, free.size + stiff.size
        K = np.zeros((order, order))
        K[:k, :k] = J + product(C_soft.T * h_soft, C_soft) if soft.size else J
        K[k:, :k], K[:k, k:] = C_stiff, C_stiff.T
        K.ravel()[:: order + 1] += np.concatenate([box[free], -1 / h[stiff]])
        inverse = dense_lu(K)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            soft_side = h_soft * b[soft]
            solution = inverse(np.concatenate([a[free] + soft_side @ C_soft, b[stiff]]))
            dz, p = np.zeros(box.size), np.zeros(h.size)
            dz[free], p[stiff] = solution[:k], solution[k:]
            p[soft] = h_soft * (C_soft @ solution[:k]) - soft_side
            return dz, p

        return solve


class _Order(NamedTuple):
    """One elimination order for all steps: any part of a good order is a good order."""

    rank: Indices
    entries_of_J: int


class _SparseSteps:
    """Without pivoting: by blocks, by LDLᵀ if J is symmetric, or else by LU."""

    def __init__(self, form: ScaledForm, clock: Clock) -> None:
        self._form, self._clock = form, clock
        self._J: Matrix = None
        self._coo_J: Matrix = None
        self._is_symmetric, self._ldl = False, SymmetricFactors()
        self._order: _Order | None = None

    def factor(self, J: Matrix, box: Vector, stiffness: Stiffness) -> Solve:
        if J is not self._J:
            rows = sp.csr_array(J)
            self._J, self._coo_J, self._is_symmetric = J, rows.tocoo(), (rows != rows.T).nnz == 0
        J, (h, basis), width = self._coo_J, stiffness, box.size
        diagonal = np.concatenate([box, -1 / h])
        kept = np.flatnonzero(np.abs(diagonal) < INFINITE)
        if not kept.size:
            return lambda a, b: (np.zeros(width), np.zeros(h.size))

        factor: Callable[[Matrix], Inverse]
        if self._blocks is not None:
            factor = partial(factor_bordered, labels=self._labels(J)[kept], clock=self._clock)
        elif self._is_symmetric:
            factor = self._ldl.factor
        else:
            factor, kept = lu_in_order, kept[np.argsort(self._rank(J, basis)[kept])]
        scale = 1 / np.sqrt(np.maximum(1, np.abs(diagonal[kept])))
        K = _saddle(J, self._rows_in_basis(basis), diagonal)[:, kept][kept]
        K.data *= scale[K.indices] * np.repeat(scale, np.diff(K.indptr))
        signs = np.where(kept < width, 1, np.sign(diagonal[kept]))
        inverse = CheckedInverse(K, signs, factor)

        def solve(a: Vector, b: Vector) -> tuple[Vector, Vector]:
            solution = np.zeros(diagonal.size)
            solution[kept] = scale * inverse(scale * np.concatenate([a, b])[kept])
            return solution[:width], solution[width:]

        return solve

    @cached_property
    def _blocks(self) -> Indices | None:
        return find_blocks(self._form)

    def _labels(self, J: Matrix) -> Indices:
        """If J is diagonal, x need not be on the border either."""
        assert self._blocks is not None
        labels = self._blocks.copy()
        if np.array_equal(J.row, J.col):
            labels[: self._form.n] = AUXILIARY
        return labels

    def _rows_in_basis(self, basis: Matrix | None) -> Matrix:
        """The matrix C = B A, in COO form."""
        A, linear = self._form.sparse_A, self._form.rows.linear
        if basis is None:
            return A.tocoo()
        return sp.vstack([A[:linear], sp.csr_array(basis) @ A[linear:]], format="coo")

    def _rank(self, J: Matrix, basis: Matrix | None) -> Indices:
        if self._order is None or J.nnz > GROWTH * self._order.entries_of_J:
            if basis is not None:  # entries that are zero now, or cancel in C, will not stay so
                basis = sp.csr_array(basis, copy=True)
                basis.data = np.random.default_rng(0).uniform(1, 2, basis.nnz)
            C = self._rows_in_basis(basis)
            pattern = _saddle(J, C, np.ones(sum(C.shape)))
            pattern.data[:] = 1
            self._order = _Order(fill_reducing_order(pattern), J.nnz)
        return self._order.rank


def _saddle(J: Matrix, C: Matrix, diagonal: Vector) -> Matrix:
    """[[J, Cᵀ], [C, 0]] + diag(diagonal), for J and C in COO form. It keeps stored zeros."""
    each, below = np.arange(diagonal.size), C.shape[1] + C.row
    where = np.r_[J.row, below, C.col, each], np.r_[J.col, C.col, below, each]
    values = np.r_[J.data, C.data, C.data, diagonal]
    return sp.csc_array((values, np.array(where, np.int32)), (diagonal.size,) * 2)
