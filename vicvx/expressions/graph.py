"""A computation as a directed graph on numbered scalars, the slots.

A slot is an input, a weighted sum of earlier slots, or a function of earlier slots. The slots come
in stages, and every pass over the graph handles a whole stage at a time in NumPy. Short stages of
one depth and kind are merged, so a thousand scalar players cost about as much as one player with
a thousand entries. Long stages are passed on as they are, since copies are most of their cost.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from vicvx.arrays import Indices, Mask, Matrix, Vector

SLOT: Any = np.int32  # as in SciPy's sparse matrices
LONG_STAGE = 20_000  # edges; a copy of so many costs more than the calls that a stage takes


class Elementwise(Protocol):
    """A function of its arguments' values, and a rule for its slope in each of them."""

    @property
    def value(self) -> Callable[..., Vector]: ...

    @property
    def slopes(self) -> Sequence[Callable[..., Any]]: ...


class Stage(NamedTuple):
    """Slots that read only slots of a lower depth. The i-th takes the next `arity[i]` edges."""

    function: Elementwise | None  # None for weighted sums
    depth: int
    slots: Indices
    arity: Indices
    source: Indices  # by edge
    weight: Vector  # by edge; 1 for the argument of a function

    @property
    def target(self) -> Indices:
        """By edge."""
        return self.slots.repeat(self.arity)

    @property
    def is_long(self) -> bool:
        return self.source.size > LONG_STAGE

    def with_slots(self, kept: Mask) -> "Stage":
        if kept.all():
            return self
        edges = kept.repeat(self.arity)
        by_edge = self.source[edges], self.weight[edges]
        return Stage(self.function, self.depth, self.slots[kept], self.arity[kept], *by_edge)

    def with_edges(self, kept: Mask) -> "Stage":
        if kept.all():
            return self
        arity = self.totals(kept)
        source, weight = self.source.compress(kept), self.weight.compress(kept)
        return self._replace(arity=arity, source=source, weight=weight)

    def totals(self, by_edge: Indices | Mask) -> Indices:
        """For each slot, the sum over its edges."""
        return np.diff(offsets(by_edge).take(offsets(self.arity)))


class Graph(NamedTuple):
    """Stages, each after those that it reads, on slots that are numbered below `size`."""

    stages: list[Stage]
    size: int

    def marking(self, slots: Indices) -> Mask:
        marked = np.zeros(self.size, bool)
        marked[slots] = True
        return marked

    def within(self, marked: Mask) -> "Graph":
        """The part that computes the marked slots themselves."""
        kept = [(stage, marked.take(stage.slots)) for stage in self.stages]
        return Graph([stage.with_slots(own) for stage, own in kept if own.any()], self.size)

    def ancestors(self, slots: Indices) -> Mask:
        """These slots, and all that they are computed from."""
        marked = self.marking(slots)
        for stage in reversed(self.stages):
            own = marked[stage.slots]
            if own.any():
                marked[stage.with_slots(own).source] = True
        return marked

    def leading_to(self, slots: Indices) -> "Graph":
        return self.within(self.ancestors(slots))

    def moving_with(self, inputs: Indices) -> Iterator[tuple[Stage, Mask]]:
        """The stages' slots that depend on these inputs, and through which of their edges."""
        moves = self.marking(inputs)
        for stage in self.stages:
            edges = moves.take(stage.source)
            own = stage.arity > 0 if edges.all() else stage.totals(edges) > 0
            moves[stage.slots] = own
            if own.all():
                yield stage, edges
            elif own.any():
                yield stage.with_slots(own), edges[own.repeat(stage.arity)]


class Numbering:
    """Numbers without gaps: the `inputs`, then each stage's slots. Any other slot gets `size`."""

    def __init__(self, graph: Graph, inputs: Indices) -> None:
        groups = [inputs, *(stage.slots for stage in graph.stages)]
        ends = np.cumsum([group.size for group in groups]).tolist()
        self.size: int = ends[-1]
        self.spans = list(map(slice, ends, ends[1:]))  # of the stages
        self.of_slot = np.full(graph.size, self.size, SLOT)
        for group, end in zip(groups, ends, strict=True):
            self.of_slot[group] = np.arange(end - group.size, end, dtype=SLOT)


def merged(stages: Iterable[Stage]) -> list[Stage]:
    """In order of depth, with the short ones of one depth and kind as one."""
    groups: dict[Any, list[Stage]] = {}
    for stage in stages:
        key = id(stage) if stage.is_long else (stage.depth, stage.function)
        groups.setdefault(key, []).append(stage)
    return sorted(map(_joined, groups.values()), key=lambda stage: stage.depth)


def _joined(stages: Sequence[Stage]) -> Stage:
    if len(stages) == 1:
        return stages[0]
    functions, depths, *arrays = zip(*stages, strict=True)
    return Stage(functions[0], depths[0], *map(np.concatenate, arrays))


def offsets(lengths: Indices | Mask) -> Indices:
    """Where pieces of these lengths start if they are laid end to end, and where the last ends."""
    starts = np.zeros(lengths.size + 1, SLOT)
    np.cumsum(lengths, dtype=SLOT, out=starts[1:])
    return starts


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """The ranges with these starts and lengths, one after another."""
    members = np.repeat(starts - offsets(lengths)[:-1], lengths)
    members += np.arange(members.size, dtype=SLOT)
    return members


def by_rows(data: Vector, columns: Indices, counts: Indices, width: int) -> Matrix:
    """A sparse matrix whose i-th row takes the next `counts[i]` entries."""
    entries = data, columns.astype(SLOT, copy=False), offsets(counts)
    return sp.csr_array(entries, (counts.size, width))
