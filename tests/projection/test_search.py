"""A case for each fallback of the projection search, which fails if that fallback is taken out."""

import warnings

import cvxpy as cp
import daqp
import numpy as np
import pytest
from counting import calls_of
from numpy.testing import assert_allclose
from planted import plant

import vicvx
from vicvx.clock import Clock
from vicvx.metric import IDENTITY
from vicvx.projection import search
from vicvx.projection.solvers.with_clarabel import Clarabel

x = cp.Variable(2)


def right_or_warned(X, point, answer, rtol):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        return np.allclose(X.project(point), answer, rtol=rtol, atol=0) or bool(caught)


def test_a_far_point_leaves_the_answer_its_digits():
    X = vicvx.ConvexSet(x, [cp.sum_squares(cp.multiply([1, 2], x)) <= 8, cp.sum(x) <= 9])
    assert_allclose(X.project([2, 1] + 1e7 * np.array([1, 2])), [2, 1], rtol=1e-9)
    assert right_or_warned(X, [2, 1] + 1e12 * np.array([1, 2]), [2, 1], rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e10])
@pytest.mark.parametrize(
    ("write", "point", "answer"),
    [
        (lambda u: cp.square(x[0]) <= u * x[1], [3, 0], [1, 1]),
        (lambda u: cp.sum(cp.log(x)) >= 2 * np.log(2 * u), [1, 1], [2, 2]),
        (lambda u: np.array([1, 4]) @ cp.square(x) <= 8 * u**2, [3, 3], [2, 1]),
    ],
)
def test_cones_are_scaled_for_the_answer(write, point, answer, unit):
    X = vicvx.ConvexSet(x, [write(unit)])
    assert_allclose(X.project(unit * np.array(point)) / unit, answer, rtol=1e-9)
    for other in ([0, 0], [1, 1]):
        X.project(other)
        assert_allclose(X.project(unit * np.array(point)) / unit, answer, rtol=1e-9)


def test_in_mixed_units_a_projection_is_right_or_warns():
    problem = plant(151, "ellipsoid_and_box", n=9, units="mixed")
    X, answer = vicvx.ConvexSet(problem.variable, problem.constraints), problem.answer
    size, normal = np.abs(answer).max(), -problem.F(answer)
    for length in (1, 0, 1e-6, 1e3, 1e-3):
        point = answer + length * size / np.abs(normal).max() * normal
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            error = np.abs(X.project(point) - answer).max() / np.abs(point).max()
        assert error <= (1e-4 if caught else 1e-9)


@pytest.mark.parametrize("seed", [19, 32])
def test_tiny_multipliers_magnify_the_error(seed):
    y = cp.Variable(5)
    constraints = [cp.sum(cp.huber(y[:2], 0.5)) <= 1, cp.norm(y[2:]) <= 1, cp.norm(y[1:4]) <= 1]
    X = vicvx.ConvexSet(y, constraints)
    point = X.project(2 * np.random.default_rng(seed).normal(size=5))
    for each in (X, vicvx.ConvexSet(y, constraints)):
        assert_allclose(each.project(point), point, atol=1e-9, rtol=0)


def test_a_wrong_candidate_is_not_taken(monkeypatch):
    monkeypatch.setattr(search, "refine", lambda kkt, start, *patience, **options: start)
    monkeypatch.setattr(search.Search, "_ends_of", lambda *arguments: iter(()))
    monkeypatch.setattr(
        Clarabel, "solve", lambda self, *arguments: self._form.original.at_rest([0.0, 0])
    )
    with pytest.warns(RuntimeWarning, match="inexact"):
        vicvx.ConvexSet(x, [cp.norm(x) <= 1, cp.sum(x) <= 1]).project([3, 4])


def test_a_set_far_beyond_its_data():
    near, far = (vicvx.ConvexSet(x, [cp.log(x) >= level, cp.sum(x) >= 0]) for level in (25, 40))
    assert_allclose(near.project([0, 0]), np.exp(25), rtol=1e-8)
    assert right_or_warned(far, [0, 0], np.exp(40), rtol=1e-8)


def test_huge_multipliers_magnify_the_error():
    X = vicvx.ConvexSet(x, [cp.square(x[0]) <= 1e5 * x[1]])
    for point in ([0, 0], [3e5, 0], [1, 1]):
        X.project(point)
    assert_allclose(X.project([3e5, 0]), 1e5, rtol=1e-8)


def test_a_nearby_point_needs_no_solver(monkeypatch):
    X = vicvx.ConvexSet(x, [cp.norm(x) <= 5, cp.norm(x - 1) <= 9])
    X.project([6.1, 8])
    calls = calls_of(monkeypatch, Clarabel, "solve")
    assert_allclose(X.project([6, 8]), [3, 4])
    assert not calls


def test_a_hopeless_set_is_fought_once(monkeypatch):
    tangent = vicvx.ConvexSet(x, [cp.norm(x) <= 1, x[0] >= 1])
    calls = calls_of(monkeypatch, search, "smoothing_path")
    for fought in (True, False):
        calls.clear()
        with pytest.warns(RuntimeWarning, match="inexact"):
            assert_allclose(tangent.project([2, 3]), [1, 0], atol=1e-5)
        assert bool(calls) == fought


def test_a_resumed_projection_starts_from_the_active_set(monkeypatch):
    iterations = []

    class Model(daqp.Model):
        def solve(self):
            answer = super().solve()
            iterations.append(answer[3]["iterations"])
            return answer

    monkeypatch.setattr(daqp, "Model", Model)
    rng = np.random.default_rng(0)
    region = vicvx.Polyhedron(rng.normal(size=(60, 30)), np.ones(60), lower=-0.5)._region()
    point = 5 * rng.normal(size=30)
    first, second = (region.projector(IDENTITY, Clock()) for _ in range(2))
    y = first.project(point)
    for _ in range(2):  # with a new model, and with a kept one
        second.resume(first.solution())
        # The same point would need no solver at all.
        assert_allclose(second.project(point + 1e-7), y, atol=1e-6)
        second.project(-point)
    assert iterations[0] > 20 and iterations[1] == iterations[3] == 1


def test_a_slice_from_afar_meets_its_equation():
    x, weights = cp.Variable(3), np.array([0.3, 0.7, 1.1])
    X = vicvx.ConvexSet(x, [weights @ x == 1, x >= 0])
    assert weights @ X.project(np.pi * 1e11 * weights + 0.1) == pytest.approx(1, abs=1e-14)


def test_a_point_beyond_all_units_is_not_projected():
    projector = (
        vicvx.Polyhedron([[1, 1], [1, -2]], [2, 2], lower=0)._region().projector(IDENTITY, Clock())
    )
    assert np.isnan(projector.project(np.array([1e200, 0]))).all()
    assert projector.error == np.inf


@pytest.mark.parametrize("kind", ["simplex", "ball", "entropy", "power_cones", "spectraplex"])
def test_a_forced_solver_gets_the_right_program(kind, monkeypatch):
    """Its rough answer is near the true one before anything refines it."""
    problem = plant(2, kind, n=9, units="plain")
    X = vicvx.ConvexSet(problem.variable, problem.constraints, solver="CLARABEL")
    starts = calls_of(monkeypatch, search, "refine")
    replacements = calls_of(monkeypatch, Clarabel, "solve")
    assert_allclose(
        X.project(problem.answer - problem.F(problem.answer)), problem.answer, atol=1e-9
    )
    assert not replacements and len(starts) == 1 and starts[0][1].error < 1e-3
