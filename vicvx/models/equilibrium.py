"""`Equilibrium`: parts that hold together, and their solve."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx import arrays
from vicvx.clock import Clock
from vicvx.driver.options import check_options
from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy import using_cvxpy
from vicvx.from_cvxpy.constraints import save_dual
from vicvx.from_cvxpy.leaves import save_value
from vicvx.models.flat_problem import FlatProblem
from vicvx.models.messages import ONLY_LOCAL, of_empty_set
from vicvx.models.parts import Condition, Player, listed_constraints
from vicvx.models.search import Search
from vicvx.models.system import System
from vicvx.result import Result, Status
from vicvx.several import Finder


class Equilibrium:
    """Players and conditions that hold together. Each variable belongs to one of them.

    The model is compiled at its first solve. Parameters are read again at each.

    Parameters
    ----------
    parts : iterable of Player and Condition
    shared : iterable of cvxpy.Constraint
        They bind all, and each has one price for all. This gives the variational equilibrium.

    Examples
    --------
    >>> import cvxpy as cp, vicvx
    >>> q = [cp.Variable(nonneg=True) for _ in range(3)]
    >>> price, capacity = 20 - sum(q), sum(q) <= 10
    >>> firms = [vicvx.Player(v, cp.Maximize((price - c) * v)) for v, c in zip(q, [2, 3, 4])]
    >>> result = vicvx.Equilibrium(firms, shared=[capacity]).solve()
    >>> print(result.status, price.value.round(4), capacity.dual_value.round(4))
    solved 10.0 3.6667
    """

    def __init__(
        self, parts: Iterable[Player | Condition], shared: Iterable[cp.Constraint] = ()
    ) -> None:
        if isinstance(parts, Player | Condition):
            parts = [parts]
        listed = list(parts) if isinstance(parts, Iterable) else []
        if not listed:
            raise InputError("parts must be a list of one or more Players and Conditions")
        if isinstance(shared, Player | Condition):
            raise InputError("the parts go in one list: Equilibrium([first, second])")
        for place, part in enumerate(listed):
            if isinstance(part, cp.Constraint):
                raise InputError(f"parts[{place}] is a constraint; pass it in shared, or to a part")
            if not isinstance(part, Player | Condition):
                found = type(part).__name__
                raise InputError(f"parts[{place}] must be a Player or a Condition, not {found}")
        self._parts, self._shared = listed, listed_constraints(shared, "the shared constraints")
        self._system: System | None = None

    def __repr__(self) -> str:
        return f"<Equilibrium of {len(self._parts)} parts>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_system": None}

    def solve(self, x0: Any = None, **options: Any) -> Result:
        """Find an equilibrium. On success, set each `.value` and `.dual_value`, as CVXPY does.

        Parameters
        ----------
        x0 : dict, list of array_like, or Result, optional
            A mapping from some Variables to values, which broadcast; a value for each variable; or
            an earlier result. A variable that is left out starts at its `.value`, if that is set.
        **options
            Those of `vicvx.solve`, but for `jac` and `jac_sparsity`.

        Returns
        -------
        Result
            Its `x` lists the variables in the order of the parts. It is no success if a player
            is found to gain by a small move. If one gains only by a large move, and no better
            point is found, a `RuntimeWarning` says that the equilibrium is only local.
        """
        result = self._solve(x0, **options)
        if result.success:
            system = self._compiled()
            for variable, value in zip(system.variables, result.x, strict=True):
                save_value(variable, value.copy())
            for constraint in (*system.convex_constraints, *(p.constraint for p in system.prices)):
                save_dual(constraint, result.dual(constraint))
        return result

    def find_solutions(self, x0: Any = None, *, count: int = 10, **options: Any) -> list[Result]:
        """Look for several equilibria, as `vicvx.find_solutions` does. It writes to no variable.

        An equilibrium that is known to be only local is left out.
        """
        count = arrays.count(count, "count", least=1)
        with self._posed(options) as (problem, clock):

            def solve_from(start: Any, most_steps: int | None = None) -> Result:
                result = Search(problem, clock).result(start, most_steps)
                is_local = result.message.startswith(ONLY_LOCAL)
                return replace(result, status=Status.stalled) if is_local else result

            first, shown = solve_from(problem.start(x0)), problem.system.n
            finder = Finder(problem.F, problem.X, problem.flat_options, solve_from, clock, shown)
            return [*map(problem.in_the_models_terms, finder.solutions(first, count))]

    def _solve(self, x0: Any = None, **options: Any) -> Result:
        """It writes to nothing."""
        with self._posed(options) as (problem, clock):
            result = problem.in_the_models_terms(Search(problem, clock).result(problem.start(x0)))
        if options.get("verbose"):
            print(result)
        if result.message.startswith(ONLY_LOCAL):
            warnings.warn(result.message, RuntimeWarning, stacklevel=3)
        return result

    @contextmanager
    def _posed(self, options: dict[str, Any]) -> Iterator[tuple[FlatProblem, Clock]]:
        """Within it, an empty X is explained in the model's names."""
        check_options(options)
        for name in ("jac", "jac_sparsity"):
            if options.pop(name, None) is not None:
                raise InputError(f"a model has its own exact Jacobian, so it takes no {name}")
        system, clock = self._compiled(), Clock(options.get("time_limit"))
        try:
            with np.errstate(all="ignore"):
                yield FlatProblem(system, options), clock
        except EmptySetError:
            raise EmptySetError(of_empty_set(system)) from None

    def _compiled(self) -> System:
        with using_cvxpy():
            if self._system is None:
                self._system = System(self._parts, self._shared)
            return self._system
