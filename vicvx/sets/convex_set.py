"""A set written in CVXPY."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp

from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.leaves import BoundsWatch, is_symmetric
from vicvx.from_cvxpy.trees import nodes
from vicvx.projection.solvers.with_cvxpy import ThroughCVXPY
from vicvx.sets import checks
from vicvx.sets.base import Set
from vicvx.sets.layout import ArrayLayout, ListLayout
from vicvx.sets.model import Model
from vicvx.sets.regions import Region


class ConvexSet(Set):
    """The values of `variable` that satisfy CVXPY constraints.

    CVXPY compiles the constraints once, on first use. Your variables and constraints are never
    written to.

    Parameters
    ----------
    variable : cvxpy.Variable or list of them
        Real, of any shape and attributes. With a list, the set's points are lists of arrays. If you
        assign new `bounds` to a variable, the set is compiled again.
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
        self._solver = checks.checked_solver(solver, solver_options)
        self._solver_options = dict(solver_options or {})
        parts = [ArrayLayout(v.shape, symmetric=is_symmetric(v)) for v in self._variables]
        super().__init__(parts[0] if isinstance(variable, cp.Variable) else ListLayout(parts))

    def _parameters(self) -> list[Any]:
        with self._lock:
            self._follow_bounds()
            return list(self._cache["parameters"])

    def _region(self) -> Region:
        return self._region_with(None)

    def _region_with(self, g: Any) -> Region:
        with self._lock:
            self._follow_bounds()
            key = "model" if g is None else "mixed"
            if key not in self._cache or self._cache[key].g is not g:
                if g is not None:
                    with using_cvxpy():
                        checks.check_convex_term(g)
                self._cache[key] = self._model(g)
            model: Model = self._cache[key]
            return model.region()

    def _follow_bounds(self) -> None:
        """Forget what was compiled for other `bounds` than the variables have now."""
        if "bounds" in self._cache and not self._cache["bounds"].has_changed():
            return
        everything = list(nodes(self._variables + self._constraints))
        self._cache.pop("model", None)
        self._cache.pop("mixed", None)
        self._cache["bounds"] = BoundsWatch(n for n in everything if isinstance(n, cp.Variable))
        self._cache["parameters"] = [n for n in everything if isinstance(n, cp.Parameter)]

    def _model(self, g: Any) -> Model:
        forced = None
        if self._solver or self._solver_options:
            forced = partial(ThroughCVXPY, solver=self._solver, options=self._solver_options)
        return Model(self._variables, self._constraints, g, self._layout, forced)
