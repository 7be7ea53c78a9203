"""When a method gives up."""

import math


class Patience:
    """Runs out when `window` iterations in a row have not cut a measure by `factor`."""

    def __init__(self, window: int, factor: float) -> None:
        self._window, self._factor = window, factor
        self._mark, self._waited = math.inf, 0

    def lasts(self, measure: float) -> bool:
        self._waited += 1
        if measure < self._factor * self._mark:
            self._mark, self._waited = measure, 0
        return self._waited < self._window
