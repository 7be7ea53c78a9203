"""How large the entries of z and the rows of a form are likely to be, judged from its data.

The logarithms c of the columns' sizes and r of the rows' are fitted so that every term of a row is
about as large as the row (Curtis and Reid, 1972):

    minimize  Σ (log|Aᵢⱼ| + cⱼ − rᵢ)² + Σ (log|bᵢ| − rᵢ)²    over the entries that are not zero.

The fit follows any change of units. Bounds are left out: users write 1e12 for "no bound".
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from vicvx.arrays import Matrix, Vector
from vicvx.conic.cones.semidefinite import triangle
from vicvx.conic.form import ConicForm, Kind, Rows

WELL_SCALED = 6  # data within this many bits of 1 needs no fit
ROUNDED_ZERO = 1e-11  # a smaller constant is likely a floor or a rounded zero, and tells of no size
LIMIT_WEIGHT = 0.01  # the side of an inequality may be a limit that is never met
EMPTY_COLUMN = 1e-9  # stands for the squared norm of an unknown that is in no term
DAMPING = 1e-3  # sizes that the data leave open stay near one
FIT_TOLERANCE, MOST_ITERATIONS = 1e-5, 200  # a size is needed only to within a bit or so


def fit_sizes(
    form: ConicForm, x_sizes: Vector | None = None, *, always: bool = False
) -> tuple[Vector, Vector]:
    """log₂ of the sizes of the columns and of the rows; `x_sizes` fixes those of x.

    Dividing each row by its size maps K onto itself, but for the last row of an exponential cone.
    Data that looks well scaled is taken to be so, unless the fit is wanted `always`.
    """
    A, m, width = form.A, form.b.size, form.width
    anchored = np.flatnonzero(np.abs(form.b) > ROUNDED_ZERO)
    entry_logs, b_logs = np.log2(np.abs(A.data)), np.log2(np.abs(form.b[anchored]))
    known = np.zeros(width)
    if x_sizes is not None:
        known[: form.n] = np.log2(x_sizes)
        entry_logs = entry_logs + known[A.indices]
    if not always and _is_well_scaled(form, entry_logs, b_logs):
        return known, np.zeros(m)
    ties = _ties(form.rows, by_diagonal=x_sizes is not None)
    is_free, trust = np.ones(A.nnz), np.ones(anchored.size)
    if x_sizes is not None:
        is_free[A.indices < form.n] = 0
        trust[form.rows.kind[anchored] == Kind.NONNEG] = LIMIT_WEIGHT
    columns = sp.csr_array((is_free, A.indices, np.arange(A.nnz + 1)), (A.nnz, width))
    system = sp.block_array(
        [[-columns, ties[form.entry_rows]], [None, sp.diags_array(trust) @ ties[anchored]]],
        format="csr",
    )
    logs = _least_squares(system, np.r_[entry_logs, trust * b_logs])
    return known + logs[:width], ties @ logs[width:]


def _is_well_scaled(form: ConicForm, entry_logs: Vector, b_logs: Vector) -> bool:
    """Whether b, and the largest term of each row and of each column, are near one."""
    m = form.b.size
    leading = np.full(m + form.width, -np.inf)
    np.maximum.at(leading, np.r_[form.entry_rows, m + form.A.indices], np.tile(entry_logs, 2))
    return bool(np.all(np.abs(np.r_[leading[leading > -np.inf], b_logs]) < WELL_SCALED))


def _least_squares(system: Matrix, target: Vector) -> Vector:
    """It scales the columns of `system` to length one, in place."""
    squares = np.bincount(system.indices, system.data**2, system.shape[1])
    weight = 1 / np.sqrt(squares + EMPTY_COLUMN)
    system.data *= weight[system.indices]
    fit = lsmr(system, target, DAMPING, FIT_TOLERANCE, FIT_TOLERANCE, maxiter=MOST_ITERATIONS)[0]
    return np.asarray(weight * fit)


def _ties(rows: Rows, *, by_diagonal: bool) -> Matrix:
    """Maps free log-sizes to those of all rows, in the ways that each cone's symmetry allows.

    Most rows take the mean of the free sizes of `one` row and an `other`, by default both the first
    of their cone. A semidefinite entry may take those of its two diagonal entries.
    """
    kind, place, each = rows.kind, rows.place, np.arange(rows.kind.size)
    top = each - place
    is_base, is_factor = rows.alpha > 0, (kind == Kind.ROTATED) & (place < 2)
    is_own = is_base | is_factor | ((kind == Kind.EXP) & (place == 2))
    one, other = np.where(is_own, each, top), np.where(is_own, each, top)
    other[(kind == Kind.ROTATED) & ~is_own] += 1
    if by_diagonal:
        for cone in np.flatnonzero(kind[rows.starts] == Kind.PSD):
            own = slice(rows.starts[cone], rows.starts[cone] + rows.sizes[cone])
            i, j = triangle(rows.sizes[cone])
            diagonal = np.flatnonzero(i == j)
            one[own] += diagonal[i]
            other[own] += diagonal[j]
    # The last row of a power cone takes the mean of its bases, with the weights α.
    plain, bases = each[is_own | (kind != Kind.POWER)], each[is_base]
    tips = (top + rows.sizes[rows.cone] - 1)[bases]
    weights = np.r_[np.full(2 * plain.size, 0.5), rows.alpha[bases]]
    where = np.r_[plain, plain, tips], np.r_[one[plain], other[plain], bases]
    return sp.csr_array((weights, where), (each.size, each.size))
