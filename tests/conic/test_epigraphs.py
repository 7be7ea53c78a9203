"""Sets that bound a sum of functions, whose inner points are known without Newton's method."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx
from vicvx.conic.epigraphs import Epigraphs
from vicvx.kkt.system import KKT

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


@pytest.mark.parametrize("name", SUMS)
def test_a_boundary_point_takes_no_newton_step_either(name, monkeypatch):
    monkeypatch.setattr(KKT, "step", lambda *arguments: pytest.fail("a Newton step was taken"))
    for boundary in np.random.default_rng(0).uniform(1, 2, (4, 4)):
        assert_allclose(level_set(name, boundary, 0).project(boundary), boundary, rtol=1e-15)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, t: [cp.sum(cp.power(x, 1.5)) <= 2],
        lambda x, t: [cp.quad_over_lin(x, t[0]) <= t[1], t <= x + 1, cp.sum(t) <= 3],
        lambda x, t: [cp.norm(x) <= 2, cp.norm1(x) <= 2],
    ],
    ids=["a power cone", "two in one cone", "in no cone"],
)
def test_other_auxiliary_entries_have_no_closed_form(write):
    x = cp.Variable(2)
    form = vicvx.ConvexSet(x, write(x, cp.Variable(2)))._region().form
    assert form.width > form.n and Epigraphs.recognize(form) is None


def test_an_equation_on_the_auxiliary_entries_must_hold():
    """With t₀ − t₁ = 1 and t₁ ≤ 1, the set is the box up to (log 2, 0)."""
    x, t = cp.Variable(2), cp.Variable(2)
    X = vicvx.ConvexSet(x, [cp.ExpCone(x, np.ones(2), t), t[0] - t[1] == 1, cp.sum(t) <= 3])
    assert_allclose(X.project([-3, 0.5]), [-3, 0], atol=1e-10)
