"""Each player's gradient in its own unknowns, written on the tape by one reverse sweep.

The adjoint of slot s for player i is ∂θᵢ/∂s = Σ (adjoint of t) · ∂t/∂s over the slots t that read
s (Griewank and Walther, Evaluating Derivatives, 2008). The sweep carries all players at
once, as pairs (player, slot). It follows an edge only if that can lead to the player's own
unknowns, so a total of n outputs that n players read costs n steps, not n².
"""

from typing import Any, NamedTuple

import numpy as np

from vicvx.arrays import Indices, Vector
from vicvx.expressions.graph import SLOT, Graph, ranges
from vicvx.expressions.tape import ONE, Entries, Tape

NOBODY = -1


class _Terms(NamedTuple):
    """Terms `weight` · (value of `factor`) of the adjoint of `slot` for `player`."""

    player: Indices
    slot: Indices
    factor: Indices
    weight: Vector


def gradients(tape: Tape, costs: Indices, unknowns: Indices, owners: Indices) -> Entries:
    """For each j, the slope of `costs[owners[j]]` in the slot `unknowns[j]`."""
    players, depth = costs.size, tape.depth
    edges = Edges(tape, costs, unknowns, owners)
    waiting: dict[int, list[_Terms]] = {}  # by the depth of their slots

    def post(terms: _Terms) -> None:
        depths = depth[terms.slot]
        for each in np.unique(depths).tolist():
            waiting.setdefault(each, []).append(_Terms(*(a[depths == each] for a in terms)))

    owner, gradient = np.full(depth.size, NOBODY), np.full(depth.size, tape.entries(0.0).slots)
    owner[unknowns] = owners
    post(_Terms(np.arange(players), costs, np.full(players, ONE), np.ones(players)))
    while waiting:
        player, slot, adjoint, weight = _added_up(tape, waiting.pop(max(waiting)), players, owner)
        is_own = owner[slot] == player
        gradient[slot[is_own]] = adjoint[is_own]
        pair, edge = edges.open_to(player, slot)
        factor = _products(tape, adjoint[pair], edges.slope[edge])
        post(_Terms(player[pair], edges.source[edge], factor, weight[pair] * edges.weight[edge]))
    return Entries(tape, gradient[unknowns])


class Edges:
    """Those between the unknowns and the costs, sorted by target and by whose unknowns they carry.

    An edge's derivative is its `weight` times the value of its `slope`.
    """

    def __init__(self, tape: Tape, costs: Indices, unknowns: Indices, owners: Indices) -> None:
        graph = tape.graph().leading_to(costs)
        self._several = costs.size
        owner = _owners_behind(graph, unknowns, owners, self._several)
        none = np.zeros(0, SLOT)
        table: list[tuple[Any, ...]] = [(costs[:0], none, np.zeros(0), none)]
        for stage in graph.stages:
            moves = owner[stage.source] != NOBODY
            moving = stage.with_edges(moves)
            keys = self._key(moving.target, owner[moving.source])
            table.append((keys, moving.source, moving.weight, tape.slopes(stage, moves)))
        columns = list(zip(*table, strict=True))
        order = np.argsort(np.concatenate(columns[0]), kind="stable")
        self._keys, self.source, self.weight, self.slope = (
            np.concatenate(column)[order] for column in columns
        )

    def _key(self, slot: Indices, owner: Indices | int) -> Indices:
        return slot.astype(np.int64) * (self._several + 1) + owner

    def open_to(self, player: Indices, slot: Indices) -> tuple[Indices, Indices]:
        """The edges into each slot that may lead to its player, each with its pair's position."""
        keys = np.concatenate([self._key(slot, player), self._key(slot, self._several)])
        starts = self._keys.searchsorted(keys)
        counts = self._keys.searchsorted(keys, "right") - starts
        pairs = np.arange(keys.size) % slot.size
        return pairs.repeat(counts), ranges(starts, counts)


def _owners_behind(graph: Graph, unknowns: Indices, owners: Indices, several: int) -> Indices:
    """By slot, whose unknowns it depends on: one player's, those of `several`, or NOBODY's."""
    least, most = np.full(graph.size, several), np.full(graph.size, NOBODY)
    least[unknowns] = most[unknowns] = owners
    for stage in graph.stages:
        target = stage.target
        np.minimum.at(least, target, least[stage.source])
        np.maximum.at(most, target, most[stage.source])
    return np.where(least < most, several, most)


def _added_up(tape: Tape, posted: list[_Terms], players: int, owner: Indices) -> _Terms:
    """One term for each player and slot. Only an unknown's weight is multiplied in on the tape."""
    terms = _Terms(*map(np.concatenate, zip(*posted, strict=True)))
    keys = terms.slot.astype(np.int64) * players + terms.player
    order = np.argsort(keys, kind="stable")
    pairs, counts = np.unique(keys, return_counts=True)
    factor, weight = terms.factor[order], terms.weight[order]
    first = counts.cumsum() - counts
    slot, player = np.divmod(pairs, players)
    adjoint = factor[first]
    is_sum = (counts > 1) | ((weight[first] != 1) & (owner[slot] == player))
    summed = is_sum.repeat(counts)
    adjoint[is_sum] = tape.sums(counts[is_sum], factor[summed], weight[summed]).slots
    return _Terms(player, slot, adjoint, np.where(is_sum, 1, weight[first]))


def _products(tape: Tape, left: Indices, right: Indices) -> Indices:
    products = np.where(left == ONE, right, left)
    needed = (left != ONE) & (right != ONE)
    if needed.any():
        products[needed] = (Entries(tape, left[needed]) * Entries(tape, right[needed])).slots
    return products
