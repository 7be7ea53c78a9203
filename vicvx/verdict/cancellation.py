"""Rows of F whose constant term is lost in the rounding of terms that need not be so huge.

Write Fᵢ(x) = cᵢ + tᵢ(x), with tᵢ(0) = 0. Shrinking x shows tᵢ. A row looks *homogeneous* if neither
Fᵢ nor tᵢ stands out from its error: it would be in balance at any multiple of x. That is harmless
if cᵢ is zero, or if its terms are tied to an *anchor*, a row that does fix the size of x. Otherwise
cᵢ has been lost to cancellation.

Minty's lemma gives no witness here: far along a ray, ⟨F(z), z − x⟩ is itself lost in rounding.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import Mask, Matrix, Vector, largest
from vicvx.core.iterate import Iterate
from vicvx.jacobians.source import GivenJacobian
from vicvx.verdict.probes import Probes

SIGNIFICANT = 1e6  # a term counts if it is this many times its row's error, for six digits
LARGE_SHARE = 1e-2  # and it always counts if it is this share of its row
SHRINK = 1e-3  # the share by which x shrinks: long enough that rounding does not pass for a term
DOMINANT = 1e3  # a value this many times its variation is a constant term
CHEAP = 100  # unknowns up to which a Jacobian is worth its cost here


class Terms:
    """The terms that stand out from each row's error at x. `errors` are the backward errors."""

    def __init__(self, probes: Probes, variation: Vector, errors: Vector) -> None:
        self._probes, self._variation = probes, variation
        errors = np.maximum(errors, probes.problem.F.precision)
        self._least_term = np.minimum(SIGNIFICANT * errors, LARGE_SHARE) * variation
        self._worst_error = largest(errors)
        self._growing = np.abs(probes.change(-probes.x, max(SHRINK, probes.length)))
        self.is_homogeneous = np.maximum(np.abs(probes.f), self._growing) <= self._least_term
        # A true slope is about the same over a short way and a long one. A homogeneous row may
        # have none along x itself, so the long way is also taken across.
        near, far = variation, self._growing
        if np.any((probes.f == 0) & (far < LARGE_SHARE * near)):
            far = np.maximum(far, probes.variation(np.abs(probes.x), count=2, length=SHRINK))
        is_flat = np.minimum(near, far) <= LARGE_SHARE * np.maximum(near, far)
        self.has_lost_slope = is_flat & (probes.f == 0)

    def cancelled_row(self, base: Iterate) -> int | None:
        """`base` is so near zero that F has only its constant terms left."""
        constant = np.abs(base.f)
        is_lost = self.is_homogeneous & (constant > 0) & (constant < self._least_term)
        if is_lost.any():  # the bounds may keep `base` from zero, or F may be of degree zero
            variation = Probes(self._probes.problem, base).variation(np.abs(base.x), count=2)
            is_lost &= constant > DOMINANT * variation
        if is_lost.any():
            is_lost &= ~self._anchored()
        return int(is_lost.argmax()) if is_lost.any() else None

    def _anchored(self) -> Mask:
        """An anchor fixes a size for x: by a constant term, or by pressing x against a side of X.

        It must stand out from the worst error of any row, since it vouches for the others.
        """
        probes, strong = (
            self._probes,
            min(SIGNIFICANT * self._worst_error, LARGE_SHARE) * self._variation,
        )
        is_pressed = np.abs(probes.f) > strong
        is_anchor = np.where(is_pressed, probes.x != 0, self._growing > strong)
        J = _slopes(probes)
        if isinstance(J, np.ndarray) or sp.issparse(J):
            is_idle = is_pressed & (probes.x == 0)
            group = _groups(J, probes.x, np.where(is_idle, np.inf, strong))
            return np.isin(group, group[is_anchor])

        def acts_on(entries: Mask, rows: Mask) -> bool:
            response = np.abs(probes.change(np.where(entries, -probes.x, 0.0), SHRINK))
            return bool(np.any(rows & (response > strong)))

        # With no slopes to be had, the rows' own entries stand for their terms.
        is_tied = acts_on(self.is_homogeneous, is_anchor) or acts_on(is_anchor, self.is_homogeneous)
        return np.full(probes.x.size, is_tied)


def _slopes(probes: Probes) -> Matrix | None:
    """Those that the run has measured, or new ones if they come cheap."""
    problem = probes.problem
    if problem.memory.jacobian is not None:
        return problem.memory.jacobian
    if isinstance(problem.jacobian, GivenJacobian):
        return problem.jacobian.at(probes.x)
    if probes.may_leave and problem.n <= CHEAP:
        return problem.jacobian.at(probes.x, probes.f, SHRINK * np.abs(probes.x))
    return None


def _groups(J: Matrix, x: Vector, least_term: Vector) -> Vector:
    """A number for each row. Rows share it if one entry of x has a term that counts in both."""
    J, n = sp.coo_array(J), x.size
    counts = np.abs(J.data * x[J.col]) > least_term[J.row]
    links = np.ones(counts.sum()), (J.row[counts], n + J.col[counts])
    _, group = connected_components(sp.csr_array(links, (2 * n, 2 * n)), directed=False)
    return np.asarray(group[:n])
