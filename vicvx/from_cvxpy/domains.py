"""Where an atom is defined."""

from enum import Enum, auto
from typing import Any, NamedTuple

import cvxpy as cp

from vicvx.from_cvxpy.atoms import MOVES, name_of
from vicvx.from_cvxpy.trees import nodes

# The arguments that must be positive, by atom.
POSITIVE = {
    "log": [0],
    "entr": [0],
    "kl_div": [0, 1],
    "rel_entr": [0, 1],
    "quad_over_lin": [1],
}
DEFINITE = {"log_det": 0, "tr_inv": 0, "MatrixFrac": 1}


class EdgeKind(Enum):
    FLAT = auto()  # the slope is finite there, as that of x^1.5 is, so a minimum may lie on it
    STEEP = auto()  # the slope is infinite there, which keeps a minimum away
    POLE = auto()  # the atom may have values beyond it as well
    MATRIX = auto()  # `inside` must be positive definite


class Edge(NamedTuple):
    """An atom needs `inside` ≥ 0."""

    inside: Any
    kind: EdgeKind


def edges(atom: Any) -> list[Edge]:
    name = name_of(atom)
    if name in POSITIVE:
        return [Edge(atom.args[place], EdgeKind.STEEP) for place in POSITIVE[name]]
    if name in DEFINITE:
        return [Edge(atom.args[DEFINITE[name]], EdgeKind.MATRIX)]
    if name == "GeoMean":  # an entry with no weight may have any sign
        return [Edge(atom.args[0] if atom._keep.all() else atom._aligned_arg(), EdgeKind.STEEP)]
    if name == "Power":
        return _edges_of_power(atom.args[0], atom.p)
    if name == "Pnorm" and atom.p < 1:
        return [Edge(atom.args[0], EdgeKind.STEEP)]
    if name == "DivExpression":
        return [Edge(atom.args[1], EdgeKind.POLE)]
    if name == "log1p":
        return [Edge(1 + atom.args[0], EdgeKind.STEEP)]
    return []


def _edges_of_power(base: Any, exponent: Any) -> list[Edge]:
    if exponent.parameters():  # it may be whole now and a fraction later
        return [Edge(base, EdgeKind.POLE)]
    p = float(exponent.value)
    if p >= 0 and p.is_integer():
        return []
    return [Edge(base, EdgeKind.STEEP if p < 1 else EdgeKind.FLAT)]


def keeps_its_domain(root: Any) -> bool:
    """Whether CVXPY's compiler takes each whole power in it for the polynomial that it is here."""
    polynomials = [node for node in nodes([root]) if name_of(node) == "Power" and not edges(node)]
    restricted = [power for power in polynomials if power._domain()]
    return all(power.args[0].is_nonneg() for power in restricted)


def is_entrywise(expression: Any) -> bool:
    """Whether each of its entries is an affine function of one entry of one variable."""
    while not isinstance(expression, cp.Variable):
        name = name_of(expression)
        varying = [argument for argument in expression.args if not argument.is_constant()]
        if len(varying) != 1 or name not in (*MOVES, "NegExpression", "AddExpression", "multiply"):
            return False
        expression = varying[0]
    return True
