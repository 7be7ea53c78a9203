"""Derivatives on a `Flows`, which are taken in the routes in use."""

import cities
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from counting import calls_of
from networks import by_origin, grid
from numpy.testing import assert_allclose

import vicvx
from vicvx.networks.columns import face
from vicvx.networks.columns.region import ColumnRegion

PARALLEL = vicvx.Flows([0, 0], [1, 1], {(0, 1): 10})


def tolled(roads, seed):
    size = roads.tail.size
    toll = cp.Parameter(size, value=np.random.default_rng(seed).uniform(0, 0.2, size))
    return toll, lambda x: roads.F(x) + toll.value


@pytest.mark.parametrize("seed", range(3))
def test_against_a_flow_for_each_origin(seed):
    """That set has no routes. Opposite links slow each other, and not symmetrically."""
    roads = grid(4, 4, load=0.8, seed=seed)
    toll, times = tolled(roads, seed)

    def F(x):
        return times(x) + np.roll(x, x.size // 2) * np.linspace(0, 1e-5, x.size)

    found = vicvx.solve(F, roads.X).derivative(toll)
    expected = vicvx.solve(F, vicvx.ConvexSet(*by_origin(roads))).derivative(toll)
    assert np.linalg.matrix_rank(expected, rtol=1e-6) > 1
    assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_gradient_takes_few_values_of_F(has_jac):
    roads, calls = grid(10, 20), []
    (toll, times), flow = tolled(roads, 0), cp.Variable(roads.tail.size)

    def solved():
        jac = roads.jac if has_jac else None
        return vicvx.solve(lambda x: calls.append(0) or times(x), roads.X, jac=jac)

    result, centre, along = solved(), toll.value, np.cos(np.arange(toll.size))
    calls.clear()
    gradient = result.derivative(toll, of=cp.sum_squares(flow))
    assert len(calls) < toll.size / 3
    totals = []
    for step in (1e-6, -1e-6):
        toll.value = centre + step * along
        totals.append(np.sum(solved().x ** 2))
    assert gradient @ along == pytest.approx((totals[0] - totals[1]) / 2e-6, rel=1e-4)


def test_a_capacity_that_binds():
    """The toll that holds the first road at its capacity c is (10 − c + t₂) − (c + t₁)."""
    x, toll = cp.Variable(2), cp.Parameter(2, value=[1.0, 1])
    capacity = cp.Parameter(2, value=[3.0, 20])
    limit = x <= capacity
    result = vicvx.solve(x + toll, PARALLEL & vicvx.ConvexSet(x, [limit]))
    assert_allclose(result.derivative(toll), 0, atol=1e-9)
    assert_allclose(result.derivative(toll, limit), [[-1, 1], [0, 0]], atol=1e-9)
    assert_allclose(result.derivative(capacity), [[1, 0], [-1, 0]], atol=1e-9)
    assert_allclose(result.derivative(capacity, limit), [[-2, 0], [0, 0]], atol=1e-9)
    capacity.value = [5, 20]
    with pytest.warns(RuntimeWarning, match="corner"):
        found = vicvx.solve(x + toll, PARALLEL & vicvx.ConvexSet(x, [limit])).derivative(capacity)
    assert_allclose(found, 0, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
@pytest.mark.parametrize("start", [None, [5, 5]])
def test_a_route_on_the_verge_of_use(start, unit):
    toll = cp.Parameter(2, value=[0.0, 0])
    result = vicvx.solve(lambda x: unit * (x + np.array([0, 10])) + toll.value, PARALLEL, start)
    with pytest.warns(RuntimeWarning, match="corner"):
        assert_allclose(unit * result.derivative(toll), [[-0.5, 0], [0.5, 0]], atol=1e-5)


def test_link_flows_that_are_not_unique():
    """The last two links take the same constant time, so any toll on one empties it."""
    toll, x = cp.Parameter(4, value=np.zeros(4)), cp.Variable(4)
    X = vicvx.Flows([0, 0, 1, 1], [1, 1, 2, 2], {(0, 2): 10})
    result = vicvx.solve(cp.hstack([x[0], x[1], 1, 1]) + toll, X)
    assert_allclose(result.derivative(toll, x[0]), [-0.5, 0.5, 0, 0], atol=1e-7)
    with pytest.raises(vicvx.InputError, match="not unique"):
        result.derivative(toll, x[2])


@pytest.mark.parametrize("rank", [1, 7, face.BLOCK, face.BLOCK + 30])
def test_a_basis_of_many_dependent_rows(rank):
    rng = np.random.default_rng(rank)
    basis = sp.eye_array(rank, 200) - sp.eye_array(rank, 200, k=3)
    mixes = sp.random_array((300, rank), density=3 / max(rank, 3), random_state=rng) > 0
    D = sp.csr_array(sp.vstack([mixes @ basis, basis]))
    chosen = face._extended_basis(D, np.zeros(D.shape[0], bool), np.diff(D.indptr) > 0)
    assert chosen.sum() == np.linalg.matrix_rank(D[chosen].toarray()) == rank


def test_an_answer_is_known_to_be_in_the_set(monkeypatch):
    roads = grid(5, 6)
    free = vicvx.solve(roads.F, roads.X, jac=roads.jac)
    within = roads.X & vicvx.Box(0, 0.9 * free.x.max())
    held = vicvx.solve(roads.F, within, jac=roads.jac)
    projections = calls_of(monkeypatch, ColumnRegion, "toward")
    assert roads.X.contains(free.x) and within.contains(held.x)
    assert not projections
    assert not within.contains(free.x)
    assert not roads.X.contains(free.x + 1e-6 * np.eye(free.x.size)[0])
    assert not grid(5, 6, load=0.5).X.contains(free.x)


def test_the_benchmark_checks_its_gradient():
    assert float(cities.toll_gradient("grid", grid(5, 6))[-1]) < 1e-4
