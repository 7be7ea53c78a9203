"""The steps that simplify a form's rows. Each leaves the set of x as it is.

1. Rows with an infinite side are dropped.
2. The cone (p + q, p − q, u), as CVXPY writes ‖u‖² ≤ 4pq, becomes the rotated cone (p, q, u).
3. An auxiliary t with f(x) ≤ t ≤ h(x) is replaced by h(x), for as long as there are any.
4. A rotated cone with constant p and q becomes a ball.
5. A ball of radius zero becomes equations.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Mask, Vector
from vicvx.conic.cones.semidefinite import triangle
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.errors import EmptySetError, InputError

MOST_FILL = 8  # new entries of A that removing an auxiliary entry may cost


class Step(NamedTuple):
    form: ConicForm
    back: Callable[[Vector], Vector]  # from the multipliers of its rows to those of the last form's


def simplify(form: ConicForm) -> tuple[ConicForm, list[Callable[[Vector], Vector]]]:
    """The simplified form, and the way `back` of each step."""
    backs = []
    for find in _drop_infinite, _expose_rotated, _substitute_epigraphs, _fold_products, _flatten:
        while step := find(form):
            form = step.form
            backs.append(step.back)
    return _without_unused_columns(form), backs


def _recombined(
    form: ConicForm, rows: Rows, keep: Mask, to: Indices, source: Indices, weight: Vector
) -> Step:
    """Each row `to` becomes a sum of `weight` times `source`. Only the rows in `keep` stay."""
    is_plain, position = keep.copy(), keep.cumsum() - 1
    is_plain[to] = False
    plain = np.flatnonzero(is_plain)
    where = position[np.concatenate([plain, to])], np.concatenate([plain, source])
    weights = np.concatenate([np.ones(plain.size), weight])
    T = sp.csr_array((weights, where), (np.count_nonzero(keep), keep.size))
    return Step(replace(form, A=T @ form.A, b=T @ form.b, rows=rows[keep]), T.T.dot)


def _drop_infinite(form: ConicForm) -> Step | None:
    rows, is_infinite = form.rows, np.isinf(form.b)
    if not is_infinite.any():
        return None
    sign = np.sign(form.b) * is_infinite
    effect = sign * rows.loosening  # +1 lifts the whole cone, and −1 cannot be met
    keep = rows.cone_max(effect) == 0
    for cone in np.unique(rows.cone[is_infinite & (rows.kind == Kind.PSD)]):
        # An infinite diagonal entry lifts its row and column of the matrix.
        own = np.flatnonzero(rows.cone == cone)
        i, j = triangle(own.size)
        diagonal = own[i == j]
        effect[diagonal] = sign[diagonal]
        is_lifted = is_infinite[diagonal[i]] | is_infinite[diagonal[j]]
        keep[own] = ~is_lifted | (is_infinite[own] & (i != j))
    if np.any(effect < 0) or np.any(is_infinite & rows.is_equation):
        raise EmptySetError("X is empty: a constraint has an infinite side that no point meets")
    if np.any(is_infinite & keep):
        raise InputError("the data of X must be finite inside a cone, but it holds infinity")
    kept = replace(rows[keep], first=np.diff(rows.cone[keep], prepend=-1) > 0)
    T = sp.eye_array(keep.size, format="csr")[keep]
    return Step(replace(form, A=T @ form.A, b=form.b[keep], rows=kept), T.T.dot)


def _expose_rotated(form: ConicForm) -> Step | None:
    """The sum p + q loses q when p dwarfs it. It shows as two rows that differ only in signs."""
    A, rows = form.A, form.rows
    if form.is_polyhedral:
        return None
    top = rows.starts[(rows.kind[rows.starts] == Kind.SOC) & (rows.sizes > 2)]
    column_sum = np.bincount(form.entry_rows, A.indices, form.b.size)
    top = top[(column_sum[top] == column_sum[top + 1]) & (form.row_sizes[top] > 0)]  # a quick sieve
    if top.size:
        top = top[np.diff((abs(A[top]) - abs(A[top + 1])).indptr) == 0]
    if not top.size:
        return None
    kind = np.where(np.isin(rows.cone, rows.cone[top]), Kind.ROTATED, rows.kind)
    to, source = np.r_[top, top, top + 1, top + 1], np.r_[top, top + 1, top, top + 1]
    weight = np.repeat([0.5, 0.5, 0.5, -0.5], top.size)
    return _recombined(form, replace(rows, kind=kind), np.ones(kind.size, bool), to, source, weight)


def _substitute_epigraphs(form: ConicForm) -> Step | None:
    """An auxiliary entry that loosens all its rows but one inequality may meet that one."""
    if form.width == form.n:
        return None
    row, column = form.entry_rows, form.A.indices

    def in_its_column(is_counted: Mask) -> Indices:
        """Like all the arrays here, it has a value for each stored entry of A."""
        counts: Indices = np.bincount(column[is_counted], minlength=form.width)[column]
        return counts

    others = np.bincount(column)[column] - 1
    is_free = (form.cost == 0) & np.isinf(form.lower) & np.isinf(form.upper)
    is_eligible = (column >= form.n) & is_free[column] & (others > 0)
    is_inequality = form.rows.kind[row] == Kind.NONNEG
    fills_little = (form.row_sizes[row] - 2) * (others - 1) <= MOST_FILL
    effect_of_a_rise = -np.sign(form.A.data) * form.rows.loosening[row]
    for effect in (effect_of_a_rise, -effect_of_a_rise):
        blocks, loosens = is_inequality & (effect < 0), effect > 0
        is_epigraph = (
            is_eligible & (in_its_column(blocks) == 1) & (in_its_column(loosens) == others)
        )
        is_alone_in_row = np.bincount(row[is_epigraph], minlength=form.b.size)[row] == 1
        pivots = np.flatnonzero(is_epigraph & blocks & is_alone_in_row & fills_little)
        if pivots.size:
            return _eliminate(form, pivots)
    return None


def _eliminate(form: ConicForm, pivots: Indices) -> Step:
    """Gaussian elimination on these stored entries of A, whose rows are then dropped."""
    row, column = form.entry_rows, form.A.indices
    pivot_of = np.full(form.width, -1)
    pivot_of[column[pivots]] = pivots
    keep = np.ones(form.b.size, bool)
    keep[row[pivots]] = False
    others = np.flatnonzero((pivot_of[column] >= 0) & keep[row])
    pivot = pivot_of[column[others]]
    own = np.unique(row[others])
    weight = np.r_[np.ones(own.size), -form.A.data[others] / form.A.data[pivot]]
    to, source = np.r_[own, row[others]], np.r_[own, row[pivot]]
    form, back = _recombined(form, form.rows, keep, to, source, weight)
    form.A.data[pivot_of[form.A.indices] >= 0] = 0  # what is left there is rounding
    form.A.eliminate_zeros()
    return Step(form, back)


def _fold_products(form: ConicForm) -> Step | None:
    """‖u‖² ≤ 4pq with constant p and q is the ball of radius 2√(pq) = √(q/p)·p + √(p/q)·q."""
    rows = form.rows
    if form.is_polyhedral:
        return None
    top = np.flatnonzero(rows.first & (rows.kind == Kind.ROTATED))
    top = top[form.A.indptr[top] == form.A.indptr[top + 2]]
    if not top.size:
        return None
    sides = form.b[[top, top + 1]]
    if np.any(sides < 0):
        raise EmptySetError("X is empty: a square is bounded by a negative number")
    keep, roots = np.ones(form.b.size, bool), np.sqrt(sides)
    keep[top + 1] = False
    weight = np.divide(roots[::-1], roots, np.ones(roots.shape), where=sides > 0).ravel()
    kind = np.where(np.isin(rows.cone, rows.cone[top]), Kind.SOC, rows.kind)
    return _recombined(
        form, replace(rows, kind=kind), keep, np.r_[top, top], np.r_[top, top + 1], weight
    )


def _flatten(form: ConicForm) -> Step | None:
    """‖u‖ ≤ 0 is the equation u = 0. As a cone it has no interior."""
    rows = form.rows
    if form.is_polyhedral:
        return None
    is_head = rows.first & (rows.kind == Kind.SOC) & (form.row_sizes == 0) & (form.b == 0)
    if not is_head.any():
        return None

    def back(multipliers: Vector) -> Vector:
        old = np.zeros(is_head.size)
        old[~is_head] = multipliers
        return np.where(is_head, np.sqrt(np.add.reduceat(old**2, rows.starts))[rows.cone], old)

    is_flat, kept = np.isin(rows.cone, rows.cone[is_head]), np.flatnonzero(~is_head)
    flat = Rows(np.where(is_flat, Kind.ZERO, rows.kind), rows.first | is_flat, rows.alpha)
    return Step(replace(form, A=form.A[kept], b=form.b[kept], rows=flat[kept]), back)


def _without_unused_columns(form: ConicForm) -> ConicForm:
    if form.width == form.n:
        return form
    used = (np.bincount(form.A.indices, minlength=form.width) > 0) | (form.cost != 0)
    used[: form.n] = True
    where = (used.cumsum() - 1)[form.A.indices], form.A.indptr
    A = sp.csr_array((form.A.data, *where), (form.b.size, used.sum()))
    return replace(form, A=A, cost=form.cost[used], lower=form.lower[used], upper=form.upper[used])
