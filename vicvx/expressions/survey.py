"""What each node of a forest of expressions depends on.

CVXPY's own `variables()` walks the whole tree by recursion, each time. Here a node that many
players share is visited once, and a tree may be of any depth.
"""

from collections.abc import Container, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp

from vicvx.expressions import atoms
from vicvx.from_cvxpy.atoms import arguments_of, name_of
from vicvx.from_cvxpy.domains import Edge, edges
from vicvx.from_cvxpy.trees import Depths, bottom_up

ALL_VARIABLES = -1  # every bit is set


class Reach(NamedTuple):
    """Sets of variables, as the bits of integers."""

    variables: int
    in_corners: int  # those inside an atom that has a corner, or no rule
    in_domains: int  # those inside an atom that is not defined everywhere


class Survey:
    """`variables` lists those that were given, and then any others that were met."""

    def __init__(self, variables: Sequence[Any] = ()) -> None:
        self.variables: list[Any] = []
        self._known: dict[int, tuple[Reach, Any]] = {}  # with the node, which keeps its id unique
        self._depths = Depths()
        for variable in variables:
            self.reach(variable)

    def reach(self, expression: Any) -> Reach:
        if id(expression) not in self._known:
            for node in bottom_up(expression, self._depths.has, rule_arguments):
                self._depths.add(node, rule_arguments(node))
                self._known[id(node)] = self._reach_of(node), node
        return self._known[id(expression)][0]

    def bits(self, expressions: Sequence[Any]) -> int:
        """The variables of all these expressions."""
        return reduce(_union, (self.reach(each).variables for each in expressions), 0)

    def newly_met(self, expressions: Sequence[Any]) -> list[Any]:
        """The variables of these expressions that were not yet listed, and now are."""
        known = len(self.variables)
        self.bits(expressions)
        return self.variables[known:]

    def listed(self, bits: int) -> list[Any]:
        return [variable for place, variable in enumerate(self.variables) if bits >> place & 1]

    def edges(self, expressions: Sequence[Any], bits: int) -> Iterator[Edge]:
        """The edges of domains in the expressions that depend on one of these variables."""
        seen: set[int] = set()

        def is_done(node: Any) -> bool:
            return id(node) in seen or not self.reach(node).in_domains & bits

        for expression in expressions:
            for node in bottom_up(expression, is_done, rule_arguments):
                seen.add(id(node))
                yield from (e for e in edges(node) if self.reach(e.inside).variables & bits)

    def keep_only(self, ids: Container[int]) -> None:
        """Any other node is visited again when it is next asked for. All variables must be kept."""
        self._known = {key: known for key, known in self._known.items() if key in ids}
        self._depths = Depths()
        for _, node in self._known.values():
            self._depths.add(node, [])

    def _reach_of(self, node: Any) -> Reach:
        if isinstance(node, cp.Variable):
            self.variables.append(node)
            return Reach(1 << (len(self.variables) - 1), 0, 0)
        name = name_of(node)
        if not atoms.has_rule(name):
            bits = self.bits(node.variables())
            return Reach(bits, bits, 0)
        below = [self._known[id(argument)][0] for argument in arguments_of(node)]
        variables, in_corners, in_domains = (reduce(_union, b) for b in zip(*below, strict=True))
        in_domains = _union(in_domains, self.bits([edge.inside for edge in edges(node)]))
        if name in atoms.WITH_CORNERS:
            in_corners = variables
        return Reach(variables, in_corners, in_domains)


def _union(one: int, other: int) -> int:
    """One of the two if it holds the other. Copies would take memory in the square of the count."""
    both = one | other
    return one if both == one else other if both == other else both


def rule_arguments(node: Any) -> list[Any]:
    """What the rule for a node reads. A node that has no rule is a leaf of the tape."""
    return arguments_of(node) if atoms.has_rule(name_of(node)) else []
