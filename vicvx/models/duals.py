"""The multipliers that are unknowns of a model, by their constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vicvx.arrays import Indices, Vector
from vicvx.from_cvxpy import shaped_dual
from vicvx.models.unknowns import Price
from vicvx.sets.multipliers import Duals, tabulate


def places_by_constraint(prices: Sequence[Price]) -> list[tuple[Any, list[Indices]]]:
    """A constraint that several parts list has a multiplier for each, along a new first axis."""
    groups: dict[int, list[Price]] = {}
    for price in prices:
        groups.setdefault(id(price.constraint), []).append(price)
    return [(group[0].constraint, _stacked(group)) for group in groups.values()]


def priced_duals(prices: Sequence[Price], z: Vector) -> Duals:
    return tabulate((c, z[_raw(c, places)]) for c, places in places_by_constraint(prices))


def _stacked(group: Sequence[Price]) -> list[Indices]:
    return group[0].places if len(group) == 1 else [np.stack([each.places[0] for each in group])]


def _raw(constraint: Any, places: list[Indices]) -> Indices:
    """In the order of a solver, from which CVXPY deals out the parts of a cone's multiplier."""
    if len(places) == 1:
        return places[0]
    flat = np.concatenate(places, axis=None)
    raw = np.empty_like(flat)
    raw[np.concatenate(shaped_dual(constraint, np.arange(flat.size)), axis=None)] = flat
    return raw
