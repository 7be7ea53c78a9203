"""Ordinary functions that are undefined somewhere, imprecise, or careless with arrays."""

import numpy as np
import pytest
from helpers import METHODS, PROJECTORS, assert_solves, orthant, recorded
from numpy.testing import assert_array_equal

import vicvx

pytestmark = pytest.mark.parametrize("method", METHODS)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_bounds_hold_exactly(projector, method):
    F, seen = recorded(lambda x: x**1.5 + x + [1, -12])
    result = assert_solves(F, orthant(2, projector), [0, 4], [-1, -1], method=method)
    assert np.min([*seen, result.x]) >= 0


@pytest.mark.parametrize("projector", PROJECTORS[:3])
@pytest.mark.parametrize("x0", [None, [5.0, 5.0]])
def test_infinite_on_the_boundary(x0, projector, method):
    answer = np.exp([-3, 1])
    assert_solves(lambda x: np.log(x) + [3, -1], orthant(2, projector), answer, x0, method=method)


def test_entropy_on_a_simplex(method):
    cost = np.array([0.0, 1, 2])
    answer = np.exp(-cost) / np.exp(-cost).sum()
    assert_solves(lambda x: np.log(x) + cost, vicvx.Simplex(3), answer, method=method)


def test_undefined_in_part_of_X(method):
    assert_solves(lambda x: np.sqrt(x - 7) - 1, vicvx.Box([-np.inf], np.inf), [8], method=method)


def test_undefined_on_a_face_that_is_no_bound(method):
    X = vicvx.Polyhedron([[1, -1], [1, 1]], [0, 10])
    F = lambda x: x + np.array([1, -1]) / (x[1] - x[0])  # noqa: E731
    assert_solves(F, X, np.sqrt([0.5, 0.5]) * [-1, 1], method=method)


@pytest.mark.parametrize("F", [lambda x: [x[0] - 1, 2], lambda x: (x[0] - 1, np.int32(2))])
def test_lists_and_tuples(F, method):
    assert_solves(F, orthant(2), [1, 0], [3, 3], method=method)


def test_integers(method):
    assert_solves(lambda x: np.array([1, -2]), vicvx.Box([0, 0], 3), [0, 3], method=method)


@pytest.mark.parametrize("projector", PROJECTORS[:3])
def test_float32(projector, method):
    M, q = np.float32([[2, 1, 0], [-1, 3, 1], [0, -1, 1]]), np.float32([-1.3, -2.85, 1.7])
    F, X = lambda x: M @ x.astype(np.float32) + q, orthant(3, projector)
    result = assert_solves(F, X, [0.15, 1, 0], method=method, atol=2e-5)
    assert "float32" in result.message


def test_reuses_its_output_and_overwrites_its_input(method):
    out, x0 = np.empty(2), np.array([5.0, -5.0])

    def F(x):
        out[:] = x[0] + x[1] - 3, x[1] - x[0] + 1
        x[:] = 99
        return out

    assert_solves(F, orthant(2), [2, 1], x0, method=method)
    assert_array_equal(x0, [5, -5])


def test_returns_its_argument(method):
    assert_solves(lambda x: x, vicvx.Box([1, -3], [2, -2]), [1, -2], method=method)


def test_is_zero_everywhere(method):
    for X in (vicvx.Simplex(2), vicvx.Box([0, 0], 1), orthant(2, "conic")):
        result = vicvx.solve(np.zeros_like, X, method=method)
        assert result.success
        assert X.contains(result.x)


def test_is_zero_beyond_a_point(method):
    result = vicvx.solve(lambda x: np.minimum(x - 5, 0), orthant(1), method=method)
    assert result.success
    assert result.x[0] >= 5 - 1e-7
