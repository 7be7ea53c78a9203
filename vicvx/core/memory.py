"""What a solve has learnt about F. For a later solve it is only a guess, and may be outdated."""

from dataclasses import dataclass, replace
from typing import Any

from vicvx.arrays import Matrix, entries

LARGEST_JACOBIAN = 250_000  # entries that a result may keep


@dataclass
class Memory:
    n: int  # the number of unknowns that it is about
    history: Any = None  # Anderson's `History`
    jacobian: Matrix | None = None  # the last that Newton's method used
    pattern: Any = None  # what finite differences know of the Jacobian's structure
    broyden: Matrix | None = None  # the Jacobian's estimate that Broyden's method ended with
    method: str = ""  # the one that found the answer

    def to_keep(self) -> "Memory":
        """Without what would make a result large."""
        J = self.jacobian
        is_small = hasattr(J, "data") and entries(J).size <= LARGEST_JACOBIAN
        return self if is_small else replace(self, jacobian=None)
