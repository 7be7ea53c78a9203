"""The right-hand side (−dF, db) for a move of the Parameter: through F, and through any X and g."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.derivatives.differences import TRUSTED, Differences
from vicvx.derivatives.dual_map import dual_map, multipliers_of
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.local import Local
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.tangent import NEAR
from vicvx.errors import InputError
from vicvx.expressions.operator import FormulaF
from vicvx.metric import IDENTITY
from vicvx.sets.projectors.base import Solution
from vicvx.sets.regions import Region

EXACT_ENOUGH = 1e-2 * NEAR  # a projection's error must not decide which constraints bind
CANCELLATION = 1e2  # the terms of a projection over its largest entry, as far as rounding goes
FAINT = 1e-2 * TRUSTED  # an entry this much smaller than the largest may be its neighbours' error
LEAST_WEIGHT = 1e-3  # of the largest, or rounding could hide the effect of a small entry


class Shift(NamedTuple):
    """How a projection moves. That is a part of the change which takes no linear solve."""

    x: Matrix  # in its place in the KKT system's vectors
    multipliers: Matrix  # those that were asked for


class Perturbation(NamedTuple):
    """All its operators have a column for each of the Parameter's moves."""

    rhs: Matrix
    is_smooth: bool = True
    local: Local | None = None  # F's, which may have a corner along the change
    shift: Shift | None = None


def through_F(origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Perturbation:
    F, into = origin.F, -_placing(kkt)
    if isinstance(F, FormulaF) and not moves.may_hide_in(F.formula.givens.sources):
        local = Local(F.formula, origin.x, moves)
        return Perturbation(aslinearoperator(into) @ local.in_parameter, local=local)
    n = origin.x.size
    terms = np.abs(origin.f) + abs(kkt.J[:n, :n]) @ np.abs(origin.x)
    slopes, is_smooth = moves.differences(lambda: origin.F_now(origin.x), terms).jacobian()
    return Perturbation(aslinearoperator(into @ slopes), is_smooth)


def through_bounds(origin: Origin, kkt: LinearizedKKT, moves: Moves) -> Perturbation:
    """For an X in which the Parameter can only move the bounds on x."""
    x, n = origin.x, origin.x.size
    lower, upper, force = kkt.form.lower[:n], kkt.form.upper[:n], kkt.solution.bounds[:n]
    is_upper = np.where(force == 0, (upper - x <= x - lower) & (upper < np.inf), force > 0)

    def nearer_bounds() -> Vector:
        region = origin.region_now()
        return np.where(is_upper, region.upper, region.lower)

    slopes, is_smooth = moves.differences(nearer_bounds, np.abs(nearer_bounds())).jacobian()
    into = sp.eye_array(kkt.size, n, k=kkt.form.width - kkt.size)
    return Perturbation(aslinearoperator(into @ slopes), is_smooth)


def through_projections(
    origin: Origin, kkt: LinearizedKKT, moves: Moves, asked: list[Any], exact: Matrix | None
) -> Perturbation:
    """For any X and g, by differences of projections, which are exact to rounding.

    x is the projection of x − F(x)/γ. If that point stays, the projection moves by some d. Its own
    conditions have the Jacobian γI, so the rest of the change is that for dF = (J − γI) d.

    An `exact` right-hand side comes from reading the constraints a second time. It is taken
    instead if it predicts d, and the `asked` multipliers, for one random move.
    """
    n = origin.x.size
    gamma = typical_slope(kkt.slopes[:n], origin)
    differences = _of_projections(origin, kkt, moves, asked, gamma)
    if exact is not None:
        weights = moves.generic()
        weights += LEAST_WEIGHT * largest(weights)
        own = LinearizedKKT(kkt.form, kkt.solution, gamma * sp.eye_array(*kkt.J.shape).tocsr())
        change = own.inverse() @ (exact @ weights)
        duals = dual_map(asked, origin.region, own) @ change[own.multipliers]
        found = differences.along(weights)
        allowed = TRUSTED * np.abs(found.value) + FAINT * largest(found.value)
        allowed += found.bend + found.rounding
        if np.all(np.abs(np.r_[change[:n], duals / gamma] - found.value) <= allowed):
            return Perturbation(exact, found.is_smooth)
    slopes, is_smooth = differences.by_columns()
    d, d_multipliers = slopes[:n], gamma * slopes[n:]
    dF = (kkt.J[:, :n] - gamma * sp.eye_array(kkt.J.shape[0], n)) @ d
    rhs = -sp.eye_array(kkt.size, format="csc")[:, kkt.of_J] @ dF
    shift = Shift(_placing(kkt) @ d, d_multipliers)
    return Perturbation(aslinearoperator(rhs), is_smooth, shift=shift)


def _of_projections(
    origin: Origin, kkt: LinearizedKKT, moves: Moves, asked: list[Any], gamma: float
) -> Differences:
    def joined(x: Vector, region: Region, solution: PrimalDual) -> Vector:
        multipliers = multipliers_of(asked, region, solution)
        return np.concatenate([x, *(each / gamma for each in multipliers)], axis=None)

    def projected() -> Vector:
        region = origin.region_now()
        x, solution = projection(region, origin, gamma)
        return joined(x, region, solution)

    values = joined(origin.x, origin.region, kkt.solution)
    return moves.differences(projected, np.full(values.size, CANCELLATION * largest(values)))


def typical_slope(slopes: Vector, origin: Origin) -> float:
    """A γ in F's units. A constant F has only its size to go by."""
    if slopes.any():
        return float(np.median(slopes[slopes > 0]))
    return (largest(origin.f) or 1.0) / (largest(origin.x) or 1.0)


def projection(region: Region, origin: Origin, gamma: float) -> tuple[Vector, Solution]:
    """Of x − F(x)/γ, with the multipliers in F's units."""
    projector = region.projector(IDENTITY, Clock())
    if isinstance(origin.solution, PrimalDual) and region.form is not None:
        sizes = origin.solution.rows.size, origin.solution.z.size
        if sizes == region.form.A.shape:
            projector.resume(origin.solution)
    x = projector.project(origin.x - origin.f / gamma, 1 / gamma)
    solution = projector.solution()
    if solution is None or projector.error > EXACT_ENOUGH:
        raise InputError("the derivative needs an exact projection onto X, and none was found")
    return x, solution


def _placing(kkt: LinearizedKKT) -> Matrix:
    """Puts x, or F, in its place in the KKT system's vectors."""
    return sp.eye_array(kkt.size, kkt.form.n, format="csr")
