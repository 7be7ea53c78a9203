"""The work that a set keeps between calls, by counts."""

import cvxpy as cp
import numpy as np
import pytest
from counting import calls_of
from numpy.testing import assert_allclose

import vicvx
from vicvx.from_cvxpy.direct import DirectReader
from vicvx.projection.search import Search
from vicvx.sets.regions import ConicRegion


def test_bounds_and_plain_cones_need_no_compiler(monkeypatch):
    compilations = calls_of(monkeypatch, cp.Problem, "get_problem_data")
    readings = calls_of(monkeypatch, DirectReader, "read")
    x = cp.Variable(3)
    X = vicvx.ConvexSet(x, [x >= -9, x <= 9, cp.norm(x[1:]) <= 5, cp.abs(x[0] - 1) <= 1])
    assert_allclose(X.project([7, 6, 8]), [2, 3, 4])
    assert (len(compilations), len(readings)) == (0, 2)


@pytest.mark.parametrize("is_combined", [False, True])
def test_a_new_side_moves_the_projection(is_combined):
    x, room = cp.Variable(2), cp.Parameter(value=1.0)
    X = vicvx.ConvexSet(x, [x[0] + x[1] <= room, x[0] - x[1] <= room])
    X = X & vicvx.Box([-9, -9], 9) if is_combined else X
    X.project([5, 0])
    room.value = 1.1
    assert_allclose(X.project([5, 0]), [1.1, 0], atol=1e-14)


def test_a_parameter_in_the_matrix_keeps_the_parametrized_problem(monkeypatch):
    x, slope = cp.Variable(2), cp.Parameter(value=0.0)
    X = vicvx.ConvexSet(x, [x[0] + slope * x[1] <= 0])
    calls = calls_of(monkeypatch, cp.Problem, "get_problem_data")
    X.project([2, 0])
    slope.value = 1.0
    assert_allclose(X.project([2, 0]), [1, -1])
    assert calls[-1] == calls[-2]


@pytest.mark.parametrize("X", [vicvx.Box(0, 1), vicvx.Simplex(2) & vicvx.Box(0, 1)])
def test_an_unchanged_set_is_built_once(X, monkeypatch):
    X.project([3, 0])
    regions = calls_of(monkeypatch, ConicRegion, "__init__")
    assert_allclose(X.project([0, 3]), [0, 1])
    assert not regions


def test_an_interrupted_projector_is_not_used_again(monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    X, searches = vicvx.Ball([0, 0], 5) & vicvx.Box(0, 9), calls_of(monkeypatch, Search, "__init__")
    X.project([6, 8])
    with monkeypatch.context() as patch:
        patch.setattr(Search, "warm", interrupt)
        with pytest.raises(KeyboardInterrupt):
            X.project([8, 6])
    assert_allclose(X.project([8, 6]), [4, 3])
    assert len(searches) == 2


def test_the_multipliers_of_a_method_spare_the_search(monkeypatch):
    rng, searches = np.random.default_rng(0), calls_of(monkeypatch, Search, "warm")
    X, target = vicvx.Polyhedron(rng.normal(size=(20, 10)), np.ones(20)), 5 * rng.normal(size=10)
    result = vicvx.solve(lambda x: x - target, X, jac=np.eye(10))
    assert result.success and not searches
    assert_allclose(result.x, X.project(target), atol=1e-12)
