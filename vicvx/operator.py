"""The user's F on flat vectors: checked, counted, and kept away from the solver's arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vicvx.arrays import EPS, Vector
from vicvx.clock import Clock
from vicvx.errors import InputError
from vicvx.sets.layout import ArrayLayout, Layout

CLEAR_OF_ROUNDING = 1e3  # a change of F by fewer units in its last place has hardly a digit


class UserStopIteration(BaseException):
    """Carries a user's `StopIteration` through generators, which would rewrite it."""


def call_user(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except StopIteration as stop:
        raise UserStopIteration(stop) from None


class Operator:
    """Its values may hold NaN or infinity, where F is not defined."""

    def __init__(self, F: Callable[[Any], Any], layout: Layout, clock: Clock) -> None:
        if not callable(F):
            raise InputError(f"F must be a function, not {type(F).__name__}")
        self._F, self._clock, self.layout = F, clock, layout
        self._flat_shape = layout.shape if isinstance(layout, ArrayLayout) else None
        self.count = 0
        self.precision = EPS  # the relative rounding of F's values

    @property
    def coarseness(self) -> float:
        """How many times coarser than float64 F's values are."""
        return self.precision / EPS

    def __call__(self, x: Vector) -> Vector:
        self._clock.check()
        self.count += 1
        value = call_user(self._F, self.layout.unflatten(x.copy()))
        if type(value) is np.ndarray and value.dtype == float and value.shape == self._flat_shape:
            return value.flatten()
        flat = self.layout.flatten(value, "the value of F")
        self.precision = max(self.precision, _precision(value))
        return flat

    def afar(self, x: Vector) -> Vector:
        """At a point that the user has not asked for, where F may well raise. Then it is NaN."""
        try:
            return self(x)
        except (ArithmeticError, ValueError):
            return np.full(x.size, np.nan)


def _precision(value: Any) -> float:
    if isinstance(value, list | tuple):
        return max(map(_precision, value), default=EPS)
    dtype = np.asarray(value).dtype
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else EPS
