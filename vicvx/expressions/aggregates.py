"""Aggregates: slots, such as a market's total, that depend on many unknowns and that many read.

Each one makes a dense block of the Jacobian. As an unknown s of its own, with the equation
s − (its formula) = 0, it makes one row and one column instead.
"""

import math

import numpy as np

from vicvx.arrays import Indices, Mask
from vicvx.expressions.graph import SLOT, Graph, Stage

MANY = 200  # a dense block of a lower order is factored as quickly as a sparse one
NARROW = 8  # so many dense columns cost little
FEW = 0.25  # with more aggregates than this share of the unknowns, the problem is simply dense


def find_aggregates(graph: Graph, outputs: Indices, unknowns: Indices) -> Indices:
    """Paths are counted in place of the unknowns and outputs at their ends, which is cheap."""
    most_paths = math.prod(int(stage.arity.max(initial=1)) for stage in graph.stages)
    if min(outputs.size, unknowns.size, most_paths) < MANY:
        return outputs[:0]
    behind = graph.marking(unknowns).astype(SLOT)  # paths from the unknowns
    for stage in graph.stages:
        behind[stage.slots] = _gathered(stage, behind)
    ahead = np.bincount(outputs, minlength=graph.size)  # paths to the outputs
    for stage in reversed(graph.stages):
        np.add.at(ahead, stage.source, np.minimum(ahead[stage.target], MANY))
    fills = np.minimum(behind, ahead) >= MANY

    width = graph.marking(unknowns).astype(SLOT)  # as `behind`, but an aggregate counts as one
    is_aggregate = np.zeros(graph.size, bool)
    for stage in graph.stages:
        paths = _gathered(stage, width)
        is_aggregate[stage.slots] = fills[stage.slots] & (paths > NARROW)
        width[stage.slots] = np.where(is_aggregate[stage.slots], 1, paths)
    slots = np.flatnonzero(is_aggregate)
    return slots if slots.size <= FEW * unknowns.size else slots[:0]


def find_hubs(graph: Graph, unknowns: Indices) -> tuple[Indices, Mask]:
    """Slots with many paths from the unknowns and many direct readers; and which are nonlinear."""
    behind, readers = graph.marking(unknowns).astype(SLOT), np.zeros(graph.size, SLOT)
    is_nonlinear = np.zeros(graph.size, bool)
    for stage in graph.stages:
        behind[stage.slots] = _gathered(stage, behind)
        inherits = stage.totals(is_nonlinear[stage.source]) > 0
        is_nonlinear[stage.slots] = inherits | (stage.function is not None)
        np.add.at(readers, stage.source, SLOT(1))
    hubs = np.flatnonzero(np.minimum(behind, readers) > NARROW)
    return hubs, is_nonlinear[hubs]


def _gathered(stage: Stage, paths: Indices) -> Indices:
    """For each of the stage's slots, the paths into all that it reads, counted up to MANY."""
    return np.minimum(stage.totals(paths.take(stage.source)), MANY)
