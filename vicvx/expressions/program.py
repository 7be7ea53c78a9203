"""A tape's outputs as a function of its inputs, with its Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from vicvx.arrays import Indices, Matrix, Vector
from vicvx.expressions.graph import Graph, Numbering, Stage, by_rows
from vicvx.expressions.linearized import Linearized, Pattern
from vicvx.expressions.tape import ONE, PRODUCT, Tape

MOST_TERMS = 8  # of a sum of whole vectors; for more, one sparse product is quicker

Rule: TypeAlias = Callable[[Vector, Vector], None]  # from all slots' values, it writes a stage's
Index: TypeAlias = slice | Indices


class Program:
    """The `outputs` as a function of the inputs `unknowns` and `givens`, with slopes in the first.

    It never changes, so threads can share it.
    """

    def __init__(self, tape: Tape, outputs: Indices, unknowns: Indices, givens: Indices) -> None:
        tape, self.shape = tape.copy(), (outputs.size, unknowns.size)
        inputs = np.concatenate([unknowns, givens, [ONE]])
        needed = tape.graph().leading_to(outputs)
        self.value = _Evaluation(needed, outputs, inputs)

        moving, slopes = [], [outputs[:0]]
        for stage, edges in needed.moving_with(unknowns):
            moving.append(stage.with_edges(edges))
            if stage.function is not None:
                slopes.append(tape.slopes(stage, edges))
        self.is_affine = all(map(_is_linear, moving))
        self._pattern = Pattern(Graph(moving, needed.size), outputs, unknowns)
        wanted = np.concatenate(slopes)
        self._slopes = _Evaluation(tape.graph().leading_to(wanted), wanted, inputs)

    def linearized(self, x: Vector, given: Vector) -> Linearized:
        return Linearized(self._pattern, self._slopes(x, given))

    def moving_slots(self) -> Indices:
        """The unknowns and all that is computed from them, in the order of `adjoints`."""
        return np.concatenate(self._pattern.slots)


class _Evaluation:
    """Some slots as a function of the unknowns x and the givens, by one call for each stage."""

    def __init__(self, graph: Graph, outputs: Indices, inputs: Indices) -> None:
        numbering = Numbering(graph, inputs)
        self._size, self._one = numbering.size, inputs.size - 1
        self._outputs = _as_index(numbering.of_slot[outputs])
        rules = [_rule(stage, numbering) for stage in graph.stages]
        self._steps = list(zip(numbering.spans, rules, strict=True))

    def __call__(self, x: Vector, given: Vector) -> Vector:
        values = np.empty(self._size)
        values[: x.size], values[x.size : self._one], values[self._one] = x, given, 1
        with np.errstate(all="ignore"):
            for span, rule in self._steps:
                rule(values, values[span])
        return values[self._outputs].copy()


def _rule(stage: Stage, numbering: Numbering) -> Rule:
    sources = numbering.of_slot.take(stage.source)
    if stage.function is not None:
        return partial(_apply, stage.function.value, _columns(sources, stage))
    if stage.is_long and stage.arity.min() == stage.arity.max() <= MOST_TERMS:
        terms = _columns(sources, stage)
        if all(isinstance(term, slice) for term in terms):
            weights = stage.weight.reshape(-1, len(terms)).T
            return partial(_combine, [_shortened(each).copy() for each in weights], terms)
    return partial(_multiply, by_rows(stage.weight, sources, stage.arity, numbering.size))


def _apply(
    function: Callable[..., Vector], places: list[Index], values: Vector, out: Vector
) -> None:
    out[:] = function(*[values[each] for each in places])


def _multiply(weights: Matrix, values: Vector, out: Vector) -> None:
    out[:] = weights @ values


def _combine(weights: list[Vector], terms: list[Index], values: Vector, out: Vector) -> None:
    """A sum of whole vectors, such as 1 + 2x, is several times quicker than a sparse product."""
    np.multiply(weights[0], values[terms[0]], out=out)
    for weight, term in zip(weights[1:], terms[1:], strict=True):
        out += weight * values[term]


def _columns(sources: Indices, stage: Stage) -> list[Index]:
    """Where the first arguments of all the stage's slots are, where the second, and so on."""
    columns = sources.reshape(stage.slots.size, -1).T
    return [_as_index(_shortened(each)) for each in columns]


def _shortened(column: NDArray[Any]) -> NDArray[Any]:
    """Its first entry alone, if that broadcasts to all."""
    return column[:1] if np.all(column == column[0]) else column


def _as_index(places: Indices) -> Index:
    """Adjacent places are read without a copy."""
    if places.size and np.all(np.diff(places) == 1):
        return slice(places[0], places[-1] + 1)
    return places.astype(np.intp)


def _is_linear(stage: Stage) -> bool:
    """`stage` has only the edges that move with the unknowns."""
    return stage.function is None or (stage.function is PRODUCT and stage.arity.max() == 1)
