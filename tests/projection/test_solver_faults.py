"""A solver that raises, lies or is interrupted, injected at the solver's own interface."""

from types import SimpleNamespace

import clarabel
import cvxpy as cp
import daqp
import numpy as np
import pytest
from helpers import orthant
from planted import plant

import vicvx
from vicvx.conic.form import PrimalDual
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.projection.solvers.base import Request
from vicvx.projection.solvers.with_daqp import DAQP

FAULTS = ["raises", "infeasible", "NaN", "wrong"]


def garbage(fault, size):
    if fault == "raises":
        raise RuntimeError("injected")
    if fault == "interrupted":
        raise KeyboardInterrupt
    return np.full(size, np.nan if fault == "NaN" else 3.0)


def break_clarabel(monkeypatch, fault, calls):
    def build(P, q, A, b, cones, settings):
        def solve():
            calls.append("clarabel")
            status = "PrimalInfeasible" if fault == "infeasible" else "Solved"
            return SimpleNamespace(
                status=status, x=garbage(fault, q.size), z=garbage(fault, b.size)
            )

        return SimpleNamespace(solve=solve, is_data_update_allowed=lambda: False)

    monkeypatch.setattr(clarabel, "DefaultSolver", build)


def break_daqp(monkeypatch, fault, calls):
    class Model:
        def setup(self, H, f, A, upper, lower, sense):
            self.sizes = f.size, upper.size
            return 1, 0

        def update(self, f):
            pass

        def solve(self):
            calls.append("daqp")
            z, multipliers = (garbage(fault, size) for size in self.sizes)
            return z, 0, -1 if fault == "infeasible" else 1, {"lam": multipliers}

    monkeypatch.setattr(daqp, "Model", Model)


def large_polyhedron():
    """Increasing sequences: a decreasing one projects to its mean."""
    x = cp.Variable(1500)
    return vicvx.ConvexSet(x, [cp.diff(x) >= 0]), np.linspace(2, 0, 1500), np.ones(1500)


def planted_projection(kind):
    problem = plant(2, kind, n=9, units="plain")  # with this seed the point lies outside
    X = vicvx.ConvexSet(problem.variable, problem.constraints)
    return X, problem.answer - problem.F(problem.answer), problem.answer


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("build", "solver"),
    [
        (lambda: planted_projection("polytope"), "daqp"),
        (lambda: planted_projection("l1_ball"), "clarabel"),
        (lambda: planted_projection("spectraplex"), "clarabel"),
        (lambda: planted_projection("log_sum_exp"), "clarabel"),
        (lambda: planted_projection("entropy"), "clarabel"),
        (lambda: planted_projection("p_norm_ball"), "clarabel"),
    ],
)
def test_the_answer_is_right_with_every_solver_broken(build, solver, fault, monkeypatch):
    (X, point, answer), calls = build(), []
    for breaker in (break_clarabel, break_daqp):
        breaker(monkeypatch, fault, calls)
    np.testing.assert_allclose(X.project(point), answer, atol=1e-9)
    assert solver in calls


@pytest.mark.parametrize(
    ("z", "rows", "bounds"),
    [
        ([2, -1], [0], [0, 0]),  # outside
        ([1, 0], [0], [np.nan, 0]),
        ([2, 0], [0], [0, -1]),  # stationary, but it breaks the row
        ([0.5, 0], [1.5], [0, -2.5]),  # stationary, but a slack row pushes
        ([0, 1], [-2], [4, 0]),  # stationary, but with the wrong signs
    ],
)
def test_a_plausible_answer_from_daqp_is_checked(z, rows, bounds, monkeypatch):
    answers = [PrimalDual(*(np.array(part, float) for part in (z, [*rows, 0], bounds)))]
    monkeypatch.setattr(DAQP, "solve", lambda *arguments: answers.pop())
    X = vicvx.Polyhedron([[1, 1], [1, -0.5]], [1, 9], lower=0)
    np.testing.assert_allclose(X.project([2, -1]), [1, 0], atol=1e-12)
    assert not answers


def test_a_forced_solver_that_fails_is_replaced(monkeypatch):
    monkeypatch.setattr(cp.Problem, "solve", lambda *args, **options: garbage("raises", 0))
    np.testing.assert_allclose(orthant(2, "through CVXPY").project([1, -1]), [1, 0], atol=1e-12)


def test_ctrl_c_inside_a_solver(monkeypatch):
    X, point, answer = planted_projection("l1_ball")
    with monkeypatch.context() as patch:
        break_clarabel(patch, "interrupted", [])
        with pytest.raises(KeyboardInterrupt):
            X.project(point)
    np.testing.assert_allclose(X.project(point), answer, atol=1e-9)


def test_a_large_polyhedron_needs_no_outside_solver(monkeypatch):
    (X, point, answer), calls = large_polyhedron(), []
    break_clarabel(monkeypatch, "raises", calls)
    np.testing.assert_allclose(X.project(point), answer, atol=1e-9)
    assert not calls


def test_an_empty_set_that_no_solver_confirms_is_no_success(monkeypatch):
    break_clarabel(monkeypatch, "raises", [])
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [cp.norm(x) <= 1, cp.sum(x) >= 3])
    with pytest.warns(RuntimeWarning, match="inexact"):
        X.project([1, 1])
    for tol in (None, 1e-6):
        result = vicvx.solve(lambda z: z, X, tol=tol)
        assert not result.success
        assert "projection onto X is inexact" in result.message


def test_daqp_is_told_the_time_limit():
    rng = np.random.default_rng(0)
    form = vicvx.Polyhedron(rng.normal(size=(1000, 200)), np.ones(1000))._region().form
    solver = DAQP(ScaledForm(form, np.ones(200)), np.eye(200))
    request = Request(100 * rng.normal(size=200), 100.0)
    assert solver.solve(request, 0.0) is None
    assert DAQP(ScaledForm(form, np.ones(200)), np.eye(200)).solve(request, np.inf) is not None
