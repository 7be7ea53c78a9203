"""The multipliers that are unknowns of a model, by their constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vicvx.arrays import Indices, Vector
from vicvx.from_cvxpy.constraints import raw_order
from vicvx.models.unknowns import Price
from vicvx.sets.multipliers import Duals, tabulate


def places_by_constraint(prices: Sequence[Price]) -> list[tuple[Any, list[Indices]]]:
    """A constraint that several parts list has a multiplier for each, along a new first axis."""
    groups: dict[int, list[Price]] = {}
    for price in prices:
        groups.setdefault(id(price.constraint), []).append(price)
    return [(group[0].constraint, _stacked(group)) for group in groups.values()]


def priced_duals(prices: Sequence[Price], z: Vector) -> Duals:
    return tabulate((c, z[raw_order(c, places)]) for c, places in places_by_constraint(prices))


def _stacked(group: Sequence[Price]) -> list[Indices]:
    return group[0].places if len(group) == 1 else [np.stack([each.places[0] for each in group])]
