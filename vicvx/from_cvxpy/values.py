"""The value of an expression at a point. That of a convex one is infinite outside its domain.

An atom's formula holds inside its domain only: 1/x is finite for x < 0. Some atoms have no formula
but an optimization problem, and some have none on the edge of their domain. Those are solved for.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from vicvx.arrays import Vector, dense, real_array
from vicvx.errors import InputError
from vicvx.from_cvxpy.atoms import MOVES, name_of, numeric
from vicvx.from_cvxpy.copies import Copier, as_constant
from vicvx.from_cvxpy.leaves import stored_entries, value_as_stored
from vicvx.from_cvxpy.state import using_cvxpy
from vicvx.from_cvxpy.trees import bottom_up, brief, free_variables, operands, parameters_in

# A projection onto the edge of a domain may miss it by this much, relative to the point.
EDGE = 1e-9
# Clarabel's default of 1e-8 would show in the gap of an exact answer.
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# For the other classes, CVXPY finds the violation to four digits, or not at all.
WITH_FORMULA = (cp.constraints.Equality, cp.Zero, cp.NonNeg, cp.NonPos, cp.SOC, cp.PSD)


class OutsideDomain(Exception):
    pass


class Domains:
    """The constraints of each atom's domain, which CVXPY is slow to build."""

    def __init__(self) -> None:
        self._known: dict[int, list[Any]] = {}

    def of(self, atom: Any) -> list[Any]:
        if id(atom) not in self._known:
            with using_cvxpy():
                # CVXPY compiles an even power for every sign, whatever it says of the domain.
                is_even = type(atom) is Power and atom.p_used > 0 and atom.p_used % 2 == 0
                self._known[id(atom)] = [] if is_even or name_of(atom) in MOVES else atom._domain()
        return self._known[id(atom)]


class Evaluation:
    """`values` holds those of the variables, and `original` their originals, by Python's `id`.

    Any other variable is NaN.
    """

    def __init__(
        self, values: dict[int, Vector], original: dict[int, Any], domains: Domains
    ) -> None:
        self._variables, self._original, self._domains = values, original, domains
        self._known: dict[int, Any] = dict(values)

    def of_convex(self, g: Any) -> float:
        try:
            value = float(np.asarray(self.value(g)).item())
        except OutsideDomain:
            return math.inf
        return math.inf if math.isnan(value) else value

    def value(self, root: Any) -> Any:
        for node in bottom_up(root, lambda node: id(node) in self._known, operands):
            self._known[id(node)] = self._value_of(node)
        return self._known[id(root)]

    def _value_of(self, node: Any) -> Any:
        if isinstance(node, cp.transforms.indicator):
            for constraint in node.args:
                self._require(constraint)
            return 0.0
        if isinstance(node, SuppFuncAtom | PartialProblem) or getattr(node, "quad_approx", None):
            return self._solved(node)  # a quadrature is compiled, and the formula would disagree
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        if isinstance(node, cp.Variable) or not node.size:
            return np.full(node.shape, np.nan)
        if not node.args:
            return node.value if stored_entries(node) is None else dense(value_as_stored(node))
        arguments = [self._known[id(argument)] for argument in node.args]
        has_domain = not (node.is_constant() or node.is_atom_affine())
        return self._curved(node, arguments) if has_domain else numeric(node, arguments)

    def _curved(self, atom: Any, arguments: list[Any]) -> Any:
        for constraint in self._domains.of(atom):
            sides = self._require(constraint)
            if type(constraint) is cp.constraints.Inequality:
                # An argument that misses its floor by rounding is raised onto it.
                arguments = [
                    np.maximum(*sides) if node is constraint.args[1] else value
                    for node, value in zip(atom.args, arguments, strict=True)
                ]
        if name_of(atom) == "GeoMean":  # its floor is stated on the entries that have a weight
            arguments = [np.maximum(arguments[0], 0)]
        try:
            value = numeric(atom, arguments)
        except np.linalg.LinAlgError:
            value = math.nan
        return self._solved(atom) if atom.size == 1 and np.isnan(dense(value)).any() else value

    def _perspective(self, atom: Any) -> Any:
        s = float(np.asarray(self.value(atom.args[0])).item())
        if s <= 0:
            return self._solved(atom)
        scaled = {key: value / s for key, value in self._variables.items()}
        return s * Evaluation(scaled, self._original, self._domains).value(atom.f)

    def _require(self, constraint: Any) -> list[Any]:
        """The values of a constraint's arguments, if they meet it."""
        sides = [self.value(argument) for argument in constraint.args]
        if type(constraint) is cp.constraints.Inequality:
            breach = np.max(sides[0] - sides[1])
        else:
            breach = _distance(constraint, sides)
        if not (breach <= 0 or breach <= EDGE * self._size_of(sides)):
            raise OutsideDomain
        return sides

    def _size_of(self, sides: list[Any]) -> float:
        return max(largest_finite(dense(each)) for each in (*sides, *self._variables.values()))

    def _solved(self, node: Any) -> Any:
        with using_cvxpy():
            copier = Copier(self._original, as_constant, [node])
            fixed = [copier.copy(each) == self.value(each) for each in free_variables(node)]
            sense = cp.Minimize if node.is_convex() else cp.Maximize
            objective = sense(copier.copy(node))
            return np.reshape(_optimum(objective, [*fixed, *copier.lifted]), node.shape)


def constant_value(expression: Any, name: str = "a constant in X") -> Vector:
    """The current value of an expression with no variables."""
    is_plain = isinstance(expression, cp.Constant)
    value = expression.value if is_plain else Evaluation({}, {}, Domains()).value(expression)
    return real_array(value, name).reshape(expression.shape)


def current_value(source: Any) -> Vector:
    """A flat, checked copy of a constant's value; of a sparse Parameter, the stored entries."""
    is_parameter = isinstance(source, cp.Parameter)
    for parameter in [source] if is_parameter else parameters_in([source]):
        value = value_as_stored(parameter)
        if value is None:
            raise InputError(f"the Parameter {parameter.name()} has no value")
    if is_parameter:
        name = f"the Parameter {source.name()}"
        array = real_array(value if stored_entries(source) is None else value.data, name)
    else:
        array = constant_value(source, name := brief(source))
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN")
    return array.ravel()


def largest_finite(values: Vector) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0))


def _optimum(objective: Any, constraints: list[Any]) -> float:
    problem = cp.Problem(objective, constraints)
    try:
        problem.solve(cp.CLARABEL, use_quad_obj=False, **TIGHT)
    except cp.SolverError:
        raise OutsideDomain from None
    if problem.status in cp.settings.INF_OR_UNB:
        raise OutsideDomain
    return float(problem.solution.opt_val)


def _distance(constraint: Any, sides: list[Any]) -> float:
    """The distance from these values of a constraint's arguments to some that meet it."""
    shaped = [
        np.reshape(dense(v), arg.shape) for v, arg in zip(sides, constraint.args, strict=True)
    ]
    with using_cvxpy():
        if type(constraint) in WITH_FORMULA:
            return float(np.max(constraint.copy([*map(cp.Constant, shaped)]).violation()))
        moves = [cp.Variable(side.shape) for side in shaped]
        moved = constraint.copy([side + move for side, move in zip(shaped, moves, strict=True)])
        return _optimum(cp.Minimize(sum(cp.max(cp.abs(move)) for move in moves)), [moved])
