"""`find_solutions`: further solutions, from seeded starts and by deflation.

From each start, deflation runs until it finds no further root, and `solve` runs once. Deflation
only proposes points. Each one goes through `solve`, whose stop test alone makes it a solution.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count as counter
from typing import Any

import numpy as np

from vicvx import arrays
from vicvx.arrays import Vector, largest
from vicvx.clock import Clock, OutOfTime
from vicvx.conic.form import PrimalDual
from vicvx.core.problem import Problem
from vicvx.deflation import deflated_root
from vicvx.driver.options import check_options
from vicvx.driver.solve import solve
from vicvx.errors import InputError
from vicvx.expressions.operator import as_function
from vicvx.jacobians.source import make_jacobian
from vicvx.metric import IDENTITY
from vicvx.operator import Operator
from vicvx.result import Result, Status, blank_result
from vicvx.sets.base import Set, require_set

PATIENCE = 20  # starts in a row without a new solution
MOST_ROOTS = 10  # from one start; those of a continuum that `solve` refuses would never end
FURTHER_STEPS = 200  # of a solve from a further start, which is not worth the effort of the first
SPREADS = 1.0, 0.3, 3.0, 10.0, 1.0, 100.0, 0.03  # of the starts in turn, in the solutions' size
# Two solutions are distinct if an entry differs by this share of itself, and by that of the largest
# entry. Both are well above the 8 digits of a solve.
OF_ENTRY, OF_LARGEST = 1e-5, 1e-7
NEWTON: dict[str, Any] = {"method": "newton", "line_search": None}  # it stays at unstable roots
TOLERANCES_APART = 1e3  # with a `tol`, which bounds the residual and not the error


def find_solutions(
    F: Any, X: Set, x0: Any = None, *, count: int = 10, **options: Any
) -> list[Result]:
    """Look for several solutions. The search is seeded, and may not find them all.

    Parameters
    ----------
    F, X, x0, **options
        Those of `solve`. `time_limit` covers the whole search.
    count : int
        The most solutions to return.

    Returns
    -------
    list of Result
        Successes at distinct points. If `solve` succeeds, its result is the first.

    Examples
    --------
    >>> import vicvx
    >>> found = vicvx.find_solutions(lambda x: x**3 - x, vicvx.Box([-2], [2]))
    >>> sorted(round(float(each.x[0]), 6) + 0 for each in found)
    [-1.0, 0.0, 1.0]
    """
    check_options(options)
    count, clock = arrays.count(count, "count", least=1), Clock(options.get("time_limit"))
    X = require_set(X)._shaped_like(x0.x if isinstance(x0, Result) else x0)
    first = solve(F, X, x0, **options)
    F, X, options["jac"] = as_function(F, X, options.get("jac"))
    max_iter = options.get("max_iter")

    def solve_from(start: Any, most_steps: int) -> Result:
        steps = most_steps if max_iter is None else min(max_iter, most_steps)
        changes: dict[str, Any] = {"max_iter": steps, "time_limit": max(clock.remaining, 0)}
        if isinstance(start, Result) and options.get("method", "auto") == "auto":
            changes |= NEWTON
        return solve(F, X, start, **(options | changes))

    return Finder(F, X, options, solve_from, clock).solutions(first, count)


class Finder:
    """`solve_from` takes a start and a step limit. Only `shown` entries tell points apart."""

    def __init__(
        self,
        F: Any,
        X: Set,
        options: dict[str, Any],
        solve_from: Callable[[Any, int], Result],
        clock: Clock,
        shown: int | None = None,
    ) -> None:
        self._X, self._solve_from, self._clock, self._shown = X, solve_from, clock, slice(shown)
        region, operator = X._region_with(options.get("g")), Operator(F, X._layout, clock)
        jacobian = make_jacobian(options.get("jac"), options.get("jac_sparsity"), operator, region)
        self._region, self._problem = region, Problem(operator, region, IDENTITY, clock, jacobian)
        self._apart = TOLERANCES_APART * (options.get("tol") or 0.0)
        self._random = np.random.default_rng(0)
        self._points: list[Vector] = []  # of the solutions

    def solutions(self, first: Result, count: int) -> list[Result]:
        found, result = [], first
        with np.errstate(all="ignore"), suppress(OutOfTime):
            for result in self._results(first):
                x = self._X._flat(result.x, "x") if result.success else None
                if x is not None and self._is_new(x, self._points):
                    found.append(result)
                    self._points.append(x)
                if len(found) == count or result.status is Status.stopped:
                    break
        return found

    def _is_new(self, x: Vector, points: Sequence[Vector]) -> bool:
        return is_new(x[self._shown], [each[self._shown] for each in points], self._apart)

    def _results(self, first: Result) -> Iterator[Result]:
        yield first
        roots: list[Vector] = []  # those that were no solutions are deflated too
        last_new = 0
        for attempt in counter():
            self._clock.check()
            known, unit = len(self._points), self._unit()
            start = self._start(unit * SPREADS[attempt % len(SPREADS)], is_smooth=attempt % 3 == 2)
            for root in self._roots(start, unit, roots):
                yield from self._solved(
                    warm_start(self._X._layout.unflatten(root.z[: unit.size]), root)
                )
            yield from self._solved(self._X._layout.unflatten(start))
            last_new = attempt if len(self._points) > known else last_new
            if attempt - last_new >= PATIENCE:
                return

    def _solved(self, start: Any) -> Iterator[Result]:
        with suppress(InputError):  # F is not defined there
            yield self._solve_from(start, FURTHER_STEPS)

    def _roots(self, start: Vector, unit: Vector, roots: list[Vector]) -> Iterator[PrimalDual]:
        if self._region.form is None:
            return
        for _ in range(MOST_ROOTS):
            known = self._points + [each for each in roots if self._is_new(each, self._points)]
            root = deflated_root(self._problem, start, [each[self._shown] for each in known], unit)
            if root is None or not self._is_new(root.z[: unit.size], known):
                return
            roots.append(root.z[: unit.size])
            yield root

    def _unit(self) -> Vector:
        """Each entry's size: its range, or its largest in a solution, or that of the others."""
        width = self._region.upper - self._region.lower
        size = np.abs([np.zeros(width.size), *self._points]).max(axis=0)
        size = np.where(size > OF_LARGEST * largest(size), size, largest(size) or 1.0)
        return np.where((width > 0) & (width < SPREADS[5] * size), width, size)

    def _start(self, spread: Vector, *, is_smooth: bool) -> Vector:
        """Between the projections of two random points, since those tend to lie on X's boundary.

        A smooth start moves all entries alike. Independent moves of many entries cancel out.
        """
        lower, upper, random = self._region.lower, self._region.upper, self._random
        centre = self._points[random.integers(len(self._points))] if self._points else 0 * spread
        low = np.clip(centre - spread, lower, np.maximum(upper - spread, lower))
        high = np.minimum(np.maximum(centre, low) + spread, upper)
        shares = random.random((2, 1 if is_smooth else low.size))
        project = self._problem.projector.project
        one, other = (project(low + s * (high - low), 0.0) for s in shares)
        return np.asarray(one + random.beta(0.5, 0.5) * (other - one))


def is_new(x: Vector, points: Sequence[Vector], apart: float = 0.0) -> bool:
    """Whether x is distinct from all the points, and more than `apart` from each."""
    floor = max(apart, OF_LARGEST * max(map(largest, [x, *points])))
    return all(np.any(np.abs(x - each) > OF_ENTRY * np.abs(x) + floor) for each in points)


def warm_start(x: Any, solution: PrimalDual) -> Result:
    """A point with its multipliers, as `solve` takes them."""
    return blank_result(Status.stopped, "", x, solution)
