"""Sets that bound a sum of functions, whose inner points are known without Newton's method."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx
from vicvx.conic.kkt import KKT

WEIGHTS = np.array([1.0, 2, 3, 4])
SUMS = {  # each function with its gradient
    "log_sum_exp": (cp.log_sum_exp, lambda x: np.exp(x) / np.exp(x).sum()),
    "exponentials": (lambda x: WEIGHTS @ cp.exp(x), lambda x: WEIGHTS * np.exp(x)),
    "entropy": (lambda x: -cp.sum(cp.entr(x)), lambda x: np.log(x) + 1),
    "logarithms": (lambda x: -cp.sum(cp.log(x)), lambda x: -1 / x),
    "squares": (lambda x: WEIGHTS @ cp.square(x), lambda x: 2 * WEIGHTS * x),
    "norms": (
        lambda x: cp.norm(x[:2]) + cp.norm(x[2:]),
        lambda x: x / np.repeat([np.hypot(*x[:2]), np.hypot(*x[2:])], 2),
    ),
}


def level_set(name, point, slack, upper=np.inf):
    x, function = cp.Variable(4), SUMS[name][0]
    return vicvx.ConvexSet(x, [function(x) <= function(point).value + slack, x <= upper])


@pytest.mark.parametrize("name", SUMS)
def test_inner_points_take_no_newton_step(name, monkeypatch):
    inner = np.array([0.5, 1.0, 2.0, 0.7])
    X = level_set(name, inner, 0.1, upper=2)
    X.project([9, -9, 9, -9])
    monkeypatch.setattr(KKT, "step", lambda *arguments: pytest.fail("a Newton step was taken"))
    assert_allclose(X.project(inner), inner, rtol=1e-15)
    assert_allclose(X.project([0.5, 1.0, 7.0, 0.7]), inner, rtol=1e-15)


@pytest.mark.parametrize("length", [0, 1e-9, 1e-7, 1e-3, 1])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SUMS)
def test_a_point_just_outside_is_not_taken_for_an_inner_one(name, seed, length):
    boundary = np.random.default_rng(seed).uniform(0.5, 2, 4)
    outside = boundary + length * SUMS[name][1](boundary)
    assert_allclose(level_set(name, boundary, 0).project(outside), boundary, atol=1e-10, rtol=0)
