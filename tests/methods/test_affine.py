"""The specialists for an affine F, each on its own, against answers that are known otherwise."""

import cvxpy as cp
import daqp
import numpy as np
import pytest
import scipy.sparse as sp
import verdicts
from awkward import KINDS, monotone_matrix
from counting import calls_of
from numpy.testing import assert_allclose

import vicvx
from vicvx.clock import Clock, OutOfTime
from vicvx.core.problem import Problem
from vicvx.core.start import unprojected_start
from vicvx.jacobians.source import make_jacobian
from vicvx.methods.affine import by_daqp, by_pivoting
from vicvx.methods.affine_fit import recognize
from vicvx.metric import IDENTITY
from vicvx.operator import Operator
from vicvx.pivoting import active_set, faces
from vicvx.pivoting.faces import AffineProblem
from vicvx.pivoting.search import Search

pytestmark = pytest.mark.usefixtures("_as_in_a_solve")


def posed(F, X, x0=None, jac=None):
    clock, region = Clock(), X._region()
    operator = Operator(F, X._layout, clock)
    problem = Problem(operator, region, IDENTITY, clock, make_jacobian(jac, None, operator, region))
    return problem, unprojected_start(problem, x0, None, "")


def answer(method, F, X, x0=None, jac=None):
    problem, start = posed(F, X, x0, jac)
    found = next(method(problem, recognize(problem, start), start), None)
    return None if found is None else found.x


def seeds(*kinds, each=8):
    return [seed for seed in range(each * len(KINDS)) if verdicts.kind_of(seed) in kinds]


def game(seed, players, n):
    """Each player has n strategies, and plays a random game with each other one."""
    own = np.kron(np.eye(players), np.ones(n))
    M = np.random.default_rng(seed).uniform(size=(players * n,) * 2) * (1 - own.T @ own)
    return M, vicvx.Polyhedron(A_eq=own, b_eq=np.ones(players), lower=0)


@pytest.mark.parametrize("jac", ["none", "dense", "sparse", "function", "wrong"])
def test_the_matrix_is_found_in_any_units_within_the_bounds(jac):
    rng = np.random.default_rng(0)
    unit, F_unit = 10.0 ** rng.integers(-9, 9, (2, 6))
    M, q = F_unit[:, None] * rng.integers(-2, 3, (6, 6)) / unit, F_unit * rng.normal(size=6)
    lower, upper = unit * [0, 1, -np.inf, -np.inf, -1, 0], unit * [np.inf, 2, -1, np.inf, 1, 1]

    def F(x):
        assert np.all((lower <= x) & (x <= upper))
        return M @ x + q

    given = {"dense": M, "sparse": sp.csr_array(M), "function": lambda _: M, "wrong": 2 * M}
    problem, start = posed(F, vicvx.Box(lower, upper), unit, given.get(jac))
    found = recognize(problem, start)
    assert_allclose(found.M * unit / F_unit[:, None], M * unit / F_unit[:, None], atol=1e-13)
    assert_allclose(found.q, q, rtol=1e-12)
    assert problem.F.count <= (12 if jac in ("none", "wrong") else 4)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("bend", [np.tanh, np.exp, np.square, lambda z: np.maximum(z, 2)])
def test_a_few_values_refute_a_nonlinear_F(bend, unit):
    problem, start = posed(lambda x: bend(x / unit) - 3, vicvx.Box(np.zeros(50), np.inf))
    assert recognize(problem, start) is None
    assert problem.F.count <= 5


@pytest.mark.parametrize("method", [by_daqp, by_pivoting])
def test_no_answer_is_given_where_F_has_bent(method):
    def F(x):
        return x - 10 + np.maximum(x - 5, 0)

    assert answer(method, F, vicvx.Box([0], np.inf), jac=np.eye(1)) is None


@pytest.mark.parametrize(
    "seed",
    seeds("regular", "degenerate", "singular", "homogeneous", "ideal_switches")
    + seeds("linear_program", "production_plan"),
)
def test_pivoting_is_exact(seed):
    case = verdicts.case(seed)
    assert case.error(answer(by_pivoting, case.F, case.X, case.x0, case.jac)) <= 1e-11


@pytest.mark.parametrize("seed", [*seeds("degenerate"), 24, 36])
def test_daqp_is_exact(seed):
    case = verdicts.case(seed)
    assert case.error(answer(by_daqp, case.F, case.X, case.x0, case.jac)) <= 1e-11


@pytest.mark.parametrize("seed", [11, 23, 2171])
def test_an_unsolvable_problem_gets_no_answer(seed):
    """In the last, rounding makes a singular basis look regular, with a solution near 1e17."""
    case = verdicts.case(seed)
    for method in (by_daqp, by_pivoting):
        assert answer(method, case.F, case.X, case.x0, case.jac) is None


@pytest.mark.parametrize(("players", "n"), [(2, 3), (2, 100), (6, 8)])
@pytest.mark.parametrize("has_ties", [False, True])
def test_games(players, n, has_ties):
    M, X = game(0, players, n)
    M = M.round() if has_ties else M
    x = answer(by_pivoting, lambda x: M @ x, X)
    mixes, losses = x.reshape(players, n), (M @ x).reshape(players, n)
    assert_allclose(mixes.sum(axis=1), 1, rtol=1e-13)
    assert_allclose((mixes * losses).sum(axis=1), losses.min(axis=1), atol=1e-12)
    assert mixes.min() >= 0


@pytest.mark.parametrize("seed", range(4))
def test_lines_dependent_equations_and_auxiliary_entries(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    M, q, E = monotone_matrix(rng, 8, 8), 3 * rng.normal(size=8), rng.normal(size=(2, 8))
    E = np.vstack([E, E.sum(axis=0)])
    X = vicvx.ConvexSet(x, [cp.norm1(x[:4] - 1) <= 1, E @ x == E @ np.ones(8), x[4] == 1])
    found = answer(by_pivoting, lambda x: M @ x + q, X)
    assert_allclose(X.project(found - M @ found - q), found, atol=1e-8)


def test_another_basis_serves_where_the_paths_from_the_vertex_are_rays():
    M = np.array([[0.0, 0, 1, 2], [0, 0, 3, 1], [1, 2, 0, 0], [3, 1, 0, 0]])
    x = answer(by_pivoting, lambda x: M @ x - 1, vicvx.Box(np.zeros(4), np.inf))
    assert_allclose(np.minimum(x, M @ x - 1), 0, atol=1e-14)


def test_the_time_limit_holds():
    M, X = game(0, 2, 5)
    problem = AffineProblem.on(X._region().form, M + 10 * np.eye(10), np.ones(10))
    with pytest.raises(OutOfTime):
        next(Search(problem, Clock(0)).solutions(np.zeros(10), 1000))
    with pytest.raises(OutOfTime):
        active_set.solution(problem, None, Clock(0))


@pytest.mark.parametrize("seed", range(4))
def test_any_first_active_set_leads_to_the_answer(seed):
    rng = np.random.default_rng(seed)
    form = vicvx.Polyhedron(rng.normal(size=(20, 10)), np.ones(20), lower=-0.5)._region().form
    M = monotone_matrix(rng, 10, 10)
    problem, other = (AffineProblem.on(form, M, 5 * rng.normal(size=10)) for _ in range(2))
    cold = active_set.solution(problem, None, Clock())
    for guess in (cold, active_set.solution(other, None, Clock())):
        assert_allclose(active_set.solution(problem, guess, Clock()).z, cold.z, atol=1e-12)


def test_daqp_takes_a_matrix_in_column_order():
    form = vicvx.Polyhedron([[1, 2], [3, 1]], [9, 9])._region().form
    problem = AffineProblem.on(form, np.asfortranarray([[1.0, 9], [-9, 1]]), np.array([-10.0, 8]))
    assert_allclose(active_set.solution(problem, None, Clock()).z, [1, 1])


def planted_on_a_polytope(condition, size):
    rng = np.random.default_rng(0)
    Q, A = np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.normal(size=(3, 10))
    M, answer = (Q * np.geomspace(1, condition, 10)) @ Q.T, np.r_[np.full(4, -0.3), rng.random(6)]
    X = vicvx.Polyhedron(A, size * A @ answer, lower=-0.3 * size)
    q = (answer < 0) - A.sum(axis=0) - M @ answer
    return AffineProblem.on(X._region().form, M, size * q), size * answer


@pytest.mark.parametrize("size", [1e-20, 1, 1e40])
def test_daqp_needs_no_mending_at_any_size(size, monkeypatch):
    (problem, answer), mended = (
        planted_on_a_polytope(3, size),
        calls_of(monkeypatch, faces, "solve_exactly"),
    )
    assert_allclose(active_set.solution(problem, None, Clock()).z, answer, rtol=1e-12)
    assert not mended


def test_a_rough_answer_of_daqp_is_solved_afresh_on_its_face(monkeypatch):
    (problem, answer), solve = planted_on_a_polytope(3, 1), daqp.solve

    def rough(*arguments, **options):
        z, *rest = solve(*arguments, **options)
        return z * (1 + 1e-7), *rest

    monkeypatch.setattr(daqp, "solve", rough)
    assert_allclose(active_set.solution(problem, None, Clock()).z, answer, rtol=1e-12)


def test_daqp_is_not_asked_without_a_positive_diagonal():
    problem = AffineProblem.on(vicvx.Box([0, 0], 1)._region().form, np.diag([1.0, 0]), np.ones(2))
    with np.errstate(all="raise"):
        assert active_set.solution(problem, None, Clock()) is None
