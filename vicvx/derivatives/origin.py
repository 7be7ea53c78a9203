"""What a result keeps of its problem, so that it can be differentiated later."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vicvx.arrays import Indices, Vector, largest
from vicvx.errors import InputError
from vicvx.expressions.operator import FormulaF
from vicvx.from_cvxpy import parameters_in
from vicvx.from_cvxpy.values import current_value
from vicvx.projection.base import Solution
from vicvx.sets.base import Set
from vicvx.sets.layout import Layout
from vicvx.sets.regions import Region

REPEATABLE = 1e-12  # threads may sum in another order, so the same F may round differently


@dataclass
class Origin:
    """References to what the solve was given and found. Only the Parameters' values are copied."""

    solve: Callable[..., Any]
    F: Any
    jac: Any
    jac_sparsity: Any
    X: Set
    g: Any
    region: Region
    x: Vector
    f: Vector
    solution: Solution | None
    result: Any  # the solve's, which starts another one warm
    # A model shows only its variables, and has some multipliers among its unknowns.
    shown: Layout | None = None
    prices: Sequence[tuple[Any, list[Indices]]] = ()
    values: list[tuple[Any, Vector]] = field(init=False)  # of the Parameters in X and g

    def __post_init__(self) -> None:
        parameters = [*self.X._parameters(), *([] if self.g is None else parameters_in([self.g]))]
        self.values = [(parameter, current_value(parameter)) for parameter in parameters]

    def require_current(self) -> None:
        known = self.values
        if isinstance(self.F, FormulaF):
            givens = self.F.formula.givens
            known = known + [(each, self.F.given[givens.place_of(each)]) for each in givens.sources]
        for source, value in known:
            if not np.array_equal(current_value(source), value):
                raise InputError(f"{source.name()} has changed since the solve; solve again")
        if isinstance(self.F, FormulaF):
            return
        if not np.all(np.abs(self.F_now(self.x) - self.f) <= REPEATABLE * largest(self.f)):
            raise InputError(
                "F, or a Parameter that it reads, has changed since the solve; solve again"
            )

    def F_now(self, x: Vector) -> Vector:
        """F on flat vectors, with the values that the Parameters have now."""
        layout = self.X._layout
        return layout.flatten(self._fresh_F()(layout.unflatten(x.copy())), "the value of F")

    def region_now(self) -> Region:
        return self.X._region_with(self.g)

    def solved_again(self) -> "Origin | None":
        """A warm solve for the Parameters' current values, or None if it fails."""
        F = self._fresh_F()
        jac = F.jacobian() if isinstance(F, FormulaF) else self.jac
        options = {"jac": jac, "jac_sparsity": self.jac_sparsity, "g": self.g}
        try:
            result = self.solve(F, self.X, self.result, **options)
        except InputError:  # X is empty, or F is not defined
            return None
        origin: Origin | None = result._origin
        if origin is not None:
            origin.shown, origin.prices = self.shown, self.prices
        return origin

    def _fresh_F(self) -> Any:
        if not isinstance(self.F, FormulaF):
            return self.F
        fresh = copy(self.F)
        fresh.given = fresh.formula.givens.values()
        return fresh
