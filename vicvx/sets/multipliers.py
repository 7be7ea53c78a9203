"""Who owns which rows and bounds of a form, and the table of their multipliers in a result."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vicvx.arrays import Vector
from vicvx.errors import InputError
from vicvx.from_cvxpy.constraints import key_of, shaped_dual

Duals = dict[Hashable, Any]


class Argument(NamedTuple):
    """An argument of a shorthand set, such as the `lower` of a box."""

    dual_key: Hashable  # the set's
    name: str


class RowOwner(NamedTuple):
    """`read` takes the multipliers of the rows from `start` on, and pairs them with their owners.

    An owner is a CVXPY constraint or an `Argument`.
    """

    read: Callable[[Vector], Iterable[tuple[Any, Any]]]
    start: int = 0


class BoundOwner(NamedTuple):
    """`x >= value` (side −1) or `x <= value` (side +1), on the entries from `start` on."""

    owner: Any
    side: int
    value: Vector
    start: int = 0

    def take(self, bounds: Vector, tightest: Vector) -> Vector:
        """Its share of the multipliers of `bounds`, which is removed from them."""
        own = slice(self.start, self.start + self.value.size)
        if not bounds[own].any():
            return np.zeros(self.value.shape)
        share = np.maximum(self.side * bounds[own], 0)
        share[self.value.ravel() != tightest[own]] = 0
        bounds[own] -= self.side * share
        return share.reshape(self.value.shape)


def tabulate(pairs: Iterable[tuple[Any, Any]]) -> Duals:
    """A table with plain keys, so that it means the same after pickling."""
    table: Duals = {}
    by_key = defaultdict(list)
    for owner, value in pairs:
        if isinstance(owner, Argument):
            table.setdefault(owner.dual_key, {}).setdefault(owner.name, []).append(value)
        else:
            by_key[key_of(owner)].append((owner, value))
    for key, group in by_key.items():
        for owner, value in group:
            # Constraints of two processes may share an id. One that stands twice gets the sum.
            full_key = key if len(group) == 1 else (key, str(owner))
            table[full_key] = table[full_key] + value if full_key in table else value
    return table


def look_up(table: Duals, owner: Any) -> Any:
    """The multiplier of a CVXPY constraint, or those of a shorthand set by its arguments."""
    if getattr(owner, "_dual_key", None) in table:
        found = table[owner._dual_key]
        if any(len(values) > 1 for values in found.values()):
            raise InputError("this set stands twice in X; make a set for each place")
        return {name: np.array(values[0])[()] for name, values in found.items()}
    if isinstance(owner, cp.Constraint):
        key = key_of(owner)
        value = table[key] if key in table else table.get((key, str(owner)))
        if value is not None:
            return shaped_dual(owner, value)
    raise InputError(
        "constraint is not one of the constraints or shorthand sets that X was made from"
    )
