"""A player's cost as a sum of terms: convex corners for g, and the rest for the tape."""

from collections.abc import Iterator
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import cvxpy as cp

from vicvx.expressions.survey import Survey
from vicvx.from_cvxpy.atoms import name_of
from vicvx.from_cvxpy.domains import keeps_its_domain


class Cost(NamedTuple):
    """The cost is sign · Σ `on_tape` + Σ `convex`, but for terms that the player cannot change."""

    on_tape: list[Any]
    convex: list[Any]


def split_cost(objective: Any, sign: int, own: int, survey: Survey) -> Cost:
    """`own` has the bits of the player's variables."""
    if not survey.reach(objective).in_corners:
        return Cost([objective], [])
    cost = Cost([], [])
    for term in _terms(objective, own, survey):
        reach = survey.reach(term)
        is_own_corner = reach.in_corners and not reach.variables & ~own
        if is_own_corner and (sign * term).is_convex() and keeps_its_domain(term):
            cost.convex.append(sign * term)
        else:
            cost.on_tape.append(term)
    return cost


def _terms(objective: Any, own: int, survey: Survey) -> Iterator[Any]:
    """Scalars that add up to the objective. Sums and constant factors are multiplied out."""
    waiting: list[tuple[Any, list[Any]]] = [(objective, [])]
    while waiting:
        node, factors = waiting.pop()
        reach = survey.reach(node)
        if reach.variables & own:
            parts = _parts(node, survey) if reach.in_corners else []
            if parts:
                waiting += [(part, [*more, *factors]) for part, more in parts]
            else:
                total = node if node.shape == () else cp.sum(node)
                yield cp.sum(reduce(mul, factors, total))


def _parts(node: Any, survey: Survey) -> list[tuple[Any, list[Any]]]:
    """Expressions with scalar factors, all of whose entries add up to those of `node`."""
    name = name_of(node)
    if name == "Sum":
        return [(node.args[0], [])]
    if any(argument.size != node.size for argument in node.args):  # it is broadcast
        return []
    if name == "AddExpression":
        return [(argument, []) for argument in node.args]
    if name == "NegExpression":
        return [(node.args[0], [-1])]
    if name == "DivExpression" and _is_fixed_number(node.args[1], survey):
        return [(node.args[0], [1 / node.args[1]])]
    if name == "multiply":
        orders = node.args, node.args[::-1]
        return [(rest, [factor]) for factor, rest in orders if _is_fixed_number(factor, survey)]
    return []


def _is_fixed_number(node: Any, survey: Survey) -> bool:
    return node.shape == () and not survey.reach(node).variables
