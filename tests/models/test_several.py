"""`find_solutions`, against problems whose solutions are all known."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx


def assert_finds(found, expected, atol=1e-6):
    assert all(each.success for each in found)
    points = np.array([np.hstack(each.x) for each in found])
    assert len(points) == len(expected)
    assert np.abs(points[:, None] - np.array(expected)).max(axis=2).min(axis=0).max() <= atol


def test_kojima_and_shindo():
    problem = vicvx.problems.kojima_shindo()
    found = vicvx.find_solutions(problem.F, problem.X)
    assert_finds(found, [[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]])
    assert_allclose(found[0].x, vicvx.solve(problem.F, problem.X).x)


@pytest.mark.parametrize("seed", range(6))
def test_linear_complementarity_against_all_its_bases(seed):
    rng = np.random.default_rng(seed)
    M, q = rng.uniform(0, 2, (3, 3)) + 0.1, -rng.uniform(1, 2, 3) * 10.0 ** (seed - 3)
    expected = []
    for basis in map(np.array, product([False, True], repeat=3)):
        x = np.zeros(3)
        x[basis] = np.linalg.solve(M[np.ix_(basis, basis)], -q[basis])
        if x.min() >= 0 and np.all((M @ x + q)[~basis] >= 0):
            expected.append(x)
    found = vicvx.find_solutions(lambda x: M @ x + q, vicvx.Box(np.zeros(3), np.inf))
    assert_finds(found, expected, atol=1e-6 * -q.min())


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_an_unstable_root_between_two_stable_ones(unit):
    found = vicvx.find_solutions(
        lambda x: np.prod(x / unit - [1, 2, 3])[None], vicvx.Box([0], np.inf)
    )
    assert_finds(found, unit * np.c_[1:4], atol=1e-7 * unit)


def test_the_eigenvectors_on_a_ball():
    scales = np.array([1.0, 2])
    found = vicvx.find_solutions(lambda x: -scales * x, vicvx.Ball(np.zeros(2), 1))
    assert_finds(found, [[0, 0], *np.eye(2), *-np.eye(2)])


def test_a_coordination_game_with_its_multipliers():
    a, b = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    total = cp.sum(a) == 1
    first = vicvx.Player(a, cp.Maximize(a @ np.diag([2, 1]) @ b), [total])
    second = vicvx.Player(b, cp.Maximize(a @ np.diag([1, 2]) @ b), [cp.sum(b) == 1])
    found = vicvx.Equilibrium([first, second]).find_solutions()
    assert_finds(found, [[1, 0, 1, 0], [0, 1, 0, 1], np.array([2, 1, 1, 2]) / 3])
    assert_allclose(sorted(each.dual(total) for each in found), [2 / 3, 1, 2], atol=1e-7)
    assert a.value is None and total.dual_value is None


def test_stationary_points_that_a_player_would_leave_are_not_listed():
    x = cp.Variable()
    found = vicvx.Equilibrium([vicvx.Player(x, cp.Minimize(x**4 - 2 * x**2))]).find_solutions()
    assert_finds(found, [[-1], [1]])


def test_one_solution_a_continuum_and_none():
    X = vicvx.Box(np.zeros(3), 1)
    assert_finds(vicvx.find_solutions(lambda x: x - 0.3, X), [[0.3] * 3])
    found = vicvx.find_solutions(lambda x: np.full(3, x.sum() - 1), X, count=4)
    assert_allclose([each.x.sum() for each in found], np.ones(4))
    assert vicvx.find_solutions(lambda x: -1 - x**2, vicvx.Box([0], np.inf), max_iter=50) == []


def test_a_degenerate_solution_is_listed_once():
    assert len(vicvx.find_solutions(lambda x: (x - 1) ** 3, vicvx.Box([-3], [3]))) == 1


def test_limits_and_wrong_counts():
    X = vicvx.Box([-2], [2])
    assert len(vicvx.find_solutions(lambda x: x**3 - x, X, [0.5], time_limit=0)) == 0
    assert len(vicvx.find_solutions(lambda x: x**3 - x, X, count=1)) == 1
    with pytest.raises(vicvx.InputError, match="count"):
        vicvx.find_solutions(lambda x: x, X, count=0)


def test_the_eigenvectors_on_a_disc_that_is_written_with_squares():
    x, scales = cp.Variable(2), np.array([1.0, 2])
    X = vicvx.ConvexSet(x, [x[0] ** 2 + x[1] ** 2 <= 9])
    found = vicvx.find_solutions(lambda x: -scales * x, X, count=5)
    assert_finds(found, [[0, 0], *3 * np.eye(2), *-3 * np.eye(2)])
