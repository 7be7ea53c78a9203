"""The parts of complementary pivoting, on the degenerate and badly scaled data that they guard."""

import numpy as np
import pytest
from counting import calls_of
from numpy.testing import assert_allclose

import vicvx
from vicvx.clock import Clock
from vicvx.conic.scaling.ruiz import balanced
from vicvx.pivoting import lemke, search
from vicvx.pivoting.complementarity import Mixed
from vicvx.pivoting.exact import clean_product, solve_exactly
from vicvx.pivoting.faces import AffineProblem

pytestmark = pytest.mark.usefixtures("_as_in_a_solve")


@pytest.fixture
def pivots(monkeypatch):
    return calls_of(monkeypatch, lemke.Path, "_exchange")


def first_solution(M, q, X, near=None, most_pivots=0):
    """By default, that of the first path."""
    problem = AffineProblem.on(X._region().form, np.array(M, float), np.array(q, float))
    near = np.zeros(len(q)) if near is None else near
    found = next(search.Search(problem, Clock()).solutions(near, most_pivots), None)
    return None if found is None else found.z


def assert_solves(z, M, q, X):
    assert z is not None
    assert_allclose(X.project(z - M @ z - q), z, atol=1e-9)


def test_lemke_solves_degenerate_monotone_problems():
    """Each has a planted solution, and small whole numbers make ties at most corners."""
    for seed in range(400):
        rng = np.random.default_rng(seed)
        S, u, w = rng.integers(-1, 2, (6, 6)), *rng.integers(0, 2, (2, 6))
        K = np.triu(S) - np.triu(S).T
        path = lemke.Path(1.0 * K, 1.0 * w * (u == 0) - K @ u, np.ones(6), Clock())
        assert path.follow(100) is lemke.End.SOLVED


def test_lemke_does_not_cycle():
    for seed in range(400):
        rng = np.random.default_rng(seed)
        K, r = rng.integers(-1, 3, (5, 5)), -rng.integers(0, 2, 5)
        assert (
            lemke.Path(1.0 * K, 1.0 * r, np.ones(5), Clock()).follow(200)
            is not lemke.End.PIVOT_LIMIT
        )


def degenerate_polytope(seed, n=6):
    """Any M, on a bounded set in which many sides meet at one point."""
    rng = np.random.default_rng(seed)
    M, q, A = rng.integers(-2, 3, (n, n)), rng.integers(-2, 3, n), rng.integers(-1, 2, (10, n)) / 3
    return M, q, A, A @ rng.integers(-2, 3, n) + rng.integers(0, 2, 10)


@pytest.mark.parametrize("spread", [0, 6])
def test_the_first_path_solves_any_problem_on_a_polytope(spread):
    for seed in range(40):
        M, q, A, b = degenerate_polytope(seed)
        unit = 10.0 ** np.random.default_rng(seed).integers(-spread, spread + 1, 6)
        X = vicvx.Polyhedron(A / unit, b, lower=-3 * unit, upper=3 * unit)
        z = first_solution(M / np.outer(unit, unit), q / unit, X)
        assert_solves(z / unit, M, q, vicvx.Polyhedron(A, b, lower=-3, upper=3))


@pytest.mark.parametrize(("n", "rank", "m"), [(6, 4, 4), (6, 3, 8), (30, 20, 60)])
def test_the_first_path_solves_a_monotone_problem_on_a_set_with_lines(n, rank, m):
    for seed in range(35 if n < 10 else 6):
        rng = np.random.default_rng(seed)
        S, answer = rng.integers(-2, 3, (n, n)), rng.integers(-2, 3, n)
        A = rng.integers(-1, 2, (m, rank)) @ rng.integers(-1, 2, (rank, n)) / 3
        M, X = S - S.T, vicvx.Polyhedron(A, A @ answer)
        q = -M @ answer - rng.integers(0, 2, m) @ A
        assert_solves(first_solution(M, q, X), M, q, X)


def test_the_first_path_starts_at_the_nearest_vertex(pivots):
    """With F = −x, each vertex of the cube is a solution."""
    near = np.array([0.9, -0.8, 0.7, -0.9])
    z = first_solution(-np.eye(4), np.zeros(4), vicvx.Box(-np.ones(4), 1), near)
    assert z.tolist() == [1, -1, 1, -1] and not pivots


def test_another_cover_shortens_an_exponential_path(pivots):
    """Murty's problem, whose set has only one vertex."""
    M = np.eye(24) + 2 * np.tri(24, k=-1)
    X, q = vicvx.Box(np.zeros(24), np.inf), -np.cumsum(2.0 ** np.arange(24, 0, -1))
    assert first_solution(M, q, X, most_pivots=5_000) is not None


def test_later_paths_may_be_longer(monkeypatch):
    monkeypatch.setattr(search, "FIRST_PIVOTS", 0.3)
    z = first_solution(np.eye(20), -np.ones(20), vicvx.Box(np.zeros(20), np.inf), most_pivots=500)
    assert_allclose(z, 1)


def test_another_vertex_is_tried_when_paths_are_long(monkeypatch):
    monkeypatch.setattr(search, "_allowance", lambda lcp, paths: 1)
    z = first_solution(np.eye(2), [-2, -2], vicvx.Box(np.zeros(2), 1), most_pivots=100)
    assert_allclose(z, 1)


def test_a_free_entry_with_no_slope_is_swapped_with_a_signed_one():
    """w₀ = 1 − u₁ = 0 and w₁ = u₀ − 2 ⊥ u₁: the rows of a linear program."""
    lcp = Mixed(np.array([[0.0, -1], [1, 0]]), np.array([1.0, -2]), np.arange(2) < 1).standard()
    assert lcp.is_swapped.all() and lcp.r > 0


def test_a_swap_leaves_the_entries_near_one():
    K = np.array([[1, 1, 1], [1, 1 + 1e-9, -1], [-1, 1, 1]])
    lcp = Mixed(K, np.array([1.0, 2, 3]), np.arange(3) < 2).standard()
    assert 0.25 <= abs(lcp.K).max() <= 4


def test_the_rounding_of_a_zero_does_not_upset_a_balance():
    A = np.array([[1, 1e-17, 0, 0], [1, 1, 1, 1], [1, 1, 1, 1], [0, 1, 1, 1e-17]]) ** 3
    assert balanced(A)[A == 1].min() >= 0.25


def test_an_exact_solution_balances_each_row():
    """A dense row with a large right side must not lend its rounding to the small ones."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        K = rng.normal(size=(8, 8)) * (rng.random((8, 8)) < 0.3) + np.diag(rng.normal(size=8))
        r = K @ 10 ** rng.uniform(-8, 0, 8)
        u = solve_exactly(K, r)
        assert np.all(abs(K @ u - r) <= 1e-15 * (abs(K) @ abs(u)))


@pytest.mark.parametrize("K", [[[1, 2], [2, 4]], [[0.1, 0.3], [0.7, 0.7 * 3]]])
def test_a_singular_system_has_no_exact_solution(K):
    assert solve_exactly(np.array(K, float), np.array([1.0, 1])) is None


def test_a_small_entry_is_not_zeroed_merely_because_the_matrix_is_ill_conditioned():
    K, u = np.array([[1, 1], [1, 1 + 2.0**-32]]), np.array([1, 2.0**-20])
    assert_allclose(solve_exactly(K, K @ u), u)


def test_terms_that_cancel_leave_an_exact_zero():
    assert clean_product(np.array([[0.1, 0.2, -0.3]]), np.ones((3, 1))) == 0


def test_a_wrong_face_holds_no_solution():
    form = vicvx.Polyhedron([[1, 1]], [1], lower=0)._region().form
    problem, free = AffineProblem.on(form, np.eye(2), -np.ones(2)), np.full(2, np.nan)
    assert_allclose(problem.solution_on(free, np.array([True])).z, 0.5)
    assert problem.solution_on(free, np.array([False])) is None  # outside the set
    assert problem.solution_on(np.array([0, np.nan]), np.array([True])) is None  # pulled off it


def test_a_corner_outside_gives_way_to_a_vertex():
    """The two tightest sides at (3, 3) meet there, but a third cuts that corner off."""
    X = vicvx.Polyhedron([[1, 1]], [4], lower=0, upper=3)
    problem = AffineProblem.on(X._region().form, np.eye(2), np.zeros(2))
    corner, _ = next(search.Search(problem, Clock())._vertices(np.array([3.0, 3])))
    assert corner.c.min() >= 0


def test_a_singular_face_has_no_solution():
    assert solve_exactly(np.array([[1, 1], [1, 1 + 4e-16]]), np.array([1.0, 2])) is None
