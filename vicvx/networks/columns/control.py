"""The decisions of `equilibrium.py`: how much to damp a step, how far to take it, when to end."""

import math
from collections.abc import Callable

import numpy as np

from vicvx.arrays import EPS
from vicvx.networks.columns.mixture import POINT_ROUNDING
from vicvx.networks.columns.step import GOOD_STEP

DAMPING_FACTOR, LEAST_DAMPING = 3.0, 1e-10
SHORT = 0.3  # a step that must be cut to this share was too long
MOST_RISE = 1.5  # over the saving. With 2, a quadratic potential would be back where it was.
DEEPEST_CUT, MILDEST_CUT = 0.1, 0.7  # the shares of a step that one cut may leave
MOST_CUTS = 30

EXACT = 16 * EPS  # an error that is only the rounding of a sum of costs
PATIENCE = 40  # rounds in which no measure of progress reaches a new low
NEW_LOW = 0.8  # of the last one


def first_damping(error: float) -> float:
    """The first proximal weight σ, which is small for a start near the answer."""
    return min(max(error, LEAST_DAMPING), 1.0)


def next_damping(sigma: float, residual: float, saving: float, length: float) -> float:
    """σ after a step that left this share of its model's residual, and was cut to this length."""
    if residual > 2 * GOOD_STEP or (saving > 0 and length < SHORT):
        return sigma * DAMPING_FACTOR
    if residual <= GOOD_STEP and length == 1:
        return max(sigma / DAMPING_FACTOR, LEAST_DAMPING)
    return sigma


def step_length(rise_at: Callable[[float], float], saving: float) -> float:
    """A share t of the step dx at which the costs c push back by little, or 0.

    The saving is −c(x)·dx, and the rise is (c(x + t·dx) − c(x))·dx. If c is a gradient, the
    trapezoidal rule says that its potential falls by t·(saving − rise/2).
    """
    length = 1.0
    for _ in range(MOST_CUTS):
        rise = rise_at(length)
        if not math.isfinite(rise):
            length /= 2
        elif rise > MOST_RISE * saving:
            length *= min(max(saving / rise, DEEPEST_CUT), MILDEST_CUT)  # the secant's zero
        else:
            return length
    return 0.0


def is_at_rounding(error: float, outside: float, idle_rounds: int) -> bool:
    """Whether no round can do better: the errors are rounding, or near it and no longer fall."""
    is_exact = error <= EXACT and outside <= POINT_ROUNDING / 2
    return is_exact or (idle_rounds > 1 and max(error, outside) <= 10 * POINT_ROUNDING)


class Progress:
    """The lowest that each of some measures has been."""

    def __init__(self) -> None:
        self._lows, self._idle = np.array(np.inf), 0

    def idle_rounds(self, *measures: float) -> int:
        """Take in a round's measures, and count the rounds since any reached a new low."""
        is_low = np.array(measures) < NEW_LOW * self._lows
        self._lows = np.where(is_low, measures, self._lows)
        self._idle = 0 if is_low.any() else self._idle + 1
        return self._idle
