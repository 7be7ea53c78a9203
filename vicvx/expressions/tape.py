"""The tape, which records a graph, and arrays of its slots, which have NumPy's arithmetic."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, TypeAlias

import numpy as np

from vicvx.arrays import Indices, Mask, Vector
from vicvx.expressions.capacity import require_memory
from vicvx.expressions.graph import LONG_STAGE, SLOT, Elementwise, Graph, Stage, merged

ONE = 0  # the slot that holds the number 1
BYTES_PER_EDGE = 60  # the least that was measured, with the programs that are made from the tape
SMALLER = (
    "Give sparse data as SciPy sparse matrices, and bracket a product so that it forms no large "
    "matrix, as in A @ (B @ x); or write F as a function"
)
UNMERGED = 10_000  # stages; a short one takes more memory for its arrays than for their entries

Operand: TypeAlias = "Entries | Vector | float"


@dataclass(frozen=True, eq=False)
class Function:
    """An elementwise function, and its slope in each argument as a function of (value, *arguments).

    The slopes are written on the tape as well, so they can be differentiated in turn.
    """

    value: Callable[..., Vector]
    slopes: Sequence[Callable[..., Operand]]

    def __call__(self, *arguments: Operand) -> "Entries":
        return _tape_of(arguments).apply(self, arguments)


PRODUCT = Function(np.multiply, [lambda _, a, b: b, lambda _, a, b: a])
RECIPROCAL = Function(np.reciprocal, [lambda value, _: -(value * value)])


class Tape:
    """It only ever grows. A stage that is asked for again gets the slots that it got before."""

    def __init__(self) -> None:
        self._size, self._depth = 0, np.zeros(0, SLOT)  # by slot, with room to grow
        self._stages: list[Stage] = []
        self._merge_at, self._edges = UNMERGED, 0
        self._known: dict[tuple[Any, ...], Indices] = {}
        self.inputs(1)  # ONE

    @property
    def depth(self) -> Indices:
        """By slot. An input's is 0."""
        return self._depth[: self._size]

    def graph(self) -> Graph:
        self._stages = merged(self._stages)
        return Graph(self._stages.copy(), self._size)

    def forget_stages(self) -> None:
        """From now on, a stage that is asked for again gets new slots."""
        self._stages, self._known = merged(self._stages), {}

    def copy(self) -> "Tape":
        twin = Tape()
        twin._stages, twin._size, twin._depth = self.graph().stages, self._size, self.depth
        return twin

    def cut(self, slots: Indices) -> tuple["Tape", "Entries"]:
        """A copy in which all that read `slots` read new inputs instead, and those inputs."""
        twin = self.copy()
        stand_ins = twin.inputs(slots.size)
        renamed = np.arange(twin._size, dtype=SLOT)
        renamed[slots] = stand_ins.slots
        twin._stages = [stage._replace(source=renamed[stage.source]) for stage in twin._stages]
        return twin, stand_ins

    def inputs(self, count: int) -> "Entries":
        return Entries(self, self._new_slots(count, depth=0))

    def entries(self, operand: Operand) -> "Entries":
        """`operand` on the tape, even if it is a constant."""
        if isinstance(operand, Entries):
            return operand
        return self.weighted_sums(np.asarray(operand, float)[..., None], np.array([ONE]))

    def sums(self, arity: Indices, source: Indices, weight: Vector) -> "Entries":
        """A vector of weighted sums, the i-th of which takes the next `arity[i]` terms."""
        return Entries(self, self._stage(None, arity, source, weight))

    def weighted_sums(self, weights: Vector, slots: Indices) -> "Entries":
        """Σ weights · slots along the last axis. The two broadcast together."""
        if weights.shape != slots.shape:
            share = np.count_nonzero(weights) / max(weights.size, 1)
            weights, slots = np.broadcast_arrays(weights, slots)
            require_room(share * slots.size)
        shape, terms = slots.shape[:-1], slots.shape[-1]
        # A term with a weight of zero may be NaN. A constant's stays, to keep the sums alike.
        kept = (weights != 0) | (slots == ONE)
        if kept.all():
            arity = np.full(shape, terms, SLOT).ravel()
            return self.sums(arity, slots.ravel(), weights.ravel()).reshape(shape)
        return self.sums(kept.sum(-1).ravel(), slots[kept], weights[kept]).reshape(shape)

    def apply(self, function: Elementwise, arguments: Sequence[Operand]) -> "Entries":
        source = _side_by_side([self.entries(each).slots for each in arguments], SLOT)
        arity = np.full(source.size // len(arguments), len(arguments), SLOT)
        slots = self._stage(function, arity, source.ravel(), np.ones(source.size))
        return Entries(self, slots.reshape(source.shape[:-1]))

    def slopes(self, stage: Stage, edges: Mask) -> Indices:
        """For each of these edges, the slot that its weight is multiplied by in a derivative."""
        if stage.function is None:
            return np.full(np.count_nonzero(edges), ONE, SLOT)
        rules = stage.function.slopes
        arguments, wanted = stage.source.reshape(-1, len(rules)), edges.reshape(-1, len(rules))
        slopes = np.empty(wanted.shape, SLOT)
        for place, rule in enumerate(rules):
            own = wanted[:, place]
            if own.any():
                operands = stage.slots[own], *(argument[own] for argument in arguments.T)
                slope = rule(*(Entries(self, each) for each in operands))
                slopes[:, place][own] = self.entries(slope).slots
        return slopes.ravel()[edges]

    def _stage(
        self, function: Elementwise | None, arity: Indices, source: Indices, weight: Vector
    ) -> Indices:
        arity, source = arity.astype(SLOT, copy=False), source.astype(SLOT, copy=False)
        if source.size > LONG_STAGE:
            return self._append(function, arity, source, weight)
        key = function, blake2b(arity.tobytes() + source.tobytes() + weight.tobytes()).digest()
        if key not in self._known:
            self._known[key] = self._append(function, arity, source, weight)
        return self._known[key]

    def _append(
        self, function: Elementwise | None, arity: Indices, source: Indices, weight: Vector
    ) -> Indices:
        self._edges += source.size
        require_room(self._edges)
        depth = 1 + int(self._depth.take(source).max(initial=0))
        slots = self._new_slots(arity.size, depth)
        self._stages.append(Stage(function, depth, slots, arity, source, weight))
        if len(self._stages) >= self._merge_at:
            self._merge_at = len(self.graph().stages) + UNMERGED
        return slots

    def _new_slots(self, count: int, depth: int) -> Indices:
        start, self._size = self._size, self._size + count
        if self._size > self._depth.size:
            known, self._depth = self._depth[:start], np.empty(2 * self._size, SLOT)
            self._depth[:start] = known
        self._depth[start : self._size] = depth
        return np.arange(start, self._size)


class Entries:
    """An array of slots. Moving its entries about writes nothing on the tape."""

    __slots__ = "slots", "tape"
    __array_ufunc__ = None  # so that NumPy leaves `array * entries` to this class

    def __init__(self, tape: Tape, slots: Indices) -> None:
        self.tape, self.slots = tape, np.asarray(slots)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape

    @property
    def T(self) -> "Entries":
        """With the last two axes swapped."""
        return Entries(self.tape, self.slots.mT)

    def __getitem__(self, key: Any) -> "Entries":
        return Entries(self.tape, self.slots[key])

    def reshape(self, shape: int | tuple[int, ...]) -> "Entries":
        return Entries(self.tape, self.slots.reshape(shape))

    def sum(self, weights: Vector | None = None) -> "Entries":
        """Along the last axis."""
        return self.tape.weighted_sums(
            np.ones(self.shape) if weights is None else weights, self.slots
        )

    def __add__(self, other: Operand) -> "Entries":
        return combination([1, 1], [self, other])

    def __sub__(self, other: Operand) -> "Entries":
        return combination([1, -1], [self, other])

    def __rsub__(self, other: Operand) -> "Entries":
        return combination([-1, 1], [self, other])

    def __neg__(self) -> "Entries":
        return combination([-1], [self])

    def __mul__(self, other: Operand) -> "Entries":
        return PRODUCT(self, other) if isinstance(other, Entries) else combination([other], [self])

    def __truediv__(self, other: Operand) -> "Entries":
        return self * (RECIPROCAL(other) if isinstance(other, Entries) else np.divide(1, other))

    def __rtruediv__(self, other: Operand) -> "Entries":
        return RECIPROCAL(self) * other

    __radd__, __rmul__ = __add__, __mul__


def combination(weights: Sequence[Vector | float], terms: Sequence[Operand]) -> Entries:
    """Σ weights[i] · terms[i], entry by entry."""
    pairs = [
        (weight, term.slots) if isinstance(term, Entries) else (weight * term, ONE)
        for weight, term in zip(weights, terms, strict=True)
    ]
    factors, slots = zip(*pairs, strict=True)
    shape = _common_shape([*factors, *slots])
    return _tape_of(terms).weighted_sums(
        _side_by_side(factors, float, shape), _side_by_side(slots, SLOT, shape)
    )


def joined(parts: Sequence[Entries], axis: int = -1) -> Entries:
    return Entries(parts[0].tape, np.concatenate([part.slots for part in parts], axis))


def flat_slots(parts: Sequence[Entries]) -> Indices:
    return np.concatenate([np.zeros(0, np.intp), *(part.slots.ravel() for part in parts)])


def require_room(edges: float) -> None:
    require_memory(edges, BYTES_PER_EDGE, "the expressions need at least {} operations", SMALLER)


def _tape_of(operands: Sequence[Operand]) -> Tape:
    return next(each.tape for each in operands if isinstance(each, Entries))


def _common_shape(arrays: Sequence[Any]) -> tuple[int, ...]:
    shapes = {getattr(array, "shape", ()) for array in arrays} - {()}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def _side_by_side(arrays: Sequence[Any], dtype: Any, shape: tuple[int, ...] | None = None) -> Any:
    """The arrays, broadcast together and stacked along a new last axis."""
    shape = *(_common_shape(arrays) if shape is None else shape), len(arrays)
    require_room(math.prod(shape))
    stacked = np.empty(shape, dtype)
    for place, array in enumerate(arrays):
        stacked[..., place] = array
    return stacked
