"""Jacobians found without help, against ones that are known."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_solves
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import vicvx
from vicvx.clock import Clock
from vicvx.jacobians.pattern import Pattern
from vicvx.jacobians.recombination import Recombination
from vicvx.jacobians.source import make_jacobian
from vicvx.methods.first_order import mixing
from vicvx.methods.first_order.steps import StepEnd
from vicvx.metric import IDENTITY
from vicvx.operator import Operator

pytestmark = pytest.mark.usefixtures("_as_in_a_solve")


def source_of(F, X, jac=None, known=None):
    counted = Operator(F, X._layout, Clock(None))
    return make_jacobian(jac, None, counted, X._region(), known), counted


def orthant(n):
    return vicvx.Box(np.zeros(n), np.inf)


def scattered(n, per_row, seed=0):
    random = np.random.default_rng(seed)
    where = np.repeat(np.arange(n), per_row), random.integers(n, size=n * per_row)
    return sp.csr_array((random.uniform(1, 2, n * per_row), where), (n, n))


@pytest.mark.parametrize(("n", "per_row"), [(101, 3), (777, 1), (1500, 12), (9001, 5)])
def test_the_pattern_is_found_from_a_corner(n, per_row):
    M = scattered(n, per_row)

    def F(x):
        assert x.min() >= 0
        return M @ x

    source, counted = source_of(F, orthant(n))
    assert source.cost > 0
    assert counted.count == 0
    J = source.at(np.zeros(n), np.zeros(n), np.full(n, 1e-8))
    assert abs(J - M).max() < 1e-6
    assert J.nnz <= M.nnz + n
    assert counted.count < 40 * (per_row + 1)


def test_a_dense_jacobian_is_soon_given_up():
    n, M = 300, np.random.default_rng(0).normal(size=(300, 300))
    source, counted = source_of(lambda x: M @ x, orthant(n))
    assert_allclose(source.at(np.zeros(n), np.zeros(n), np.full(n, 1e-8)), M, atol=1e-6)
    assert counted.count < n + 10


@pytest.mark.parametrize("hidden", [1, 400])
def test_entries_behind_a_kink_are_added(hidden):
    n, M = 400, scattered(400, 3)
    late = sp.diags_array(1.0 * (np.arange(n) < hidden)) @ scattered(n, 1, seed=1)

    def F(x):
        return M @ x + late @ np.maximum(x - 5, 0)

    source, _ = source_of(F, orthant(n))
    for level, expected in [(1.0, M), (9.0, M + late)]:
        x = np.full(n, level)
        assert abs(source.at(x, F(x), 1e-8 * x) - expected).max() < 1e-5


def test_a_known_pattern_saves_the_search_and_is_still_checked():
    n, x = 600, np.ones(600)
    M, other = scattered(n, 4), scattered(n, 4, seed=1)
    first, _ = source_of(lambda v: M @ v, orthant(n))
    first.at(x, M @ x, 1e-8 * x)
    again, counted = source_of(lambda v: M @ v, orthant(n), known=first.learnt)
    again.at(x, M @ x, 1e-8 * x)
    assert counted.count == first.cost + 1
    changed, _ = source_of(lambda v: other @ v, orthant(n), known=first.learnt)
    assert abs(changed.at(x, other @ x, 1e-8 * x) - other).max() < 1e-5


def contacts(count, size):
    r = cp.Variable((count, size))
    return vicvx.ConvexSet(r, [cp.norm(r[:, 1:], axis=1) <= 0.5 * r[:, 0], r[:, 0] >= 0])


def recombination_of(F, X, x):
    source, counted = source_of(F, X)
    source.at(x, counted(x), np.full(x.size, 1e-8))
    region = X._region()
    found = Recombination(counted, (region.lower, region.upper), source.cells, np.ones(x.size))
    return found if found.learn(x, 1.0, source.pattern) else None


@pytest.mark.parametrize(("count", "size"), [(8, 3), (90, 2), (90, 3)])
def test_recombined_rows_keep_the_null_space_at_a_kink(count, size):
    n = count * size
    H = scattered(n, 2)[:, : n - 5]
    W, x = H @ H.T + sp.diags_array(1.0 * (np.diff(H.indptr) == 0)), np.ones(n)
    W = sp.csr_array(W + sp.diags_array(1.0 * (np.arange(n) > 20)))

    def F(r):
        u = (W @ (r.ravel() - x)).reshape(r.shape)
        u[:, 0] += 0.5 * np.linalg.norm(u[:, 1:], axis=1)
        return u

    J = sp.csr_array(recombination_of(F, contacts(count, size), x).at(x, 1e-8))
    # Central differences of a norm at zero vanish, which leaves W itself.
    assert abs(J - W).max() < 1e-5


def test_rows_are_not_recombined_without_the_structure():
    W = scattered(150, 4)
    X, x = contacts(50, 3), np.ones(150)
    assert recombination_of(lambda r: (W @ r.ravel() ** 2).reshape(r.shape), X, x) is None


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("given", ["constant", "function"])
def test_an_operator_as_jac(n, given):
    M = sp.csr_array(0.1 * scattered(n, 3) + sp.eye_array(n))
    answer = np.maximum(np.sin(np.arange(n)), 0)
    operator = LinearOperator((n, n), lambda v: M @ v, dtype=float)
    jac = operator if given == "constant" else lambda _: operator

    def F(x):
        return M @ (x - answer) + (answer == 0)

    assert assert_solves(F, orthant(n), answer, jac=jac, method="newton").nfev < 60
    expected = vicvx.gap_subgradient(F, orthant(n), np.ones(n), M)
    for each in (jac, aslinearoperator(M)):
        assert_allclose(vicvx.gap_subgradient(F, orthant(n), np.ones(n), each), expected)


def test_an_operator_of_the_wrong_shape():
    with pytest.raises(vicvx.InputError, match="expected \\(3, 3\\)"):
        vicvx.solve(lambda x: x, orthant(3), jac=aslinearoperator(np.eye(2)))


def test_a_difference_turns_round_where_F_ends():
    source, _ = source_of(lambda x: np.where(x <= 1, 2 * x, np.nan), orthant(2))
    assert_allclose(source.at(np.ones(2), np.full(2, 2.0), np.full(2, 1e-8)), 2 * np.eye(2))


def test_the_pattern_is_found_near_the_end_of_Fs_domain():
    M, x = scattered(400, 3), np.ones(400)
    source, counted = source_of(lambda v: M @ v + 0 * np.sqrt(1.001 - v.max()), orthant(400))
    assert abs(source.at(x, M @ x, 1e-8 * x) - M).max() < 1e-5
    assert counted.count < 200


def test_entries_once_found_stay_in_the_pattern():
    n, first, second = 400, scattered(400, 2), scattered(400, 2, seed=1)
    source, _ = source_of(lambda x: first @ x.clip(0, 5) + second @ x.clip(5), orthant(n))
    for level in (1.0, 9.0):
        x = np.full(n, level)
        source.at(x, first @ x.clip(0, 5) + second @ x.clip(5), 1e-8 * x)
    assert source.pattern.stored.nnz >= (first + second).nnz


def test_a_pattern_that_turns_out_dense_is_given_up():
    n, x = 300, np.ones(300)
    M, sparse = np.random.default_rng(0).normal(size=(n, n)), scattered(n, 2)
    first, _ = source_of(lambda v: sparse @ v, orthant(n))
    first.at(x, sparse @ x, 1e-8 * x)
    changed, _ = source_of(lambda v: M @ v, orthant(n), known=first.learnt)
    assert_allclose(changed.at(x, M @ x, 1e-8 * x), M, atol=1e-5)


def test_a_banded_pattern_takes_the_fewest_groups():
    n = 1000
    band = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(n, n), format="csr")
    assert len(Pattern.of(band).groups) == 5
    assert not Pattern.of(sp.csr_array((n, n))).groups


def test_an_infinite_slope_counts_as_none():
    def F(x):
        return np.sqrt(x) + x - 2

    assert_solves(F, orthant(2), [1, 1], jac=lambda x: np.diag(1 + x**-0.5 / 2), method="newton")


def test_a_sparse_operator_is_recovered_from_few_products():
    matrices, products = [scattered(300, 3), scattered(300, 3), scattered(300, 3, seed=1)], []

    def jac(x):
        M = matrices[int(x[0])]
        return LinearOperator(M.shape, lambda v: products.append(x[0]) or M @ v, dtype=float)

    source, _ = source_of(lambda x: x, orthant(300), jac)
    for index, M in enumerate(matrices):
        assert abs(source.at(np.full(300, float(index))) - M).max() < 1e-9
    assert products.count(1) < 150


def test_rows_are_not_recombined_where_F_is_undefined():
    def F(r):
        return r if abs(r - 1).max() < 0.1 else r * np.nan

    assert recombination_of(F, contacts(8, 3), np.ones(24)) is None


def test_a_shallow_history_deepens_on_a_hard_problem():
    n = mixing.LEAST_SHALLOW
    history, depths = mixing.History(n, IDENTITY, 1.0), []
    old, new = (StepEnd(*np.full((3, n), level)) for level in (0.0, 1.0))
    for _ in range(mixing.SHALLOW_STEPS + mixing.MEDIUM):
        history.add(old, new)
        depths.append(len(history.secants()[0]))
    assert (depths[mixing.SHALLOW_STEPS - 1], depths[-1]) == (mixing.SHALLOW, mixing.MEDIUM)


def test_a_pattern_of_another_size_is_not_inherited():
    M = scattered(300, 3) + 10 * sp.eye_array(300)
    earlier = vicvx.solve(lambda x: M @ (x - 1), orthant(300), method="newton")
    assert earlier._memory.pattern is not None
    earlier = replace(earlier, x=earlier.x[:5])
    assert_solves(lambda x: x - 2, orthant(5), np.full(5, 2.0), x0=earlier, method="newton")
