"""All of an expression tree, and private copies of it.

CVXPY's own `variables()` and `parameters()` go by id, which is unique within one process only, and
they miss what an atom keeps outside its `args`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.sparse.csgraph import connected_components

from vicvx.errors import InputError
from vicvx.from_cvxpy import perspectives
from vicvx.from_cvxpy.powers import clashing_means, with_power_cones


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Every expression and constraint under `roots`, once."""
    waiting, seen = list(roots), set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            waiting += _children(node)
            yield node


def _children(node: Any) -> list[Any]:
    if isinstance(node, Leaf):
        return _expressions(node.attributes["bounds"])
    if isinstance(node, PartialProblem):
        return [node.args[0].objective.expr, *node.args[0].constraints]
    if isinstance(node, SuppFuncAtom):
        return [*node.args, *node._parent.constraints]
    if isinstance(node, cp.perspective):
        return [*node.args, *_expressions([node.f, node.f_recession])]
    return [*node.args, *_expressions(node.get_data())]


def _expressions(items: Sequence[Any] | None) -> list[Any]:
    return [item for item in items or () if isinstance(item, cp.Expression)]


def parameters_in(roots: Iterable[Any]) -> list[Any]:
    """Roots that are no CVXPY objects are passed over."""
    roots = [root for root in roots if isinstance(root, cp.Expression | cp.Constraint)]
    return [node for node in nodes(roots) if isinstance(node, cp.Parameter)]


def free_variables(node: Any) -> list[Any]:
    """The variables that an expression is a function of: not those that it optimizes over."""
    if isinstance(node, cp.Variable):
        return [node]
    if isinstance(node, PartialProblem):
        return list(node.dont_opt_vars)
    if isinstance(node, cp.Expression) and node.is_constant():
        return []
    return list({id(each): each for arg in node.args for each in free_variables(arg)}.values())


def originals(own: Sequence[Any], roots: Sequence[Any], variables: Sequence[Any]) -> dict[int, Any]:
    """For each of `variables`, by Python's `id`, the one that it stands for.

    Two objects with one id are copies that pickling made of one variable, or else variables of two
    processes. They are the latter if they look different. Look-alikes are the former if no chain of
    constraints links them, since an auxiliary variable without such a link would have no purpose.
    """
    alike = defaultdict(list)
    original = {id(each): each for each in (*own, *variables)}
    for each in original.values():
        alike[each.id, each.name(), each.shape].append(each)
    twins = [group for group in alike.values() if len(group) > 1]
    component = _components([own, *([root] for root in roots)]) if twins else {}
    listed = set(map(id, own))
    for first, *others in twins:
        copies = [each for each in others if id(each) not in listed]
        labels = [component[id(each)] for each in (first, *copies)]
        are_linked = len(set(labels)) < len(labels)
        if are_linked:
            raise InputError(
                f"two objects in X are both the CVXPY variable {first.name()}, as happens between "
                "processes. If they are one variable, send it in one pickle with its constraints; "
                "if they are two, give them different names"
            )
        original |= {id(each): first for each in copies}
    return original


def _components(groups: Sequence[Sequence[Any]]) -> dict[int, int]:
    """A label for each variable, by Python's `id`. Those that meet in a group share theirs."""
    pairs = [
        (index, id(node))
        for index, group in enumerate(groups)
        for node in nodes(group)
        if isinstance(node, cp.Variable)
    ]
    group, address = np.array(pairs).T
    addresses, variable = np.unique(address, return_inverse=True)
    meets = sp.csr_array((np.ones(group.size), (group, variable)))
    labels = connected_components(meets.T @ meets, directed=False)[1]
    return dict(zip(addresses.tolist(), labels.tolist(), strict=True))


class Copier:
    """Copies of what is under `roots`, with new ids and no values, for CVXPY to do as it likes.

    `original` is from `originals`. `parameter` says what to put in place of a Parameter.
    """

    def __init__(
        self, original: dict[int, Any], parameter: Callable[[Any], Any], roots: Sequence[Any]
    ) -> None:
        self._towers = set(map(id, clashing_means(nodes(roots))))
        self._original, self._parameter = original, parameter
        self._copies: dict[int, Any] = {}
        self.lifted: list[Any] = []  # the constraints within indicators, perspectives and the like

    def copy(self, node: Any) -> Any:
        if not isinstance(node, cp.Expression | cp.Constraint) or isinstance(node, cp.Constant):
            return node
        node = self._original.get(id(node), node)
        if id(node) not in self._copies:
            make = self._leaf if isinstance(node, Leaf) else self._branch
            self._copies[id(node)] = make(node)
        return self._copies[id(node)]

    def _leaf(self, leaf: Any) -> Any:
        if isinstance(leaf, cp.Parameter):
            return self._parameter(leaf)
        bounds = leaf.attributes["bounds"]
        attributes = leaf.attributes | {"bounds": bounds and [*map(self.copy, bounds)]}
        return cp.Variable(leaf.shape, **attributes)

    def _branch(self, node: Any) -> Any:
        if isinstance(node, PartialProblem | cp.transforms.indicator):
            return self._lift(node)
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        args = [*map(self.copy, node.args)]
        if isinstance(node, SuppFuncAtom):
            return node._parent(*args)
        data = node.get_data()
        if isinstance(node, cp.Constraint):
            return type(node)(*args, *map(self.copy, data[:-1]))  # the last is its id
        if parameters_in(_expressions(data)):
            return type(node)(*args, *map(self.copy, data))
        copy = node.copy(args)
        return copy if id(node) in self._towers else with_power_cones(copy)

    def _lift(self, node: Any) -> Any:
        """Nested constraints go to the top. CVXPY drops some classes of them without a word."""
        parts = [*map(self.copy, _children(node))]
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


def value_as_stored(parameter: Any) -> Any:
    """CVXPY warns if a sparse Parameter is read in the ordinary way."""
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def as_constant(parameter: Any) -> Any:
    return cp.Constant(value_as_stored(parameter))
