"""Rules for the step t in x + t·d. Each returns a point with a smaller gap, or None."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from scipy.optimize import fminbound

from vicvx.arrays import number
from vicvx.core.problem import GapPoint
from vicvx.errors import InputError

SHORTEST_STEP = 1e-14  # a shorter one is lost in the rounding of x
ZOOM = 100  # a search that finds no decrease is repeated on an interval this much shorter
GOLDEN = (5**0.5 - 1) / 2
FIRST_SECTIONS = 4  # that show φ to be falling. With fewer, a run of the paper's tables changes
LAST_SECTIONS = 1.07, 0.661  # the distances of Brent's last two points from the end, over xtol
Line = Callable[[float], GapPoint]


class _AtTheEnd(Exception):
    """Ends Brent's search early."""


class LineSearch(ABC):
    @abstractmethod
    def _search(self, line: Line, gap: float, length_squared: float) -> GapPoint | None:
        """`line(t)` is the point at t, `gap` is φ at t = 0, and `length_squared` is ‖d‖²_G."""


@dataclass(frozen=True)
class ExactLineSearch(LineSearch):
    """The paper's rule (10): minimize φ on [0, 1], by Brent's method.

    Parameters
    ----------
    xtol : float
        The absolute tolerance on t. If it is too coarse to find a decrease, the search is repeated
        on a shorter interval.
    """

    xtol: float = 1e-4

    def __post_init__(self) -> None:
        number(self.xtol, "xtol", positive=True)

    def _search(self, line: Line, gap: float, length_squared: float) -> GapPoint | None:
        points: list[GapPoint] = []

        def gap_at(t: float) -> float:
            points.append(line(t))
            if len(points) == FIRST_SECTIONS and self._falls_to_the_end(line, t, points, gap):
                raise _AtTheEnd
            return points[-1].gap

        end = 1.0
        while end > SHORTEST_STEP:
            with suppress(_AtTheEnd):
                fminbound(gap_at, 0, end, xtol=self.xtol * end, disp=0)
            if (best := min(reversed(points), key=lambda point: point.gap)).gap < gap:
                return best
            end /= ZOOM
        return None

    def _falls_to_the_end(self, line: Line, t: float, points: list[GapPoint], gap: float) -> bool:
        """Brent's method would creep up to it in 20 golden sections. If so, it joins `points`."""
        gaps = [point.gap for point in points]
        if not math.isclose(1 - t, GOLDEN**FIRST_SECTIONS) or gaps[-1] > min(gaps):
            return False
        before, last = (line(1 - min(share * self.xtol, 1 - t)) for share in LAST_SECTIONS)
        if is_falling := last.gap < min(before.gap, gaps[-1], gap):
            points.append(last)
        return is_falling


@dataclass(frozen=True)
class Armijo(LineSearch):
    """Shorten t = 1 until φ(x + t·d) ≤ φ(x) − decrease · t² · ‖d‖²_G.

    The square on t makes the rule reachable whatever F's modulus τ is, so you need not know τ.

    Parameters
    ----------
    decrease : float
        Positive.
    shrink : float
        The factor on t after a refused step, between 0 and 1.
    """

    decrease: float = 0.1
    shrink: float = 0.5

    def __post_init__(self) -> None:
        number(self.decrease, "decrease", positive=True)
        if number(self.shrink, "shrink", positive=True) >= 1:
            raise InputError(f"shrink must be less than 1, not {self.shrink!r}")

    def _search(self, line: Line, gap: float, length_squared: float) -> GapPoint | None:
        t = 1.0
        while t > SHORTEST_STEP:
            point = line(t)
            if point.gap < gap and point.gap <= gap - self.decrease * t * t * length_squared:
                return point
            t *= self.shrink
        return None
