"""With tol=None, the answer does not depend on units, and what looks small is not called solved."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import METHODS, assert_solves, orthant
from planted import RIGHT, plant

import vicvx
from vicvx import problems

EXTREMES = [1e-10, 1e10]
PLANE = vicvx.Box([-np.inf] * 2, np.inf)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", ["F", "x", "rows"])
@pytest.mark.parametrize("kind", ["orthant", "polytope", "ball", "weighted_squares"])
@pytest.mark.parametrize("seed", [1, 4])  # one draws 1e-10, the other 1e10
def test_extreme_units(seed, kind, units, method):
    problem = plant(seed, kind, n=3, condition=1, units=units)
    result = problem.solve(method=method)
    assert result.success, result.message
    assert problem.error(result.x) <= RIGHT


@pytest.mark.parametrize("F_unit", [1, *EXTREMES])
@pytest.mark.parametrize("x_unit", [1, *EXTREMES])
@pytest.mark.parametrize("build", [problems.nash_cournot, problems.kojima_shindo, problems.murty])
def test_published_problems_in_other_units(build, x_unit, F_unit):
    problem = build()
    result = vicvx.solve(lambda x: F_unit * problem.F(x / x_unit), problem.X)
    assert result.success, result.message
    assert problem.error(result.x / x_unit) <= problem.accuracy


@pytest.mark.parametrize("unit", [1e-6, 1e10])
@pytest.mark.parametrize(
    ("write", "target", "answer"),
    [
        (lambda x, u: [np.array([1, 4]) @ cp.square(x) <= 8 * u**2], [3, 3], [2, 1]),
        (lambda x, u: [cp.square(x[0]) <= u * x[1]], [3, 0], [1, 1]),
        (lambda x, u: [cp.geo_mean(x) >= 2 * u], [1, 1], [2, 2]),
        (lambda x, u: [cp.sum(cp.log(x)) >= 2 * np.log(2 * u)], [1, 1], [2, 2]),
        (lambda x, u: [cp.sum(cp.power(x, 4)) <= 2 * u**4], [3, 3], [1, 1]),
    ],
)
def test_units_inside_nonlinear_atoms(write, target, answer, unit):
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, write(x, unit))
    assert_solves(lambda z: z / unit - target, X, unit * np.array(answer), atol=0, rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "anderson", "extragradient", "newton"])
@pytest.mark.parametrize("spread", [1e3, 1e10])
@pytest.mark.parametrize("of", ["F", "x", "both"])
def test_mixed_units(of, spread, method):
    units, M, answer = np.array([spread, 1, 1 / spread]), np.eye(3) + 0.2, np.array([1.0, 2, 3])
    x_unit = units if of != "F" else np.ones(3)
    F_unit = {"F": units, "x": 1, "both": 1 / units}[of]
    result = vicvx.solve(lambda x: F_unit * (M @ (x / x_unit - answer)), orthant(3), method=method)
    assert result.success or method not in ("auto", "newton"), result.message
    assert not result.success or np.abs(result.x / x_unit - answer).max() < 1e-7


@pytest.mark.parametrize("method", ["auto", "anderson", "newton"])
def test_mixed_units_of_separate_equations(method):
    assert_solves(lambda x: [1e6, 1e-3] * (x - [1, 2]), orthant(2), [1, 2], method=method)


def test_mixed_units_on_an_own_projection():
    X = vicvx.ProjectionSet(lambda x: x.clip(0), 3)
    assert_solves(lambda x: [1e6, 1, 1e-3] * (x - [1, 2, 3]), X, [1, 2, 3])


def test_players_whose_payoffs_differ_in_units():
    X = vicvx.Product(vicvx.Simplex(2), vicvx.Simplex(2))
    answer = [np.array([0.3, 0.7]), np.array([0.6, 0.4])]
    assert_solves(lambda z: [1e8 * (z[0] - answer[0]), 1e-8 * (z[1] - answer[1])], X, answer)


def test_mixed_units_without_a_jacobian_at_large_size():
    rng, n = np.random.default_rng(0), 6000
    weights, answer = 10 ** rng.uniform(-5, 5, n), rng.uniform(1, 2, n)
    assert_solves(lambda x: weights * (x - answer + np.roll(x - answer, 1) / 4), orthant(n), answer)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("flat", [1e-6, 1e-9, 1e-11])
def test_a_nearly_flat_direction_is_not_overlooked(flat, method):
    """The residual is tiny all along a valley, which hides an error of order one."""
    Q = np.array([[0.6, 0.8], [-0.8, 0.6]])
    M, answer = Q @ np.diag([1, flat]) @ Q.T, np.array([1.0, 2.0])
    result = vicvx.solve(lambda x: M @ (x - answer), PLANE, method=method, max_iter=3000)
    may_fail = method in ("descent", "extragradient") or (method == "newton" and flat < 1e-10)
    assert result.success or may_fail, result.message
    assert not result.success or np.abs(result.x - answer).max() < 1e-7 + 1e-15 / flat


@pytest.mark.parametrize("method", METHODS)
def test_a_large_offset_in_the_normal_cone(method):
    result = vicvx.solve(lambda x: x - [0.3, 0.7] + 1e6, vicvx.Simplex(2), method=method)
    assert result.success
    assert np.abs(result.x - [0.3, 0.7]).max() < 1e-8


def test_an_inexact_projection_does_not_vouch_for_eight_digits():
    """Its error hides the move along a flat direction, in which the first candidate is off."""
    problem = plant(249)
    result = problem.solve()
    assert result.success and problem.error(result.x) <= RIGHT


@pytest.mark.parametrize("F_unit", EXTREMES)
@pytest.mark.parametrize("x_unit", EXTREMES)
def test_newton_takes_the_units_of_a_constant_F_from_the_box(x_unit, F_unit):
    X, costs = vicvx.Box(np.zeros(3), x_unit * np.array([1, 2, 3])), F_unit * np.array([-1, 1, 2])
    assert_solves(lambda _: costs, X, [x_unit, 0, 0], atol=1e-8 * x_unit, method="newton")
