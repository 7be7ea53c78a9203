"""The gap function, its subgradient, and the error bound.

    φ(x) = ⟨F(x), x − y⟩ − ½‖y − x‖²_G   at   y = y(x) = Π(x − G⁻¹F(x)).

The numbers of equations and propositions are those of Konnov, Panicucci and Passacantando's paper.
"""

import math
from typing import Any

import numpy as np

from vicvx.arrays import Vector, norm, number, require_finite
from vicvx.clock import Clock
from vicvx.core.problem import GapPoint, Problem
from vicvx.errors import InputError
from vicvx.expressions.operator import as_function
from vicvx.jacobians.source import GivenJacobian
from vicvx.metric import make_metric
from vicvx.operator import Operator, UserStopIteration
from vicvx.sets.base import Set, require_set, warn_if_inexact


def gap(F: Any, X: Set, x: Any, G: Any = None, *, g: Any = None) -> float:
    """The gap function φ(x) = max over y in X of ⟨F(x), x − y⟩ − ½‖y − x‖²_G, equation (5).

    On X it is never negative, and it is zero exactly at the solutions. With a convex term `g`, as
    in `solve`, g(x) − g(y) is added under the maximum.

    Examples
    --------
    >>> import vicvx
    >>> vicvx.gap(lambda x: 2 * (x - 1), vicvx.Box([0], [3]), [3])
    7.5
    """
    F, X, _ = as_function(F, require_set(X)._shaped_like(x))
    return _gap_point(_problem(F, X, G, g), X._flat(x, "x")).gap


def gap_subgradient(F: Any, X: Set, x: Any, jac: Any = None, G: Any = None) -> Any:
    """F(x) − (Vᵀ − G)(y(x) − x), an element of φ's generalized gradient (proposition 4).

    `jac` is V, an element of F's generalized Jacobian at x, in any form that `solve` takes.
    An F that is a CVXPY expression needs none.

    Examples
    --------
    >>> import vicvx
    >>> vicvx.gap_subgradient(lambda x: 2 * (x - 1), vicvx.Box([0], [3]), [3], [[2]])
    array([7.])
    """
    F, X, jac = as_function(F, require_set(X)._shaped_like(x), jac)
    if jac is None:
        raise InputError("jac is needed, unless F is a CVXPY expression")
    problem = _problem(F, X, G)
    jacobian = GivenJacobian(jac, problem.F)
    point = _gap_point(problem, X._flat(x, "x"))
    pulled = jacobian.transposed_times(point.x, point.d)
    return X._layout.unflatten(point.f - pulled + problem.metric.apply(point.d))


def error_bound(F: Any, X: Set, x: Any, tau: float, G: Any = None) -> float:
    """A bound on ‖x − x*‖ for an F that is strongly monotone with modulus `tau` (proposition 6).

    For an x outside X, it is the distance to X plus the bound at the projection.

    Examples
    --------
    >>> import vicvx
    >>> round(vicvx.error_bound(lambda x: 2 * (x - 1), vicvx.Box([0], [3]), [3], tau=2), 3)
    2.236
    """
    F, X, _ = as_function(F, require_set(X)._shaped_like(x))
    problem, tau = _problem(F, X, G), number(tau, "tau", positive=True)
    given = X._flat(x, "x")
    nearest = problem.projector.project(given)
    steepest = problem.metric.largest_eigenvalue
    # φ(x) ≥ σ‖x − x*‖² on X
    sigma = tau - steepest / 2 if tau >= steepest else tau**2 / (2 * steepest)
    return norm(given - nearest) + math.sqrt(max(_gap_point(problem, nearest).gap, 0) / sigma)


def _problem(F: Any, X: Set, G: Any, g: Any = None) -> Problem:
    layout, clock = X._layout, Clock()
    region = X._region_with(g)
    return Problem(Operator(F, layout, clock), region, make_metric(G, layout.size), clock)


def _gap_point(problem: Problem, x: Vector) -> GapPoint:
    try:
        with np.errstate(all="ignore"):
            point = problem.gap_at(x)
    except UserStopIteration as carrier:
        raise carrier.args[0] from None
    require_finite(point.f, "the value of F at x")
    warn_if_inexact(problem.projector.error, stacklevel=4)
    return point
