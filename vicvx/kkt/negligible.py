"""Entries that are zero but for rounding, found from the Jacobian in a way that needs no units.

A row of such entries alone is never in balance relative to itself. An entry is significant if it
carries a share of some equation that has a constant term, or another significant entry.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from vicvx.arrays import Mask, Matrix, Vector, dense

CARRIES = 1e-10  # the least share of a row that is more than its rounding
CONSTANT = 1e-6  # the least share that a constant must have, with J from differences


def find_negligible(J: Matrix, z: Vector, f: Vector, is_equation: Mask, is_held: Mask) -> Mask:
    """`is_equation` marks the rows that bind, and `is_held` the entries that sit on a bound."""
    J, n = sp.coo_array(J), z.size
    terms = np.abs(J.data * z[J.col])
    size = np.bincount(J.row, terms, n)
    has_constant = np.abs(f - J @ z) > CONSTANT * size
    present = (terms > 0) & is_equation[J.row]
    carries = present & (terms > CARRIES * size[J.row])
    # The nodes are the entries, then the rows, then one source.
    seeds = np.flatnonzero(np.r_[is_held, has_constant & is_equation])
    tails = np.r_[J.col[present], n + J.row[carries], np.full(seeds.size, 2 * n)]
    heads = np.r_[n + J.row[present], J.col[carries], seeds]
    graph = sp.csr_array((np.ones(tails.size), (tails, heads)), (2 * n + 1,) * 2)
    is_negligible = np.ones(2 * n + 1, bool)
    is_negligible[breadth_first_order(graph, 2 * n, return_predecessors=False)] = False
    return is_negligible[:n]


def relative_step(J: Matrix, z: Vector, f: Vector, is_equation: Mask, is_free: Mask) -> Vector:
    """The least relative change of z that balances each equation, relative to its own terms.

    Newton's step is exact only relative to the largest entries. Zeros stay zero in this one.
    """
    terms = dense(J) * z
    size = np.abs(terms).sum(axis=1)
    rows, columns = np.flatnonzero(is_equation & (size > 0)), np.flatnonzero(is_free & (z != 0))
    step = np.zeros(z.size)
    if rows.size and columns.size:
        shares = terms[np.ix_(rows, columns)] / size[rows, None]
        step[columns] = z[columns] * np.linalg.lstsq(shares, -f[rows] / size[rows], CARRIES)[0]
    return step
