"""What an equilibrium is made of: players and conditions."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from vicvx.arrays import real_array
from vicvx.errors import EmptySetError, InputError
from vicvx.expressions.operator import fits, leaves
from vicvx.from_cvxpy.leaves import attributes_of
from vicvx.from_cvxpy.trees import brief, operands
from vicvx.sets.checks import checked_variables


class Part:
    """The variables that one part of a model decides, and the constraints that bind it alone."""

    _expressions: list[Any]  # the objective's, or the condition's
    _sign = 1  # −1 if the objective is to be maximized

    def __init__(self, variables: Any, constraints: Any) -> None:
        _refuse_pieces(variables, type(self).__name__)
        self._variables = checked_variables(variables)
        self._constraints = listed_constraints(constraints, f"the constraints of {self}")

    def __repr__(self) -> str:
        names = [variable.name() for variable in self._variables]
        return f"{type(self).__name__}({', '.join(names[:3])}{', …' * (len(names) > 3)})"


class Player(Part):
    """One who chooses `variables` for the best `objective`, and takes all others as given.

    Parameters
    ----------
    variables : cvxpy.Variable or list of them
    objective : cvxpy.Minimize or cvxpy.Maximize
        It need not follow the DCP rules.
    constraints : iterable of cvxpy.Constraint
        They bind this player alone, even if they mention the variables of others.

    Examples
    --------
    >>> import cvxpy as cp, vicvx
    >>> a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    >>> firms = [vicvx.Player(own, cp.Maximize((12 - a - b) * own)) for own in (a, b)]
    >>> print(vicvx.Equilibrium(firms).solve().status, a.value.round(6))
    solved 4.0
    """

    def __init__(
        self,
        variables: cp.Variable | Sequence[cp.Variable],
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        super().__init__(variables, constraints)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise InputError(
                f"the objective of {self} must be a cvxpy.Minimize or a cvxpy.Maximize, "
                f"not {type(objective).__name__}"
            )
        self._expressions = operands(objective)
        self._sign = 1 if isinstance(objective, cp.Minimize) else -1


class Condition(Part):
    """⟨expression, y − variable⟩ ≥ 0 for every y that the attributes and `constraints` allow.

    For a free variable that is the equation `expression == 0`. For a `nonneg` one it is
    complementarity: `expression >= 0`, with equality wherever the variable is positive.

    Parameters
    ----------
    variable : cvxpy.Variable or list of them
    expression : cvxpy.Expression or list of them
        They pair with the variables in order, entry by entry, and need not follow the DCP rules.
        If all the variables are free, only the total numbers of entries must agree.
    constraints : iterable of cvxpy.Constraint
        They bind these variables alone, even if they mention others.

    Examples
    --------
    >>> import cvxpy as cp, vicvx
    >>> price = cp.Variable(nonneg=True)
    >>> supply, demand = 2 * price, 18 / price
    >>> result = vicvx.Equilibrium([vicvx.Condition(price, supply - demand)]).solve()
    >>> print(price.value.round(6))
    3.0
    """

    def __init__(
        self,
        variable: cp.Variable | Sequence[cp.Variable],
        expression: cp.Expression | Sequence[cp.Expression],
        constraints: Iterable[cp.Constraint] = (),
    ) -> None:
        super().__init__(variable, constraints)
        is_list = isinstance(expression, list | tuple) and (
            isinstance(variable, list | tuple)
            or any(isinstance(each, cp.Expression | cp.Constraint) for each in leaves(expression))
        )
        self._expressions = [*map(self._checked, leaves(expression) if is_list else [expression])]
        self._check_pairing()

    def _checked(self, expression: Any) -> Any:
        if isinstance(expression, cp.Constraint):
            raise InputError(
                f"{self} takes an expression, not a constraint; write a - b for a == b or a >= b"
            )
        if isinstance(expression, cp.Expression):
            return expression
        return cp.Constant(real_array(expression, f"the expression of {self}"))

    def _check_pairing(self) -> None:
        """Where the pairing matters, one variable may take several expressions, or the reverse."""
        variables, expressions = _by_span(self._variables), _by_span(self._expressions)
        unknowns, equations = (
            sum(e.size for e in side.values()) for side in (variables, expressions)
        )
        if unknowns != equations:
            raise InputError(
                f"{self} needs one entry of an expression for each entry of a variable, but the "
                f"variables have {unknowns} and the expressions have {equations}; the shapes are "
                f"{_shapes(self._variables)} and {_shapes(self._expressions)}"
            )
        if not self._constraints and all(map(_is_free, self._variables)):
            return
        ends, other_ends = ({end for _, end in side} for side in (variables, expressions))
        pairs = [(v, expressions[span]) for span, v in variables.items() if span in expressions]
        is_nested = ends <= other_ends or other_ends <= ends
        if not is_nested or not all(fits(e.shape, v.shape) for v, e in pairs):
            raise InputError(
                f"the variables of {self} are not all free, so each pairs with an expression of "
                f"its own shape, but the variables have the shapes {_shapes(self._variables)} and "
                f"the expressions {_shapes(self._expressions)}"
            )


def _by_span(items: Sequence[Any]) -> dict[tuple[int, int], Any]:
    """By where each starts and ends when their entries are laid end to end."""
    spans = pairwise(accumulate((item.size for item in items), initial=0))
    return dict(zip(spans, items, strict=True))


def _shapes(items: Sequence[Any]) -> str:
    return brief([item.shape for item in items])


def _is_free(variable: Any) -> bool:
    return not attributes_of(variable)


def _refuse_pieces(variables: Any, kind: str) -> None:
    for each in variables if isinstance(variables, list | tuple) else [variables]:
        if isinstance(each, cp.Expression) and not isinstance(each, cp.Variable | cp.Parameter):
            raise InputError(
                f"the first argument of a {kind} is a whole cvxpy.Variable, not a slice or another "
                "expression; give each part a Variable of its own, and join them with cvxpy.hstack"
            )


def listed_constraints(constraints: Any, name: str) -> list[Any]:
    """Each one once. A comparison of plain numbers is dropped if it is true."""
    if isinstance(constraints, cp.Constraint):
        return [constraints]
    if isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable):
        raise InputError(f"{name} must be a list, not {type(constraints).__name__}")
    found = {}
    for constraint in constraints:
        if isinstance(constraint, cp.Constraint):
            found[id(constraint)] = constraint
        elif not isinstance(constraint, bool | np.bool_):
            raise InputError(f"{name} must be CVXPY constraints, not {type(constraint).__name__}")
        elif not constraint:
            raise EmptySetError(f"one of {name} is False")
    return list(found.values())
