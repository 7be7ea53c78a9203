"""Each player's cost after a move of its own, with all the others where they were.

The costs θᵢ(yᵢ, x₋ᵢ) of all players are written on the tape at once, as pairs (player, slot), by
the edges that `gradient` follows. A sum keeps its value and takes in the change of the terms that
moved, so a total of n outputs that n players read costs n steps, not n².
"""

import numpy as np

from vicvx.arrays import Indices
from vicvx.expressions.gradient import Edges
from vicvx.expressions.graph import Stage, ranges
from vicvx.expressions.tape import Entries, Tape


def unilateral_costs(
    tape: Tape, costs: Indices, unknowns: Indices, owners: Indices, moved: Indices
) -> Indices:
    """The slots of the costs, where player `owners[j]` has `moved[j]` in place of `unknowns[j]`."""
    edges, players = Edges(tape, costs, unknowns, owners), costs.size
    stages = tape.graph().leading_to(costs).stages
    roots = costs * players + np.arange(players)
    inputs = unknowns * players + owners
    pairs = newest = _distinct(np.r_[inputs, roots])  # as slot · players + player
    while newest.size:
        at, edge = edges.open_to(newest % players, newest // players)
        newest = _distinct(_pair(edges.source[edge], newest[at], players))
        newest = newest[pairs.take(pairs.searchsorted(newest), mode="clip") != newest]
        pairs = np.insert(pairs, pairs.searchsorted(newest), newest)
    slot, player = np.divmod(pairs, players)
    after = slot.copy()  # for each pair, the slot of its value after the move
    after[pairs.searchsorted(inputs)] = moved

    def replaced(sources: Indices, readers: Indices) -> Indices:
        wanted = _pair(sources, pairs[readers], players)
        found = pairs.searchsorted(wanted).clip(max=pairs.size - 1)
        return np.where(pairs[found] == wanted, after[found], sources)

    for stage in stages:
        own, row = _pairs_in(stage, slot)
        if stage.function is not None:
            arguments = stage.source.reshape(stage.slots.size, -1)[row].T
            entries = [Entries(tape, replaced(each, own)) for each in arguments]
            after[own] = tape.apply(stage.function, entries).slots
            continue
        at, edge = edges.open_to(player[own], slot[own])
        # The old terms are taken out first, so that a total of one term leaves no rounding behind.
        targets = np.concatenate([np.arange(own.size), at, at])
        sources = [slot[own], edges.source[edge], replaced(edges.source[edge], own[at])]
        weights = np.concatenate([np.ones(own.size), -edges.weight[edge], edges.weight[edge]])
        order = np.argsort(targets, kind="stable")
        terms = np.concatenate(sources)[order], weights[order]
        after[own] = tape.sums(np.bincount(targets), *terms).slots
    return after[pairs.searchsorted(roots)]


def _distinct(numbers: Indices) -> Indices:
    """Sorted. NumPy's `unique` hashes them, which is ten times slower."""
    numbers = np.sort(numbers)
    return numbers[np.diff(numbers, prepend=-1) > 0]


def _pair(slots: Indices, others: Indices, players: int) -> Indices:
    """These slots, each with the player of one of the `others`."""
    return slots.astype(np.int64) * players + others % players


def _pairs_in(stage: Stage, slot: Indices) -> tuple[Indices, Indices]:
    """The pairs whose slot the stage computes, and each one's row in it. `slot` is sorted."""
    starts = slot.searchsorted(stage.slots)
    counts = slot.searchsorted(stage.slots, "right") - starts
    return ranges(starts, counts), np.arange(counts.size).repeat(counts)
