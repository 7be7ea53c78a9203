"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from vicvx.core.memory import Memory
from vicvx.derivatives.derivative import derivative
from vicvx.derivatives.origin import Origin
from vicvx.errors import InputError
from vicvx.plotting import plot_convergence
from vicvx.projection.base import Solution
from vicvx.sets.multipliers import Duals, look_up

MOST_NAMES = 12  # of the variables that a printed result shows
HISTORY = np.dtype(
    (
        np.record,
        [("nit", int), ("nfev", int), ("residual", float), ("gap", float), ("method", "U16")],
    )
)


class Status(StrEnum):
    """How a solve ended. Each member equals its name as a string."""

    solved = "solved"
    max_iter = "max_iter"
    time_limit = "time_limit"
    stalled = "stalled"
    diverged = "diverged"
    stopped = "stopped"
    error = "error"


class Progress(NamedTuple):
    """What a callback gets: a copy of the iterate, and its row of the history."""

    x: Any
    nit: int
    nfev: int
    residual: float
    gap: float
    method: str


class Row(NamedTuple):
    """Of the history."""

    nit: int
    nfev: int
    residual: float
    gap: float
    method: str


def make_history(rows: Sequence[Row]) -> np.recarray:
    return np.array(rows, HISTORY).view(np.recarray)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    x : ndarray or list of ndarray
        The solution, or the best point found. None if the status is `error`.
    success : bool
        Whether x passed the stopping test.
    status : Status
    message : str
        What happened, and what to try.
    nit, nfev : int
        The numbers of iterations and of evaluations of F.
    residual, gap : float
        ‖y(x) − x‖ and φ(x), in the metric G.
    method : str
        The methods that ran, in order, joined by "+".
    history : numpy.recarray
        A row for the start and for each iteration: `nit`, `nfev`, `residual`, `gap`, `method`.
    """

    x: Any
    status: Status
    message: str
    nit: int
    nfev: int
    residual: float
    gap: float
    method: str
    history: np.recarray
    _duals: Duals = field(default_factory=dict)
    _solution: Solution | None = None
    _memory: Memory | None = None
    _origin: Origin | None = None
    _names: Sequence[str] = ()  # of a model's variables

    @property
    def success(self) -> bool:
        return self.status is Status.solved

    def dual(self, constraint: Any) -> Any:
        """The multiplier of one of X's CVXPY constraints, with CVXPY's sign and shape.

        For a shorthand set, which may be X or a part of it, a dict of the multipliers by the names
        of its arguments.

        Examples
        --------
        >>> import cvxpy as cp, vicvx
        >>> x = cp.Variable(2)
        >>> budget = cp.sum(x) <= 2
        >>> result = vicvx.solve(lambda x: x - 4, vicvx.ConvexSet(x, [budget]))
        >>> print(round(result.dual(budget), 6))
        3.0
        >>> box = vicvx.Box([0, 0], [1, 9])
        >>> vicvx.solve(lambda x: x - 4, box).dual(box)["upper"].round(6)
        array([3., 0.])
        """
        if not self._duals:
            raise InputError(
                "this result has no multipliers: they need constraints, no ProjectionSet "
                "in X, and a solve that got as far as a projection"
            )
        return look_up(self._duals, constraint)

    def derivative(self, parameter: Any, of: Any = None) -> Any:
        """How the solution moves with a CVXPY Parameter, which may be anywhere in the problem.

        `of` is x by default; or an expression of the variables and Parameters, or a list of them;
        or a constraint, for its multiplier. The shape is that of the thing followed by the
        Parameter's. At a corner the derivative is one-sided, with a `RuntimeWarning`. If the thing
        is not unique, or a Parameter has changed since the solve, it raises `InputError`.

        Examples
        --------
        >>> import cvxpy as cp, vicvx
        >>> x, cost = cp.Variable(nonneg=True), cp.Parameter(value=4.0)
        >>> result = vicvx.solve(2 * x + cost - 10, vicvx.ConvexSet(x))
        >>> print(result.derivative(cost).round(6), result.derivative(cost, of=x**2).round(6))
        -0.5 -3.0
        """
        if not self.success:
            raise InputError(f"only a solution has a derivative, and the status is '{self.status}'")
        if self._origin is None:
            raise InputError(
                "a result from a sweep, a pickle or another process does not keep its problem; "
                "solve again with this result as x0, and take the derivative of that"
            )
        return derivative(self._origin, parameter, of)

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the residual against the evaluations of F, and return the Matplotlib axis.

        Pass that axis as `ax` to draw another result on it. `style` goes to `Axes.plot`.
        It needs Matplotlib, which the `plot` extra installs.
        """
        return plot_convergence(self.history, ax, {"label": self.method} | style)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": None, "_origin": None}

    def __repr__(self) -> str:
        named = [*zip(self._names[:MOST_NAMES], self.x, strict=False)] if self._names else []
        with np.printoptions(threshold=12, edgeitems=3, precision=8, linewidth=88):
            lines = [("status", self.status), ("message", self.message)]
            lines += [(name, str(value)) for name, value in named or [("x", self.x)]]
        if len(self._names) > MOST_NAMES:
            lines.append(("…", f"and {len(self._names) - MOST_NAMES} more variables"))
        counts = f"{self.nit} iterations, {self.nfev} evaluations{'' if named else ' of F'}"
        lines += [("residual", f"{self.residual:.2e}, gap: {self.gap:.2e}")]
        lines += [("method", f"{self.method}, {counts}")]
        width = max(len(label) for label, _ in lines)
        indent = "\n" + " " * (width + 2)
        return "\n".join(
            f"{label:>{width}}: " + text.replace("\n", indent) for label, text in lines
        )


def blank_result(status: Status, message: str, x: Any = None, solution: Solution = None) -> Result:
    """One that no iteration has led to."""
    figures: dict[str, Any] = {"nit": 0, "nfev": 0, "residual": np.nan, "gap": np.nan}
    figures |= {"method": "", "history": make_history([])}
    return Result(x=x, status=status, message=message, _solution=solution, **figures)
