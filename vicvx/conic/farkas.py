"""Proof that no z has b − A z ∈ K: a y in the dual cone with Aᵀy = 0 and b·y < 0 (Farkas's lemma).

A solver's y leaves a small Aᵀy. That only shows that the set has no point near the origin, and what
is near depends on the units. So y is cleaned, and counts only if each sum in Aᵀy cancels to
rounding, measured against its own terms. Then it is exact for an A that differs from this one
in the last digits of each entry, whatever the units.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vicvx.arrays import TINY, Matrix, Vector
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import Kind, Rows

CANCELLED = 1e-13  # the share of its terms that a sum may leave
MARGIN = 100 * CANCELLED  # the share of its terms by which b·y must be negative
VANISHED = 0.1  # an entry that a step shrinks to this share is zero in the exact proof
ROUNDS = 20  # each finds some of those entries
# On the diagonal of the least-squares system. Sums count as repeats of others below the root of the
# product, and a small first block keeps the system's condition that of A (Björck, 1967).
WEIGHT, REGULARIZATION = 1e-9, 1e-15


def proves_empty(
    A: Matrix, b: Vector, rows: Rows, y: Vector, clock: Clock, doubt: Vector | float = 0.0
) -> bool:
    """Whether y leads to a proof. The rows of A beyond `rows` are linear inequalities.

    It must hold for all sides within `doubt` of b.
    """
    A, m, cones = sp.csr_array(A), rows.kind.size, ConeProduct(rows)
    for _ in range(ROUNDS):
        clock.check()
        y = np.concatenate([_in_dual_cone(rows, cones, y[:m]), np.maximum(y[m:], 0)])
        size = np.abs(y)
        # An eigendecomposition rounds all entries of a matrix by a share of the largest.
        size[:m] = np.where(rows.kind == Kind.PSD, rows.cone_max(size[:m]), size[:m])
        if not b @ y < -(MARGIN * np.abs(b) + doubt) @ size:
            return False
        if np.all(np.abs(y @ A) <= CANCELLED * (size @ abs(A))):
            return True
        factors = _balancing_factors(A, y)
        y = np.where(np.abs(factors) > VANISHED, factors * y, 0.0)
    return False


def _in_dual_cone(rows: Rows, cones: ConeProduct, y: Vector) -> Vector:
    """A nearby y. Where a mean of some rows bounds the others, those are shrunk until it does.

    A projection would be exact only relative to the largest row, and x·t ≥ 1 with t ≤ 1e-10 would
    pass for empty.
    """
    is_rotated = rows.kind == Kind.ROTATED
    is_mean, is_base = is_rotated | (rows.kind == Kind.POWER), rows.alpha > 0
    nearby = cones.split(-y).multiplier
    if not is_mean.any():
        return nearby
    weights = np.where(is_rotated & (rows.place < 2), 0.5, rows.alpha)
    bases = np.maximum(y, 0) / np.where(is_base, rows.alpha, 1.0)
    mean = np.multiply.reduceat(bases**weights, rows.starts)
    length = np.sqrt(np.add.reduceat(np.where(weights > 0, 0.0, y * y), rows.starts))
    share = np.minimum(mean / (length + TINY), 1)[rows.cone]
    return np.where(is_mean, np.where(weights > 0, np.maximum(y, 0), share * y), nearby)


def _balancing_factors(A: Matrix, y: Vector) -> Vector:
    """The factors nearest to one that make Aᵀy = 0: a step of Dikin's affine scaling (1967)."""
    terms = sp.diags_array(y) @ A
    shares = terms @ sp.diags_array(1 / (abs(terms).sum(axis=0) + TINY))
    m, n = A.shape
    diagonal = np.concatenate([np.full(m, WEIGHT), np.full(n, -REGULARIZATION)])
    K = sp.block_array([[None, shares], [shares.T, None]]) + sp.diags_array(diagonal)
    inverse = splu(sp.csc_array(K)).solve
    change: Vector = inverse(np.concatenate([np.zeros(m), shares.sum(axis=0)]))[:m]
    return 1 - change
