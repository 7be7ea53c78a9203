"""The Parameter of a derivative, and the directions in which it moves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, largest
from vicvx.derivatives.differences import Differences
from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy import parameters_in
from vicvx.from_cvxpy.leaves import holding, is_symmetric, stored_entries
from vicvx.from_cvxpy.values import current_value


class Moves:
    """Each column of `directions` moves the Parameter's stored entries from `value`."""

    def __init__(self, parameter: Any) -> None:
        if not isinstance(parameter, cp.Parameter):
            raise InputError(f"parameter must be a cvxpy.Parameter, not {type(parameter).__name__}")
        if isinstance(parameter, cp.CallbackParam):
            raise InputError("a CallbackParam cannot be moved; pass the Parameter that it reads")
        self.parameter, self.value = parameter, current_value(parameter)
        self.directions = _each_entry(parameter, self.value.size)
        self._size = np.abs(np.where(np.isfinite(self.value), self.value, 0))  # by entry
        self._largest = largest(self._size)

    @property
    def count(self) -> int:
        return int(self.directions.shape[1])

    def generic(self) -> Vector:
        """Weights that raise all entries by about their own size, and no two alike."""
        weights = np.random.default_rng(0).uniform(1, 2, self.count)
        scale = np.where(self._size > 0, self._size, self._largest or 1.0)
        return np.asarray(weights * (self.directions.T @ scale))

    def separately(self) -> list["Moves"]:
        return [self._with(directions=self.directions[:, [j]]) for j in range(self.count)]

    def after(self, change: Vector) -> "Moves":
        """The sizes stay, or an entry that has just left zero would seem tiny."""
        return self._with(value=self.value + change)

    def _with(self, **changes: Any) -> "Moves":
        other = copy(self)
        vars(other).update(changes)
        return other

    def is_in(self, roots: list[Any]) -> bool:
        return any(each is self.parameter for each in parameters_in(roots))

    def may_hide_in(self, sources: list[Any]) -> bool:
        """Whether it may reach one of these sources of values in a way that no tape follows."""
        others = [source for source in sources if source is not self.parameter]
        has_callback = any(isinstance(each, cp.CallbackParam) for each in parameters_in(others))
        return has_callback or self.is_in(others)

    def allows(self, change: Vector) -> bool:
        moved, parameter = self.value + change, self.parameter
        if parameter.is_nonneg():
            return not np.any(moved < 0)
        return not (parameter.is_nonpos() and np.any(moved > 0))

    def by(self, change: Vector) -> AbstractContextManager[None]:
        return holding(self.parameter, self.value + change)

    def differences(self, function: Callable[[], Vector], terms: Vector) -> Differences:
        """Of a function that reads the Parameter, and that sums `terms` of these sizes."""

        def moved(weights: Vector) -> Vector:
            change = self.directions @ weights
            try:
                with self.by(change):
                    return function() if self.allows(change) else terms * np.nan
            except EmptySetError:
                return terms + np.inf

        sizes, typical = self.directions.T @ self._size, max(self._largest, 1)
        room = np.full(self.count, -np.inf if self.parameter.is_nonpos() else np.inf)
        return Differences(moved, function(), terms, sizes, typical, room)

    def shaped(self, columns: Vector) -> Vector:
        """From one column for each stored entry, to the Parameter's axes."""
        parameter, stored = self.parameter, stored_entries(self.parameter)
        if stored is None:
            return columns.reshape(len(columns), *parameter.shape)
        full = np.zeros((len(columns), *parameter.shape))
        full[:, *stored] = columns
        return full


def _each_entry(parameter: Any, size: int) -> Matrix:
    """An entry of a symmetric matrix shares its move with its mirror image."""
    each = sp.eye_array(size, format="csc")
    if is_symmetric(parameter):
        return sp.csc_array(each + each[np.arange(size).reshape(parameter.shape).mT.ravel()]) / 2
    return each
