"""Failure is honest, ends, and loses nothing."""

import pickle
import time

import cvxpy as cp
import numpy as np
import pytest
from helpers import METHODS, PROJECTORS, assert_solves, orthant
from numpy.testing import assert_allclose, assert_array_equal
from planted import plant

import vicvx
from vicvx.driver.run import Run

PAPER = vicvx.problems.paper_example(1, box=2)
UNSOLVABLE = {
    "skew": lambda x: [x[1] - 1, -x[0] - 1],
    "constant": lambda x: [-1e-12, 1],
    "rounding grows with x": lambda x: [x[0] - x[1] - 1, x[1] - x[0] - 1],
    "decays": lambda x: -1 / (1 + x),
    "underflows": lambda x: [-np.exp(-x[0]), x[1] - 1],
    "rounds to zero": lambda x: np.tanh(x) - 1,
    "saturates": lambda x: np.arctan(x) - np.pi / 2,
    "not monotone": lambda x: -1 - x,
    "jumps": lambda x: np.where(x < 1, -1, 1),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_solution_is_never_success(name, method):
    result = vicvx.solve(UNSOLVABLE[name], orthant(2), method=method, max_iter=4000)
    assert not result.success, result
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("name", UNSOLVABLE)
def test_no_solution_ends_by_itself(name):
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [x >= 0, x[0] + 2 * x[1] >= -1, 2 * x[0] + x[1] >= -1])
    assert vicvx.solve(UNSOLVABLE[name], X).status in ("stalled", "diverged")


@pytest.mark.parametrize("name", ["rounding grows with x", "rounds to zero", "saturates"])
def test_resuming_does_not_turn_an_escape_into_a_success(name):
    first = vicvx.solve(UNSOLVABLE[name], orthant(2))
    assert not vicvx.solve(UNSOLVABLE[name], orthant(2), first).success


@pytest.mark.parametrize("method", METHODS)
def test_max_iter_allows_exactly_that_many(method):
    options = {"method": method, "tol": 1e-9}
    needed = vicvx.solve(PAPER.F, PAPER.X, **options).nit
    assert vicvx.solve(PAPER.F, PAPER.X, max_iter=needed, **options).success


def test_running_off_is_called_divergence():
    assert vicvx.solve(lambda x: [-1.0], orthant(1)).status == "diverged"


@pytest.mark.parametrize("method", METHODS)
def test_tol_is_not_met_by_rounding(method):
    assert not vicvx.solve(lambda x: [-1.0], orthant(1), [1e20], method=method, tol=1e-6).success


@pytest.mark.parametrize("method", METHODS)
def test_lack_of_monotonicity_is_reported_only_when_seen(method):
    for name, expected in [("not monotone", True), ("skew", False)]:
        result = vicvx.solve(UNSOLVABLE[name], orthant(2), method=method, max_iter=300)
        assert ("F is not monotone" in result.message) == expected


@pytest.mark.parametrize(("n", "seed"), [(1, 0), (1, 3), (5, 0)])
def test_noise_in_F_is_not_passed_as_accuracy(n, seed):
    rng = np.random.default_rng(seed)

    def F(x):
        return x - 1 + 1e-4 * rng.normal(size=x.size)

    result = vicvx.solve(F, orthant(n))
    assert not result.success
    assert np.abs(result.x - 1).max() < 1e-3
    assert vicvx.solve(F, orthant(n), tol=1e-3).success


@pytest.mark.parametrize("factor", [-1, 1e12, 1e-12])
def test_a_wrong_jac_is_named(factor):
    M = np.array([[2.0, 1], [-3, 1]])
    F, wrong = lambda x: M @ (x - [1, 2]) + (x - [1, 2]) ** 3, factor * M.T
    result = vicvx.solve(F, orthant(2), method="newton", jac=wrong)
    if result.success:  # proximal steps follow F, so they may get there all the same
        assert_allclose(result.x, [1, 2], atol=1e-7)
    assert result.success or "jac" in result.message
    assert_solves(F, orthant(2), [1, 2], jac=wrong)
    right = vicvx.solve(
        F, orthant(2), method="newton", jac=lambda x: M + np.diag(3 * (x - [1, 2]) ** 2), max_iter=1
    )
    assert "jac" not in right.message


def stop_by_exception(progress):
    if progress.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iter": 2}, "max_iter"),
        ({"callback": lambda progress: progress.nit == 2}, "stopped"),
        ({"callback": stop_by_exception}, "stopped"),
    ],
)
def test_a_stop_keeps_the_best_point_and_can_be_resumed(options, status, projector, method):
    X, x0 = PAPER.X & orthant(5, projector), np.full(5, 6.0)
    result = vicvx.solve(PAPER.F, X, x0, method=method, **options)
    assert (result.status, result.success, result.nit) == (status, False, 2)
    assert X.contains(result.x)
    assert result.gap == pytest.approx(vicvx.gap(PAPER.F, X, result.x))
    assert result.gap < vicvx.gap(PAPER.F, X, x0)
    assert_solves(PAPER.F, X, PAPER.solutions[0], pickle.loads(pickle.dumps(result)), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_time_limit_reaches_into_searches_and_differences(method, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow_F(x):
        now[0] += 1
        return np.arctan(x - np.arange(50))

    result = vicvx.solve(slow_F, orthant(50), method=method, time_limit=4.5)
    assert result.status == "time_limit"
    assert result.nfev <= 6
    assert np.isfinite(result.residual)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_no_time_at_all(projector):
    result = vicvx.solve(lambda x: x - 1, orthant(2, projector), [-1, 2], time_limit=0)
    assert result.status == "time_limit"
    assert_array_equal(result.x, [0, 2])


@pytest.mark.parametrize("solver", [None, "OSQP", "CLARABEL", "SCS"])
def test_silent_by_default(solver, capfd):
    problem = plant(0, "polytope", n=9, condition=1, units="plain")
    assert vicvx.solve(
        problem.F, vicvx.ConvexSet(problem.variable, problem.constraints, solver=solver)
    ).success
    assert tuple(capfd.readouterr()) == ("", "")


def test_verbose_prints_the_history_and_the_result(capsys):
    seen = []
    result = vicvx.solve(PAPER.F, PAPER.X, verbose=True, callback=seen.append)
    printed = capsys.readouterr().out
    assert printed.endswith(f"{result}\n")
    assert len(printed.splitlines()) == 1 + len(result.history) + len(str(result).splitlines())
    assert [progress.nit for progress in seen] == list(range(1, result.nit + 1))


def test_the_message_opens_with_the_status_and_adds_only_what_applies():
    message = vicvx.solve(PAPER.F, PAPER.X, max_iter=1).message
    assert message.startswith("Reached max_iter.") and message.count(". ") == 2


def test_a_failure_returns_its_best_iterate_and_not_its_last():
    seen, M = [], np.array([[-0.1, 1], [-1, -0.1]])
    plane = vicvx.Box([-np.inf] * 2, np.inf)
    options = {"method": "extragradient", "max_iter": 6, "callback": seen.append}
    result = vicvx.solve(lambda x: M @ x * (1 + x @ x / 9), plane, [1, 0], **options)
    assert result.gap <= min(progress.gap for progress in seen) * (1 + 1e-12)


def test_a_tol_below_rounding_is_named():
    result = vicvx.solve(lambda x: np.ones(1), vicvx.Box([-np.inf], np.inf), [1e20], tol=1e-6)
    assert not result.success and "tol is below the accuracy" in result.message


def test_float32_is_named_if_tol_is_out_of_its_reach():
    result = vicvx.solve(lambda x: np.float32(x) ** 2 - np.float32(2), orthant(1), tol=1e-12)
    assert not result.success and "float32" in result.message


def test_a_far_end_of_a_bounded_set_is_no_divergence():
    result = vicvx.solve(lambda x: -np.exp(-x), vicvx.Box([0], 1e5), method="anderson")
    assert result.status != "diverged"


def test_where_F_underflows_the_start_is_the_better_guess():
    result = vicvx.solve(lambda x: -np.exp(-x), orthant(1), [3], method="anderson")
    assert (result.status, result.x) == ("diverged", 3)


def test_a_solve_that_ends_as_its_time_does_is_still_a_success(monkeypatch):
    """The measures of the result take one more projection."""
    plain = Run._success

    def late(run, proof):
        run._problem.clock._end = 0.0
        return plain(run, proof)

    monkeypatch.setattr(Run, "_success", late)
    assert_solves(lambda x: x - [1, -1], orthant(2, "conic"), [1, 0], time_limit=60)
