"""Every method against published and planted answers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, PROJECTORS, assert_solves, orthant, recorded
from numpy.testing import assert_allclose, assert_array_equal
from planted import RIGHT, SETS, plant

import vicvx
from vicvx import problems

PUBLISHED = [
    problems.fukushima_ellipsoid,
    problems.fukushima_two_ellipsoids,
    problems.kojima_shindo,
    problems.murty,
    problems.nash_cournot,
    problems.nearest_correlation,
    problems.river_basin,
]


@pytest.mark.parametrize("method", ["auto", "anderson", "extragradient", "newton"])
@pytest.mark.parametrize("build", PUBLISHED)
def test_published_problems(build, method):
    problem = build()
    result = vicvx.solve(problem.F, problem.X, method=method)
    assert result.success, result.message
    assert problem.error(result.x) <= problem.accuracy


@pytest.mark.parametrize("seed", range(96))
def test_planted_problems(seed):
    problem = plant(seed)
    result = problem.solve()
    assert result.success, problem.label
    assert problem.error(result.x) <= RIGHT, problem.label


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("kind", SETS)
def test_each_method_on_each_set(kind, method):
    problem = plant(1, kind, n=9, condition=1, units="plain")
    F, seen = recorded(problem.F)
    X = vicvx.ConvexSet(problem.variable, problem.constraints)
    result = vicvx.solve(F, X, method=method)
    assert result.success, result.message
    assert problem.error(result.x) <= RIGHT
    assert (result.method, result.nfev) == (method, len(seen))
    if method != "newton":
        assert all(X.contains(x) for x in seen[:3] + seen[-5:])


@pytest.mark.parametrize("method", ["auto", "anderson", "extragradient", "newton"])
def test_matrix_game(method):
    """Skew-symmetric, with one variable for each player."""
    A, p, q = (
        np.array([[2.0, -1], [-1, 1]]),
        cp.Variable(2, nonneg=True),
        cp.Variable(2, nonneg=True),
    )
    for X in (
        vicvx.ConvexSet([p, q], [cp.sum(p) == 1, cp.sum(q) == 1]),
        vicvx.Product(vicvx.Simplex(2), vicvx.Simplex(2)),
    ):
        assert_solves(lambda z: [A @ z[1], -A.T @ z[0]], X, [[0.4, 0.6]] * 2, method=method)


@pytest.mark.parametrize("method", ["auto", "anderson", "extragradient", "newton"])
def test_linear_program(method):
    X = vicvx.Polyhedron([[1, 2], [3, 1]], [4e3, 6e3], lower=0)
    assert_solves(lambda x: [-1, -1], X, [1600, 1200], method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projector", PROJECTORS)
def test_solutions_that_are_not_unique(method, projector):
    result = vicvx.solve(lambda x: np.full(3, x.sum() - 1), orthant(3, projector), method=method)
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [None, [1.0, 2.0]])
@pytest.mark.parametrize("F", [lambda x: x, lambda x: np.exp(x) - 1, lambda x: (x + 3) / 10 - 0.3])
def test_a_solution_at_zero(F, x0, method):
    for X in (vicvx.Box([-5, -5], 5), vicvx.Ball([0, 1], 5), orthant(2, "conic")):
        assert_solves(F, X, [0, 0], x0, method=method, atol=1e-12)


@pytest.mark.parametrize(
    ("F", "answer"),
    [
        (lambda x: (x - 1) ** 3, 1),  # flat at the solution
        (lambda x: np.cbrt(x - 1), 1),  # infinitely steep there
        (lambda x: np.arctan(x - 1e4), 1e4),  # flat far from it
        (lambda x: np.exp(x) - 1e30, 30 * np.log(10)),
        (lambda x: 1e-20 - np.exp(-x), 20 * np.log(10)),
        (lambda x: np.maximum(x - 3, 1e6 * (x - 3)), 3),
        (lambda x: x**3 - 2 * x + 2, -1.7692923542386314),  # Newton's method cycles from zero
    ],
)
def test_hard_scalar_equations(F, answer):
    assert_solves(F, vicvx.Box([-np.inf], np.inf), [answer], rtol=1e-7)


def test_a_local_minimum_of_the_gap_is_left():
    """S. C. Billups's example: the start is close to a solution in residual, and far in x."""
    assert_solves(lambda x: (x - 1) ** 2 - 1.01, orthant(1), [1 + np.sqrt(1.01)])


@pytest.mark.parametrize("condition", [1, 1e6])
def test_own_projection(condition):
    problem = plant(3, "box", n=60, condition=condition, units="plain")
    X = vicvx.ProjectionSet(lambda x: np.clip(x, -1, 1, out=x), 60)
    assert_solves(problem.F, X, problem.answer)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_matrix, np.ndarray.tolist])
@pytest.mark.parametrize("wrap", [lambda J: J, lambda J: lambda x: J])
def test_forms_of_jac(form, wrap):
    """For a matrix variable, jac is over the entries in C order."""
    M, answer = np.eye(4) + np.triu(np.ones((4, 4))), np.array([[1.0, 2], [3, 4]])
    F, X = lambda x: (M @ (x - answer).ravel()).reshape(2, 2), vicvx.Box(np.zeros((2, 2)), 9)
    assert assert_solves(F, X, answer, method="newton", jac=wrap(form(M))).nfev < 15


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("G", [None, [[2, 1], [1, 3]]])
def test_residual_gap_and_tol_mean_what_they_say(method, projector, G):
    X = orthant(2, projector)

    def F(x):
        return np.array([2 * x[0] + x[1] - 3, x[1] - x[0] + 2]) + np.arctan(x)

    result = vicvx.solve(F, X, method=method, tol=1e-3, G=G)
    y = X.project(result.x - np.linalg.solve(G or np.eye(2), F(result.x)), G)
    assert result.success
    assert X.contains(result.x)
    assert result.residual == pytest.approx(np.linalg.norm(y - result.x), abs=1e-12)
    assert result.residual <= 1e-3
    assert result.gap == pytest.approx(vicvx.gap(F, X, result.x, G), abs=1e-12)
    assert_array_equal(result.history.nit, np.arange(result.nit + 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["polytope", "log_sum_exp"])
def test_the_same_input_gives_the_same_output(kind, method):
    problem = plant(2, kind, n=3, condition=1, units="plain")
    X = vicvx.ConvexSet(problem.variable, problem.constraints)
    first = vicvx.solve(problem.F, X, method=method)
    X.project([5, 6, 7])
    second = vicvx.solve(problem.F, X, method=method)
    assert_array_equal(first.x, second.x)
    assert first.nfev == second.nfev


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("kind", ["box", "polytope", "ball"])
@pytest.mark.parametrize("condition", [10, 1e5])
def test_a_warm_start_is_clearly_cheaper(kind, method, condition):
    rng, x, shift = np.random.default_rng(0), cp.Variable(12), cp.Parameter(value=0.0)
    constraints, answer, normal = SETS[kind](x - shift, rng, np.ones, np.ones)
    X, Q = vicvx.ConvexSet(x, constraints), np.linalg.qr(rng.normal(size=(12, 12)))[0]
    M = (Q * np.geomspace(1 / condition, 1, 12)) @ Q.T

    def F(z):
        return M @ (z - answer) + (z - answer) ** 3 / condition - normal

    earlier = vicvx.solve(F, X, method=method)
    shift.value = 1e-3
    cold = vicvx.solve(F, X, method=method)
    warm = assert_solves(F, X, cold.x, earlier, method=method)
    assert warm.nfev <= 0.7 * cold.nfev
    assert vicvx.solve(F, X, warm, method=method).nit <= 2


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_from_another_problem_does_no_harm(method):
    earlier = vicvx.solve(lambda x: 1e6 * (x - [1, -2]), orthant(2, "conic"), method=method)
    for X in (orthant(2, "conic"), vicvx.Simplex(2, 7)):
        result = vicvx.solve(lambda x: x - [3, 4], X, earlier, method=method)
        assert result.success
        assert_allclose(result.x, [3, 4], atol=1e-7)
