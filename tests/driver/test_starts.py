"""Where a solve begins when F is not defined everywhere, or the start is the answer."""

import math

import cvxpy as cp
import numpy as np
import pytest
from helpers import METHODS, assert_solves, orthant, recorded
from numpy.testing import assert_array_equal

import vicvx

PLANE = vicvx.Box([-np.inf] * 2, np.inf)


def only_where(is_defined, answer):
    return lambda x: x - answer if is_defined(x) else x * np.nan


def first_defined(is_defined, X, x0=None, **options):
    """The start, which a solve of no iterations returns."""
    F = only_where(is_defined, 0.0)
    return vicvx.solve(F, X, x0, method="anderson", max_iter=0, **options).x


def test_the_point_nearest_to_zero_is_tried_first():
    assert_array_equal(first_defined(lambda x: True, vicvx.Box([0, 2], 9)), [0, 2])


def test_a_domain_that_only_equal_shifts_find():
    assert first_defined(lambda x: (x > 0).all(), vicvx.Box([-np.inf] * 200, np.inf)).min() > 0


def test_a_domain_that_only_a_mean_of_scattered_points_finds():
    """Equal shifts give a constant sequence, and a single scattered point one of few levels."""
    x = cp.Variable(30)
    X = vicvx.ConvexSet(x, [cp.diff(x) >= 0])
    assert np.diff(first_defined(lambda z: np.sum(np.diff(z) > 1e-9) > 9, X)).max() > 0


def test_a_domain_that_only_a_scattered_point_finds():
    x = first_defined(lambda z: np.sum(z == 0) > 10 and np.ptp(z) > 0, orthant(200))
    assert x.any() and not x.all()


def test_the_start_is_moved_into_the_domain_of_g():
    x = cp.Variable(2)
    start = first_defined(lambda z: True, vicvx.ConvexSet(x), g=-cp.sum(cp.log(x)))
    assert start.min() > 0


def test_an_inner_x0_is_not_moved():
    with pytest.raises(vicvx.InputError, match="choose another x0"):
        first_defined(lambda x: x[0] != 1, PLANE, [1, 1])


def test_with_no_x0_the_advice_is_to_give_one():
    with pytest.raises(vicvx.InputError, match="give an x0"):
        first_defined(lambda x: False, PLANE)


def test_newton_starts_inside_if_F_is_not_defined_at_the_bounds():
    F, seen = recorded(only_where(lambda x: x.min() > 0, np.array([1.0, 2])))
    assert_solves(F, orthant(2), [1, 2], method="newton")
    assert all(np.isfinite(x).all() for x in seen)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_within_tol_takes_no_iteration(method):
    X = orthant(2)
    result = vicvx.solve(lambda x: x - [1, -2], X, [1 + 1e-9, 0], method=method, tol=1e-6)
    assert result.success and result.nit <= (method == "newton")


@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("x0", [[0, 0], [1 + 2e-15, 0]], ids=["corner", "face"])
def test_a_start_at_the_answer_costs_a_few_evaluations(x0, method):
    shift = np.array([1 if x0[0] else -1, -2])
    result = assert_solves(lambda x: x - shift, orthant(2), x0, x0, method=method)
    assert result.nit <= 1 and result.nfev <= 10


def test_F_may_raise_far_from_the_iterates():
    """The test for an affine F looks 1e12 away, where the math module overflows."""

    def F(x):
        return np.array([x[0] - 1 + 0 * math.exp(x[0]), x[1] - 2])

    stiff = np.geomspace(1e-6, 1, 2)
    assert_solves(lambda x: stiff * F(x), orthant(2), [1, 2], jac=lambda x: -np.eye(2))
