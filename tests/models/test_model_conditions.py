"""Conditions on lists, starts as mappings, and bounds that change between solves."""

import cvxpy as cp
import numpy as np
import pytest
from test_equilibria import close, solved

from vicvx import Condition, Equilibrium, InputError, Player


@pytest.mark.parametrize("seed", range(4))
def test_free_variables_take_equations_in_any_pieces(seed):
    rng = np.random.default_rng(seed)
    variables = [cp.Variable((2, 3)), cp.Variable(), cp.Variable(2)]
    flat = cp.hstack([cp.vec(each, order="C") for each in variables])
    A, b = rng.normal(size=(9, 9)), rng.normal(size=9)
    pieces = np.split(np.arange(9), np.sort(rng.choice(np.arange(1, 9), 3, replace=False)))
    solved([Condition(variables, [A[rows] @ flat - b[rows] for rows in pieces])])
    close(flat.value, np.linalg.solve(A, b))


def test_bounded_variables_pair_in_order():
    M, s, t = cp.Variable((2, 2), nonneg=True), cp.Variable(nonpos=True), cp.Variable(nonneg=True)
    wish = np.array([[1.0, -2], [3, 4]])
    close(solved([Condition([M, s], [M - wish, s - 1])]).x[0], [[1, 0], [3, 4]])
    close(solved([Condition(M, [M[0] - wish[0], M[1] - wish[1]])]).x[0], [[1, 0], [3, 4]])
    close(solved([Condition([s, t], cp.hstack([s - 2, t - 2]))]).x, [0, 2])


def test_a_list_of_numbers_is_one_constant():
    x = cp.Variable((2, 2), bounds=[0, 1])
    close(solved([Condition(x, [[1, -1], [1, 1]])]).x[0], [[0, 1], [0, 0]])


def test_a_symmetric_variable_in_a_list_takes_the_symmetric_part():
    t, S = cp.Variable(), cp.Variable((2, 2), symmetric=True)
    solved([Condition([t, S], [t - 2, S - t * np.array([[1, 4], [0, 1]])])])
    close(S.value, [[2, 4], [4, 2]])


def test_lists_that_do_not_pair_are_refused():
    x, y, M = cp.Variable(2, nonneg=True), cp.Variable(), cp.Variable((2, 3), nonneg=True)
    free = cp.Variable(2)
    for arguments, words in [
        (([x, y], [x, y, y]), "variables have 3 and the expressions have 4"),
        (([x, y], []), "variables have 3 and the expressions have 0"),
        (([x, y], [y, x]), "not all free"),
        (([free, y], [y, free], [y >= 0]), "not all free"),
        ((M, M.T), "not all free"),
        (([x, y], [x, y == 1]), "not a constraint"),
    ]:
        with pytest.raises(InputError, match=words):
            Condition(*arguments)


def test_a_mapping_starts_some_variables_and_the_others_keep_their_values():
    x, y = cp.Variable((2, 2)), cp.Variable(value=-1.0)
    model = Equilibrium([Condition([x, y], [x**2 - 4, y**2 - 9])])
    first = model.solve({x: [3, -3]}, max_iter=0).x
    close(first[0], [[3, -3], [3, -3]])
    close(first[1], -1)


def test_wrong_starts_name_the_variable():
    x = cp.Variable(2, name="wage")
    for x0, words in [
        ({x: [1, 2, 3]}, r"wage has shape \(3,\)"),
        ({x: np.nan}, "wage must be finite"),
        ({x[0]: 1}, "whole cvxpy.Variables"),
        ({"wage": 1}, "whole cvxpy.Variables"),
        ([1], r"wage has shape \(\)"),
        (1.0, "order .*wage"),
    ]:
        with pytest.raises(InputError, match=words):
            Equilibrium([Condition(x, x)]).solve(x0)


@pytest.mark.parametrize("first", [None, [0, 1], [2, 2]])
def test_bounds_that_are_assigned_between_solves(first):
    x, y = cp.Variable(bounds=first), cp.Variable()
    model = Equilibrium([Condition(x, x - 5), Condition(y, y - 2 * x)])
    assert model.solve().success
    for x.bounds, expected in [([0, 3], 3), ([7, 7], 7), (None, 5)]:
        close(model.solve().x, [expected, 2 * expected])


def test_a_player_whose_new_bounds_make_its_cost_not_convex():
    x = cp.Variable(bounds=[0, 1])
    model = Equilibrium([Player(x, cp.Minimize(x**3))])
    close(model.solve().x, 0)
    x.bounds = [-1, 1]
    close(model.solve().x, -1)
