"""The units in which Newton's method sees x, judged from the set and from F's Jacobian.

Each entry gets a curvature c, and the unit 1/√c. With the links Lᵢⱼ = √|Jᵢⱼ Jⱼᵢ|, and the distance
rᵢ that the set lets an entry reach, Ruiz's method (2001) brings

    max( maxⱼ Lᵢⱼ / √(cᵢ cⱼ),  (|Jᵢᵢ| + |Fᵢ|/rᵢ) / cᵢ )

near one. Unlike J itself, L shows the product of two rows' factors and not their ratio.
"""

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, largest

SLIGHT = 1e-2  # a share of a cost that hardly counts
TYPICAL = 0.9  # the quantile that stands for the large costs, but not for an outlier
RUIZ_PASSES, EVEN = 6, 2  # at most, and the factor within which they stop


def column_max(J: Matrix) -> Vector:
    if isinstance(J, np.ndarray):
        return np.asarray(np.abs(J).max(axis=0))
    most = np.zeros(J.shape[1])
    np.maximum.at(most, J.indices, np.abs(J.data))
    return most


def curvature_of(J: Matrix, x: Vector, f: Vector, reach: Vector) -> Vector:
    """c, which is zero for an entry that F neither depends on nor pushes."""
    is_dense = isinstance(J, np.ndarray)
    links = np.sqrt(np.abs(J * J.T)) if is_dense else sp.csr_array(abs(J * J.T).sqrt())
    is_linked = column_max(links) > 0
    reach = np.where((reach > 0) | is_linked, reach, np.maximum(np.abs(x), largest(x) or 1.0))
    own = _own_curvature(np.abs(J.diagonal()), np.abs(f), reach)
    curvature = np.where(is_linked & (own == 0), 1.0, own)
    for _ in range(RUIZ_PASSES):
        unit = _unit(curvature)
        scaled = unit[:, None] * links if is_dense else sp.diags_array(unit) @ links
        excess = np.maximum(column_max(scaled) * unit, own * unit**2)
        curvature = curvature * excess
        if np.all((excess == 0) | ((excess > 1 / EVEN) & (excess < EVEN))):
            break
    return curvature


def _unit(curvature: Vector) -> Vector:
    return np.where(curvature > 0, curvature**-0.5, 0)


def _own_curvature(slope: Vector, push: Vector, reach: Vector) -> Vector:
    """A constant cost that is tiny beside the others, as a tie-breaker is, sets no units."""
    work = push * reach
    is_constant = slope * reach < SLIGHT * push
    if is_constant.any() and work.any():
        least = SLIGHT * np.quantile(work[work > 0], TYPICAL)
        work = np.where(is_constant, np.maximum(work, least), work)
    return slope + np.where(reach > 0, work / reach**2, 0)
