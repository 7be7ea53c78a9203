"""A player's cost as a sum of terms: convex corners for g, and the rest for the tape."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import cvxpy as cp

from vicvx.expressions.survey import Survey
from vicvx.from_cvxpy.atoms import name_of
from vicvx.from_cvxpy.domains import keeps_its_domain
from vicvx.from_cvxpy.trees import operands


class Cost(NamedTuple):
    """The cost is sign · Σ `on_tape` + Σ `convex`, but for terms that the player cannot change."""

    on_tape: list[Any]
    convex: list[Any]


def split_cost(objective: Any, sign: int, own: int, survey: Survey, *, in_cones: bool) -> Cost:
    """`own` has the bits of the player's variables. `in_cones` treats a domain like a corner."""

    def is_rough(node: Any) -> bool:
        reach = survey.reach(node)
        return bool(reach.in_corners or (in_cones and reach.in_domains))

    if not is_rough(objective):
        return Cost([objective], [])
    cost = Cost([], [])
    for term in _terms(objective, own, survey, is_rough):
        is_own = not survey.reach(term).variables & ~own
        if is_rough(term) and is_own and (sign * term).is_convex() and keeps_its_domain(term):
            cost.convex.append(sign * term)
        else:
            cost.on_tape.append(term)
    return cost


def _terms(
    objective: Any, own: int, survey: Survey, is_rough: Callable[[Any], bool]
) -> Iterator[Any]:
    """Scalars that add up to the objective. Sums and constant factors are multiplied out."""
    waiting: list[tuple[Any, list[Any]]] = [(objective, [])]
    while waiting:
        node, factors = waiting.pop()
        if survey.reach(node).variables & own:
            parts = _parts(node, survey) if is_rough(node) else []
            if parts:
                waiting += [(part, [*more, *factors]) for part, more in parts]
            else:
                total = node if node.shape == () else cp.sum(node)
                yield cp.sum(reduce(mul, factors, total))


def _parts(node: Any, survey: Survey) -> list[tuple[Any, list[Any]]]:
    """Expressions with scalar factors, all of whose entries add up to those of `node`."""
    name, below = name_of(node), operands(node)
    if name == "Sum":
        return [(below[0], [])]
    if any(argument.size != node.size for argument in below):  # it is broadcast
        return []
    if name == "AddExpression":
        return [(argument, []) for argument in below]
    if name == "NegExpression":
        return [(below[0], [-1])]
    if name == "DivExpression" and _is_fixed_number(below[1], survey):
        return [(below[0], [1 / below[1]])]
    if name == "multiply":
        orders = below, below[::-1]
        return [(rest, [factor]) for factor, rest in orders if _is_fixed_number(factor, survey)]
    return []


def _is_fixed_number(node: Any, survey: Survey) -> bool:
    return node.shape == () and not survey.reach(node).variables
