"""A model as the arguments of `solve`, and a result of `solve` in the model's own terms.

A flat point z holds the variables x, then the multipliers and the slopes of corners, and in a large
model the aggregates. The user sees only x.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Vector, is_finite, real_matrix
from vicvx.conic.form import PrimalDual
from vicvx.driver.solve import solve
from vicvx.errors import InputError
from vicvx.expressions.operator import LARGEST_FILLED
from vicvx.models import start
from vicvx.models.duals import places_by_constraint, priced_duals
from vicvx.models.limits import FWithLimits
from vicvx.models.system import System
from vicvx.result import Result

FACTORING = ("auto", "newton")  # only these methods gain from aggregates as unknowns


class FlatProblem:
    """With the values that the Parameters have now."""

    def __init__(self, system: System, options: dict[str, Any]) -> None:
        self.system, self.method = system, options.get("method", "auto")
        # Away from their values, aggregates as unknowns make F harder, so they must be needed.
        self._is_lifted = system.size > LARGEST_FILLED and self.method in FACTORING
        formula = system.formula.lifted if self._is_lifted else system.formula
        self.X = X = system.lifted_X if self._is_lifted else system.X
        g = system.g_with(options.get("g"))
        self.region = X._region_with(g)
        assert self.region.form is not None
        self.form = self.region.form
        self.F = FWithLimits(formula, X._layout, self.region.lower == 0)
        self.options = options
        self.flat_options: dict[str, Any] = options | {"g": g, "verbose": False}
        self.flat_options["jac"] = self.F.jacobian()
        if options.get("G") is not None:
            self.flat_options["G"] = _padded_metric(options["G"], system.n, X._layout.size)

    def solve(self, z0: Vector | Result | None, **changed_options: Any) -> Result:
        return solve(self.F, self.X, z0, **(self.flat_options | changed_options))

    def start(self, x0: Any) -> Vector | Result | None:
        """The user's `x0` as a start for `solve`. None if F is undefined at all that are tried."""
        if isinstance(x0, Result):
            return self._warm_start(x0)
        if x0 is None or isinstance(x0, Mapping):
            points = (
                self.point_at(x[: self.system.n]) for x in start.candidates(self.system, x0 or {})
            )
            value = self.F.formula.program.value
            return next((z for z in points if is_finite(value(z, self.F.given))), None)
        return self.point_at(start.listed(self.system, x0))

    def point_at(self, x: Vector) -> Vector:
        return self.lifted(start.completed(self.system, x, self.F.given))

    def _warm_start(self, earlier: Result) -> Result:
        """Its `x` shows only the variables, but its projection remembers the other unknowns."""
        if earlier.x is None:
            return earlier  # for `solve` to refuse
        n, size = self.system.n, self.system.size
        z = start.completed(self.system, start.listed(self.system, earlier.x), self.F.given)
        if isinstance(earlier._solution, PrimalDual) and earlier._solution.z.size >= size:
            z[n:] = earlier._solution.z[n:size]
        return replace(earlier, x=self.lifted(z))

    def lifted(self, z: Vector) -> Vector:
        """From the system's unknowns at the start of z, with the values of the aggregates there."""
        z = z[: self.system.size]
        return self.system.formula.lift(z, self.F.given) if self._is_lifted else z

    def within_bounds(self, z: Vector) -> Vector:
        return np.clip(self.lifted(z), self.region.lower, self.region.upper)

    def in_the_models_terms(self, result: Result) -> Result:
        system, origin = self.system, result._origin
        if origin is not None:
            origin.shown, origin.prices = system.layout, places_by_constraint(system.prices)
        duals = result._duals | priced_duals(system.prices, result.x)
        names = [variable.name() for variable in system.variables]
        return replace(result, x=self.x_of(result.x), _duals=duals, _names=names)

    def x_of(self, z: Vector) -> Any:
        return self.system.layout.unflatten(z[: self.system.n].copy())


def _padded_metric(G: Any, n: int, size: int) -> Any:
    """The user's G covers the n entries of the variables. The other unknowns get the identity."""
    G = real_matrix(G, "G")
    if G.ndim == 0 or n == size:
        return G
    if G.shape == (n,):
        return np.r_[G, np.ones(size - n)]
    if G.shape == (n, n):
        return sp.block_diag([G, sp.eye_array(size - n)])
    raise InputError(f"G has shape {G.shape}, but the model's variables have {n} entries")
