"""Constraints that are not convex. The programs and their optima are Hock and Schittkowski's."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_equilibria import close, solved

from vicvx import Player

PROGRAMS = {
    7: (
        lambda x: cp.log(1 + x[0] ** 2) - x[1],
        lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 == 4],
        [2, 2],
        -np.sqrt(3),
    ),
    18: (
        lambda x: x[0] ** 2 / 100 + x[1] ** 2,
        lambda x: [x[0] * x[1] >= 25, cp.sum_squares(x) >= 25, x >= [2, 0], x <= 50],
        [2, 2],
        5,
    ),
    39: (
        lambda x: -x[0],
        lambda x: [x[1] == x[0] ** 3 + x[2] ** 2, x[0] ** 2 == x[1] + x[3] ** 2],
        [2, 2, 2, 2],
        -1,
    ),
    71: (
        lambda x: x[0] * x[3] * cp.sum(x[:3]) + x[2],
        lambda x: [cp.prod(x) >= 25, cp.sum_squares(x) == 40, x >= 1, x <= 5],
        [1, 5, 5, 1],
        17.0140173,
    ),
}


@pytest.mark.parametrize("number", PROGRAMS)
def test_a_program_and_a_start_at_its_answer_without_multipliers(number):
    cost, constraints, start, least = PROGRAMS[number]
    x = cp.Variable(len(start))
    first = solved([Player(x, cp.Minimize(cost(x)), constraints(x))], x0=[start])
    assert_allclose(cost(x).value, least, rtol=1e-7)
    again = solved([Player(x, cp.Minimize(cost(x)), constraints(x))], x0=[x.value + 1e-8])
    assert again.nit <= 3
    close(again.x, first.x)


def test_the_method_of_multipliers_keeps_a_convex_sum_of_squares():
    """The answer is where two circles meet. CVXPY writes the convex one with rotated cones."""
    x, unit = cp.Variable(2), 1e-3
    u, v = x[0] / unit, x[1] / unit
    between = [u**2 + v**2 >= 4, (u - 1) ** 2 + v**2 <= 2]
    result = solved([Player(x, cp.Minimize((u + 1) ** 2 + (v - 0.5) ** 2), between)], x0={x: unit})
    close(x.value / unit, [1.5, np.sqrt(1.75)])
    assert result.method == "multipliers+newton" and result.nit < 30


def test_a_start_in_the_middle_of_what_is_forbidden():
    x = cp.Variable(5)
    solved([Player(x, cp.Minimize(cp.sum_squares(x - 0.1)), [cp.sum_squares(x) >= 5])])
    close(x.value, 1)


def test_two_vehicles_that_steer_keep_apart_from_the_default_start():
    """Their dynamics are not linear, and their costs are alike."""
    steps, dt, players, paths = 15, 4 / 15, [], []
    for first, goal in ([-5, 0, 0, 2], [4, 0]), ([0.3, -5.5, np.pi / 2, 2], [0, 4]):
        x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2), bounds=[-3, 3])
        heading, speed = x[:-1, 2], x[:-1, 3]
        velocity = [cp.multiply(speed, along(heading)) for along in (cp.nlp.cos, cp.nlp.sin)]
        motion = [x[0] == first, x[1:] == x[:-1] + dt * cp.vstack([*velocity, u.T]).T]
        cost = dt * cp.sum_squares(u) + 5 * cp.sum_squares(x[-1, :2] - goal)
        players.append(Player([x, u], cp.Minimize(cost), motion))
        paths.append((x, motion[1], goal))
    squares = cp.sum((paths[0][0][:, :2] - paths[1][0][:, :2]) ** 2, axis=1)
    solved(players, [squares >= 4])
    close(squares.value.min(), 4)
    for x, motion, goal in paths:
        close(motion.violation(), 0)
        assert np.abs(x.value[-1, :2] - goal).max() < 0.2
