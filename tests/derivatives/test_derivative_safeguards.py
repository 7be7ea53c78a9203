"""Derivatives that need one of the special cases or fast paths, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from counting import calls_of
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import vicvx
from vicvx import ConvexSet
from vicvx.derivatives import dual_map, singular
from vicvx.derivatives.differences import Differences
from vicvx.expressions import capacity


@pytest.mark.parametrize("kind", ["matrix", "function", "operator", "pattern"])
def test_a_right_jac_or_pattern_spares_the_differences(kind):
    n, t, calls = 60, cp.Parameter(value=1.0), []
    M = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    jac = {"matrix": M, "function": lambda _: M, "operator": aslinearoperator(M)}
    hint = {"jac": jac[kind]} if kind in jac else {"jac_sparsity": M}

    def F(x):
        calls.append(x)
        return M @ (x - t.value)

    result = vicvx.solve(F, vicvx.Box(np.zeros(n), 9), **hint)
    calls.clear()
    assert_allclose(result.derivative(t), 1, rtol=1e-7)
    assert len(calls) < 20


def test_differences_keep_to_the_bounds_and_to_the_parameters_sign():
    t = cp.Parameter(nonneg=True, value=0.0)

    def F(x):
        assert x.min() >= 0 and t.value >= 0
        return x - [-1, 1 + t.value + t.value**2]

    assert_allclose(vicvx.solve(F, vicvx.Box([0, 0], 9)).derivative(t), [0, 1], atol=1e-8)


def test_a_corner_at_the_end_of_the_parameters_range():
    x, t = cp.Variable(nonneg=True), cp.Parameter(nonpos=True, value=0.0)
    with pytest.warns(RuntimeWarning, match="as it falls"):
        assert_allclose(vicvx.solve(x + t, ConvexSet(x)).derivative(t), -1, atol=1e-5)


def test_a_set_that_is_empty_on_either_side():
    x, t = cp.Variable(), cp.Parameter(value=0.0)
    result = vicvx.solve(x - 1, ConvexSet(x, [x >= t, x >= -t, x <= 0]))
    with pytest.raises(vicvx.InputError, match="either side"):
        result.derivative(t)


def test_a_corner_elsewhere_costs_no_digits():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    result = vicvx.solve(lambda z: z - [t.value - 1, np.exp(10 * t.value - 10)], ConvexSet(x))
    assert_allclose(result.derivative(t, x[1]), 10, rtol=1e-7)


def test_a_smooth_solution_through_two_corners_at_once():
    """x₀ − x₁ = t, though at t = 0 both are on their bounds."""
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(value=0.0)
    result = vicvx.solve([x[0] - t, x[1] + t], ConvexSet(x))
    assert_allclose(result.derivative(t, x[0] - x[1]), 1, rtol=1e-7)


def test_a_parameter_in_an_atom_with_no_rule():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 2])
    pull, top = np.array([9, 0]), cp.sum_largest(p, 1)
    for F, constraints, expected in [
        (x - top, [], [[0, 1], [0, 1]]),
        (x - pull, [x <= top], [[0, 1], [0, 0]]),
        (x - pull, [cp.sum_largest(x - p, 1) <= 0], [[1, 0], [0, 0]]),
    ]:
        assert_allclose(
            vicvx.solve(F, ConvexSet(x, constraints)).derivative(p), expected, atol=1e-7
        )
    with pytest.raises(vicvx.InputError, match="no rule"):
        vicvx.solve(x - p, ConvexSet(x)).derivative(p, top)


def test_a_callback_in_the_set():
    x, t = cp.Variable(), cp.Parameter(value=2.0)
    cube = cp.CallbackParam(lambda: t.value**3)
    result = vicvx.solve(x - 20, ConvexSet(x, [x <= cube]))
    assert_allclose(result.derivative(t), 12, rtol=1e-7)
    with pytest.raises(vicvx.InputError, match="CallbackParam"):
        result.derivative(cube)


def test_a_parameter_beside_an_atom_with_no_rule_takes_no_differences(monkeypatch):
    x, t = cp.Variable(2), cp.Parameter(value=1.0)
    limit = cp.sum_largest(x, 1) <= t
    result = vicvx.solve(x - np.array([9, 0]), ConvexSet(x, [limit]))
    calls = calls_of(monkeypatch, Differences, "by_columns")
    assert_allclose(result.derivative(t), [1, 0], atol=1e-7)
    assert_allclose(result.derivative(t, limit), -1, atol=1e-7)
    assert not calls


def test_a_small_entry_on_a_moving_corner():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 1e-12])
    result = vicvx.solve(x - np.array([9, 0.5]), ConvexSet(x, [cp.norm1(x - p) <= 1]))
    assert_allclose(result.derivative(p), np.eye(2), atol=1e-6)


def test_a_bound_that_is_just_about_to_bind():
    t = cp.Parameter(value=1.0)
    x = cp.Variable(bounds=[0, t])
    with pytest.warns(RuntimeWarning, match="one-sided"):
        assert_allclose(vicvx.solve(x - 1, ConvexSet(x)).derivative(t), 0, atol=1e-6)


def test_a_constant_F_by_differences_of_projections():
    x, p = cp.Variable(2), cp.Parameter(2, value=[1.0, 2])
    X = ConvexSet(x, [cp.sum_largest(x - p, 1) <= 0])
    assert_allclose(vicvx.solve(lambda _: -np.ones(2), X).derivative(p), np.eye(2), atol=1e-6)


def test_a_parameter_that_has_no_effect_at_the_solution_alone():
    t = cp.Parameter(value=2.0)
    assert vicvx.solve(lambda x: t.value * x, vicvx.Box([-1], 1), [0]).derivative(t) == 0


def test_the_map_of_multipliers_is_read_from_a_few_values(monkeypatch):
    x, p = cp.Variable(50), cp.Parameter(50, value=np.ones(50))
    result = vicvx.solve(x - 2, ConvexSet(x, [x <= p]))
    calls = calls_of(monkeypatch, dual_map, "multipliers_of")
    assert_allclose(result.derivative(p, cp.sum(x)), 1)
    assert len(calls) <= 4


def test_each_kind_of_matrix_gets_its_factorization(monkeypatch):
    calls = calls_of(monkeypatch, singular, "splu")
    for n, density in [(20, 1.0), (singular.MOST_PIVOTED + 1, 0.0)]:
        K = sp.csr_array(
            sp.random_array((n, n), density=density, random_state=0) + n * sp.eye_array(n)
        )
        u = singular.SingularSystem(K, np.ones(n)).solve(K @ np.ones(n)).solution
        assert_allclose(u, 1)
    assert [arguments[1:] for arguments in calls] == [("NATURAL", 0.0)]


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    t = cp.Parameter(200, value=np.ones(200))
    X = vicvx.Box(np.full(200, -9), 9)
    sparse, dense = (vicvx.solve(lambda x, a=a: x + a * x.sum() - t.value, X) for a in (0, 1))
    monkeypatch.setattr(capacity, "machine_memory", lambda: 1e5)
    assert_allclose(sparse.derivative(t, cp.sum(cp.Variable(200))), 1)
    with pytest.raises(vicvx.InputError, match=r"40,000 entries.*Pass a scalar"):
        sparse.derivative(t)
    with pytest.raises(vicvx.InputError, match=r"40,000 entries.*CVXPY expression"):
        dense.derivative(t, cp.sum(cp.Variable(200)))
