"""A model's success is an equilibrium: stationary points that are none, and what messages say."""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_equilibria import close, cournot, solved

from vicvx import Condition, EmptySetError, Equilibrium, InputError, Player


@pytest.mark.parametrize(("worth", "power"), [(2, 4), (1e-3, 7), (1e4, 2.5)])
def test_a_payoff_that_is_flat_at_zero(worth, power):
    bid = cp.Variable(nonneg=True)
    solved([Player(bid, cp.Maximize((worth - bid) * bid**power))])
    assert_allclose(bid.value, worth * power / (power + 1))


@pytest.mark.parametrize(("goods", "bought"), [(3, 0), (20, 0), (6, 2)])
@pytest.mark.parametrize("has_market", [False, True])
def test_a_product_utility_spends_equally_on_all_goods(goods, bought, has_market):
    x, prices, quoted = (
        cp.Variable(goods, nonneg=True),
        np.arange(2.0, 2 + goods),
        cp.Variable(goods),
    )
    start = (np.arange(goods) < bought) * 30 / max(bought, 1) / prices
    budget = (quoted if has_market else prices) @ x <= 30
    parts = [Player(x, cp.Maximize(cp.prod(x)), [budget]), Condition(quoted, quoted - prices)]
    solved(parts, x0={x: start})
    assert_allclose(x.value, 30 / goods / prices, rtol=1e-6)


def test_a_second_solve_leaves_a_payoff_that_has_gone_flat():
    top, q = cp.Parameter(), cp.Variable(nonneg=True)
    model = Equilibrium([Player(q, cp.Maximize(q * cp.pos(top - 2 * q)))])
    for top.value in (100, 20, 1e4, 1, 1e-3):
        assert model.solve().success
        assert_allclose(q.value, top.value / 4)


def test_a_product_utility_of_goods_in_very_different_units():
    x, prices = cp.Variable(4, nonneg=True), np.array([1e-2, 1, 30, 1e3])
    solved([Player(x, cp.Maximize(cp.prod(x)), [prices @ x <= 100])])
    assert_allclose(x.value, 25 / prices, rtol=1e-6)


@pytest.mark.parametrize("cost", [40, 49.9])
def test_a_narrow_gain_at_the_end_of_a_level_stretch(cost):
    price = cp.Variable(nonneg=True, value=500)
    solved([Player(price, cp.Maximize((price - cost) * cp.pos(50 - price)))])
    assert_allclose(price.value, (cost + 50) / 2)


def contest(players, prize, power):
    efforts = [cp.Variable(nonneg=True, name=f"effort{i}") for i in range(players)]
    total = sum(e**power for e in efforts)
    return [Player(e, cp.Maximize(prize * e**power / total - e)) for e in efforts]


@pytest.mark.parametrize(("players", "power", "active"), [(4, 1.7, 2), (6, 1.4, 3)])
def test_those_who_would_lose_money_drop_out_of_a_contest(players, power, active):
    effort = 8 * power * (active - 1) / active**2
    found = np.sort(solved(contest(players, 8, power)).x)
    close(found, [0] * (players - active) + [effort] * active)


def test_an_equilibrium_that_is_only_local_warns():
    model = Equilibrium(contest(2, 5, 2.5))
    with pytest.warns(RuntimeWarning, match=r"Player\(effort.\) would gain 0.625 .* 3.125 to 0\."):
        close(model.solve().x, 3.125)


def test_convex_players_are_never_tried():
    (a, _), _, firms = cournot([2, 3])
    x = cp.Variable(2)
    model = Equilibrium([*firms, Player(x, cp.Maximize(cp.sum(cp.log(x)) - a * cp.sum(x)))])
    assert model.solve().success
    assert "payoffs" not in vars(model._compiled())


@pytest.mark.parametrize("seed", range(25))
def test_a_grid_finds_no_gain_of_the_kinds_that_are_checked(seed):
    """Polynomials without low powers, which are often flat where they are stationary."""
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    lower, upper = -rng.integers(0, 3, size), rng.integers(1, 4, size)
    weights = rng.normal(size=(2, 4, size)) * (rng.random((2, 4, size)) < 0.6)
    crossed = rng.normal(size=(2, 2))

    def cost(i, own, rival):
        powers = sum(w * own[j] ** (k + 2) for (k, j), w in np.ndenumerate(weights[i]))
        return powers + own[0] * own[-1] * (crossed[i, 0] * rival[0] + crossed[i, 1] * own[0])

    x = [cp.Variable(size, bounds=[lower, upper]) for _ in range(2)]
    model = Equilibrium([Player(x[i], cp.Minimize(cost(i, x[i], x[1 - i]))) for i in range(2)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model.solve()
    if caught or not result.success:
        assert "would gain" in result.message
        return
    for i, (own, rival) in enumerate([result.x, result.x[::-1]]):
        near = own + np.array([*product(np.linspace(-0.01, 0.01, 21), repeat=size)])
        shares = np.linspace(0, 1, 9)[:, None]
        far = [own + shares * (target - own) for target in (lower, upper, 0, 1)]
        grid = np.clip(np.vstack([near, *far]), lower, upper)
        assert cost(i, grid.T, rival).min() >= cost(i, own, rival) - 1e-9


@pytest.mark.parametrize(("n", "weight"), [(5, 1e-5), (20, 1e-5), (5, 1e-7)])
def test_a_weak_barrier(n, weight):
    gain, x = np.random.default_rng(n).normal(size=n), cp.Variable(n)
    goal = cp.Maximize(gain @ x + weight * cp.sum(cp.log(1 - cp.square(x))))
    solved([Player(x, goal, [cp.abs(cp.cumsum(x)) <= n + 10])])
    close(x.value, (np.hypot(weight, gain) - weight) / gain)


def test_a_barrier_that_cvxpy_may_not_compile():
    gain, x = np.random.default_rng(1).normal(size=30), cp.Variable(30)
    solved([Player(x, cp.Maximize(gain @ x + 1e-4 * cp.log(1 - cp.sum_squares(x))))])
    length = np.linalg.norm(gain)
    close(x.value, gain * (np.hypot(1e-4, length) - 1e-4) / length**2)


# Messages


def test_a_result_shows_the_variables_by_name():
    wage, hours = cp.Variable(name="wage"), cp.Variable(2, name="hours")
    text = str(solved([Condition([wage, hours], [wage - 3, hours - 8])]))
    assert "wage: 3.0\n" in text and "hours: [8. 8.]\n" in text


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (lambda x: [x >= [0, 2], x <= 1], r"limits of toll\[1\] cross"),
        (lambda x: [x >= 0, cp.sum(x) <= -1, x <= 1], r"Sum\(toll.* <= -1.0 cannot hold"),
    ],
)
def test_constraints_that_leave_no_point_are_named(constraints, words):
    toll = cp.Variable(2, name="toll")
    with pytest.raises(EmptySetError, match=words):
        solved([Player(toll, cp.Minimize(cp.sum_squares(toll)), constraints(toll))])


def test_a_constraint_with_a_rival_that_cannot_hold_is_named():
    a, b = cp.Variable(bounds=[0, 1], name="north"), cp.Variable(bounds=[0, 1], name="south")
    parts = [Player(a, cp.Minimize(a**2), [a * b >= 2]), Player(b, cp.Minimize((b - 1) ** 2))]
    result = Equilibrium(parts).solve()
    assert not result.success
    assert "2.0 <= north * south is violated" in result.message


def test_a_cone_with_a_rival_that_cannot_hold_is_named():
    x, radius = cp.Variable(2), cp.Variable(name="radius")
    parts = [Player(x, cp.Minimize(cp.sum(x)), [cp.SOC(radius, x)]), Condition(radius, radius + 3)]
    assert "The constraint SOC(" in Equilibrium(parts).solve(max_iter=300).message


def test_a_start_outside_a_domain_names_the_variable():
    stock = cp.Variable(2, name="stock")
    with pytest.raises(InputError, match=r"condition for stock\[1\] is not finite at the start"):
        Equilibrium([Condition(stock, cp.log(stock))]).solve([[1, -1]])
