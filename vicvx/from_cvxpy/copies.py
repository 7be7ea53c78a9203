"""Private copies of expression trees, which CVXPY's compiler may treat as it likes."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.partial_optimize import PartialProblem

from vicvx.errors import InputError
from vicvx.from_cvxpy import perspectives
from vicvx.from_cvxpy.leaves import attributes_of, bounds_of, value_as_stored
from vicvx.from_cvxpy.powers import cone_length, with_power_cones
from vicvx.from_cvxpy.trees import (
    DEEP,
    altered,
    bottom_up,
    children,
    nodes,
    operands,
    parameters_in,
)


class Copier:
    """Copies of what is under `roots`, with new ids and no values.

    `original` is from `originals`. `parameter` says what to put in place of a Parameter.
    """

    def __init__(
        self, original: dict[int, Any], parameter: Callable[[Any], Any], roots: Sequence[Any]
    ) -> None:
        everything = list(nodes(roots))
        self._cone_length = cone_length(everything)
        scaled = [node.f for node in everything if isinstance(node, cp.perspective)]
        self._within_perspectives = set(map(id, nodes(scaled)))
        self._original, self._parameter = original, parameter
        self._copies: dict[int, Any] = {}
        self._depths: dict[int, int] = {}
        self.lifted: list[Any] = []  # the constraints within indicators, perspectives and the like
        self.has_read_values = False  # whether a Parameter's value has been built into a copy

    def copy(self, root: Any) -> Any:
        if not isinstance(root, cp.Expression | cp.Constraint):
            return root
        for node in bottom_up(root, lambda node: id(node) in self._copies, operands):
            copy = self._leaf(node) if isinstance(node, Leaf) else self._branch(node)
            depth = 1 + max((self._depths[id(each)] for each in operands(node)), default=0)
            may_cut = isinstance(node, cp.Expression) and id(node) not in self._within_perspectives
            if depth > DEEP and may_cut:
                copy, depth = self._cut(copy), 1
            self._copies[id(node)], self._depths[id(node)] = copy, depth
        return self._copies[id(root)]

    def _leaf(self, leaf: Any) -> Any:
        if isinstance(leaf, cp.Constant):
            return leaf
        if isinstance(leaf, cp.Parameter):
            return self._parameter(leaf)
        if self._original.get(id(leaf), leaf) is not leaf:
            return self.copy(self._original[id(leaf)])
        attributes = {name: leaf.attributes[name] for name in attributes_of(leaf)}
        attributes["bounds"] = [*map(self.copy, bounds_of(leaf))] or None
        return cp.Variable(leaf.shape, **attributes)

    def _branch(self, node: Any) -> Any:
        if isinstance(node, PartialProblem | cp.transforms.indicator):
            return self._lift(node)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        args = [self._copies[id(each)] for each in node.args]
        if isinstance(node, SuppFuncAtom):
            return node._parent(*args)
        data = node.get_data()
        if isinstance(node, cp.Constraint):
            return type(node)(*args, *map(self.copy, data[:-1]))  # the last is its id
        if parameters_in(data or ()):
            return type(node)(*args, *map(self.copy, data))
        # The compiler loses `keepdims` in norms, and the value of `upper_tri` lacks its last axis.
        plain = altered(node, keepdims=False) if getattr(node, "keepdims", False) else node
        copy = with_power_cones(plain.copy(args), self._cone_length)
        if copy.shape != node.shape or isinstance(node, cp.upper_tri):
            return cp.reshape(copy, node.shape, order="F")
        return copy

    def _cut(self, expression: Any) -> Any:
        """A new variable in its place, as in an epigraph, since the compiler works by recursion."""
        if expression.is_constant():
            self.has_read_values |= bool(expression.parameters())
            return cp.Constant(expression.value)
        t = cp.Variable(expression.shape)
        if expression.is_affine():
            self.lifted.append(t == expression)
        else:
            self.lifted.append(t >= expression if expression.is_convex() else t <= expression)
        if expression.is_nonneg():
            return nonneg_wrap(t)
        return nonpos_wrap(t) if expression.is_nonpos() else t

    def _lift(self, node: Any) -> Any:
        """Nested constraints go to the top. CVXPY drops some classes of them unannounced."""
        parts = [*map(self.copy, children(node))]
        self.lifted += [part for part in parts if isinstance(part, cp.Constraint)]
        return parts[0] if isinstance(node, PartialProblem) else cp.Constant(0)

    def _perspective(self, node: Any) -> Any:
        """Constraints within f scale with s, so they cannot be lifted as they are."""
        for inner in nodes([node.f]):
            if isinstance(inner, PartialProblem | cp.transforms.indicator):
                name = type(inner).__name__
                raise InputError(f"a perspective cannot hold a {name}; write out its constraints")
        value, cones = perspectives.written_out(self.copy(node.f), self.copy(node.args[0]))
        self.lifted += cones
        return value


def as_constant(parameter: Any) -> Any:
    return cp.Constant(value_as_stored(parameter))
