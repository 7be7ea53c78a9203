"""Each stage of the default method, and each retry of Newton's, on a problem that needs it.

Without it the problem is lost, or takes many times the evaluations of F that are allowed here.
"""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import verdicts
from awkward import monotone_matrix
from counting import calls_of
from helpers import assert_solves, orthant, posed
from numpy.testing import assert_allclose
from planted import RIGHT, plant

import vicvx
from vicvx.methods.line_search import Armijo
from vicvx.methods.nearer_start import nearer_start
from vicvx.methods.newton import phases, strategy
from vicvx.methods.newton.system import System

# What it needs: the seed of an awkward problem, the method, and the evaluations allowed.
AWKWARD = {
    "Anderson's history dropped after refusals": (148, "auto", 350),
    "a first step that is shortened, and then kept": (208, "auto", 450),
    "Anderson's gain kept": (162, "auto", 350),
    "a new attempt after a gain": (174, "auto", 20_000),
    "a path given up when it is stuck": (904, "auto", 2_500),
    "a line search in the proximal step": (784, "auto", 2_500),
    "few secants in the forward error": (777, "auto", 250),
    "the end of a path settled": (2095, "newton", 300),
    "first multipliers from a forward step": (2590, "newton", 350),
    "units for entries that have no slope": (1124, "newton", 350),
    "differences at zero sized by F": (1072, "newton", 700),
}
PLANTED = {
    "a cone's proportions, and its tip": (10, "newton", 1_700),
    "sizes from the set's data": (61, "newton", 300),
    "an end at F's own noise": (413, "auto", 900),
    "no bisection from a start at zero": (377, "auto", 400),
}


@pytest.mark.parametrize("need", AWKWARD)
def test_an_awkward_problem(need):
    seed, method, allowed = AWKWARD[need]
    case = verdicts.case(seed)
    with np.errstate(all="ignore"):
        result = vicvx.solve(case.F, case.X, case.x0, jac=case.jac, method=method)
    assert result.success and case.error(result.x) <= verdicts.WRONG
    assert result.nfev <= allowed


@pytest.mark.parametrize("need", PLANTED)
def test_a_planted_problem(need):
    seed, method, allowed = PLANTED[need]
    problem = plant(seed)
    result = problem.solve(method=method)
    assert result.success and problem.error(result.x) <= RIGHT
    assert result.nfev <= allowed


def test_daqp_goes_first_if_the_matrix_is_given():
    rng = np.random.default_rng(0)
    M, answer = monotone_matrix(rng, 20, 20), rng.uniform(1, 2, 20)
    result = assert_solves(lambda x: M @ (x - answer), orthant(20), answer, jac=M)
    assert result.method == "daqp"


def test_daqp_takes_over_from_anderson():
    rng = np.random.default_rng(0)
    Q, answer = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.uniform(1, 2, 60)
    M = (Q * np.geomspace(1e-5, 1, 60)) @ Q.T
    assert assert_solves(lambda x: M @ (x - answer), orthant(60), answer).method == "anderson+daqp"


@pytest.mark.parametrize(("n", "seed"), [(30, 0), (100, 8)], ids=["one path", "many paths"])
def test_pivoting_solves_a_game_that_is_not_monotone(n, seed):
    A, B = np.random.default_rng(seed).uniform(size=(2, n, n))
    loss = -np.block([[np.zeros((n, n)), A], [B.T, np.zeros((n, n))]])
    X = vicvx.Product(vicvx.Simplex(n), vicvx.Simplex(n))
    result = vicvx.solve(lambda z: np.split(loss @ np.concatenate(z), 2), X, jac=loss)
    p, q = result.x
    assert result.success and result.method.endswith("pivoting")
    assert_allclose([p @ A @ q, p @ B @ q], [(A @ q).max(), (p @ B).max()], rtol=1e-9)
    assert n > 30 or result.nfev < 100


def test_newton_differences_a_users_projection():
    rng = np.random.default_rng(0)
    Q, answer = np.linalg.qr(rng.normal(size=(40, 40)))[0], rng.uniform(1, 2, 40)
    M, X = (Q * np.geomspace(1e-5, 1, 40)) @ Q.T, vicvx.ProjectionSet(lambda x: x.clip(0), 40)
    result = assert_solves(
        lambda x: M @ (x - answer) + 1e-5 * (x - answer) ** 3, X, answer, atol=1e-6
    )
    assert result.method == "anderson+newton"


def test_newton_goes_first_where_projections_need_roots():
    problem = plant(1, "entropy", n=9, condition=1, units="plain")
    first = problem.solve()
    assert first.method == "newton" and problem.error(first.x) <= RIGHT


def test_newton_goes_first_where_it_solved_the_last_time():
    first = assert_solves(lambda x: np.sinh(x - [1, -2]), orthant(2), [1, 0], method="newton")
    again = assert_solves(lambda x: np.sinh(x - [1.1, -2]), orthant(2), [1.1, 0], first)
    assert again.method == "newton"


def test_a_start_is_not_drawn_in_against_F():
    """Of the stable roots 1 and 3, F leads from 2.2 to 3."""
    problem, start = posed(lambda z: (z - 1) * (z - 2) * (z - 3), orthant(1), [2.2])
    assert nearer_start(problem, start) is start


def test_a_start_is_drawn_all_the_way_to_zero():
    assert nearer_start(*posed(lambda z: np.exp(-z), orthant(1), [50])).x == 0


def test_the_last_stage_needs_no_slopes():
    """A cube root has none at its zero, and the jac is wrong."""
    M, answer = np.array([[1.0, 3], [-3, 1]]), np.array([1.0, 2])
    result = vicvx.solve(
        lambda x: M @ (x - answer) + np.cbrt(x - answer), orthant(2), jac=-1e6 * M, tol=1e-4
    )
    assert result.success
    assert_allclose(result.x, answer, atol=1e-6)


def test_all_stages_run_before_a_failure(monkeypatch):
    searches = calls_of(monkeypatch, Armijo, "_search")
    result = vicvx.solve(lambda x: np.where(x < 1, -1.0, 1), orthant(1), line_search=Armijo(0.2))
    methods = list(result.history["method"])
    assert not result.success and "anderson" in methods[methods.index("newton") :]
    assert searches and searches[0][0].decrease == 0.2


def test_newton_says_early_that_a_set_is_empty(monkeypatch):
    x, retries = cp.Variable(2), calls_of(monkeypatch, strategy, "direct")
    X = vicvx.ConvexSet(x, [cp.log_sum_exp(x) <= 1, cp.sum(x) >= 3])
    with pytest.raises(vicvx.EmptySetError):
        vicvx.solve(lambda z: z, X, method="newton")
    assert not retries


def test_a_large_F_that_points_away_from_its_solution():
    answer, space = np.linspace(1, 2, 600), vicvx.Box(np.full(600, -np.inf), np.inf)
    assert_solves(lambda x: np.sinh(answer - x), space, answer, answer + np.sin(np.arange(600)))


def test_old_multipliers_may_push_to_where_F_is_undefined():
    earlier = assert_solves(lambda x: x + [5, -1], orthant(2), [0, 1], method="newton")
    assert_solves(lambda x: np.log(x / 2), orthant(2), [2, 2], earlier, method="newton")


def test_a_centre_stays_smoothed_beside_a_logarithms_bound():
    x, cost = cp.Variable(3), np.array([0, 12.0, 25])
    X, answer = vicvx.ConvexSet(x, [x >= 0, cp.norm(x) <= 9]), np.exp(-cost)
    assert_solves(lambda z: np.log(z) + cost, X, answer, atol=0, rtol=1e-7, method="newton")


def test_plain_steps_are_settled_only_if_they_converge(monkeypatch):
    settled = calls_of(monkeypatch, phases, "settle")
    for x, count in [([40], 0), ([1], 1)]:
        with np.errstate(all="ignore"):
            list(phases.semismooth(System(*posed(lambda z: np.exp(z) - 2, orthant(1), x))))
        assert len(settled) == count


@pytest.mark.parametrize(("side", "drift"), [(50, 0.9), (60, 0.99)])
def test_a_solution_that_decays_far_below_the_rounding_of_its_peak(side, drift):
    """A membrane over an obstacle. Each row must be in balance relative to its own terms."""
    line = sp.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(side, side))
    M, grid = sp.csr_array(sp.kronsum(line, line)), np.linspace(-0.5, 0.5, side + 2)[1:-1]
    floor = (0.3 - 2 * (grid[:, None] ** 2 + grid**2)).ravel()
    result = vicvx.solve(lambda x: M @ x, vicvx.Box(floor, np.inf), jac=M, method="newton")
    balance = M @ result.x / (abs(M) @ abs(result.x))
    assert result.success and result.nit < 40
    assert 0 < result.x.min() < 1e-20 and balance.min() > -1e-8
    assert abs(balance[result.x > floor]).max() < 1e-8


@pytest.mark.parametrize(("seed", "size"), [(113, 1e8), (137, 1e9)])
def test_cones_are_scaled_for_an_answer_far_beyond_their_data(seed, size):
    """F is normal to the set's boundary at the answer, which the gradient of its formula shows."""
    x, target = cp.Variable(3), np.random.default_rng(seed).uniform(1, 2, 3) * size
    M = np.eye(3) + 0.3 * (np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3))))

    def F(z):
        return M @ (z - target) + (z - target) ** 3 / size**2

    X = vicvx.ConvexSet(x, [cp.exp(x[0]) + cp.exp(x[1]) <= x[2]])
    result = vicvx.solve(F, X, method="newton")
    terms, f = np.exp(result.x[:2]), F(result.x)
    assert result.success
    assert_allclose([terms.sum(), *terms], [result.x[2], *(-f[:2] / f[2])], rtol=1e-6)


def test_F_keeps_a_bound_that_only_a_cone_implies():
    r, M = cp.Variable((4, 3)), monotone_matrix(np.random.default_rng(0), 12, 12)
    X = vicvx.ConvexSet(r, [cp.norm(r[:, 1:], axis=1) <= r[:, 0] / 2, r[:, 0] >= 0])
    answer = np.array([[0, 0, 0], [0, 0, 0], [2, 1, 0], [1, 0.1, 0.2]])
    push = np.array([[1, 0, 0], [3, 1, 1], [0.5, -1, 0], [0, 0, 0]])

    def F(z):
        assert z[:, 0].min() >= 0
        return (M @ (z - answer).ravel()).reshape(4, 3) + push

    assert assert_solves(F, X, answer, np.ones((4, 3)), method="newton").nfev < 100


def test_F_is_continued_beyond_that_bound():
    """A kink there would cost stacks of blocks up to half as much time again."""
    r = cp.Variable(3)
    X = vicvx.ConvexSet(r, [cp.norm(r[1:]) <= r[0], r[0] >= 0])
    with np.errstate(all="ignore"):
        system = System(*posed(lambda z: z + 1, X, [2, 0.5, 0]))
        inside, beyond, between = (system.operator.value(t * system.first.z) for t in (1, -1, 0))
    assert_allclose(inside + beyond, 2 * between, rtol=1e-6)


def test_a_slow_run_is_finished_if_no_metric_helps():
    M = np.array([[1, 0.998], [0.998, 1]])
    assert_solves(lambda x: M @ (x - [1, 2]), orthant(2), [1, 2], method="extragradient", atol=1e-6)


def test_anderson_on_a_rotation_with_kinks():
    rng = np.random.default_rng(0)
    S, answer = rng.normal(size=(60, 60)), rng.uniform(1, 2, 60)

    def F(x):
        return (S - S.T) @ (x - answer) + np.maximum(x - answer, 0) / 3

    assert_solves(F, orthant(60), answer, method="anderson", atol=1e-6)


def test_zero_is_tried_when_descent_stalls_far_from_it():
    """F is not monotone, and no entry has settled on a digit."""
    rng = np.random.default_rng(88)
    M, X = monotone_matrix(rng, 4, 4) + 0.3 * np.eye(4), vicvx.Ball(np.zeros(4), 5)
    assert_solves(lambda x: M @ np.tanh(x), X, np.zeros(4), rng.uniform(0, 2, 4), method="descent")
