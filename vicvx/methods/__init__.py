"""The methods. Each is a generator of iterates, which returns when it can get no further."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.methods.auto import auto, starts_outside
from vicvx.methods.columns import column_newton
from vicvx.methods.descent import descent
from vicvx.methods.first_order.anderson import anderson
from vicvx.methods.first_order.extragradient import extragradient
from vicvx.methods.line_search import LineSearch
from vicvx.methods.newton.strategy import newton
from vicvx.networks.columns.region import ColumnRegion


@dataclass(frozen=True)
class Method:
    run: Callable[..., Iterator[Iterate]]  # from a problem, a start and, if taken, a line search
    advice: str  # what to tell the user when it stalls
    takes_line_search: bool = False
    needs_constraints: bool = False
    starts_outside: Callable[[Problem], bool] = lambda problem: False  # spares one projection
    generates_columns: bool = False  # on a set of columns, such as routes

    def iterates(
        self, problem: Problem, start: Iterate, line_search: LineSearch | None
    ) -> Iterator[Iterate]:
        if self.generates_columns and isinstance(problem.region, ColumnRegion):
            return column_newton(problem, start)
        if self.takes_line_search:
            return self.run(problem, start, line_search)
        return self.run(problem, start)


METHODS = {
    "auto": Method(
        auto,
        "F may be noisy, discontinuous or far from monotone. "
        "Try another x0, or pass a tol that F's accuracy allows.",
        takes_line_search=True,
        starts_outside=starts_outside,
        generates_columns=True,
    ),
    "descent": Method(
        descent,
        "Descent stalls when F is not strongly monotone, or when rounding hides the decrease of "
        'the gap function. Try method="auto".',
        takes_line_search=True,
    ),
    "anderson": Method(
        anderson,
        'F may be ill-conditioned or not strongly monotone. Try method="auto".',
    ),
    "extragradient": Method(
        extragradient,
        'F may be ill-conditioned or not monotone. Try method="auto".',
    ),
    "newton": Method(
        newton,
        'F may be discontinuous or far from monotone. Try another x0, or method="auto".',
        needs_constraints=True,
        starts_outside=starts_outside,
        generates_columns=True,
    ),
}
