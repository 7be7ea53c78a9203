"""All of an expression tree, of any depth.

CVXPY's own `variables()` and `parameters()` work by recursion. They go by id, which is unique
within one process only, and they miss what an atom keeps outside its `args`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy.sparse.csgraph import connected_components

from vicvx.errors import InputError

DEEP = 80  # levels; CVXPY spends up to 8 of Python's 1,000 frames on each
CACHED = "constant", "nonneg", "nonpos", "convex", "concave", "affine", "dcp"
HEAD, TAIL = 80, 35  # the characters of a long expression that a message shows
CUT = " … "
WITH_OPERANDS = Atom, cp.Constraint, cp.Minimize, cp.Maximize


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Every expression and constraint under `roots`, once."""
    waiting, seen = list(roots), set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            waiting += children(node)
            yield node


def bottom_up(
    root: Any, is_done: Callable[[Any], bool], below: Callable[[Any], Sequence[Any]]
) -> Iterator[Any]:
    """The nodes that are not done, each after those `below` it. The caller makes each one done."""
    stack = [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif not is_done(node):
            stack.append((node, True))
            stack += [(each, False) for each in reversed(below(node))]


class Depths:
    """Nodes that are added from the bottom up can be asked for their curvature at any depth."""

    def __init__(self) -> None:
        self._known: dict[int, int] = {}

    def has(self, node: Any) -> bool:
        return id(node) in self._known

    def add(self, node: Any, below: Sequence[Any]) -> None:
        depth = self._known[id(node)] = 1 + max([self._known[id(n)] for n in below], default=0)
        if depth > DEEP and isinstance(node, Atom):
            for question in CACHED:
                getattr(node, f"is_{question}")()  # CVXPY's recursion ends at a cached answer


def operands(node: Any) -> list[Any]:
    """The arguments of an atom, a constraint or an objective. Any other node has none."""
    return list(node.args) if isinstance(node, WITH_OPERANDS) else []


def children(node: Any) -> list[Any]:
    """Its operands, and the expressions and constraints that it keeps elsewhere."""
    if isinstance(node, Leaf):
        return _expressions(node.bounds) if isinstance(node.bounds, list | tuple) else []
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
    """The Parameters under `roots`, ignoring any root that is not a CVXPY object."""
    roots = [root for root in roots if isinstance(root, cp.Expression | cp.Constraint)]
    return [node for node in nodes(roots) if isinstance(node, cp.Parameter)]


def free_variables(root: Any) -> list[Any]:
    """The variables that an expression is a function of: not those that it optimizes over."""

    def below(node: Any) -> list[Any]:
        if isinstance(node, PartialProblem):
            return list(node.dont_opt_vars)
        return [] if isinstance(node, cp.Expression) and node.is_constant() else list(node.args)

    seen: dict[int, Any] = {}
    for node in bottom_up(root, lambda node: id(node) in seen, below):
        seen[id(node)] = node
    return [node for node in seen.values() if isinstance(node, cp.Variable)]


def altered(node: Any, **attributes: Any) -> Any:
    """A shallow twin with these attributes, which is quick and takes no new id."""
    twin = object.__new__(type(node))
    twin.__dict__.update(node.__dict__, **attributes)
    return twin


def brief(item: Any) -> str:
    """Its text, short enough for a message."""
    try:
        text = " ".join(str(item).split())
    except RecursionError:
        return f"a deeply nested {type(item).__name__}"
    return text if len(text) <= HEAD + len(CUT) + TAIL else text[:HEAD] + CUT + text[-TAIL:]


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
