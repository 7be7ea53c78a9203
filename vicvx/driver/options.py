"""The options of a solve, checked."""

from collections.abc import Callable, Iterator
from difflib import get_close_matches
from typing import Any

from vicvx.arrays import count, number
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.errors import InputError
from vicvx.methods import METHODS
from vicvx.methods.line_search import LineSearch

MAX_ITER = 50_000
OWN_NAMES = ("method", "tol", "max_iter", "time_limit", "line_search", "callback", "verbose")
NAMES = ("x0", "jac", "jac_sparsity", "g", "G", *OWN_NAMES)


class Options:
    def __init__(
        self,
        method: Any = "auto",
        tol: Any = None,
        max_iter: Any = None,
        time_limit: Any = None,
        line_search: Any = None,
        callback: Any = None,
        *,
        verbose: Any = False,
    ) -> None:
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        self.name, self.method, self.verbose = method, METHODS[method], bool(verbose)
        self.tol = None if tol is None else number(tol, "tol")
        self.max_iter = MAX_ITER if max_iter is None else count(max_iter, "max_iter")
        self.time_limit = (
            None if time_limit is None else number(time_limit, "time_limit", finite=False)
        )
        if line_search is not None and not isinstance(line_search, LineSearch):
            raise InputError(
                f"line_search must be ExactLineSearch() or Armijo(), not {line_search!r}"
            )
        if line_search is not None and not self.method.takes_line_search:
            raise InputError(f'line_search belongs to method="descent"; {method!r} has none')
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {type(callback).__name__}")
        self._line_search: LineSearch | None = line_search
        self.callback: Callable[[Any], Any] | None = callback

    def check_fit(self, problem: Problem) -> None:
        if self.method.needs_constraints and problem.region.is_oracle:
            raise InputError(
                f"method={self.name!r} needs X's constraints, which a ProjectionSet hides; "
                'use method="auto"'
            )

    def iterates(self, problem: Problem, start: Iterate) -> Iterator[Iterate]:
        return self.method.iterates(problem, start, self._line_search)


def check_options(options: dict[str, Any]) -> None:
    """Check those of `solve`'s keywords that do not depend on the problem."""
    refuse_unknown(options)
    Options(**{name: value for name, value in options.items() if name in OWN_NAMES})


def refuse_unknown(names: Any) -> None:
    for name in names:
        if name not in NAMES:
            close = get_close_matches(name, NAMES, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(NAMES)}"
            raise InputError(f"unknown option {name!r}; {hint}")
