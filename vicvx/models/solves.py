"""The calls of `solve` within one solve of a model, which share its limits and its history."""

import math
from dataclasses import replace
from typing import Any

from vicvx.arrays import Vector
from vicvx.clock import Clock
from vicvx.driver.options import MAX_ITER
from vicvx.driver.progress import asks_to_stop, print_row
from vicvx.errors import EmptySetError, InputError
from vicvx.models import messages
from vicvx.models.flat_problem import FlatProblem
from vicvx.result import Progress, Result, Row, Status, make_history


class Solves:
    """The move from the end of one to the start of the next counts as an iteration."""

    def __init__(self, problem: FlatProblem, clock: Clock) -> None:
        self._problem, self._clock, options = problem, clock, problem.options
        self._max_iter = int(MAX_ITER if options.get("max_iter") is None else options["max_iter"])
        self._callback, self._is_verbose = options.get("callback"), options.get("verbose")
        self._rows: list[Row] = []
        self._nfev, self._is_stopped = 0, False

    @property
    def steps_left(self) -> int:
        return self._max_iter - len(self._rows)

    @property
    def limit(self) -> Status | None:
        """The user's limit that leaves no room for a further solve."""
        if self._is_stopped:
            return Status.stopped
        if self._clock.remaining <= 0:
            return Status.time_limit
        return Status.max_iter if self.steps_left < 0 else None

    def run(
        self,
        start: Vector | Result | None,
        most_steps: int | None = None,
        problem: FlatProblem | None = None,
        **changes: Any,
    ) -> Result:
        def watch(now: Progress) -> bool:
            row = Row(len(self._rows) + now.nit, self._nfev + now.nfev, *now[3:])
            return self._asks_to_stop(now.x, row)

        changes["max_iter"] = (
            0 if self._is_stopped else min(self.steps_left, most_steps or math.inf)
        )
        changes["callback"] = watch if self._callback or self._is_verbose else None
        try:
            seconds = max(self._clock.remaining, 0)
            result = (problem or self._problem).solve(start, time_limit=seconds, **changes)
        except InputError as error:
            z = start.x if isinstance(start, Result) else start
            cause = messages.of_undefined_start(self._problem, z)
            if cause is None or isinstance(error, EmptySetError):
                raise
            raise InputError(cause) from None
        for _, nfev, *figures in result.history.tolist():
            self._rows.append(Row(len(self._rows), self._nfev + nfev, *figures))
        self._nfev += result.nfev
        return result

    def goes_on_after(self, z: Vector, error: float, evaluations: int) -> bool:
        """Records a round of the method of multipliers, with its relative error as the residual."""
        if not self._rows:
            self._rows.append(Row(0, 0, math.nan, math.nan, "multipliers"))
        self._nfev += evaluations
        self._rows.append(Row(len(self._rows), self._nfev, error, math.nan, "multipliers"))
        return not self._asks_to_stop(z, self._rows[-1]) and self.steps_left > 0

    def counted(self, result: Result) -> Result:
        """With the history and the counts of all."""
        rows = self._rows
        method = "+".join(dict.fromkeys(row.method for row in rows[1:])) or result.method
        nit, history = max(len(rows) - 1, 0), make_history(rows)
        return replace(result, nit=nit, nfev=self._nfev, method=method, history=history)

    def _asks_to_stop(self, z: Vector, row: Row) -> bool:
        if self._is_verbose:
            if row.nit == 1:  # the start's row, which brings the heading
                print_row(Row(0, 0, math.nan, math.nan, row.method), 0.0)
            print_row(row, self._clock.elapsed)
        if self._callback:
            self._is_stopped = asks_to_stop(self._callback, self._problem.x_of(z), row)
        return self._is_stopped
