"""The stop test on given points, and what the user is told when it refuses."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, assert_solves, orthant, posed
from scipy.special import lambertw, rel_entr, softmax

import vicvx
from vicvx.verdict.judge import goal_of, judge
from vicvx.verdict.probes import Probes

VALLEY = np.array([[0.36, -0.48], [-0.48, 0.64]]) + 1e-10 * np.eye(2)
# F, a point of the orthant, and what is wrong with it.
POINTS = {
    "regular": (lambda x: x - [1, -1], [1, 0], ""),
    "off in the seventh digit": (lambda x: x - [1, -1], [1 + 1e-7, 0], "unbalanced"),
    "off in a small entry": (lambda x: x - [1, 1e-12], [1, 2e-12], "unbalanced"),
    "degenerate": (lambda x: [x[0] - 1, x[1] + x[0] - 1], [1, 0], ""),
    "homogeneous": (lambda x: [x[0] - x[1], x[1] - x[0]], [1e15, 1e15], ""),
    "of degree zero": (lambda x: [1 - 0.3 * x[1] / x[0], 0.3 - x[0] / x[1]], [3e9, 1e10], ""),
    "on a true plateau": (lambda x: np.minimum(x - 5, 0), [7, 1e9], ""),
    "along a valley": (lambda x: VALLEY @ (x - [1, 2]), [1.8, 2.6], "flat"),
    "underflow": (lambda x: (x - 2) * np.exp(-x), [2, 1e158], "underflow"),
    "rounded to zero": (lambda x: np.tanh(x) - 1, [30, 30], "underflow"),
    "huge for no reason": (
        lambda x: [x[0] - 1 - x[1], x[1] - 1 - x[0]],
        [1e20, 1e20],
        "cancellation",
    ),
    "huge for a reason": (lambda x: [x[0] - 1e20, x[1] - 1 - x[0]], [1e20, 1e20], ""),
}


def fault_of(problem, iterate):
    with np.errstate(all="ignore"):
        return judge(problem, iterate, iterate, goal_of(problem)).fault


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", POINTS)
def test_the_verdict_is_the_same_in_any_units(name, seed):
    F, point, fault = POINTS[name]
    x_unit, F_unit = 2.0 ** (np.random.default_rng(seed).integers(-30, 30, (2, 2)) * (seed > 0))
    assert fault_of(*posed(lambda x: F_unit * F(x / x_unit), orthant(2), x_unit * point)) == fault


def test_a_price_index_that_is_exactly_in_balance():
    """Its row is zero all along the ray through x, but for rounding, which is huge near zero."""
    exact = 0
    for wage in np.linspace(1.1, 3, 60):

        def F(x, wage=wage):
            return [x[0] - wage, x[1] - 1, 0.2 * x[0] ** -0.5 + 0.8 * x[1] ** -0.5 - x[2] ** -0.5]

        problem, point = posed(F, orthant(3), [wage, 1, (0.2 * wage**-0.5 + 0.8) ** -2])
        exact += not point.f.any()
        assert fault_of(problem, point) == ""
    assert exact > 10


@pytest.mark.parametrize("n", [1, 500])
def test_a_lucky_value_of_a_noisy_F_is_refused(n):
    """The first value is exact, and so nearly is its first repetition."""
    rng, calls = np.random.default_rng(0), []
    answer = np.eye(1, n)[0]

    def F(x):
        calls.append(np.array_equal(x, answer))
        noise = [0, 1e-12, 1e-4][min(sum(calls) - 1, 2)] if calls[-1] else 1e-4
        return x - 2 * answer + 1 + noise * rng.normal(size=n)

    assert fault_of(*posed(F, orthant(n), answer)) == "noisy"


@pytest.mark.parametrize("projector", ["closed form", "active set"])
def test_noise_that_does_not_move_x_is_no_fault(projector):
    rng = np.random.default_rng(0)

    def F(x):
        return x - [1, -1] + [1e-15, 1e-4] * rng.normal(size=2)

    assert fault_of(*posed(F, orthant(2, projector), [1, 0])) == ""


@pytest.mark.parametrize("slopes", ["differences", "jac", "sparse jac", "the run's"])
def test_an_anchor_vouches_only_for_its_own_rows(slopes):
    """The first pair is huge for a reason, and the second for none."""
    M = np.array([[1.0, 0, 0, 0], [-1, 1, 0, 0], [0, 0, 1, -1], [0, 0, -1, 1]])
    jac = {"jac": M, "sparse jac": sp.csr_array(M)}.get(slopes)
    X = vicvx.ProjectionSet(lambda x: x.clip(0), 4) if slopes != "differences" else orthant(4)
    problem, iterate = posed(lambda x: M @ x - [1e20, 1, 1, 1], X, np.full(4, 1e20), jac)
    problem.memory.jacobian = M if slopes == "the run's" else None
    assert fault_of(problem, iterate) == "cancellation"


@pytest.mark.parametrize("name", ["huge for no reason", "huge for a reason"])
def test_an_anchor_is_found_with_no_slopes(name):
    F, point, fault = POINTS[name]
    assert fault_of(*posed(F, vicvx.ProjectionSet(lambda x: x.clip(0), 2), point)) == fault


def test_terms_that_cancel_in_one_probe_show_in_the_next():
    n, rng = 20_000, np.random.default_rng(0)
    answer = rng.uniform(1, 2, n)

    def F(x):
        return 3 * (x - answer) + 2 * np.roll(x - answer, 1)

    assert fault_of(*posed(F, orthant(n), answer * (1 + 3e-12 * rng.normal(size=n)))) == ""


def test_two_probes_see_every_entry_at_a_bound():
    problem, iterate = posed(lambda x: x, vicvx.Box(np.zeros(50), 1), np.ones(50))
    assert Probes(problem, iterate).variation(iterate.x, count=2).min() > 0.4


def test_a_flat_direction_shows_behind_steep_ones():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    M = (Q * np.r_[1e-7, np.geomspace(1e-3, 1, 7)]) @ Q.T
    for error, fault in [(1e-10, ""), (1e-5, "flat")]:
        point = 1 + error * Q[:, 0] + 1e-10 * Q.sum(axis=1)
        assert fault_of(*posed(lambda x: M @ (x - 1), orthant(8), point)) == fault


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("start", [10.0, 100.0, 5000.0])
def test_a_start_far_up_a_tail(start, method):
    assert_solves(lambda p: (p - 2) * np.exp(-p), orthant(1), [2], [start], method=method)


@pytest.mark.parametrize("start", [0.0, 10.0, 25.0])
def test_a_logit_monopoly(start):
    def F(p):
        share = np.exp(1 - p) / (1 + np.exp(1 - p))
        return -share * (1 - p * (1 - share))

    assert_solves(F, orthant(1), [1 + lambertw(1).real], [start])


def test_a_solution_that_F_points_away_from():
    line = vicvx.Box([-np.inf] * 2, np.inf)
    assert_solves(lambda x: np.sinh([1, 2] - x), line, [1, 2], [4, -3])


def test_a_linear_cost_on_a_divergence_ball():
    """A tilt of the centre is optimal in the ball that it touches. One entry is 7e-8."""
    centre, loss = np.array([13, 18, 23, 19, 15, 1]) / 89, np.array([1.8, 0.2, -0.4, 2.6, 0, -1.2])
    x, answer = cp.Variable(6), softmax(np.log(centre) - 5 * loss)
    ball = cp.sum(cp.rel_entr(x, centre)) <= rel_entr(answer, centre).sum()
    assert_solves(lambda _: loss, vicvx.ConvexSet(x, [cp.sum(x) == 1, ball]), answer, centre)


def test_a_tie_breaker_beside_large_costs():
    """Of two roads that take no time, the one with the smaller toll takes all."""
    x = cp.Variable(4, nonneg=True)
    X = vicvx.ConvexSet(x, [x[0] + x[1] == 900, x[2] + x[3] == x[0], x[1] <= 1e3])
    F = lambda x: [10 + x[0] / 10, 20 + x[1] / 10 + 1e-6, 1e-6, 2e-6]  # noqa: E731
    assert_solves(F, X, [500, 400, 500, 0], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_where_F_is_undefined_moves_inward(method):
    assert_solves(np.log, vicvx.Box([0, 0], 5), [1, 1], [0, 3], method=method)
    assert_solves(np.log, vicvx.Simplex(2), [0.5, 0.5], [0, 1], method=method)


def test_scalar_bounds_take_the_shape_of_x0():
    assert_solves(lambda x: x - [[1, -2]], vicvx.Box(0, np.inf), [[1, 0]], np.ones((1, 2)))


@pytest.mark.parametrize("options", [{"tol": 1e-30}, {"max_iter": 1}, {}])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("X", [vicvx.Box([0], 1e4), vicvx.Ball([0], 1e4)], ids=["box", "ball"])
def test_a_bounded_set_is_never_said_to_have_no_solution(X, method, options):
    options = {"max_iter": 300} | options
    result = vicvx.solve(lambda x: -np.exp(-x), X, [1], method=method, **options)
    assert result.status != "diverged"
    assert "no solution" not in result.message


def test_a_failure_names_the_worst_component():
    X = vicvx.Product(vicvx.Box([0, 0], 9), vicvx.Box(np.zeros((2, 2)), 9))

    def F(x):
        jump = np.array([[0, 0], [np.where(x[1][1, 0] < 1, -1, 1), 0]])
        return [x[0] - 1, x[1] - 1 + jump]

    result = vicvx.solve(F, X, [np.ones(2), np.array([[1, 1], [3, 1]])], max_iter=3)
    assert "x[1][1, 0]" in result.message


def test_a_failure_says_that_F_underflows():
    result = vicvx.solve(lambda x: [x[0] - 1, np.tanh(x[1]) - 1], orthant(2))
    assert result.status == "diverged"
    assert "zero in x[1] only by underflow" in result.message
