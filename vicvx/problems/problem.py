"""The record that every test problem comes in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vicvx.arrays import Vector
from vicvx.sets.base import Set


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """A variational inequality with its published solutions.

    Attributes
    ----------
    F, X
        For `solve`.
    solutions : tuple of ndarray
    accuracy : float
        The `error` that a right answer may have, given the digits that were published.
    source : str
    """

    F: Callable[[Vector], Vector]
    X: Set
    solutions: tuple[Vector, ...]
    accuracy: float
    source: str

    def error(self, x: Any) -> float:
        """The largest difference from the nearest solution, relative to that solution's size."""
        return min(float(np.abs(x - known).max() / np.abs(known).max()) for known in self.solutions)
