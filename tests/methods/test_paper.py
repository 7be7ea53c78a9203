"""The paper: its tables, and its propositions on random strongly monotone problems."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_solves, recorded
from numpy.testing import assert_allclose
from planted import SETS

import vicvx

RUNS = vicvx.problems.paper_runs()
KINDS = ["box", "simplex", "polytope", "ball", "friction_cones", "log_sum_exp"]
CASES = [(kind, seed) for kind in KINDS for seed in range(4)]


@pytest.mark.parametrize("table", range(1, 9))
def test_published_tables(table):
    runs = [run for run in RUNS if run.table == table]
    assert len(runs) == 11
    for run in runs:
        result = vicvx.solve(run.problem.F, run.problem.X, run.x0, method="descent", tol=1e-4)
        assert (result.success, result.nit) == (True, run.nit)
        assert_allclose(result.x, run.x, atol=2e-6)
        assert np.linalg.norm(run.problem.F(result.x)) == pytest.approx(run.norm_F, rel=0.02)


def test_default_method_needs_few_evaluations():
    results = [vicvx.solve(run.problem.F, run.problem.X, run.x0) for run in RUNS]
    for run, result in zip(RUNS, results, strict=True):
        assert result.success
        assert run.problem.error(result.x) <= run.problem.accuracy
    assert np.mean([result.nfev for result in results]) <= 20


class Case:
    """F is strongly monotone with modulus tau; G is a scalar, diagonal, dense or sparse."""

    def __init__(self, kind, seed, n=6):
        self.rng = rng = np.random.default_rng(seed)
        x = cp.Variable(n)
        constraints, self.answer, normal = SETS[kind](x, rng, np.ones, np.ones)
        self.X, self.tau = vicvx.ConvexSet(x, constraints), rng.uniform(0.5, 3)
        skew, root = rng.normal(size=(2, n, n)) / n
        self.M, self.offset = self.tau * np.eye(n) + skew - skew.T, -normal
        band = sp.diags_array([-0.4, 1.5, -0.4], offsets=[-1, 0, 1], shape=(n, n))
        self.G = [2.5, rng.uniform(0.5, 3, n), root @ root.T + np.eye(n), band][seed]
        self.matrix = band.toarray() if seed == 3 else self.G * np.eye(n) if seed < 2 else self.G

    def F(self, x):
        return self.M @ (x - self.answer) + np.maximum(x - self.answer, 0) + self.offset

    def jac(self, x):
        return self.M + np.diag(x > self.answer)

    def point(self):
        return self.X.project(2 * self.rng.normal(size=self.answer.size))

    def y(self, x):
        return self.X.project(x - np.linalg.solve(self.matrix, self.F(x)), self.G)

    def gap(self, x):
        return vicvx.gap(self.F, self.X, x, self.G)


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_propositions(kind, seed):
    case = Case(kind, seed)
    x, G = case.point(), case.matrix
    d = case.y(x) - x
    # 2: y(x) is characterized by (4), and the solution is its fixed point.
    assert min((case.F(x) + G @ d) @ (case.point() - x - d) for _ in range(5)) >= -1e-9
    assert_allclose(case.y(case.answer), case.answer, atol=1e-10)
    # 3, and equation (5).
    assert case.gap(x) == pytest.approx(-case.F(x) @ d - d @ G @ d / 2)
    assert case.gap(x) >= d @ G @ d / 2 - 1e-10
    assert 0 <= case.gap(case.answer) <= 1e-20
    # 6.
    top = np.linalg.eigvalsh(G)[-1]
    sigma = case.tau - top / 2 if case.tau >= top else case.tau**2 / (2 * top)
    bound = vicvx.error_bound(case.F, case.X, x, case.tau, case.G)
    assert np.linalg.norm(x - case.answer) <= bound <= np.sqrt(case.gap(x) / sigma) + 1e-10
    # 4 and 8, at a point off F's kinks.
    x = (x + case.point() + case.point()) / 3 + 1e-3
    slope = vicvx.gap_subgradient(case.F, case.X, x, case.jac, case.G)
    differences = [(case.gap(x + h) - case.gap(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)]
    assert_allclose(slope, differences, atol=1e-5)
    x = case.point()
    d = case.y(x) - x
    assert (
        vicvx.gap_subgradient(case.F, case.X, x, case.jac, case.G) @ d <= -case.tau * d @ d + 1e-9
    )


@pytest.mark.parametrize("line_search", [vicvx.ExactLineSearch(), vicvx.Armijo()])
@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_descent_stays_on_X_and_lowers_the_gap(kind, seed, line_search):
    case = Case(kind, seed)
    F, seen = recorded(case.F)
    options = {"method": "descent", "G": case.G, "tol": 1e-7, "line_search": line_search}
    result = assert_solves(F, case.X, case.answer, case.point(), atol=1e-5, **options)
    *searched, last = result.history.gap  # the last is measured anew, with other rounding
    assert all(later < earlier for earlier, later in pairwise(searched))
    assert last < searched[-1] + 1e-12
    assert all(case.X.contains(x) for x in seen[::10])


def test_error_bound_holds_outside_X():
    X = vicvx.Box([0.0], [1.0])
    assert vicvx.error_bound(lambda x: x + 5, X, [-2.0], tau=1) == pytest.approx(2)


def test_gap_near_a_solution_on_the_boundary():
    """F is huge along the normal, so the textbook formula is all rounding."""
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [3 * x[0] + 4 * x[1] >= 1, x[0] - x[1] <= 9])
    answer, tangent = np.array([0.12, 0.16]), np.array([0.8, -0.6])
    gap = vicvx.gap(lambda z: z - answer + [300, 400], X, answer + 1e-8 * tangent)
    assert gap == pytest.approx(0.5e-16, rel=1e-3, abs=0)


def test_exact_search_finds_steps_below_its_tolerance():
    assert_solves(lambda x: 1e7 * (x - 1), vicvx.Box([-1e9], 1e9), [1], method="descent", tol=1e-3)


def test_descent_says_why_it_stalls():
    result = vicvx.solve(lambda x: [x[1], -x[0]], vicvx.Box([-9, -9], 9), [1, 0], method="descent")
    assert not result.success
    assert "not strongly monotone" in result.message
