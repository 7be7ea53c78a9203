"""Memory that grows no faster than a model, and the refusal of a model that cannot fit."""

import tracemalloc

import cvxpy as cp
import large_models
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from test_expressions import formula_of

import vicvx
from vicvx.arrays import dense
from vicvx.expressions import capacity, linearized

NONE = np.zeros(0)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def solve_and_check(model, error):
    result = model.solve()
    assert result.success and error(result.x) < 1e-6


def test_the_memory_of_logit_pricing_grows_with_the_products_and_not_their_square():
    few, many = (large_models.logit_pricing(products, draws=100) for products in (50, 200))
    assert peak_bytes(lambda: solve_and_check(*many)) < 5 * peak_bytes(
        lambda: solve_and_check(*few)
    )


def test_charging():
    solve_and_check(*large_models.charging(80))


@pytest.mark.parametrize("seed", range(6))
def test_a_jacobian_through_nested_hubs_equals_that_by_products(seed, monkeypatch):
    monkeypatch.setattr(linearized, "SPARSE_OVERHEAD", 0)
    rng, x = np.random.default_rng(seed), cp.Variable(12)
    y = x
    for atom in rng.choice([cp.exp, cp.logistic, cp.nlp.sin, lambda v: v], 3):
        mixed = rng.normal(size=(12, 12)) @ atom(y) / 12
        y = y * cp.sum(mixed) / (1 + cp.sum_squares(y)) + mixed[0] + cp.log_sum_exp(y) / 3
    J = formula_of(y, x).program.linearized(rng.normal(size=12), NONE)
    assert J._pattern.hubs.size
    assert_allclose(dense(J.matrix()), J.forward(np.eye(12)), atol=1e-13)


def test_a_long_log_sum_exp_does_not_overflow():
    x, far = cp.Variable(20), np.r_[1e4, 1e4, np.linspace(-1e4, 0, 18)]
    F = formula_of(cp.log_sum_exp(x), x).program
    assert_allclose(F.value(far, NONE), 1e4 + np.log(2))
    assert_allclose(dense(F.linearized(far, NONE).matrix()), [np.r_[0.5, 0.5, np.zeros(18)]])


@pytest.mark.parametrize(
    "written",
    [lambda x: cp.sum(cp.exp(cp.outer(x, x)), axis=1), lambda x: cp.sum(x[:, None] - x, axis=1)],
)
def test_expressions_that_no_machine_can_hold_are_refused_at_once(written):
    x = cp.Variable(10**6)
    with pytest.raises(vicvx.InputError, match=r"GB of memory.*write F as a function"):
        vicvx.Equilibrium([vicvx.Condition(x, written(x))]).solve()


def test_a_jacobian_that_would_not_fit_is_refused_and_a_sparse_one_is_not(monkeypatch):
    for module in (capacity, linearized):
        monkeypatch.setattr(module, "machine_memory", lambda: 2e7)
    x, point = cp.Variable(3000), np.zeros(3000)
    banded = sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(3000, 3000))
    J = formula_of(banded @ cp.exp(banded @ x), x).program.linearized(point, NONE).matrix()
    assert abs(J - banded @ banded).max() == 0
    filled = formula_of(x + cp.exp(cp.sum(x)), x).program.linearized(point, NONE)
    with pytest.raises(MemoryError, match="the Jacobian needs up to 9,0"):
        filled.matrix()
