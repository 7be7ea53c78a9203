"""A Parameter's effect through any X and g, by differences of projections onto the compiled set.

x is the projection of x − G⁻¹F(x) in the norm of a diagonal G. If that point stays, the projection
moves by some d. Its own conditions have the Jacobian G, so the rest of the change of x is that for
dF = (J − G) d.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from vicvx.arrays import Matrix, Vector, largest
from vicvx.clock import Clock
from vicvx.conic.form import PrimalDual
from vicvx.derivatives.differences import TRUSTED
from vicvx.derivatives.dual_map import dual_map, multipliers_of
from vicvx.derivatives.kkt import LinearizedKKT
from vicvx.derivatives.origin import Origin
from vicvx.derivatives.parameter import Moves
from vicvx.derivatives.perturbations import Perturbation, Shift
from vicvx.derivatives.tangent import NEAR
from vicvx.errors import InputError
from vicvx.metric import make_metric
from vicvx.projection.base import Solution
from vicvx.sets.regions import Region

EXACT_ENOUGH = 1e-2 * NEAR  # a projection's error must not decide which constraints bind
COARSE = 1e3  # G's entries differ by powers of this, so mostly not at all, which is quickest
CANCELLATION = 1e2  # the terms of a projection over its largest entry, as far as rounding goes
SPREAD = 1e-2  # the share of the largest entry's error that may reach any other
LEAST_WEIGHT = 1e-3  # of the largest, or rounding could hide the effect of a small entry


class Projection:
    """The projection of x − G⁻¹F(x), where G = `gamma` · `weights` is near F's `slopes`."""

    def __init__(self, origin: Origin, slopes: Vector) -> None:
        self._origin, slopes = origin, slopes[: origin.x.size]
        chords = np.abs(origin.f) / (largest(origin.x) or 1.0)  # all that a constant F offers
        self.gamma = float(np.median(slopes[slopes > 0])) if slopes.any() else largest(chords) or 1
        ratios = np.maximum(slopes / self.gamma, np.minimum(chords / self.gamma, 1))
        self.weights = COARSE ** np.round(np.log(np.where(slopes > 0, ratios, 1)) / np.log(COARSE))

    def onto(self, region: Region) -> tuple[Vector, Solution]:
        """The projection, with its multipliers in F's units.

        A projector only polishes a start that is nearly right, which may fail at a cone's apex.
        So a cold start follows the warm one.
        """
        origin, step, start = self._origin, 1 / self.gamma, self._origin.solution
        sizes = (start.rows.size, start.z.size) if isinstance(start, PrimalDual) else None
        fits = region.form is not None and sizes == region.form.A.shape
        for guess in (start, None) if fits else (None,):
            projector = region.projector(make_metric(self.weights, origin.x.size), Clock())
            if guess is not None:
                projector.resume(guess)
            x = projector.project(origin.x - step * origin.f / self.weights, step)
            if (solution := projector.solution()) is not None and projector.error <= EXACT_ENOUGH:
                return x, solution
        raise InputError("the derivative needs an exact projection onto X, and none was found")


def through_projections(
    origin: Origin, kkt: LinearizedKKT, moves: Moves, asked: list[Any], exact: Matrix | None
) -> Perturbation:
    """The `exact` right-hand side if it matches one random difference, or else all differences."""
    n, projection = origin.x.size, Projection(origin, kkt.slopes)
    gamma, roots = projection.gamma, np.sqrt(projection.weights)
    G = sp.diags_array(gamma * np.r_[roots**2, np.ones(kkt.J.shape[0] - n)], format="csr")

    def in_like_units(x: Vector, multipliers: list[Any]) -> Vector:
        return np.concatenate([roots * x, *(each / gamma for each in multipliers)], axis=None)

    def projected() -> Vector:
        region = origin.region_now()
        x, solution = projection.onto(region)
        return in_like_units(x, multipliers_of(asked, region, solution))

    values = in_like_units(origin.x, multipliers_of(asked, origin.region, kkt.solution))
    terms = CANCELLATION * largest(values) + largest(origin.f / roots) / gamma
    differences = moves.differences(projected, np.full(values.size, terms))
    if exact is not None:
        weights, own = moves.generic(), LinearizedKKT(kkt.form, kkt.solution, G)
        weights += LEAST_WEIGHT * largest(weights)
        change, found = own.inverse() @ (exact @ weights), differences.along(weights)
        multipliers = dual_map(asked, origin.region, own) @ change[own.multipliers]
        error = np.abs(in_like_units(change[:n], [multipliers]) - found.value)
        allowed = TRUSTED * (np.abs(found.value) + SPREAD * largest(found.value))
        if np.all(error <= allowed + found.bend + found.rounding):
            return Perturbation(exact, found.is_smooth)
    slopes, is_smooth = differences.by_columns()
    d = sp.diags_array(1 / roots) @ slopes[:n]
    rhs = -sp.eye_array(kkt.size, format="csc")[:, kkt.of_J] @ (kkt.J - G)[:, :n] @ d
    shift = Shift(sp.eye_array(kkt.size, n) @ d, gamma * slopes[n:])
    return Perturbation(aslinearoperator(rhs), is_smooth, shift=shift)
