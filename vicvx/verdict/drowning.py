"""Rows of F whose constant term is lost in the rounding of terms that need not be so huge.

Write Fᵢ(x) = cᵢ + tᵢ(x), with tᵢ(0) = 0. Shrinking x shows tᵢ. A row is *silent* if neither Fᵢ nor
tᵢ stands out from its error: it would be in balance at any multiple of x. That is harmless if cᵢ is
zero, or if its terms are tied to an *anchor*, a row that does fix the size of x. Otherwise
it has drowned.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import Mask, Matrix, Vector, largest
from vicvx.core.iterate import Iterate
from vicvx.core.jacobian import GivenJacobian
from vicvx.verdict.probes import Probes

HEARD = 1e6  # a term counts if it is this many times its row's error: six digits of it are right
LOUD = 1e-2  # and it always counts if it is this share of its row
SHRINK = 1e-3  # the share by which x shrinks: long enough that rounding does not pass for a term
DOMINANT = 1e3  # a value this many times its variation is a constant term
CHEAP = 100  # unknowns up to which a Jacobian is worth its cost here


class Terms:
    """What can be heard in each row at x. `errors` are the rows' backward errors."""

    def __init__(self, probes: Probes, variation: Vector, errors: Vector) -> None:
        self._probes, self._variation = probes, variation
        errors = np.maximum(errors, probes.problem.F.precision)
        self._audible = np.minimum(HEARD * errors, LOUD) * variation
        self._worst_error = largest(errors)
        self._growing = np.abs(probes.change(-probes.x, max(SHRINK, probes.length)))
        self.is_silent = np.maximum(np.abs(probes.f), self._growing) <= self._audible
        # A true slope is about the same over a short way and a long one.
        near, far = variation, self._growing
        is_flat = np.minimum(near, far) <= LOUD * np.maximum(near, far)
        self.has_lost_slope = is_flat & (probes.f == 0)

    def drowned_row(self, base: Iterate) -> int | None:
        """`base` is so near zero that F has only its constant terms left."""
        constant = np.abs(base.f)
        drowned = self.is_silent & (constant > 0) & (constant < self._audible)
        if drowned.any():  # the bounds may keep `base` from zero, or F may be of degree zero
            variation = Probes(self._probes.problem, base).variation(np.abs(base.x), count=2)
            drowned &= constant > DOMINANT * variation
        if drowned.any():
            drowned &= ~self._anchored()
        return int(drowned.argmax()) if drowned.any() else None

    def _anchored(self) -> Mask:
        """An anchor fixes a size for x: by a constant term, or by pressing x against a side of X.

        It must stand out from the worst error of any row, since it vouches for the others.
        """
        probes, strong = self._probes, min(HEARD * self._worst_error, LOUD) * self._variation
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
        is_tied = acts_on(self.is_silent, is_anchor) or acts_on(is_anchor, self.is_silent)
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
