"""The time limit, which every loop and solver call of a solve can consult."""

import math
import time


class OutOfTime(BaseException):
    """Unwinds to the driver. Not an `Exception`, so that fault handlers let it through."""


class Clock:
    """Seconds used and seconds left."""

    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._end = math.inf if limit is None else self._start + limit

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return self._end - time.perf_counter()

    def check(self) -> None:
        if time.perf_counter() > self._end:
            raise OutOfTime

    def allow(self, seconds: float) -> None:
        """Make sure that at least `seconds` are left."""
        self._end = max(self._end, time.perf_counter() + seconds)
