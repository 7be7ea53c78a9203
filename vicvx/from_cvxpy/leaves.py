"""Variables and Parameters: their attributes, their bounds, and where their values are stored."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector, dense
from vicvx.errors import InputError


def attributes_of(leaf: Any) -> set[str]:
    """The names of the attributes that are set. An expression that is not a leaf has none."""
    names = {name for name, value in getattr(leaf, "attributes", {}).items() if value} - {"bounds"}
    return names if getattr(leaf, "bounds", None) is None else names | {"bounds"}


def is_symmetric(leaf: Any) -> bool:
    return not attributes_of(leaf).isdisjoint(("symmetric", "PSD", "NSD"))


def stored_entries(leaf: Any) -> Any:
    """The coordinates of a sparse leaf's entries, and None for any other expression."""
    return getattr(leaf, "sparse_idx", None)


def with_structure(variable: Any, values: Vector) -> Vector:
    """The nearest values that have the symmetry or the zeros that the variable declares."""
    if is_symmetric(variable):
        return (values + values.mT) / 2
    if "diag" in attributes_of(variable):
        return values * np.eye(len(values))
    if variable.sparse_idx is None:
        return values
    sparse = np.zeros(values.shape)
    sparse[variable.sparse_idx] = values[variable.sparse_idx]
    return sparse


def bounds_of(variable: Any) -> list[Any]:
    """Its lower and its upper bound as they are now, as arrays or expressions; or nothing.

    CVXPY neither checks nor reads `bounds` that are assigned after the variable was made.
    """
    try:
        bounds = variable._ensure_valid_bounds(variable.bounds) or []
    except (TypeError, ValueError) as error:
        raise InputError(f"the bounds of {variable.name()} are not valid: {error}") from None
    if any(map(np.ma.is_masked, bounds)):
        raise InputError(
            f"{variable.name()} has a masked bound; write an infinity where there is no bound"
        )
    return list(bounds)


class BoundsWatch:
    """It tells whether the `bounds` of some variables have been assigned or edited in place."""

    def __init__(self, variables: Iterable[Any]) -> None:
        self._variables = list(variables)
        self._seen = self._now()

    def has_changed(self) -> bool:
        return self._now() != self._seen

    def _now(self) -> list[Any]:
        return [None if each.bounds is None else _frozen(each.bounds) for each in self._variables]


def _frozen(bound: Any) -> Any:
    """Something that compares by value, and an expression by identity."""
    if isinstance(bound, cp.Expression):
        return id(bound), bound  # which keeps its id from being reused
    if isinstance(bound, list | tuple):
        return [*map(_frozen, bound)]
    return dense(bound).tobytes()


def value_as_stored(parameter: Any) -> Any:
    """A Parameter's value, without the warning that CVXPY issues if it is sparse."""
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


@contextmanager
def holding(parameter: Any, entries: Vector) -> Iterator[None]:
    """Set a Parameter's stored entries for a while, without CVXPY's slow checks."""
    kept, is_sparse = parameter._value, parameter.sparse_idx is not None
    parameter._value = entries if is_sparse else entries.reshape(parameter.shape)
    try:
        yield
    finally:
        parameter._value = kept


def save_value(variable: Any, value: Vector) -> None:
    """Set a variable's value as a solve by CVXPY does, with no check against its attributes."""
    variable.save_value(value)
