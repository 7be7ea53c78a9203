"""Sets and checks that several test files share."""

import warnings

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

import vicvx
from vicvx.clock import Clock
from vicvx.core.iterate import Iterate
from vicvx.core.problem import Problem
from vicvx.jacobians.source import make_jacobian
from vicvx.metric import IDENTITY
from vicvx.operator import Operator

METHODS = ["auto", "descent", "anderson", "extragradient", "newton"]
PROJECTORS = ["closed form", "active set", "conic", "through CVXPY"]


def assert_solves(F, X, answer, *args, atol=1e-7, rtol=0, **options):
    result = vicvx.solve(F, X, *args, **options)
    assert result.success, result.message
    assert_allclose(result.x, answer, atol=atol, rtol=rtol)
    return result


def loose_constraints(x, projector):
    """Constraints that hold for 0 ≤ x ≤ 10 and send a set to the named projector."""
    if projector == "active set":
        return [cp.sum(x) <= 100 * x.size, cp.sum(x) >= -1]
    return [cp.norm(x - 1) <= 100 * x.size] if projector == "conic" else []


def routed(x, constraints, projector):
    solver = "CLARABEL" if projector == "through CVXPY" else None
    return vicvx.ConvexSet(x, [*constraints, *loose_constraints(x, projector)], solver=solver)


def orthant(n, projector="closed form"):
    x = cp.Variable(n)
    return routed(x, [x >= 0], projector)


def posed(F, X, x, jac=None):
    """The problem as a method sees it, and x as its iterate."""
    clock, region, x = Clock(), X._region(), np.array(x, float)
    operator = Operator(F, X._layout, clock)
    problem = Problem(operator, region, IDENTITY, clock, make_jacobian(jac, None, operator, region))
    return problem, Iterate(x, operator(x), "", 0.0, 0.0)


def recorded(F):
    """F, and the list of the points that it gets."""
    seen = []

    def watched(x):
        seen.append(np.copy(x))
        return F(x)

    return watched, seen


def plain_solve(objective, constraints, variable):
    """The minimizer by CVXPY alone. It writes to the variables and the constraints."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    return variable.value
