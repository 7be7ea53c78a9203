"""What one player may choose while all the others stay where they are."""

from contextlib import suppress
from functools import cached_property, reduce
from operator import and_
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vicvx.arrays import Indices, Matrix, Vector, is_finite, largest
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import ConicForm, Kind, PrimalDual, Rows
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.errors import EmptySetError
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.constraints import EQUAL
from vicvx.metric import make_metric
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.system import Role
from vicvx.models.unknowns import Price
from vicvx.projection.solvers.base import Request
from vicvx.projection.solvers.bench import SolverBench
from vicvx.projection.solvers.with_clarabel import Clarabel
from vicvx.sets.base import Set
from vicvx.sets.convex_set import ConvexSet
from vicvx.sets.shorthands import WrittenSet

# Projections on constraints that are linearized anew converge quadratically near the set. Far from
# it, each is at least half as long as the last, and a shorter move is the better trial.
MOST_PROJECTIONS, CONTRACTION = 10, 0.45
FEASIBLE = 1e-9  # the relative length of the last projection, and its error
LEAST_UNIT = 1e-6  # of the largest; the metric then spans no more than twelve digits
SOFTNESS = 1e-14  # stands for zero in the derivative of a cone's multiplier
BINDING = 1e-6  # of a constraint's largest multiplier; a smaller one may be a solve's zero
ON_RIM = 1 - 1e-6  # a corner's slope of this length lets the player leave the corner at no cost


class Choices:
    """X's form in the player's entries and their auxiliary ones, and its priced constraints."""

    def __init__(self, role: Role, problem: FlatProblem, z: Vector, clock: Clock) -> None:
        self._role, self._z, self._clock, form = role, z, clock, problem.form
        self._payoffs, self._given = problem.system.payoffs, problem.F.given
        self._columns, self._rows = _linked(form, role.columns)
        A, others = form.A[self._rows], np.pad(z, (0, form.width - z.size))
        others[self._columns] = 0
        self._form = ConicForm(
            role.columns.size,
            A[:, self._columns],
            form.b[self._rows] - A @ others,
            form.rows[self._rows],
            form.lower[self._columns],
            form.upper[self._columns],
            np.zeros(self._columns.size),
        )

    def moved(self, y: Vector) -> Vector:
        """All the unknowns, with the player at y."""
        z = self._z.copy()
        z[self._role.columns] = y
        return z

    def nearest(
        self, y: Vector, unit: Vector | None = None, *, stays_on_binding: bool = False
    ) -> Vector | None:
        """A choice near y, by projections on linearized constraints. None if that finds none.

        Distances are in each entry's `unit`, if that is given.
        A tangent leaves a side that is not convex, unless the player `stays_on_binding` ones.
        """
        if not (self._rows.size or self._role.prices):
            return np.clip(y, self._form.lower, self._form.upper)
        G = None if unit is None else np.maximum(unit / largest(unit), LEAST_UNIT) ** -2
        metric = make_metric(G, y.size)
        size, step = largest(self._z[self._role.columns]), np.inf
        with suppress(EmptySetError):
            for _ in range(MOST_PROJECTIONS):
                X = self._linearized(y, stays_on_binding=stays_on_binding)
                if X is None or (self._role.prices and self._seems_empty(X._region().form, y)):
                    break
                projector = X._region().projector(metric, self._clock)
                earlier, y = y, projector.project(y)
                previous, step = step, largest(y - earlier)
                if not (projector.error <= FEASIBLE and step < CONTRACTION * previous):
                    break
                if step <= FEASIBLE * (size + largest(y)) or not self._role.prices:
                    return y
        return None

    def _seems_empty(self, form: Any, y: Vector) -> bool:
        """A linearization far away often is, and a projector would take long to be sure of it."""
        bench = SolverBench(ScaledForm(form, None), sp.eye_array(y.size, format="csr"), self._clock)
        size = max(largest(y), largest(self._z[self._role.columns])) or 1.0
        request = Request(np.pad(-y, (0, form.width - y.size)), size)
        return form.b.size > 1 and bench.ask(Clarabel, request) is None

    def uncertainty(self, solution: PrimalDual) -> float:
        """What the player would gain if the sides of X moved by the error of a projection."""
        terms = abs(self._form.A) @ np.abs(solution.z[self._columns]) + np.abs(self._form.b)
        return FEASIBLE * float(np.abs(solution.rows[self._rows]) @ terms)

    def face(self, solution: PrimalDual, least_force: float) -> tuple[Matrix, Matrix]:
        """Rows N and C. A move d costs to first order unless N d = 0, and then X curves by ‖C d‖².

        A constraint counts if its multiplier exerts more than `least_force`.
        """
        form, z, role = self._form, solution.z[self._columns], self._role
        is_held = (np.abs(solution.bounds[self._columns]) > least_force) | (
            form.lower == form.upper
        )
        normals = [sp.eye_array(form.width, format="csr")[is_held]]
        rows = solution.rows[self._rows]
        rows = rows * (form.rows.cone_max(np.abs(rows) * abs(form.A).sum(axis=1)) > least_force)
        plain = ScaledForm(form, None)  # it has no rotated cones
        A, rows = plain.sparse_A, plain.from_form(PrimalDual(z, rows, z)).rows
        B, h = ConeProduct(plain.rows).split(plain.b - A @ z - rows).slopes(SOFTNESS)
        is_rigid = h * SOFTNESS > 0.5
        normals.append(B[is_rigid] @ A)
        if role.prices or role.chosen.corners:
            J = self._priced(self._z[role.columns])[1]
            for price in role.prices:
                places = np.concatenate(price.places, axis=None)
                mu, slopes = self._z[places], J[places]
                if price.is_cone:  # it counts as its tangent plane
                    mu, slopes = np.ones(1), sp.csr_array(mu[None]) @ slopes
                is_equation = isinstance(price.constraint, EQUAL)
                normals.append(slopes[is_equation | (mu * abs(slopes).sum(axis=1) > least_force)])
            for places in role.chosen.corners:
                normals.append(J[places[np.linalg.norm(self._z[places], axis=1) < ON_RIM].ravel()])
        return sp.vstack(normals), sp.diags_array(np.sqrt(h[~is_rigid])) @ B[~is_rigid] @ A

    def _linearized(self, y: Vector, *, stays_on_binding: bool) -> Set | None:
        """None where a constraint is not defined, or is broken and has no slope to mend it by."""
        if not self._role.prices:
            return WrittenSet(y.shape, self._form, {}, {})
        (c, J), form, cones = self._priced(y), self._form, []
        for price in self._role.prices:
            places = np.concatenate(price.places, axis=None)
            if not is_finite(c[places]):
                return None
            if price.is_cone:
                cones.append(_linearized_cone(price, c, J[:, : y.size], y))
                continue
            is_equation, mu = isinstance(price.constraint, EQUAL), self._z[places]
            # What the player cannot change is as exact as the solve left it, and must stay so.
            is_own, excess = abs(J[places]).sum(axis=1) > 0, -c[places]
            excess = np.abs(excess) if is_equation else excess
            if np.any(~is_own & (excess > np.abs(self._before[places]))):
                return None
            is_held = is_equation | (stays_on_binding & (mu > BINDING * largest(mu)))
            for kind, rows in (Kind.ZERO, is_own & is_held), (Kind.NONNEG, is_own & ~is_held):
                if rows.any():
                    A = -J[places[rows]]
                    b = c[places[rows]] + A[:, : y.size] @ y
                    form = form.constrained(A, b, Rows.of(kind, [b.size]))
        return reduce(and_, cones, WrittenSet(y.shape, form, {}, {}))

    @cached_property
    def _before(self) -> Vector:
        return self._priced(self._z[self._role.columns])[0]

    def _priced(self, y: Vector) -> tuple[Vector, Matrix]:
        """F's rows for multipliers and corners, in their places, with their slopes in y."""
        z = self.moved(y)
        c, J = self._payoffs.constraints(z, self._given)
        J = sp.vstack([sp.csr_array((z.size - c.size, y.size)), J[:, self._role.columns]], "csr")
        J.resize((z.size, self._form.width))
        return np.pad(c, (z.size - c.size, 0)), J


def _linearized_cone(price: Price, c: Vector, J: Matrix, y: Vector) -> Set:
    with using_cvxpy():
        v = cp.Variable(y.size)
        flat = [c[each.ravel()] + J[each.ravel()] @ (v - y) for each in price.places]
        pairs = zip(flat, price.places, strict=True)
        return ConvexSet(v, price.constraint.copy([e.reshape(p.shape, "C") for e, p in pairs]))


def _linked(form: ConicForm, own: Indices) -> tuple[Indices, Indices]:
    """These columns and the auxiliary ones that a chain of cones links to them; and their rows."""
    columns = np.r_[own, form.n : form.width]
    cones = form.rows.cone
    links = sp.csr_array(
        (np.ones(form.A.nnz), (cones[form.entry_rows], form.A.indices)), form.A.shape
    )
    links = links[:, columns]
    labels = connected_components(sp.block_array([[None, links.T], [links, None]]))[1]
    is_linked = np.isin(labels, labels[: own.size])
    return columns[is_linked[: columns.size]], np.flatnonzero(is_linked[columns.size :][cones])
