"""The sparse routes, at sizes where a dense matrix would show."""

import tracemalloc

import box_operators
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from counting import calls_of
from helpers import assert_solves
from networks import by_origin, grid, relative_gap
from scipy.sparse.linalg import LinearOperator
from stacks import wall

import vicvx
from vicvx.jacobians.column_groups import column_groups
from vicvx.linalg import step_solver


@pytest.fixture
def _little_memory():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # a dense matrix of order 20,000 takes 3.2 GB


@pytest.mark.usefixtures("_little_memory")
def test_no_jacobian():
    n, x = 200_000, cp.Variable(200_000)
    X, answer = vicvx.ConvexSet(x, [x >= -1, x <= 1]), box_operators.chain_point(n).clip(-1, 1)
    assert assert_solves(box_operators.chain(n), X, answer).nfev < 40


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize("option", ["jac", "jac_sparsity"])
@pytest.mark.parametrize("drift", [0.0, 0.3], ids=["symmetric", "not symmetric"])
@pytest.mark.parametrize("shape", ["box", "dense row", "large cone"])
def test_sparse_newton(shape, drift, option):
    n, x = 20_000, cp.Variable(20_000)
    M = sp.diags_array([-1 - drift, 2.001, drift - 1], offsets=[-1, 0, 1], shape=(n, n))
    answer = np.maximum(np.random.default_rng(0).normal(size=n), 0)
    constraints, normal = {
        "box": ([], 0),
        "dense row": ([cp.sum(x) == answer.sum()], 1),
        "large cone": ([cp.norm(x) <= np.linalg.norm(answer)], 0.1 * answer),
    }[shape]

    def F(z):
        assert z.min() >= 0
        return M @ (z - answer) + (answer == 0) - normal

    X = vicvx.ConvexSet(x, [x >= 0, *constraints])
    assert assert_solves(F, X, answer, method="newton", **{option: M}).nfev < 100


@pytest.mark.parametrize("seed", range(5))
def test_columns_of_a_group_share_no_row(seed):
    rows, columns = np.unique(np.random.default_rng(seed).integers(500, size=(2, 1500)), axis=1)
    group = column_groups(rows, columns, 500)
    assert np.unique([rows, group[columns]], axis=1).shape[1] == rows.size
    assert group.max() < 2 * np.bincount(rows).max()


@pytest.mark.parametrize("oncoming", [0.0, 0.3], ids=["separable", "asymmetric"])
def test_traffic_by_blocks(oncoming, monkeypatch):
    """Shortest paths, which share no code with the solver, confirm the equilibrium."""
    roads, calls = grid(12, zones=12), calls_of(monkeypatch, step_solver, "factor_bordered")
    half = roads.tail.size // 2

    def times(flow):
        """One direction of each street is slowed by the other, but not the other way round."""
        return roads.F(flow) + 1e-3 * oncoming * np.r_[flow[half:], np.zeros(half)]

    result = vicvx.solve(times, vicvx.ConvexSet(*by_origin(roads)))
    assert result.success, result.message
    assert relative_gap(roads, result.x, times(result.x)) < 1e-9
    assert calls


def sparse_plus_low_rank(n):
    L = sp.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    U = np.random.default_rng(0).normal(size=(n, 4)) / n**0.5
    return lambda v: L @ v + U @ (v @ U)


def convolution(n):
    symbol = np.fft.rfftfreq(n) + 1e-3
    return lambda v: np.fft.irfft(symbol * np.fft.rfft(v), n)


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize("has_jac", [False, True], ids=["differences", "operator"])
@pytest.mark.parametrize("make", [sparse_plus_low_rank, convolution])
def test_dense_jacobian_by_products(make, has_jac):
    n = 6_000
    times, answer = make(n), np.maximum(np.sin(np.linspace(0, 20, n)) + 0.5, 0)

    def F(x):
        assert x.min() >= 0
        return times(x - answer) + 1e-3 * (x**3 - answer**3) + 0.01 * (answer == 0)

    def jac(x):
        return LinearOperator((n, n), lambda v: times(v) + 3e-3 * x**2 * v, dtype=float)

    X, options = vicvx.Box(np.zeros(n), np.inf), {"jac": jac} if has_jac else {}
    result = assert_solves(F, X, answer, method="newton", **options)
    assert result.nfev < 100 or not has_jac


def test_dense_jacobian_with_a_constraint():
    n = 6_000
    times, answer = convolution(n), 1 + np.sin(np.linspace(0, 20, n)) / 2
    X = vicvx.Simplex(n, answer.sum())
    assert_solves(lambda x: times(x - answer) + 1, X, answer, method="newton")


@pytest.mark.usefixtures("_little_memory")
def test_the_pattern_is_found():
    n, random = 20_000, np.random.default_rng(0)
    order, answer = random.permutation(n), np.maximum(random.normal(size=n), 0)
    M = sp.diags_array([-1.0, 2.0001, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    M, X = M[order][:, order], vicvx.Box(np.zeros(n), np.inf)
    result = assert_solves(lambda x: M @ (x - answer) + (answer == 0), X, answer, method="newton")
    assert result.nfev < 250


@pytest.mark.parametrize("dimension", [2, 3])
def test_friction_without_a_jacobian(dimension):
    """W is singular, and F has a kink at each contact that sticks."""
    stack = wall(130, dimension, seed=3)
    result = stack.solve()
    assert result.success, result.message
    assert stack.error(result.x) < 1e-10
