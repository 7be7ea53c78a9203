"""Models of players and conditions, against closed forms and each player's best reply."""

import pickle
import warnings
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import vicvx
from vicvx import Condition, Equilibrium, Player
from vicvx.models import search
from vicvx.problems.games import GAMES


def solved(parts, shared=(), **options):
    result = Equilibrium(parts, shared).solve(**options)
    assert result.success, result.message
    return result


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def cournot(costs):
    q = [cp.Variable(nonneg=True) for _ in costs]
    price = 20 - cp.sum(cp.hstack(q))
    return (
        q,
        price,
        [Player(v, cp.Maximize((price - c) * v)) for v, c in zip(q, costs, strict=True)],
    )


@pytest.mark.parametrize("method", ["auto", "newton", "anderson", "extragradient", "descent"])
def test_every_method(method):
    q, price, firms = cournot([2, 3, 4])
    capacity = sum(q) <= 10
    result = solved(firms, [capacity], method=method)
    close(result.x, np.array([13, 10, 7]) / 3)
    close([price.value, capacity.dual_value, result.dual(capacity)], [10, 11 / 3, 11 / 3])


@pytest.mark.parametrize("method", ["auto", "newton", "anderson", "extragradient"])
def test_a_constraint_that_binds_one_player(method):
    (a, b), price, (_, free) = cournot([2, 2])
    limit = a + b <= 10
    result = solved([Player(a, cp.Maximize((price - 2) * a), [limit]), free], method=method)
    close([*result.x, limit.dual_value, result.dual(limit)], [2, 8, 6, 6])


def test_a_constraint_that_two_list_has_a_multiplier_for_each():
    a, b = cp.Variable(), cp.Variable()
    limit = a + b <= 1
    solved([Player(v, cp.Minimize((v - 3) ** 2 / 2), [limit]) for v in (a, b)])
    close([*limit.dual_value, a.value + b.value], [3 - a.value, 3 - b.value, 1])


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x, y: x + y == 1,
        lambda x, y: cp.NonNeg(y - x),
        lambda x, y: cp.norm(x - y) <= 1,
        lambda x, y: cp.norm1(x - y) <= 0.5,
        lambda x, y: cp.max(x - y) <= -1,
        lambda x, y: cp.SOC(y[0], x),
        lambda x, y: cp.ExpCone(x, np.ones(2), y),
        lambda x, y: cp.diag(y) - cp.bmat([[x[0], x[1]], [x[1], 0]]) >> 0,
    ],
)
def test_each_kind_of_constraint_with_a_rival_in_it(constraint):
    """The rival's choice is fixed, so CVXPY can find the reply and its multiplier."""
    x, y, target, fixed = cp.Variable(2), cp.Variable(2), np.array([4.0, 3]), np.array([1.0, 2])
    cost, alone, coupled = (
        cp.Minimize(cp.sum_squares(x - target)),
        constraint(x, fixed),
        constraint(x, y),
    )
    result = solved([Player(x, cost, [coupled]), Condition(y, y - fixed)])
    cp.Problem(cost, [alone]).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert_allclose(result.x[0], x.value, atol=1e-4)
    for ours, theirs in zip(coupled.dual_variables, alone.dual_variables, strict=True):
        assert_allclose(ours.value, theirs.value, atol=1e-3)


def test_a_shared_constraint_that_is_not_convex():
    a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    limit = a * b <= 4
    solved([Player(v, cp.Minimize((v - 3) ** 2)) for v in (a, b)], [limit], x0=[1, 1])
    close([a.value, b.value, limit.dual_value], [2, 2, 1])


@pytest.mark.parametrize("seed", range(6))
def test_exchange_economies(seed):
    """Cobb-Douglas tastes make the prices an eigenvector. One trader has no use for one good."""
    rng = np.random.default_rng(seed)
    taste, owned = rng.dirichlet(np.ones(4), 3), rng.uniform(0.1, 2, (3, 4)) * 10.0 ** (seed - 2)
    taste[0] = np.r_[0, taste[0, 1:]] / taste[0, 1:].sum()
    p, bundles = cp.Variable(4, nonneg=True), [cp.Variable(4) for _ in range(3)]
    rows = zip(bundles, taste, owned, strict=True)
    traders = [Player(x, cp.Maximize(a @ cp.log(x)), [p @ x <= p @ e]) for x, a, e in rows]
    solved([*traders, Condition(p, owned.sum(0) - sum(bundles), [cp.sum(p) == 1])])
    values, vectors = np.linalg.eig(taste.T @ owned / owned.sum(0)[:, None])
    prices = vectors[:, values.real.argmax()].real
    close(p.value, prices / prices.sum())


def test_a_matrix_variable_and_a_player_with_several_variables():
    S, t = cp.Variable((3, 3), symmetric=True), cp.Variable()
    sample = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
    solved([Player([S, t], cp.Maximize(cp.log_det(S) - cp.trace(sample @ S) - (t - S[0, 1]) ** 2))])
    close(S.value, np.linalg.inv(sample))
    close(t.value, S.value[0, 1])


@pytest.mark.parametrize(
    ("cost", "answer"),
    [
        (lambda x: x - cp.log(x - 500), 501),
        (lambda x: -cp.log(x - 5) - cp.log(5.01 - x), 5.005),
        (lambda x: -x - cp.log(-x), -1),
        (lambda x: x - 4 * cp.sqrt(x), 4),
        (lambda x: x**2 + 81 / x**2, 3),
        (lambda x: x + cp.inv_pos(x - 2), 3),
        (lambda x: x**1.5 + x, 0),
        (lambda x: x * cp.sqrt(x) + x, 0),
        (lambda x: -cp.entr(x), np.exp(-1)),
        (lambda x: -cp.log(1 - (x - 7) ** 2), 7),
        (lambda x: cp.pos(x**3) + (x + 1) ** 2, -1),
    ],
)
def test_domains_need_no_bounds(cost, answer):
    x = cp.Variable()
    close(solved([Player(x, cp.Minimize(cost(x)))]).x[0], answer)


def test_a_domain_does_not_bind_a_rival():
    x, y = cp.Variable(), cp.Variable()
    parts = [Player(x, cp.Minimize((x - y**1.5) ** 2)), Player(y, cp.Minimize((y + 1) ** 2))]
    assert not Equilibrium(parts).solve(max_iter=200).success


def test_a_contest_is_not_solved_by_spending_nothing():
    x = [cp.Variable(nonneg=True, value=0) for _ in range(4)]
    close(solved([Player(v, cp.Maximize(v / sum(x) - v)) for v in x]).x, 3 / 16)


def test_convex_corners_are_exact():
    x, y, fee = (
        cp.Variable(3),
        cp.Variable((2, 2), symmetric=True),
        cp.Parameter(nonneg=True, value=2),
    )
    first = cp.sum(
        cp.multiply(x, x / 2 - np.array([3, 1, -5]) - y[0, 1]) + cp.abs(x)
    ) + fee * cp.pos(x[0] - 1)
    second = -cp.sum_squares(y - np.diag([3, 2.5])) / 2 - 2 * cp.lambda_max(y) / 2 + cp.norm1(x)
    result = solved([Player(x, cp.Minimize(first)), Player(y, cp.Maximize(second))])
    assert_allclose(result.x[0], [1, 0, -4], atol=1e-9)
    close(result.x[1], 2.25 * np.eye(2))


def test_a_corner_that_holds_a_rival_pulls_only_its_player():
    u, v = cp.Variable(2), cp.Variable(2)
    leader = Player(v, cp.Minimize(cp.sum_squares(v - np.array([0.6, 0.8]))))
    for distance, weight, answer in [
        (cp.norm(u - v), 3, [0.6, 0.8]),
        (cp.norm(u - v), 1, [0.3, 0.4]),
        (cp.norm1(u - v), 1.4, [0.6, 0.7]),
        (cp.norm_inf(u - v), 1.2, [0.2, 0.4]),
    ]:
        follower = Player(u, cp.Minimize(cp.sum_squares(u) + weight * distance))
        close(solved([follower, leader], x0=np.zeros((2, 2))).x, [answer, [0.6, 0.8]])


@pytest.mark.parametrize("seed", range(12))
def test_no_player_of_a_random_game_has_a_better_reply(seed):
    rng = np.random.default_rng(seed)
    x = [cp.Variable() for _ in range(3)]
    terms = [
        lambda v, w: cp.abs(v - w),
        lambda v, w: cp.maximum(v, -2 * v, 0.3),
        lambda v, w: cp.exp(w) * cp.pos(v) / 3,
        lambda v, w: cp.huber(v + w),
        lambda v, w: v * cp.nlp.sin(w),
        lambda v, w: v * cp.abs(w) / 2,
        lambda v, w: cp.log_sum_exp(cp.hstack([v, w])),
    ]
    costs = [
        (v - rng.normal()) ** 2 + sum(terms[k](v, x[i - 1]) for k in rng.choice(len(terms), 2))
        for i, v in enumerate(x)
    ]
    solved([Player(v, cp.Minimize(c), [v >= -1, v <= 1]) for v, c in zip(x, costs, strict=True)])
    for v, cost in zip(x, costs, strict=True):
        here, now = v.value, cost.value

        def cost_at(y, v=v, cost=cost):
            v.value = y
            return cost.value

        assert minimize_scalar(cost_at, bounds=(-1, 1), options={"xatol": 1e-9}).fun >= now - 1e-8
        v.value = here


def priced(constraint, multiplier):
    constraint.save_dual_value(multiplier)
    return constraint


def outside_a_disc(x, _):
    return [cp.sum_squares(x + np.array([1, 0])) >= 1]


def at_the_origin(cost, constraints, shape=2):
    """Whether the stationary point 0 is a local equilibrium, with a rival who stays at 0."""
    x, y = cp.Variable(shape), cp.Variable()
    parts = [Player(x, cp.Minimize(cost(x, y)), constraints(x, y)), Condition(y, y)]
    with patch.object(search, "MOST_RESTARTS", 0), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The equilibrium is only local")
        result = Equilibrium(parts).solve([np.zeros(shape), 0], max_iter=30)
    return result.success and np.abs(result.x[0]).max() < 1e-6


@pytest.mark.parametrize(
    ("cost", "constraints", "is_minimum"),
    [
        (lambda x, y: x[0] * x[1], lambda x, y: [], False),
        (lambda x, y: 1e-12 * x[0] * x[1], lambda x, y: [], False),
        (lambda x, y: x[0] * x[1], lambda x, y: [x >= 0], True),
        (lambda x, y: x[0] * x[1], lambda x, y: [x >= y], True),
        (lambda x, y: -x[0] * x[1], lambda x, y: [x >= 0], False),
        (lambda x, y: -x[0] * x[1], lambda x, y: [x >= y], False),
        (lambda x, y: x[0] * x[1], lambda x, y: [x[0] == x[1]], True),
        (lambda x, y: x[0] * x[1], lambda x, y: [x[0] == y - x[1]], False),
        (lambda x, y: cp.sum(x - x**2), lambda x, y: [x >= 0], True),
        (lambda x, y: x[0] - x[0] ** 2 + x[1] ** 2, lambda x, y: [priced(x[0] >= y, 1.0)], True),
        # The disc's side curves by 1/2.
        (lambda x, y: x[0] - 0.4 * x[1] ** 2, lambda x, y: [cp.norm(x - [1, 0]) <= 1], True),
        (lambda x, y: x[0] - 0.6 * x[1] ** 2, lambda x, y: [cp.norm(x - [1, 0]) <= 1], False),
        (lambda x, y: x[0] - 0.4 * x[1] ** 2, lambda x, y: [cp.sum_squares(x - [1, 0]) <= 1], True),
        (lambda x, y: x[0] - 0.4 * x[1] ** 2, lambda x, y: [cp.norm(x - [1, 0]) <= 1 + y], True),
        (lambda x, y: x[0] - 0.6 * x[1] ** 2, lambda x, y: [cp.norm(x - [1, 0]) <= 1 + y], False),
        (lambda x, y: x[0], outside_a_disc, False),
        (lambda x, y: x[0] + 0.4 * x[1] ** 2, outside_a_disc, False),
        (lambda x, y: x[0] + 0.6 * x[1] ** 2, outside_a_disc, True),
        (lambda x, y: -cp.sum(x**1.5), lambda x, y: [x <= 1], False),
        (lambda x, y: cp.sum(x - x**1.5), lambda x, y: [x <= 0.1], True),
        (lambda x, y: cp.norm1(x) - cp.sum_squares(x), lambda x, y: [], True),
        (lambda x, y: cp.norm(x - y) - cp.sum_squares(x), lambda x, y: [], True),
        (lambda x, y: cp.abs(x[0] - y) - cp.sum_squares(x), lambda x, y: [], False),
        (lambda x, y: cp.sum(cp.pos(x - y)) - cp.sum_squares(x), lambda x, y: [], False),
        (lambda x, y: cp.sum_squares(x) - cp.abs(x[0]), lambda x, y: [], False),
        (lambda x, y: cp.sum_squares(x) - cp.pos(x[0]), lambda x, y: [], False),
        (lambda x, y: cp.sum_squares(x) - cp.norm(x), lambda x, y: [], False),
        (lambda x, y: cp.norm(x + y + [1, 0]) - x[0] - 0.4 * x[1] ** 2, lambda x, y: [], True),
        (lambda x, y: cp.norm(x + y + [1, 0]) - x[0] - 0.6 * x[1] ** 2, lambda x, y: [], False),
    ],
)
def test_the_second_order_condition(cost, constraints, is_minimum):
    assert at_the_origin(cost, constraints) == is_minimum


@pytest.mark.parametrize("n", [300, 3000])
@pytest.mark.parametrize(("weight", "is_minimum"), [(0.9, True), (1.1, False)])
def test_the_second_order_condition_of_a_large_player(n, weight, is_minimum):
    def cost(x, y):
        return cp.sum_squares(x) - weight * cp.sum(x) ** 2 / n

    assert at_the_origin(cost, lambda x, y: [x >= -1, x <= 1], n) == is_minimum
    assert at_the_origin(cost, lambda x, y: [cp.sum(x) == 0], n)


def test_the_apex_of_a_norm_is_no_maximum():
    x = cp.Variable(2)
    solved([Player(x, cp.Maximize(cp.pnorm(x, 3)), [x >= -1, x <= 1])])
    close(np.abs(x.value), 1)


def test_a_player_leaves_its_worst_reply():
    x = cp.Variable(value=0.0)
    solved([Player(x, cp.Minimize(x**4 - 2 * x**2))])
    close(abs(x.value), 1)


def test_a_game_without_a_pure_equilibrium():
    x, y = cp.Variable(name="hider", bounds=[-1, 1]), cp.Variable(bounds=[-1, 1])
    apart = (x - y) ** 2
    result = Equilibrium([Player(x, cp.Maximize(apart)), Player(y, cp.Minimize(apart))]).solve(
        max_iter=100
    )
    assert (result.status, x.value) == ("stalled", None)
    assert "Player(hider) would gain" in result.message


@pytest.mark.parametrize("n", [300, 1600])
def test_many_players_and_their_total(n):
    costs = np.linspace(2, 3, n)
    _, price, firms = cournot(costs)
    result = solved(firms)
    answer = brentq(lambda p: 20 - p - np.maximum(p - costs, 0).sum(), 0, 20, xtol=1e-14)
    close(price.value, answer)
    close(result.x, np.maximum(answer - costs, 0))


def test_parameters_warm_starts_and_pickles():
    tax = cp.Parameter(value=0.0)
    a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    market = Equilibrium(
        [
            Player(a, cp.Maximize(cp.log(a) - tax * a), [a * b <= 2]),
            Player(b, cp.Maximize(4 * cp.log(b) - b * cp.exp(a - 0.5))),
        ]
    )
    first = market._solve([0.4, 3])
    assert first.success and a.value is None
    assert market.solve(first).nit <= 1 and market.solve().nit <= 1
    tax.value = 4.0
    close(market.solve().x, [0.25, 4 * np.exp(0.25)])
    close(pickle.loads(pickle.dumps(market)).solve().x, [a.value, b.value])


def test_a_sweep():
    tax = cp.Parameter()
    (a, _), _, firms = cournot([tax, tax])
    market = Equilibrium(firms)

    def build(value):
        tax.value = value
        return market

    results = vicvx.sweep(build, [2, 5, 30])
    close([result.x for result in results], [[6, 6], [5, 5], [0, 0]])
    assert a.value is None


def test_options_speak_of_the_variables_alone():
    (a, b), price, (_, free) = cournot([2, 2])
    parts, seen = [Player(a, cp.Maximize((price - 2) * a), [a + b <= 10]), free], []
    close(solved(parts, G=[1, 2], tol=1e-10, callback=lambda now: seen.append(now.x)).x, [2, 8])
    assert {len(x) for x in seen} == {2}
    close(solved(parts, g=30 * cp.abs(a)).x, [0, 9])


@pytest.mark.parametrize("name", [*GAMES, "harker"])
def test_published_games(name):
    game = vicvx.problems.harker() if name == "harker" else vicvx.problems.facchinei_kanzow(name)
    result = game.model.solve()
    assert result.success, result.message
    x = np.array(np.hstack(result.x))
    if game.is_isolated:
        assert game.error(result.x) <= game.accuracy
    elif name == "A8":
        assert 0.5 - 1e-7 <= x[0] <= 2 / 3 + 1e-7
        close(x[1:], [1 - x[0], 1.5 * x[0]])
    else:
        close([x.sum(), x[0], *x[1:4], *x[6:]], [0.99, 0.3, *[0.01] * 7])


def test_mistakes_are_named():
    own, rival = cp.Variable(name="own"), cp.Variable(name="rival")
    cost, rest = cp.Minimize((own - rival) ** 2), Condition(rival, rival)
    for build, words in [
        (lambda: [Player(own, cost)], "no one chooses the variable rival"),
        (lambda: [Condition(own, own, [own <= rival])], "no one chooses the variable rival"),
        (lambda: [Player([own, rival], cost), rest], "rival is chosen twice"),
        (lambda: [Condition(own, own - cp.Parameter(name="tax"))], "tax has no value"),
        (lambda: [Player(cp.Variable(integer=True, name="units"), cost)], "units is integer"),
        (lambda: [Condition(own, cp.hstack([own, own]))], r"Condition\(own\) .* have 1 .* have 2"),
        (lambda: [Condition(own, own >= 1)], "not a constraint"),
        (lambda: [Player(own, own**2)], r"Player\(own\) must be a cvxpy.Minimize"),
        (lambda: [Player(own, cost, [own]), rest], r"constraints of Player\(own\)"),
        (lambda: [Player(own, cp.Minimize(cp.ceil(own)))], "ceil"),
        (lambda: [Player(2 * own, cost)], "Variable"),
        (lambda: [cost], r"parts\[0\]"),
        (lambda: [Player(cp.Variable(2)[0], cost)], "not a slice"),
        (lambda: [rest, rival <= 1], "pass it in shared"),
        (list, "one or more"),
    ]:
        with pytest.raises(vicvx.InputError, match=words):
            Equilibrium(build()).solve()
    for options, words in [({"jac": 1}, "no jac"), ({"x0": [1, 2]}, "x0"), ({"tool": 1}, "tol")]:
        with pytest.raises(vicvx.InputError, match=words):
            Equilibrium([rest]).solve(**options)
    for mistake, words in [
        (lambda: Equilibrium(rest, rest), "one list"),
        (lambda: Equilibrium([rest]).solve({own: 1}), "own, which is not in the model"),
        (lambda: vicvx.solve(own >= 1, vicvx.ConvexSet(own)), "not a constraint"),
        (lambda: vicvx.solve(cost, vicvx.ConvexSet(own)), "Player"),
    ]:
        with pytest.raises(vicvx.InputError, match=words):
            mistake()


def test_a_failure_names_the_variable():
    calm, greed = cp.Variable(3), cp.Variable(2, nonneg=True, name="greed")
    parts = [Condition(calm, calm - 2), Player(greed, cp.Maximize(greed[1] - greed[0]))]
    result = Equilibrium(parts).solve()
    assert not result.success
    assert "greed[1]" in result.message
