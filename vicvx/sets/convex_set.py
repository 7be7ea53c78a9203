"""A set written in CVXPY."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, real_array
from vicvx.conic.form import ConicForm
from vicvx.conic.from_cvxpy import Compiler, constant_value, evaluate, using_cvxpy
from vicvx.errors import InputError
from vicvx.sets import checks
from vicvx.sets.base import Set
from vicvx.sets.layout import ArrayLayout, ListLayout
from vicvx.sets.projectors.solvers.base import MakeSolver
from vicvx.sets.projectors.solvers.with_cvxpy import ThroughCVXPY
from vicvx.sets.regions import BoundOwner, ConicRegion, Region, RowOwner

SIGN_ATTRIBUTES = {"nonneg", "nonpos"}


class ConvexSet(Set):
    """The values of `variable` that satisfy CVXPY constraints.

    CVXPY compiles the constraints once, on first use. Your variables and constraints are never
    written to.

    Parameters
    ----------
    variable : cvxpy.Variable or list of them
        Real, of any shape and attributes. With a list, the set's points are lists of arrays.
    constraints : iterable of cvxpy.Constraint
        They must follow the DCP rules. Other variables in them are auxiliary: a point is in the
        set if some values of those satisfy the constraints. A Parameter is read again whenever
        its value has changed.
    solver : str, optional
        An installed CVXPY solver. Every projection then goes through `Problem.solve()` with it,
        which is much slower than the default.
    solver_options : dict, optional
        Keyword arguments for that `Problem.solve()`.

    Examples
    --------
    >>> import cvxpy as cp, vicvx
    >>> x = cp.Variable(2)
    >>> X = vicvx.ConvexSet(x, [cp.norm(x) <= 5, x[0] <= 3])
    >>> X.project([10, 10]).round(9)
    array([3., 4.])
    """

    def __init__(
        self,
        variable: cp.Variable | Sequence[cp.Variable],
        constraints: Iterable[cp.Constraint] = (),
        *,
        solver: str | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        with using_cvxpy():
            self._variables = checks.checked_variables(variable)
            self._constraints = checks.checked_constraints(constraints)
            self._has_parameters = any(
                each.parameters() for each in self._variables + self._constraints
            )
        self._solver = checks.checked_solver(solver, solver_options)
        self._solver_options = dict(solver_options or {})
        parts = [ArrayLayout(each.shape, _is_symmetric(each)) for each in self._variables]
        super().__init__(parts[0] if isinstance(variable, cp.Variable) else ListLayout(parts))

    def _region(self) -> Region:
        with self._lock:
            if "model" not in self._cache:
                self._cache["model"] = self._model(None)
            return self._cache["model"].region()

    def _region_with(self, g: Any) -> Region:
        with self._lock:
            if "mixed" not in self._cache or self._cache["mixed"].g is not g:
                with using_cvxpy():
                    checks.check_convex_term(g, self._variables)
                self._cache["mixed"] = self._model(g)
            return self._cache["mixed"].region()

    def _model(self, g: Any) -> "_Model":
        forced = None
        if self._solver or self._solver_options:
            forced = partial(ThroughCVXPY, solver=self._solver, options=self._solver_options)
        return _Model(self._variables, self._constraints, g, forced)


class _Model:
    """Makes a region from the Parameters' current values.

    Plain bounds on a whole variable bypass CVXPY, which needs seconds for a million of them.
    """

    def __init__(
        self,
        variables: Sequence[Any],
        constraints: Sequence[Any],
        g: Any,
        forced: MakeSolver | None,
    ) -> None:
        self.g, self._variables, self._forced = g, variables, forced
        offsets = np.cumsum([0] + [variable.size for variable in variables]).tolist()
        self._start = {each.id: offset for each, offset in zip(variables, offsets, strict=False)}
        self._n = offsets[-1]
        self._bounds = [each for each in constraints if self._bounded_side(each)]
        others = [each for each in constraints if not self._bounded_side(each)]
        plain = all(_attributes(variable) <= SIGN_ATTRIBUTES for variable in variables)
        self._compiler = (
            None if plain and not others and g is None else Compiler(variables, others, g)
        )
        sources = [*variables, *constraints, *([] if g is None else [g])]
        self._parameters = list({p.id: p for each in sources for p in each.parameters()}.values())
        self._values: list[Vector] = []
        self._region: Region | None = None

    def _bounded_side(self, constraint: Any) -> int:
        """−1 for `variable >= constant`, +1 for `variable <= constant`, and otherwise 0."""
        if type(constraint) is cp.constraints.Inequality:
            for side in (1, -1):
                variable, limit = constraint.args[::side]
                whole = isinstance(variable, cp.Variable) and variable.shape == constraint.shape
                if whole and variable.id in self._start and not limit.variables():
                    return side
        return 0

    def region(self) -> Region:
        if self._region is None or self._parameters:
            values = [_parameter_value(parameter) for parameter in self._parameters]
            if self._region is None or not all(map(np.array_equal, values, self._values)):
                self._region = None
                self._region, self._values = self._build(), values
        return self._region

    def _build(self) -> Region:
        if self._compiler is None:
            form, row_owners = ConicForm.free(self._n), []
        else:
            form, reader = self._compiler.form()
            row_owners = [RowOwner(reader.read)]
        lower, upper, bound_owners = form.lower, form.upper, []
        for variable in self._variables:
            own = slice(start := self._start[variable.id], start + variable.size)
            if variable.attributes["nonneg"]:
                lower[own] = 0
            if variable.attributes["nonpos"]:
                upper[own] = 0
        for constraint in self._bounds:
            side = self._bounded_side(constraint)
            variable, limit = constraint.args[::side]
            value = np.broadcast_to(constant_value(limit, "a bound"), variable.shape)
            if np.isnan(value).any():
                raise InputError(
                    f"the data of X must not be NaN, as it is in {checks.brief(constraint)}"
                )
            start = self._start[variable.id]
            limits = (upper if side > 0 else lower)[start : start + variable.size]
            (np.minimum if side > 0 else np.maximum)(limits, value.ravel(), out=limits)
            bound_owners.append(BoundOwner(constraint.id, side, value, start))
        form = replace(form, lower=lower, upper=upper)
        g = None if self.g is None else self._g_value
        return ConicRegion(form, row_owners, bound_owners, self._forced, g)

    def _g_value(self, x: Vector) -> float:
        values = {
            each.id: x[self._start[each.id] :][: each.size].reshape(each.shape)
            for each in self._variables
        }
        with np.errstate(all="ignore"):
            value = float(np.asarray(evaluate(self.g, values)).item())
        return value if value == value else np.inf


def _attributes(variable: Any) -> set[str]:
    return {
        name
        for name, value in variable.attributes.items()
        if value is not None and value is not False
    }


def _is_symmetric(variable: Any) -> bool:
    return bool(_attributes(variable) & {"symmetric", "PSD", "NSD"})


def _parameter_value(parameter: Any) -> Vector:
    value = parameter.value_sparse if parameter.sparse_idx is not None else parameter.value
    if value is None:
        raise InputError(f"the Parameter {parameter.name()} has no value")
    value = real_array(value, f"the Parameter {parameter.name()}")
    if np.isnan(value).any():
        raise InputError(f"the Parameter {parameter.name()} holds NaN")
    return value
