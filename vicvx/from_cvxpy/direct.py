"""Constraints on single entries of x, read without CVXPY's compiler.

These are bounds, and norms and cones whose every row is `scale · x[column] + shift`. The compiler
takes milliseconds for each constraint, which is longer than a solve on such a set.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from vicvx.arrays import Vector, dense
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.from_cvxpy.atoms import MOVES, numeric
from vicvx.from_cvxpy.trees import DEEP, parameters_in
from vicvx.from_cvxpy.values import constant_value


class Picks(NamedTuple):
    """An array whose entries are `scale · x[column] + shift`. The parts have its shape."""

    column: Vector
    scale: Vector
    shift: Vector

    @classmethod
    def of(cls, column: Vector) -> "Picks":
        return cls(column, np.ones(column.shape), np.zeros(column.shape))

    def spread(self, shape: tuple[int, ...]) -> "Picks":
        return self if self.shift.shape == shape else Picks(*(np.full(shape, p) for p in self))

    def times(self, factor: Vector | float) -> "Picks":
        return Picks(self.column, self.scale * factor, self.shift * factor)


class Block(NamedTuple):
    """The rows of one constraint. A row's slack is the sum of its two picks."""

    constraint: Any
    picks: Vector  # of shape (3, rows, 2): the columns, the scales and the shifts
    kind: int  # a `Kind`
    cone_size: int = 1
    copies: int = 1  # an absolute value has its rows twice

    @property
    def height(self) -> int:
        return int(self.picks.shape[1])

    def dual(self, rows: Vector) -> Vector:
        """The constraint's raw multiplier, from those of these rows."""
        if isinstance(self.constraint, cp.SOC):
            return rows
        heads = rows[:: self.cone_size].reshape(self.copies, *self.constraint.shape)
        return np.asarray(heads.sum(axis=0))


def with_blocks(form: ConicForm, blocks: Sequence[Block]) -> ConicForm:
    """`form` with the blocks' rows below its own."""
    column, scale, shift = np.concatenate([block.picks for block in blocks], axis=1)
    row_starts = np.arange(0, column.size + 1, 2)
    stored = -scale.ravel(), column.ravel().astype(int), row_starts
    A = sp.csr_array(stored, (len(column), form.width))
    A.sum_duplicates()
    A.eliminate_zeros()
    heights = [block.height for block in blocks]
    kind = np.repeat([int(block.kind) for block in blocks], heights)
    place = np.arange(kind.size) - np.repeat(np.cumsum(heights) - heights, heights)
    opens_cone = place % np.repeat([block.cone_size for block in blocks], heights) == 0
    return form.constrained(A, shift.sum(axis=1), Rows(kind, opens_cone, np.zeros(kind.size)))


def block_duals(blocks: Sequence[Block], rows: Vector) -> Iterator[tuple[Any, Vector]]:
    """Each constraint with its raw multiplier, from those of the rows of `with_blocks`."""
    start = 0
    for block in blocks:
        yield block.constraint, block.dual(rows[start : start + block.height])
        start += block.height


class _NeedsCompiler(Exception):
    pass


class DirectReader:
    """`columns` holds the places in x of each variable's entries, by Python's `id`."""

    def __init__(self, columns: dict[int, Vector]) -> None:
        self._variables = {key: Picks.of(column) for key, column in columns.items()}

    def read(self, constraint: Any) -> Block | None:
        """The rows for the Parameters' current values, or None for another kind of constraint."""
        try:
            return self._block(constraint)
        except _NeedsCompiler:
            return None

    def refreshed(self, block: Block) -> Block:
        return self._block(block.constraint) if parameters_in([block.constraint]) else block

    def _block(self, constraint: Any) -> Block:
        if type(constraint) is cp.SOC:
            heads, tails = map(self._picks, constraint.args)
            return _cones(constraint, heads, tails, constraint.axis)
        if type(constraint) not in (Inequality, Equality):
            raise _NeedsCompiler
        (left, right), shape = constraint.args, constraint.shape
        if isinstance(left, cp.Pnorm) and left.p == 2 and left.shape == shape and left.ndim <= 1:
            heads, tails = self._picks(right).spread(shape), self._picks(*left.args)
            return _cones(constraint, heads, tails, left.axis)
        if type(left) in (cp.abs, cp.norm1, cp.norm_inf) and left.args[0].size == left.size:
            inner = Picks(*(part.reshape(left.shape) for part in self._picks(*left.args)))
            return _linear(constraint, [inner, inner.times(-1.0)], self._picks(right))
        return _linear(constraint, [self._picks(left)], self._picks(right))

    def _picks(self, node: Any, depth: int = 0) -> Picks:
        if id(node) in self._variables:
            return self._variables[id(node)]
        if not node.size or depth > DEEP:
            raise _NeedsCompiler
        if node.is_constant():
            return Picks(np.zeros(node.shape), np.zeros(node.shape), constant_value(node))
        if (name := type(node).__name__) in MOVES:
            parts = zip(*(self._picks(each, depth + 1) for each in node.args), strict=True)
            return Picks(*(dense(numeric(node, [*part])) for part in parts))
        if name not in ("AddExpression", "NegExpression", "multiply", "DivExpression"):
            raise _NeedsCompiler
        return self._arithmetic(node, name, depth)

    def _arithmetic(self, node: Any, name: str, depth: int) -> Picks:
        varying = [arg for arg in node.args if not arg.is_constant()]
        if len(varying) != 1:
            raise _NeedsCompiler
        picks = self._picks(varying[0], depth + 1).spread(node.shape)
        constants = [constant_value(arg) for arg in node.args if arg.is_constant()]
        if name == "AddExpression":
            return picks._replace(shift=sum(constants, picks.shift))
        if name == "NegExpression":
            return picks.times(-1.0)
        return picks.times(constants[0] if name == "multiply" else 1 / constants[0])


def _linear(constraint: Any, lefts: Sequence[Picks], right: Picks) -> Block:
    """The slack right − left, for each of `lefts`."""
    shape = constraint.shape
    right = right.spread(shape)
    slacks = [np.stack([right, left.spread(shape).times(-1.0)], axis=-1) for left in lefts]
    kind = Kind.ZERO if type(constraint) is Equality else Kind.NONNEG
    return Block(constraint, np.stack(slacks, axis=1).reshape(3, -1, 2), kind, copies=len(lefts))


def _cones(constraint: Any, heads: Picks, tails: Picks, axis: Any) -> Block:
    """‖tail‖ ≤ head for each head. Several tails lie along an `axis` of a matrix."""
    count, packed = heads.shift.size, np.array(tails)
    if count > 1 and (tails.shift.ndim != 2 or axis not in (0, 1)):
        raise _NeedsCompiler
    by_cone = packed.mT if count > 1 and axis == 0 else packed.reshape(3, count, -1)
    cone_size = 1 + by_cone.shape[2]
    picks = np.zeros((3, count, cone_size, 2))
    picks[:, :, 0, 0] = np.reshape(heads, (3, count))
    picks[:, :, 1:, 0] = by_cone
    return Block(constraint, picks.reshape(3, -1, 2), Kind.SOC, cone_size)
