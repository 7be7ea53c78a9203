"""The value of a convex expression at a point, which is infinite outside its domain.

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

from vicvx.arrays import Vector, dense
from vicvx.from_cvxpy.powers import with_power_cones
from vicvx.from_cvxpy.state import using_cvxpy
from vicvx.from_cvxpy.trees import Copier, as_constant, free_variables

# A projection onto the edge of a domain may miss it by this much, relative to the point.
EDGE = 1e-9
# Clarabel's default of 1e-8 would show in the gap of an exact answer.
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# For the other classes, CVXPY finds the violation to four digits, or not at all.
WITH_FORMULA = (cp.constraints.Equality, cp.Zero, cp.NonNeg, cp.NonPos, cp.SOC, cp.PSD)


class OutsideDomain(Exception):
    pass


class Formulas:
    """Each atom as it was compiled, with its domain. CVXPY is slow to build those."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, list[Any]]] = {}

    def of(self, atom: Any) -> tuple[Any, list[Any]]:
        if id(atom) not in self._known:
            with using_cvxpy():
                exact = with_power_cones(atom) if getattr(atom, "approx_error", 0) else atom
                # CVXPY compiles an even power for every sign, whatever it says of the domain.
                is_even = type(exact) is Power and exact.p_used > 0 and exact.p_used % 2 == 0
                self._known[id(atom)] = exact, [] if is_even else exact._domain()
        return self._known[id(atom)]


class Evaluation:
    """`values` holds those of the variables, and `original` their originals, by Python's `id`."""

    def __init__(
        self, values: dict[int, Vector], original: dict[int, Any], formulas: Formulas
    ) -> None:
        self._variables, self._original, self._formulas = values, original, formulas
        self._known: dict[int, Any] = dict(values)

    def of_convex(self, g: Any) -> float:
        try:
            value = float(np.asarray(self.value(g)).item())
        except OutsideDomain:
            return math.inf
        return math.inf if math.isnan(value) else value

    def value(self, node: Any) -> Any:
        if id(node) in self._known:
            return self._known[id(node)]
        if isinstance(node, cp.transforms.indicator):
            for constraint in node.args:
                self._require(constraint)
            return 0.0
        if isinstance(node, SuppFuncAtom | PartialProblem) or getattr(node, "quad_approx", None):
            return self._solved(node)  # a quadrature is compiled, and the formula would disagree
        if isinstance(node, cp.perspective):
            return self._perspective(node)
        if node.is_constant():
            return node.value
        arguments = [self.value(argument) for argument in node.args]
        value = node.numeric(arguments) if node.is_atom_affine() else self._curved(node, arguments)
        self._known[id(node)] = value
        return value

    def _curved(self, atom: Any, arguments: list[Any]) -> Any:
        atom, domain = self._formulas.of(atom)
        for constraint in domain:
            sides = self._require(constraint)
            if type(constraint) is cp.constraints.Inequality:
                # An argument that misses its floor by rounding is raised onto it.
                arguments = [
                    np.maximum(*sides) if node is constraint.args[1] else value
                    for node, value in zip(atom.args, arguments, strict=True)
                ]
        try:
            value = atom.numeric(arguments)
        except np.linalg.LinAlgError:
            value = math.nan
        return self._solved(atom) if atom.size == 1 and np.isnan(dense(value)).any() else value

    def _perspective(self, atom: Any) -> Any:
        s = float(np.asarray(self.value(atom.args[0])).item())
        if s <= 0:
            return self._solved(atom)
        scaled = {key: value / s for key, value in self._variables.items()}
        return s * Evaluation(scaled, self._original, self._formulas).value(atom.f)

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
    """From the values of a constraint's arguments to those that meet it."""
    shaped = [
        np.reshape(dense(v), arg.shape) for v, arg in zip(sides, constraint.args, strict=True)
    ]
    with using_cvxpy():
        if type(constraint) in WITH_FORMULA:
            return float(np.max(constraint.copy([*map(cp.Constant, shaped)]).violation()))
        moves = [cp.Variable(side.shape) for side in shaped]
        moved = constraint.copy([side + move for side, move in zip(shaped, moves, strict=True)])
        return _optimum(cp.Minimize(sum(cp.max(cp.abs(move)) for move in moves)), [moved])
