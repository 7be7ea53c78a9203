"""The Parameter of a derivative, and the directions in which it moves."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Matrix, Vector, largest
from vicvx.derivatives import differences
from vicvx.errors import EmptySetError, InputError
from vicvx.from_cvxpy import parameters_in
from vicvx.from_cvxpy.leaves import holding, is_symmetric, stored_entries
from vicvx.from_cvxpy.values import current_value


class Moves:
    """Each column of `directions` moves the Parameter's stored entries from `value`."""

    def __init__(self, parameter: Any, directions: Matrix | None = None) -> None:
        if not isinstance(parameter, cp.Parameter):
            raise InputError(f"parameter must be a cvxpy.Parameter, not {type(parameter).__name__}")
        if isinstance(parameter, cp.CallbackParam):
            raise InputError("a CallbackParam cannot be moved; pass the Parameter that it reads")
        self.parameter, self.value = parameter, current_value(parameter)
        self.directions = (
            _each_entry(parameter, self.value.size) if directions is None else directions
        )
        self.count: int = self.directions.shape[1]
        self._size = np.abs(np.where(np.isfinite(self.value), self.value, 0))  # by entry
        self._largest = largest(self._size)

    def generic(self) -> Vector:
        """Weights that raise all entries by about their own size, and no two alike."""
        weights = np.random.default_rng(0).uniform(1, 2, self.count)
        scale = np.where(self._size > 0, self._size, self._largest or 1.0)
        return np.asarray(weights * (self.directions.T @ scale))

    def separately(self) -> list["Moves"]:
        return [Moves(self.parameter, self.directions[:, [j]]) for j in range(self.count)]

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

    def slopes(self, function: Callable[[], Vector]) -> tuple[Matrix, bool]:
        """Of a function that reads the Parameter, in each direction; and if it is smooth."""
        centre = function()
        found = (self._slope(function, centre, column) for column in range(self.count))
        return differences.as_matrix(found, centre.size)

    def _slope(
        self, function: Callable[[], Vector], centre: Vector, column: int
    ) -> differences.Slope:
        span = slice(*self.directions.indptr[column : column + 2])
        entries, weights = self.directions.indices[span], self.directions.data[span]

        def moved(length: float) -> Vector:
            change = np.zeros(self.value.size)
            change[entries] = length * weights
            try:
                with self.by(change):
                    return function() if self.allows(change) else centre * np.nan
            except EmptySetError:
                return centre * np.nan

        return differences.slope(moved, centre, largest(self._size[entries]), max(self._largest, 1))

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
