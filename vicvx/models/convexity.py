"""What the DCP rules prove of an expression in some variables, when all others are held fixed."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp

from vicvx.expressions.atoms import has_rule
from vicvx.expressions.survey import ALL_VARIABLES, Survey
from vicvx.from_cvxpy.atoms import arguments_of, exponent_of, name_of
from vicvx.from_cvxpy.constraints import AT_MOST, ELEMENTWISE, EQUAL, sides
from vicvx.from_cvxpy.trees import bottom_up

PRODUCTS = "multiply", "MulExpression", "kron", "conv", "convolve"
BEYOND_QUADRATIC = 3
MANY = 20  # variables; a node with more is read once for all players, not once for each


class Curvature(NamedTuple):
    degree: int  # as a polynomial, up to BEYOND_QUADRATIC
    is_convex: bool = False
    is_concave: bool = False

    def times(self, sign: int) -> "Curvature":
        return self if sign > 0 else Curvature(self.degree, self.is_concave, self.is_convex)


CONSTANT, AFFINE = (Curvature(degree, is_convex=True, is_concave=True) for degree in (0, 1))
UNKNOWN = Curvature(BEYOND_QUADRATIC)


class Convexity:
    """In its methods, `own` has the bits of the variables that move."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._joint: dict[int, Curvature] = {}

    def of(self, expression: Any, own: int) -> Curvature:
        found = self._joint if own == ALL_VARIABLES else {}

        def known(node: Any) -> Curvature | None:
            variables = self._survey.reach(node).variables
            if not variables & own:
                return CONSTANT
            if own != ALL_VARIABLES and variables.bit_count() > MANY:
                joint = self.of(node, ALL_VARIABLES)
                if joint.is_convex or joint.is_concave:
                    return joint
            return AFFINE if isinstance(node, cp.Variable) else found.get(id(node))

        with suppress(RecursionError):  # CVXPY finds signs by recursion
            for node in bottom_up(expression, lambda node: known(node) is not None, arguments_of):
                found[id(node)] = _composed(node, [known(e) or UNKNOWN for e in arguments_of(node)])
        return known(expression) or UNKNOWN

    def of_constraint(self, constraint: Any, own: int) -> Curvature:
        """It `is_convex` if the points that satisfy the constraint are a convex set."""
        first, *others = (self.of(side, own) for side in sides(constraint))
        if isinstance(constraint, ELEMENTWISE) and not isinstance(constraint, EQUAL):
            return first.times(1 if isinstance(constraint, AT_MOST) else -1)
        degree = max(each.degree for each in (first, *others))
        return Curvature(degree, is_convex=degree <= 1)


def _composed(node: Any, below: Sequence[Curvature]) -> Curvature:
    name, degrees = name_of(node), [each.degree for each in below]
    if not has_rule(name) or (name == "DivExpression" and degrees[1]):
        return UNKNOWN
    if name in PRODUCTS or name == "DivExpression":
        if all(degrees):
            return Curvature(min(sum(degrees), BEYOND_QUADRATIC))
        factor, rest = arguments_of(node)[1 if degrees[0] else 0], below[0 if degrees[0] else 1]
        return _through([rest], [factor.is_nonneg()], [factor.is_nonpos()])
    if name == "square of a norm":
        return Curvature(min(2 * degrees[0], BEYOND_QUADRATIC), is_convex=degrees[0] == 1)
    if name == "Power" and not _power_follows_the_rules(node):
        return UNKNOWN
    moving = [place for place, degree in enumerate(degrees) if degree]
    rises, falls = ([test(place) for place in moving] for test in (node.is_incr, node.is_decr))
    inner = _through([below[place] for place in moving], rises, falls)
    if node.is_atom_affine():
        return inner
    is_square = (name == "Power" and exponent_of(node) == 2) or (
        name in ("quad_over_lin", "QuadForm") and not degrees[1]
    )
    return Curvature(
        min(2 * inner.degree, BEYOND_QUADRATIC) if is_square else BEYOND_QUADRATIC,
        inner.is_convex and node.is_atom_convex(),
        inner.is_concave and node.is_atom_concave(),
    )


def _through(below: Sequence[Curvature], rises: Sequence[bool], falls: Sequence[bool]) -> Curvature:
    """Of a linear function of these arguments, which `rises` or `falls` in each, or neither."""
    rows = [row for row in zip(below, rises, falls, strict=True) if row[0].degree > 1]
    return Curvature(
        max(each.degree for each in below),
        all((up and c.is_convex) or (down and c.is_concave) for c, up, down in rows),
        all((up and c.is_concave) or (down and c.is_convex) for c, up, down in rows),
    )


def _power_follows_the_rules(power: Any) -> bool:
    """CVXPY takes x³ for convex since it asks for x ≥ 0. Here it is the polynomial."""
    base, *parameter = arguments_of(power)
    return not parameter and bool(exponent_of(power) % 2 != 1 or base.is_nonneg())
