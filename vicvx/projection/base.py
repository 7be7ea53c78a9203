"""What every projector offers."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

from vicvx.arrays import Vector

PROMISED_ACCURACY = 1e-9  # the relative error of a projection, unless the user is told otherwise
AFAR = 16  # a move this many times the answer has cost it a digit, which a second pass restores
Solution: TypeAlias = Any  # a point with its multipliers: a `PrimalDual`, if the region has a form


class Projector(ABC):
    """Projects in one metric G. It may remember its last answer, so threads must not share one."""

    error = 0.0  # the estimated relative error of the last answer
    is_iterative = False

    @abstractmethod
    def project(self, point: Vector, step: float = 1.0) -> Vector:
        """The y in X that minimizes ½‖y − point‖²_G + step·g(y), as a new array."""

    def solution(self) -> Solution | None:
        """The last answer with its multipliers, divided by the step; None if there are none."""
        return None

    def resume(self, solution: Solution) -> None:  # noqa: B027
        """Start the next projection from `solution`, if a start is of any use."""
