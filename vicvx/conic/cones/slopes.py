"""The derivative of a split's multiplier, as one sparse matrix."""

import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector
from vicvx.conic.cones.product import ProductSplit


def multiplier_slopes(split: ProductSplit, delta: float = 1.0) -> tuple[Matrix, Vector]:
    """B and h with dλ = −Bᵀ diag(h) B dv, for the split of v into s − λ.

    With a tiny delta it is the derivative in s instead, and h is 1/delta where s cannot move.
    """
    h, of_cones = split.stiffness(delta)
    if of_cones is None:
        return sp.eye_array(h.size, format="csr"), h
    of_linear = sp.eye_array(h.size - of_cones.shape[0])
    return sp.block_diag([of_linear, sp.csr_array(of_cones)], format="csr"), h
