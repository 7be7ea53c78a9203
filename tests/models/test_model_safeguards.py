"""Models that need a special case of compiling, of starting, or of the second-order test."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from test_equilibria import at_the_origin, close, cournot, priced, solved

import vicvx
from vicvx import Condition, Equilibrium, Player

ONE = cp.Constant(np.ones(1))


def system_of(*parts, shared=()):
    return Equilibrium(parts, shared)._compiled()


def first_point(*parts):
    return np.hstack(Equilibrium(parts).solve(max_iter=0).x)


# Compiling


def test_a_shared_constraint_that_a_player_also_lists_has_one_price():
    (a, b), price, (_, other) = cournot([2, 2])
    limit = a + b <= 10
    result = solved([Player(a, cp.Maximize((price - 2) * a), [limit]), other], [limit])
    close([*result.x, limit.dual_value], [5, 5, 3])


def test_a_constraint_that_two_list_has_two_multipliers_even_in_one_players_variables():
    a, b = cp.Variable(), cp.Variable()
    limit = a <= 1
    solved([Player(v, cp.Minimize((v - 3) ** 2 / 2), [limit]) for v in (a, b)])
    assert limit.dual_value.shape == (2,)
    close([a.value, b.value, limit.dual_value[0]], [1, 3, 2])


def test_a_whole_power_in_a_constraint_is_a_polynomial():
    x = cp.Variable()
    close(solved([Player(x, cp.Minimize((x + 1) ** 2), [x**3 <= 8])]).x, [-1])


def test_a_best_reply_on_the_edge_of_a_domain_that_holds_a_rival():
    x, y = cp.Variable(), cp.Variable()
    close(solved([Player(x, cp.Minimize(x + (x - y) ** 1.5)), Condition(y, y - 2)]).x, [2, 2])


def test_a_best_reply_on_the_edge_of_a_constraints_domain():
    x, y = cp.Variable(), cp.Variable()
    close(solved([Player(x, cp.Minimize(x), [x**1.5 <= y]), Condition(y, y - 2)]).x, [0, 2])


def test_a_domain_that_cannot_bind_adds_no_constraint():
    x, y = cp.Variable(2), cp.Variable(2, nonneg=True)
    cost = -cp.log(1 - cp.sum_squares(x)) + cp.sum(y) ** 1.5
    assert system_of(Player([x, y], cp.Minimize(cost))).X._constraints == []


def test_a_condition_on_a_symmetric_variable_takes_the_symmetric_part():
    S, target = cp.Variable((2, 2), symmetric=True), np.array([[1.0, 4], [0, 1]])
    system = system_of(Condition(S, S - target))
    close(system.formula.program.value(np.zeros(4), np.zeros(0)), [-1, -2, -2, -1])


@pytest.mark.parametrize(
    "written",
    [
        lambda corner, rest: -(-corner - rest),
        lambda corner, rest: (2 * corner + 2 * rest) / 2,
        lambda corner, rest: 0.5 * (2 * corner + 2 * rest),
    ],
)
def test_a_convex_atom_with_no_rule_is_found_among_the_terms(written):
    x, y = cp.Variable(2), cp.Variable()
    cost = written(cp.sum_largest(x, 1), cp.sum_squares(x - y * np.array([3, 1])) / 2)
    close(solved([Player(x, cp.Minimize(cost)), Condition(y, y - 1)]).x[0], [2, 1])


def test_a_term_that_is_broadcast_counts_for_each_entry():
    x = cp.Variable()
    cost = cp.sum(cp.abs(x) + cp.square(x - np.array([2, 3, 4])) / 2)
    close(solved([Player(x, cp.Minimize(cost))]).x, [2])


def test_only_general_rows_are_read_from_the_tape():
    """A running sum would fill half a matrix there."""
    x = cp.Variable(50)
    row, bound, running = cp.sum(x) <= 1, x >= 0, cp.cumsum(x) <= 2
    assert system_of(Condition(x, x, [row, bound, running])).X.rows.constraints == [row]


# Starting


def test_what_is_not_set_starts_at_zero_or_if_there_are_domains_at_one():
    x = cp.Variable(2)
    close(first_point(Condition(x, x - 5)), 0)
    close(first_point(Condition(x, cp.sqrt(x) - 5)), 1)


def test_a_value_within_the_domains_is_the_start():
    x = cp.Variable(value=0.01)
    close(first_point(Condition(x, cp.log(x))), 0.01)


def test_a_start_on_the_other_side_of_a_pole():
    x = cp.Variable()
    close(solved([Condition(x, 1 / x - cp.log(-x - 1) + 0.5)]).x, [-2])


def test_a_start_with_a_positive_definite_matrix():
    S = cp.Variable((2, 2), symmetric=True, value=np.array([[1.0, 3], [3, 1]]))
    solved([Player(S, cp.Maximize(cp.log_det(S) - 2 * cp.trace(S)))])
    close(S.value, np.eye(2) / 2)


def test_a_start_beside_a_domain_that_is_not_convex():
    x = cp.Variable()
    close(solved([Condition(x, cp.log(x - 5) + cp.log(x * x / 36))]).x, [6])


def test_a_start_at_the_solution_has_its_multipliers_and_the_slopes_of_its_corners():
    x, y = cp.Variable(value=1.0), cp.Variable(value=0.0)
    cost = cp.Minimize((x - 4) ** 2 / 2 + cp.abs(x - y))
    parts = [Player(x, cost, [priced(x <= y + 1, 2.0)]), Condition(y, y)]
    assert Equilibrium(parts).solve(max_iter=0).residual == 0


def test_an_earlier_result_brings_its_multipliers():
    x, y = cp.Variable(), cp.Variable()
    model = Equilibrium([Player(x, cp.Minimize((x - 4) ** 2), [x <= y]), Condition(y, y - 1)])
    assert model.solve(model._solve(), max_iter=0).residual < 1e-8


def test_a_multiplier_from_another_model_may_have_another_shape():
    a, b = cp.Variable(), cp.Variable()
    limit = a + b <= 1
    both = [Player(v, cp.Minimize((v - 3) ** 2 / 2), [limit]) for v in (a, b)]
    solved(both)
    close(solved([both[0], Condition(b, b)]).x, [1, 0])


def test_a_share_of_nothing_has_no_limit():
    x = [cp.Variable(nonneg=True) for _ in range(2)]
    assert not Equilibrium([Condition(v, v / sum(x)) for v in x]).solve([0, 0], max_iter=3).success


# Restarting


def test_each_player_leaves_its_worst_reply_in_turn():
    x = [cp.Variable(value=0.0) for _ in range(3)]
    close(np.abs(solved([Player(v, cp.Minimize(v**4 - 2 * v**2)) for v in x]).x), 1)


def test_a_restart_stays_in_the_domain():
    x = cp.Variable(value=0.0)
    solved([Player(x, cp.Minimize(-200 * x**2 - cp.log(0.01 - x**2)))])
    close(abs(x.value), 0.005**0.5)


def test_a_restart_is_not_drawn_back_to_the_maximum():
    x = cp.Variable(value=0.0)
    solved([Player(x, cp.Minimize(x**4 - 200 * x**2))])
    close(abs(x.value), 10)


def test_a_restart_that_is_too_ill_conditioned_for_forward_steps():
    n = 200
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    x, u = cp.Variable(value=0.0), cp.Variable(n)
    solved([Player(x, cp.Minimize(x**4 - 2 * x**2)), Condition(u, L @ u - x**2)])
    close([abs(x.value), u.value[0]], [1, n / 2])


def test_a_restart_keeps_to_the_limits_and_counts_on(capsys):
    x, seen = cp.Variable(value=0.0), []
    model = Equilibrium([Player(x, cp.Minimize(x**4 - 8 * x**2))])
    result = model.solve([0], time_limit=60, callback=seen.append)
    assert result.success and result.nit == len(seen) + 1 == result.history.nit[-1]
    assert model.solve([0], max_iter=2, verbose=True).status == "stalled"
    assert "would gain" in capsys.readouterr().out


# The second-order test


@pytest.mark.parametrize(
    ("cost", "constraints", "is_minimum"),
    [
        (lambda x, y: x[0] * x[1], lambda x, y: [x[0] >= 0, x[0] <= 0], True),
        (lambda x, y: x[1] ** 2 - x[0] ** 2, lambda x, y: [x[0] >= 0, x[0] <= 0], True),
        (lambda x, y: x[0] * x[1], lambda x, y: [x[0] + x[1] == 0], False),
        (lambda x, y: -x[0] * x[1], lambda x, y: [x[0] + x[1] == 0], True),
        (lambda x, y: -x[0] * x[1], lambda x, y: [x[0] + x[1] == y], True),
        (lambda x, y: x[0] * x[1], lambda x, y: [x[0] + x[1] >= 0, x[1] >= x[0] / 2], False),
        (
            lambda x, y: x[0] - x[0] ** 2 + x[1] ** 2,
            lambda x, y: [cp.SOC(x[0] + 1 + y, x[1:] + 1)],
            False,
        ),
        (lambda x, y: x[0] - x[0] ** 2, lambda x, y: [cp.SOC(x[0] + 1 + y, ONE)], True),
        (lambda x, y: -(x[0] ** 2), lambda x, y: [cp.SOC(x[0] + 2 + y, ONE)], False),
        (lambda x, y: y * cp.abs(x[0]) - x[0] ** 2, lambda x, y: [x[0] <= 1, x[0] >= -1], False),
    ],
)
def test_more_critical_cones(cost, constraints, is_minimum):
    assert at_the_origin(cost, constraints) == is_minimum


def test_a_gain_on_a_face_of_the_cone_alone():
    H = np.array([[1.0, -2, 9], [-2, 1, 9], [9, 9, 1]])
    assert not at_the_origin(lambda x, y: x @ (H @ x), lambda x, y: [x >= 0, x <= 1], 3)


def test_many_products_of_nonnegative_entries_need_no_search_of_faces():
    assert at_the_origin(lambda x, y: x[1:] @ x[:-1], lambda x, y: [x >= 0], 30)


def test_a_copositive_matrix_that_is_no_sum_of_a_semidefinite_and_a_nonnegative_one():
    horn = np.array([np.roll([1.0, -1, 1, 1, -1], shift) for shift in range(5)])
    assert at_the_origin(lambda x, y: x @ (horn @ x), lambda x, y: [x >= 0], 5)


def test_a_concave_corner_of_a_large_player():
    def cost(x, y):
        return cp.sum_squares(x) - cp.abs(x[0])

    assert not at_the_origin(cost, lambda x, y: [], 1001)


@pytest.mark.parametrize(("weight", "is_minimum"), [(0.9, True), (1.1, False)])
def test_a_small_player_whose_cost_bends_through_nested_totals(weight, is_minimum):
    x, crowd = cp.Variable(), cp.Variable(600)
    total = x + cp.sum(crowd)
    again = cp.sum(crowd + total) / 600
    parts = [
        Player(x, cp.Minimize(x**2 - weight * again**2)),
        Condition(crowd, crowd + 0 * total + (again - total) / 1e3),
    ]
    result = Equilibrium(parts).solve([0, np.zeros(600)], max_iter=2)
    assert result.success == is_minimum


# Wrong input


def test_more_mistakes_are_named():
    x, y = cp.Variable(2), cp.Variable()
    cost, cone = cp.Minimize(cp.sum_squares(x)), cp.SOC(y, x)
    for mistake, words in [
        (lambda: Condition([x, y], 0), "have 3 .* have 1"),
        (lambda: Player(x, cost, x), "must be a list"),
        (lambda: Player(x, cost, [False]), "is False"),
        (lambda: solved([Player(x, cost, [cone]), Condition(y, y, [cone])]), "list the cone"),
        (lambda: solved([Player(x, cost, [cp.FiniteSet(x + y, [1])]), Condition(y, y)]), "convex"),
        (lambda: solved([Player(x, cost, [x <= y]), Condition(y, y)], G=[1, 2]), "3 entries"),
    ]:
        with pytest.raises(vicvx.InputError, match=words):
            mistake()


def test_a_users_g_and_metric_join_the_models():
    x, y = cp.Variable(), cp.Variable()
    parts = [
        Player(x, cp.Minimize((x - 4) ** 2 / 2 + cp.abs(x)), x <= y),
        Condition(y, y - 9, [True]),
    ]
    assert_allclose(solved(parts, g=cp.abs(x), G=[[2, 1], [1, 2]]).x, [2, 9], atol=1e-6)


@pytest.mark.parametrize("method", ["anderson", "newton"])
def test_a_start_from_a_model_with_other_multipliers(method):
    a, b = cp.Variable(3), cp.Variable(3)
    other = vicvx.Player(b, cp.Minimize(cp.sum(cp.exp(b) - b)))

    def model(*constraints):
        own = vicvx.Player(a, cp.Minimize(cp.sum(cp.exp(a) - 2 * a)), constraints)
        return vicvx.Equilibrium([own, other])

    earlier = model().solve(method=method)
    assert model(a <= b + 0.5).solve(earlier).success
    assert_allclose(a.value, 0.5)
