"""The routes and cycles of a directed graph, found by their cost.

Routes come from Dijkstra's method. Where costs are negative, it runs on the reduced costs
cost + π[tail] − π[head] (Johnson, 1977). The potentials π are Bellman and Ford's, whose
method also finds the cycles of negative cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from vicvx.arrays import Indices, Mask, Matrix, Vector
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.networks.columns.mixture import RAY, SUM_ROUNDING, Catalogue, Mixture

BATCH = 2_000_000  # origins times links in one search, which bounds its memory
SWEEPS = 4  # of Bellman and Ford between two looks for cycles, which cost about as much


class _Trees(NamedTuple):
    """The cheapest routes from a batch of origins, with one tree for each."""

    pairs: Indices  # all that start at those origins
    tree: Indices  # of each pair
    distance: Vector  # of each pair
    predecessors: Indices  # by tree and node


@dataclass(eq=False)
class Network(Catalogue):
    """Nodes are numbered from 0. Each group is a pair, from its origin to its destination."""

    nodes: int
    tail: Indices
    head: Indices
    origin: Indices
    destination: Indices
    totals: Vector

    def __post_init__(self) -> None:
        self.size = self.tail.size

    def cheaper(self, costs: Vector, than: Vector) -> Mixture:
        potentials, found = np.zeros(self.nodes), Mixture.empty(self)
        if costs.min() < 0:
            potentials, cycles = self._potentials(costs)
            found = Mixture.of(self, cycles, np.full(cycles.shape[0], RAY))
            costs = np.maximum(costs + potentials[self.tail] - potentials[self.head], 0)
        than = than + potentials[self.origin] - potentials[self.destination]
        links = self._cheapest_of_parallel(costs)
        for pairs, tree, distance, predecessors in self._trees(costs, links):
            wins = (distance < than[pairs]) & (self.origin[pairs] != self.destination[pairs])
            routes = self._traced(links, predecessors, tree[wins], self.destination[pairs[wins]])
            found += Mixture.of(self, routes, pairs[wins])
        return found

    def adopt(self, mixture: Mixture) -> Mixture:
        other = mixture.catalogue
        if other is self:
            return mixture
        if not isinstance(other, Network) or not self._agrees(other, "tail", "head"):
            return Mixture.empty(self)
        own = {pair: group for group, pair in enumerate(self._pairs())}
        unknown = RAY - 1
        renumbered = [own.get(pair, unknown) for pair in other._pairs()]
        group = np.array([*renumbered, RAY])[mixture.group]
        return replace(mixture, catalogue=self, group=group)[group != unknown]

    def as_form(self) -> ConicForm:
        """x = Σ vₖ, where each commodity's flow vₖ ≥ 0 has the net inflow of its arrivals."""
        each, at = sp.eye_array(self.size, format="csc"), sp.eye_array(self.nodes, format="csc")
        inflow = sp.csr_array(at[:, self.head] - at[:, self.tail])
        usable, arrivals = zip(*self._commodities(), strict=True)
        sums = sp.hstack([each[:, links] for links in usable])
        balances = sp.block_diag([inflow[:, links] for links in usable])
        A = sp.block_array([[-each, sums], [None, balances]], format="csr")
        b, width = np.concatenate([np.zeros(self.size), *arrivals]), A.shape[1]
        rows = np.diff(A.indptr) > 0
        bounds = np.zeros(width), np.full(width, np.inf)
        equations = Rows.of(Kind.ZERO, [int(rows.sum())])
        return ConicForm(self.size, A[rows], b[rows], equations, *bounds, np.zeros(width))

    def _commodities(self) -> Iterator[tuple[Mask, Vector]]:
        """The usable links and each node's net arrivals: of the cycles, then of each origin."""
        graph = self._graph(np.arange(self.size), np.ones(self.size))
        part = connected_components(graph, connection="strong")[1]
        yield part[self.tail] == part[self.head], np.zeros(self.nodes)
        for origin in np.unique(self.origin):
            own, arrivals = self.origin == origin, np.zeros(self.nodes)
            arrivals[self.destination[own]] = self.totals[own]
            arrivals[origin] = -self.totals[own].sum()
            yield np.isfinite(dijkstra(graph, indices=origin))[self.tail], arrivals

    def distances(self, costs: Vector) -> Vector:
        """Each pair's least cost, or infinity if it has no route. No cost may be negative."""
        distances = np.empty(self.totals.size)
        for trees in self._trees(costs, self._cheapest_of_parallel(costs)):
            distances[trees.pairs] = trees.distance
        return distances

    def same_as(self, other: Catalogue) -> bool:
        return self._agrees(other, "tail", "head", "origin", "destination", "totals")

    def _agrees(self, other: Catalogue, *names: str) -> bool:
        return all(np.array_equal(vars(self)[name], vars(other).get(name, ())) for name in names)

    def _pairs(self) -> Iterator[tuple[int, int]]:
        return zip(self.origin.tolist(), self.destination.tolist(), strict=True)

    def _cheapest_of_parallel(self, costs: Vector) -> Indices:
        """One link for each tail and head."""
        ends = self.tail * self.nodes + self.head
        order = np.lexsort((costs, ends))
        links: Indices = order[np.diff(ends[order], prepend=-1) > 0]
        return links

    def _graph(self, links: Indices, values: Vector) -> Matrix:
        ends = self.tail[links].astype(np.int32), self.head[links].astype(np.int32)
        return sp.csr_array((values, ends), (self.nodes, self.nodes))

    @cached_property
    def _batches(self) -> list[tuple[Indices, Indices, Indices]]:
        """Some origins, their pairs, and each pair's place among those origins."""
        origins, place = np.unique(self.origin, return_inverse=True)
        length, batches = max(1, BATCH // self.size), []
        for start in range(0, origins.size, length):
            pairs = np.flatnonzero((start <= place) & (place < start + length))
            batches.append((origins[start : start + length], pairs, place[pairs] - start))
        return batches

    def _trees(self, costs: Vector, links: Indices) -> Iterator[_Trees]:
        graph = self._graph(links, costs[links])
        for origins, pairs, tree in self._batches:
            distance, predecessors = dijkstra(graph, indices=origins, return_predecessors=True)
            yield _Trees(pairs, tree, distance[tree, self.destination[pairs]], predecessors)

    def _traced(
        self, links: Indices, predecessors: Indices, tree: Indices, ends: Indices
    ) -> Matrix:
        """The routes to `ends`, each in its `tree`, followed back all at once, link by link."""
        trees, used = np.nonzero(predecessors[:, self.head[links]] == self.tail[links])
        link_into = np.full(predecessors.size, -1, np.int32)  # by tree and node, flattened
        link_into[trees * self.nodes + self.head[links[used]]] = links[used]
        route, offset = np.arange(ends.size), tree * self.nodes
        link, lengths = link_into[offset + ends], np.zeros(ends.size, np.int32)
        levels = []  # for each depth, the routes that are so long, and their links there
        while route.size:
            levels.append((route, link))
            lengths[route] = len(levels)
            link = link_into[offset + self.tail[link]]
            goes_on = link >= 0
            route, offset, link = route[goes_on], offset[goes_on], link[goes_on]
        starts = np.append(np.int32(0), lengths.cumsum(dtype=np.int32))
        indices = np.empty(starts[-1], np.int32)
        for depth, (route, link) in enumerate(levels):
            indices[starts[route] + depth] = link
        return sp.csr_array((np.ones(indices.size), indices, starts), (ends.size, self.size))

    def _potentials(self, costs: Vector) -> tuple[Vector, Matrix]:
        """Potentials, and cycles of negative cost. A cycle found has its cost raised to zero."""
        costs = costs.copy()
        potentials, link_into = np.zeros(self.nodes), np.full(self.nodes, -1)
        found = [sp.csr_array((0, self.size))]
        while True:
            for _ in range(SWEEPS):
                at_tail = potentials[self.tail]
                offers = at_tail + costs
                rounding = SUM_ROUNDING * (np.abs(at_tail) + np.abs(costs))
                better = np.flatnonzero(offers + rounding < potentials[self.head])
                if not better.size:
                    return potentials, sp.vstack(found, format="csr")
                np.minimum.at(potentials, self.head[better], offers[better])
                best = better[offers[better] == potentials[self.head[better]]]
                link_into[self.head[best]] = best
            cycles = self._cycles_among(link_into[link_into >= 0])
            links, lengths = cycles.indices, np.diff(cycles.indptr)
            deficits = np.maximum(-(cycles @ costs), 0)
            costs[links] += np.repeat(deficits / lengths, lengths)
            costs[links] += rounding[links]
            link_into[self.head[links]] = -1
            found.append(cycles)

    def _cycles_among(self, links: Indices) -> Matrix:
        """No two of the `links` have the same head, so each strong component is one cycle."""
        _, part = connected_components(self._graph(links, np.ones(links.size)), connection="strong")
        links = links[part[self.tail[links]] == part[self.head[links]]]
        parts, cycle = np.unique(part[self.head[links]], return_inverse=True)
        places = cycle.astype(np.int32), links.astype(np.int32)
        return sp.csr_array((np.ones(links.size), places), (parts.size, self.size))
