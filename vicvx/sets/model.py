"""From a `ConvexSet`'s constraints and the current values of its Parameters to a region.

Each constraint takes the quickest of three ways: a bound on a whole variable is copied, a
constraint on single entries is read directly, and any other goes through CVXPY's compiler.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, dense
from vicvx.conic.form import ConicForm
from vicvx.errors import InputError
from vicvx.from_cvxpy import audit, using_cvxpy
from vicvx.from_cvxpy.compiler import Compiled, Compiler
from vicvx.from_cvxpy.constraints import as_bounds
from vicvx.from_cvxpy.direct import Block, DirectReader, block_duals, with_blocks
from vicvx.from_cvxpy.leaves import attributes_of, bounds_of, with_structure
from vicvx.from_cvxpy.trees import brief, free_variables, nodes, originals
from vicvx.from_cvxpy.values import Domains, Evaluation, constant_value, current_value
from vicvx.projection.solvers.base import MakeSolver
from vicvx.sets.layout import Layout
from vicvx.sets.multipliers import BoundOwner, RowOwner
from vicvx.sets.regions import ConicRegion

PLAIN = {"nonneg", "nonpos", "bounds"}  # the attributes that are copied without the compiler


class _Place(NamedTuple):
    """Where a variable stands in x."""

    entries: slice
    shape: tuple[int, ...]


class _Bound(NamedTuple):
    """`variable >= limit` (side −1) or `variable <= limit` (side +1)."""

    constraint: Any
    side: int
    place: _Place
    limit: Any


class Model:
    """A set's constraints. Variables go by Python's `id`, as CVXPY's may clash across processes."""

    def __init__(
        self,
        variables: Sequence[Any],
        constraints: Sequence[Any],
        g: Any,
        layout: Layout,
        forced: MakeSolver | None,
    ) -> None:
        self.g, self._variables, self._layout, self._forced = g, variables, layout, forced
        roots = list(constraints) if g is None else [*constraints, g]
        everything = list(nodes([*variables, *roots]))
        self.parameters = [node for node in everything if isinstance(node, cp.Parameter)]
        self._values = [current_value(parameter) for parameter in self.parameters]
        all_variables = [node for node in everything if isinstance(node, cp.Variable)]
        self._original = originals(variables, roots, all_variables)
        self._places = _places(variables, self._original)
        if g is not None:
            _require_within(g, self._places)
        with using_cvxpy(), np.errstate(all="ignore"):
            self._bounds, rest = _bounds_among(constraints, self._places)
            columns = self._split(np.arange(float(layout.size))) if rest else {}
            self._reader = DirectReader(columns)
            self._blocks, rest = _blocks_among(rest, self._reader)
            self._compiler = self._compiler_for(rest)
        self._domains = Domains()
        self._compiled: Compiled | None = None
        self._region: ConicRegion | None = None

    def _compiler_for(self, constraints: Sequence[Any]) -> Compiler | None:
        """None if there are no such constraints, no g, and no attributes but signs and bounds."""
        are_plain = all(attributes_of(each) <= PLAIN for each in self._variables)
        if are_plain and not constraints and self.g is None:
            return None
        audit.check_conventions()
        return Compiler(self._variables, constraints, self.g, self._original)

    def region(self) -> ConicRegion:
        """The compiled set, which is the same object until a Parameter changes."""
        values = [current_value(parameter) for parameter in self.parameters]
        if self._region is None or not all(map(np.array_equal, values, self._values)):
            with using_cvxpy(), np.errstate(all="ignore"):
                self._region, self._values = self._build(), values
        return self._region

    def _build(self) -> ConicRegion:
        form, row_owners = self._compiled_part()
        if self._blocks:
            blocks = (
                [*map(self._reader.refreshed, self._blocks)] if self.parameters else self._blocks
            )
            row_owners.append(RowOwner(partial(block_duals, blocks), form.b.size))
            form = with_blocks(form, blocks)
        lower, upper, bound_owners = self._bounds_within(form)
        g = None if self.g is None else self._g_value
        form = form.with_sides(form.b, lower, upper)
        return ConicRegion(form, row_owners, bound_owners, self._forced, g)

    def _compiled_part(self) -> tuple[ConicForm, list[RowOwner]]:
        if self._compiler is None:
            return ConicForm.free(self._layout.size), []
        if self._compiled is None:
            compiled, x = self._compiler.compile(), self._probe()
            audit.check_linear_rows(compiled, x, self._at(x))
            self._compiled = compiled
            return compiled.form, [RowOwner(compiled.duals)]
        form = self._compiled.updated()
        if form is None:
            self._compiled = self._compiler.compile()
            form = self._compiled.form
        return form, [RowOwner(self._compiled.duals)]

    def _probe(self) -> Vector:
        """A point with no pattern but for the symmetry and the zeros that the variables declare."""
        x = np.random.default_rng(0).uniform(1, 2, self._layout.size)
        for variable in self._variables:
            entries, shape = self._places[id(variable)]
            x[entries] = with_structure(variable, x[entries].reshape(shape)).ravel()
        return x

    def _bounds_within(self, form: ConicForm) -> tuple[Vector, Vector, list[BoundOwner]]:
        lower, upper, owners = form.lower.copy(), form.upper.copy(), []
        for variable in self._variables:
            attributes, (entries, shape) = attributes_of(variable), self._places[id(variable)]
            if "bounds" in attributes and self._compiler is None:
                lower[entries], upper[entries] = (
                    _limit(b, shape, variable).ravel() for b in bounds_of(variable)
                )
            if "nonneg" in attributes:
                lower[entries] = np.maximum(lower[entries], 0)
            if "nonpos" in attributes:
                upper[entries] = np.minimum(upper[entries], 0)
        for constraint, side, (entries, shape), limit in self._bounds:
            value = _limit(limit, shape, constraint)
            if side > 0:
                upper[entries] = np.minimum(upper[entries], value.ravel())
            else:
                lower[entries] = np.maximum(lower[entries], value.ravel())
            owners.append(BoundOwner(constraint, side, value, entries.start))
        return lower, upper, owners

    def _g_value(self, x: Vector) -> float:
        with np.errstate(all="ignore"):
            return self._at(x).of_convex(self.g)

    def _at(self, x: Vector) -> Evaluation:
        return Evaluation(self._split(x), self._original, self._domains)

    def _split(self, x: Vector) -> dict[int, Vector]:
        return {key: x[entries].reshape(shape) for key, (entries, shape) in self._places.items()}


def _places(variables: Sequence[Any], original: dict[int, Any]) -> dict[int, _Place]:
    """The places of x's variables and of their copies. An auxiliary variable has none."""
    places, start = {}, 0
    for variable in variables:
        places[id(variable)] = _Place(slice(start, start + variable.size), variable.shape)
        start += variable.size
    return {key: places[id(each)] for key, each in original.items() if id(each) in places}


def _limit(bound: Any, shape: tuple[int, ...], owner: Any) -> Vector:
    value = constant_value(bound) if isinstance(bound, cp.Expression) else dense(bound)
    if np.isnan(value).any():
        raise InputError(f"the data of X must not be NaN, as it is in {brief(owner)}")
    return np.full(shape, value)


def _require_within(g: Any, places: dict[int, _Place]) -> None:
    for variable in free_variables(g):
        if id(variable) not in places:
            raise InputError(f"g may depend on X's variable alone, but it uses {variable.name()}")


def _bounds_among(
    constraints: Sequence[Any], places: dict[int, _Place]
) -> tuple[list[_Bound], list[Any]]:
    """The bounds on whole variables, and the other constraints."""
    found = [(each, _as_bound(each, places)) for each in constraints]
    return [bound for _, bound in found if bound], [each for each, bound in found if not bound]


def _as_bound(constraint: Any, places: dict[int, _Place]) -> _Bound | None:
    for side, variable, limit in as_bounds(constraint):
        is_whole = id(variable) in places and variable.shape == constraint.shape
        if is_whole and limit.is_constant():
            return _Bound(constraint, side, places[id(variable)], limit)
    return None


def _blocks_among(
    constraints: Sequence[Any], reader: DirectReader
) -> tuple[list[Block], list[Any]]:
    """What can be read directly, and the other constraints."""
    found = [(each, reader.read(each)) for each in constraints]
    return [block for _, block in found if block], [each for each, block in found if not block]
