"""A player's second-order condition, as a quadratic form on a polyhedral cone of moves.

Each bound, constraint and corner adds rows c to the Hessian's form dᵀH d:

    active, with a multiplier      c d = 0
    active, without one            c d ≥ 0
    curved, with a multiplier      also a term h (c d)²

Where these rows allow more moves than there are, a true minimum may be refused, but no other point
is passed. The work is in the units of `Tangent`, in which F's slopes are near one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import TINY, Indices, Matrix, Vector, largest
from vicvx.conic.form import ConicForm, Kind, PrimalDual
from vicvx.derivatives.tangent import NEAR, Tangent
from vicvx.expressions.graph import by_rows
from vicvx.from_cvxpy.constraints import EQUAL
from vicvx.models.curvature import Quadratic, Rows
from vicvx.models.stationary import StationaryPoint
from vicvx.models.system import Role
from vicvx.models.unknowns import Corner, Price


class CriticalCones:
    """Those of all players at one point. `form` is X's, and `solution` the point in it."""

    def __init__(self, point: StationaryPoint, form: ConicForm, solution: PrimalDual) -> None:
        self._point, self._form = point, form
        self._tangent = Tangent(form, solution, point.slopes[: form.n])
        self._near = NEAR * self._tangent.size
        self.unit = self._tangent.form.unit

    def quadratic(self, role: Role) -> Quadratic:
        """On the player's entries, followed by its auxiliary ones."""
        own = role.columns
        columns = np.r_[own, self._auxiliary(own)]
        rows = [self._bound_rows(columns), *self._constraint_rows(columns)]
        rows += [self._price_rows(price, own) for price in role.prices]
        rows += [self._aggregate_rows(own)]
        for corner in role.chosen.corners:
            rows += self._corner_rows(corner, own)
        H = self._scale(own) @ self._point.S[own][:, own] @ self._scale(own)
        return Quadratic.of(H, rows, columns.size)

    def _scale(self, places: Indices) -> Matrix:
        return sp.diags_array(self.unit[places])

    def _auxiliary(self, own: Indices) -> Indices:
        """The auxiliary entries of the form that a chain of cones links to these."""
        form = self._form
        if form.width == form.n:
            return own[:0]
        cones, columns = form.rows.cone[form.entry_rows], form.A.indices
        links = sp.csr_array((np.ones(form.A.nnz), (cones, columns)), form.A.shape)
        links = links[:, np.r_[own, form.n : form.width]]
        labels = connected_components(sp.block_array([[None, links.T], [links, None]]))[1]
        of_own, of_auxiliary = labels[: own.size], labels[own.size : links.shape[1]]
        return form.n + np.flatnonzero(np.isin(of_auxiliary, of_own))

    def _bound_rows(self, columns: Indices) -> Rows:
        form, point = self._tangent.form, self._tangent.point
        below, above = (point.z - form.lower)[columns], (form.upper - point.z)[columns]
        inward = sp.diags_array(np.where(above < below, -1.0, 1.0), format="csr")
        has_multiplier = np.abs(point.bounds[columns]) > self._near
        is_fixed = below + above == 0
        is_active = np.minimum(below, above) <= self._near
        return Rows.linear(inward, has_multiplier | is_fixed, is_active)

    def _constraint_rows(self, columns: Indices) -> list[Rows]:
        """Those of X. A cone without a multiplier is left out, which allows more moves."""
        tangent = self._tangent
        rows, A = tangent.form.rows, tangent.form.sparse_A[:, columns]
        has_multiplier = rows.cone_max(np.abs(tangent.point.rows)) > self._near
        is_linear, is_equation = rows.kind <= Kind.NONNEG, rows.is_equation
        is_active = tangent.slack <= self._near
        linear = Rows.linear(-A, is_equation | (is_linear & has_multiplier), is_linear & is_active)
        active, of_cones = tangent.active_set(), np.flatnonzero(has_multiplier & ~is_linear)
        return [linear, Rows.curved(active.B[:, of_cones] @ A[of_cones], active.h)]

    def _price_rows(self, price: Price, own: Indices) -> Rows:
        """A cone counts as its tangent plane, which allows more moves."""
        places, point = np.concatenate(price.places, axis=None), self._tangent.point
        slopes = self._scale(places) @ self._point.jacobian_block(places, own) @ self._scale(own)
        mu = point.z[places]
        if price.is_cone:
            has_multiplier = np.array([largest(mu) > self._near])
            return Rows.linear(sp.csr_array(mu[None]) @ slopes, has_multiplier, has_multiplier)
        is_equation = isinstance(price.constraint, EQUAL)
        slack = np.abs(point.bounds[places])  # it is the multiplier of the bound μ ≥ 0
        return Rows.linear(slopes, (mu > self._near) | is_equation, slack <= self._near)

    def _aggregate_rows(self, own: Indices) -> Rows:
        """The part U V of H, by dᵀu vᵀd = ¼ ((u + v)ᵀd)² − ¼ ((u − v)ᵀd)² for unit u and v."""
        u, u_length = _normalized(self._point.U[own].T @ self._scale(own))
        v, v_length = _normalized(self._point.V[:, own] @ self._scale(own))
        h = u_length * v_length / 4
        return Rows.curved(sp.vstack([u + v, u - v], format="csr"), np.r_[h, -h])

    def _corner_rows(self, corner: Corner, own: Indices) -> list[Rows]:
        """Of terms w‖u‖, whose slope in u is w d and whose curvature is w (I − d dᵀ)/‖u‖.

        At the apex u = 0 that is infinite, with the sign of w. But if d is on the rim of its ball
        there, the cost is level on the side that d points to.
        """
        places, (count, length) = corner.places, corner.places.shape
        w, d, u = self._point.weights(corner), self._point.z[places], -self._point.f[places]
        du = -self._point.jacobian_block(places.ravel(), own) @ self._scale(own)
        du_along_d = by_rows(d.ravel(), np.arange(d.size), np.full(count, length), d.size) @ du

        at_apex = (np.abs(u) * self.unit[places]).max(axis=1) <= self._near
        kink = np.abs(w) * abs(du).sum(axis=1).reshape(d.shape).max(axis=1)  # of the cost's slope
        is_sharp = at_apex & (kink > self._near)
        is_level = is_sharp & (w > 0) & (np.linalg.norm(d, axis=1) >= 1 - NEAR)
        bend = np.where(at_apex | (length == 1), 0, w / np.linalg.norm(u, axis=1))
        h = np.where(is_sharp & ~is_level, np.copysign(np.inf, w), bend)
        return [Rows.curved(du, h.repeat(length)), Rows(du_along_d, -bend, one_sided=is_level)]


def _normalized(rows: Matrix) -> tuple[Matrix, Vector]:
    """The rows with length one, and their lengths."""
    lengths = np.sqrt((rows * rows).sum(axis=1))
    return sp.diags_array(1 / (lengths + TINY)) @ rows, lengths
