"""The link flows that carry a network's demand."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import Indices, Vector, real_array
from vicvx.errors import EmptySetError, InputError
from vicvx.networks.columns.equilibrium import Balance
from vicvx.networks.columns.mixture import RAY
from vicvx.networks.columns.region import ColumnRegion
from vicvx.networks.network import Network
from vicvx.sets.layout import ArrayLayout
from vicvx.sets.regions import Region
from vicvx.sets.shorthands import FixedSet

Pair = tuple[Any, Any]


class Route(NamedTuple):
    """A way from an origin to a destination. `links` are places in `tail` and `head`."""

    nodes: tuple[Any, ...]
    links: tuple[int, ...]
    flow: float
    time: float
    toll: float


class Flows(FixedSet):
    """The link flows that carry `demand` through a network. Flow may also run in cycles.

    With link times as F, a solution is Wardrop's equilibrium: no trip has a quicker route.
    `Flows(...) & Box(0, capacity)` adds capacities, whose multipliers are tolls.

    Parameters
    ----------
    tail, head : sequences of nodes
        Link i leads from `tail[i]` to `head[i]`. A node is any hashable label.
    demand : mapping
        From (origin, destination) to an amount.
    no_through : iterable of nodes
        Trips may start and end at these nodes, but not pass through them.

    Examples
    --------
    >>> import vicvx
    >>> X = vicvx.Flows(["a", "a"], ["b", "b"], {("a", "b"): 10})
    >>> result = vicvx.solve(lambda x: x + [1, 3], X)
    >>> result.x.round(6), round(X.travel_times(result)["a", "b"], 6)
    (array([6., 4.]), 7.0)
    """

    def __init__(
        self,
        tail: Iterable[Hashable],
        head: Iterable[Hashable],
        demand: Mapping[Pair, float],
        *,
        no_through: Iterable[Hashable] = (),
    ) -> None:
        self._tail, self._head = _labels(tail, "tail"), _labels(head, "head")
        if len(self._tail) != len(self._head) or not self._tail:
            raise InputError(
                "tail and head must have one node for each link, and there must be a link; "
                f"their lengths are {len(self._tail)} and {len(self._head)}"
            )
        super().__init__(ArrayLayout((len(self._tail),)))
        self._pairs, amounts = _checked_demand(demand)
        zones = set(_labels(no_through, "no_through"))
        self._all = _numbered(self._tail, self._head, self._pairs, amounts, zones)
        self._stays = np.array([origin == end for origin, end in self._pairs], bool)
        self._trips = trips = np.flatnonzero((amounts > 0) & ~self._stays)
        starts, ends = self._all.origin[trips], self._all.destination[trips]
        self._network = replace(self._all, origin=starts, destination=ends, totals=amounts[trips])
        self._require_paths()

    def _build(self) -> Region:
        return ColumnRegion(self._network)

    def routes(self, result: Any) -> dict[Pair, list[Route]]:
        """For each pair, the routes in use in `result`, the busiest first.

        Each has `nodes`, `links`, `flow`, `time` and `toll`. Other route flows may give the same
        link flows.
        """
        balance = self._balance(result)
        mixture = balance.mixture
        mixture = mixture[(mixture.weights > 0) & (mixture.group != RAY)]
        columns = mixture.columns
        figures = np.c_[mixture.weights, columns @ balance.costs, columns @ balance.tolls].tolist()
        routes: dict[Pair, list[Route]] = {pair: [] for pair in self._pairs}
        for j in np.argsort(-mixture.weights, kind="stable").tolist():
            pair = self._pairs[self._trips[mixture.group[j]]]
            own = columns.indices[columns.indptr[j] : columns.indptr[j + 1]].tolist()
            routes[pair].append(Route(*self._walked(pair[0], own), *figures[j]))
        return routes

    def travel_times(self, result: Any) -> dict[Pair, float]:
        """For each pair, the least time in `result`, tolls included; infinite if it has no path."""
        balance = self._balance(result)
        costs = balance.costs + balance.tolls
        quickest = self._all.cheaper(costs, np.full(len(self._pairs), np.inf))
        times = np.where(self._stays, 0.0, quickest.least(quickest.columns @ costs))
        return dict(zip(self._pairs, times.tolist(), strict=True))

    def _walked(self, origin: Any, links: list[int]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        """The nodes and the links of a route, in the order in which a trip meets them."""
        link_from = {self._tail[link]: link for link in links}
        nodes, ordered = [origin], []
        for _ in links:
            ordered.append(link_from[nodes[-1]])
            nodes.append(self._head[ordered[-1]])
        return tuple(nodes), tuple(ordered)

    def _balance(self, result: Any) -> Balance:
        if not hasattr(result, "_solution"):
            raise InputError(f"result must be what solve returns, not {type(result).__name__}")
        solution = result._solution
        if not isinstance(solution, Balance):
            raise InputError(
                "this result has no routes: they need X to be a Flows, alone or with bounds, "
                "and a solve that got as far as a first iterate"
            )
        if not self._network.same_as(solution.mixture.catalogue):
            raise InputError("this result is of another network or demand")
        return solution

    def _require_paths(self) -> None:
        stranded = self._trips[np.isinf(self._network.distances(np.ones(len(self._tail))))]
        if stranded.size:
            origin, destination = self._pairs[stranded[0]]
            others = f", nor for {stranded.size - 1} more pairs" if stranded.size > 1 else ""
            raise EmptySetError(
                f"demand has trips with no path: there is none from origin {_shown(origin)} "
                f"to destination {_shown(destination)}{others}"
            )


def _numbered(
    tail: list[Any], head: list[Any], pairs: list[Pair], amounts: Vector, zones: set[Any]
) -> Network:
    """A zone becomes two nodes, one to arrive at and one to leave from, so nothing passes it."""
    arrive = {label: number for number, label in enumerate(dict.fromkeys(tail + head))}
    linked_zones = [label for label in arrive if label in zones]
    leave = arrive | {label: number for number, label in enumerate(linked_zones, len(arrive))}
    nowhere = len(arrive) + len(linked_zones)  # for the nodes that no link touches

    def leaving(labels: Iterable[Any]) -> Indices:
        return np.array([leave.get(label, nowhere) for label in labels], np.intp)

    def arriving(labels: Iterable[Any]) -> Indices:
        return np.array([arrive.get(label, nowhere + 1) for label in labels], np.intp)

    ends = leaving(pair[0] for pair in pairs), arriving(pair[1] for pair in pairs)
    return Network(nowhere + 2, leaving(tail), arriving(head), *ends, amounts)


def _labels(nodes: Any, name: str) -> list[Any]:
    if isinstance(nodes, str | bytes):
        raise InputError(f"{name} must be a list of nodes, not the one string {nodes!r}")
    try:
        labels = list(nodes.tolist() if isinstance(nodes, np.ndarray) else nodes)
        set(labels)
    except TypeError as error:
        raise InputError(f"{name} must be a list of hashable nodes: {error}") from None
    if any(isinstance(label, float) and np.isnan(label) for label in labels):
        raise InputError(f"{name} holds NaN, which names no node")
    return labels


def _checked_demand(demand: Any) -> tuple[list[Pair], Vector]:
    if not hasattr(demand, "items"):
        raise InputError(
            f"demand must map (origin, destination) to an amount, but is a {type(demand).__name__}"
        )
    table = dict(demand.items())
    for pair in table:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"demand must have keys (origin, destination), not {pair!r}")
    pairs, amounts = list(table), real_array(list(table.values()), "demand")
    if amounts.ndim != 1:
        raise InputError("demand must have one number for each pair")
    wrong = np.flatnonzero(~((amounts >= 0) & (amounts < np.inf)))
    if wrong.size:
        origin, destination = pairs[wrong[0]]
        raise InputError(
            f"demand from {_shown(origin)} to {_shown(destination)} must be finite and at least 0, "
            f"not {amounts[wrong[0]]:g}"
        )
    return pairs, amounts


def _shown(label: Any) -> str:
    return repr(label.item() if isinstance(label, np.generic) else label)
