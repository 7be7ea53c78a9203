"""Expressions on the tape, against CVXPY's own values and against differences."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import vicvx
from vicvx.arrays import dense
from vicvx.expressions import atoms, graph, linearized
from vicvx.expressions.formula import Formula
from vicvx.expressions.gradient import gradients
from vicvx.expressions.lowering import Lowering
from vicvx.expressions.operator import as_function
from vicvx.expressions.program import Program
from vicvx.expressions.survey import Survey

M = np.array([[1.0, 0, -2], [0.5, 3, 0]])


def gram(a):
    return a.T @ a + np.eye(3)


def cube(a, b):
    return cp.stack([a, b, a - b, cp.exp(b)])


# Functions of two matrices of shape (2, 3), with entries between 0.2 and 0.9.
CASES = {
    "sum": lambda a, b: a + b - 1 + a[0],
    "product": lambda a, b: cp.multiply(a, b) + cp.multiply(sp.csr_array(M), a) + a[0, 0] * b,
    "quotient": lambda a, b: a / b + M / b + a / 3 + a / cp.sum(b),
    "matmul": lambda a, b: a @ b.T + M @ a.T + b @ M.T + a[0] @ b[1] + a @ b[0],
    "sparse matmul": lambda a, b: sp.csr_array(M) @ a.T + b @ sp.csc_array(M.T),
    "sparse and vector": lambda a, b: sp.csr_array(M) @ a[0] + b[1] @ sp.csr_array(M.T),
    "batched matmul": lambda a, b: cube(a, b) @ a.T + cube(b, a) @ M.T,
    "kron": lambda a, b: cp.kron(M, a) + cp.kron(b, M),
    "outer": lambda a, b: cp.outer(a[0], b[:, 1]),
    "einsum": lambda a, b: cp.einsum("ij,kj->ik", a, M),
    "convolve": lambda a, b: cp.convolve([1, -2], a[0]) + cp.convolve([1, 2, 4], b[:, 0]),
    "index": lambda a, b: a[::-1, [2, 0, 0]] + b[M > 0],
    "stack": lambda a, b: cp.vstack([cp.hstack([a, b, M]), np.ones(9)]),
    "concatenate": lambda a, b: cp.concatenate([a, M, b], axis=1),
    "reshape": lambda a, b: cp.reshape(a, (3, 2), order="F") + cp.reshape(b, (3, 2), order="C"),
    "transpose": lambda a, b: cp.transpose(cube(a, b), (2, 0, 1)),
    "diagonal": lambda a, b: cp.diag(a[0], 1) + cp.diag(gram(b))[1] + cp.trace(gram(a)),
    "upper_tri": lambda a, b: cp.upper_tri(cp.psd_wrap(gram(a))),
    "running sum of all": lambda a, b: cp.cumsum(a - b, axis=None),
    "diff": lambda a, b: cp.diff(a, axis=1),
    "statistics": lambda a, b: cp.mean(a, axis=0) + cp.var(b) + cp.std(a) + cp.ptp(b),
    "powers": lambda a, b: sum(a**p for p in (0, 1, 2, 3, 0.5, 0.3, 1.7, -1, -2.5)),
    "odd power": lambda a, b: (a - 1) ** 3,
    "huber": lambda a, b: cp.huber(4 * a - 2, 0.7),
    "entropies": lambda a, b: cp.entr(a) + cp.kl_div(a, b) + 2 * cp.rel_entr(b, a),
    "corners": lambda a, b: cp.abs(a - b) + cp.maximum(a, b, 0.5) + 2 * cp.minimum(a, 1 - b),
    "approximations": lambda a, b: cp.loggamma(3 * a) + cp.log_normcdf(b),
    "quad_form": lambda a, b: cp.quad_form(a[0], M.T @ M) + cp.quad_form(b[1], sp.eye_array(3)),
    "quad_over_lin": lambda a, b: cp.quad_over_lin(a, b[0, 0]) + cp.quad_over_lin(M, b[1, 1]),
    "norms": lambda a, b: sum(cp.pnorm(a, p) for p in (3, 1.5, 0.5, -1)) + cp.norm(b, "fro"),
    "square of a norm": lambda a, b: cp.norm(a, axis=0) ** 2 + cp.norm(M[0]) ** 2,
    "means": lambda a, b: cp.geo_mean(a, [1, 2, 0, 3, 1, 5]) + cp.harmonic_mean(b[0]),
    "log_det": lambda a, b: cp.log_det(gram(a) + b.T @ b),
    "matrix_frac": lambda a, b: cp.matrix_frac(a.T, gram(b)) + cp.matrix_frac(M[0], gram(a)),
    "tr_inv": lambda a, b: cp.tr_inv(gram(a)),
    "total variation": lambda a, b: cp.tv(a) + cp.mixed_norm(b, 2, 1),
}
ELEMENTWISE = [
    cp.exp,
    cp.log,
    cp.log1p,
    cp.xexp,
    cp.logistic,
    cp.sqrt,
    cp.inv_pos,
    cp.one_minus_pos,
]
ELEMENTWISE += [getattr(cp.nlp, name) for name in dir(cp.nlp) if not name.startswith("_")]
CASES |= {f.__name__: lambda a, b, f=f: f(cp.multiply(a, b)) for f in ELEMENTWISE}
REDUCTIONS = [cp.sum, cp.prod, cp.max, cp.min, cp.log_sum_exp, cp.sum_squares, cp.geo_mean]
CASES |= {
    f"{f.__name__} along {axis}": lambda a, b, f=f, axis=axis: f(cube(a + 1, b), axis=axis)
    for f in REDUCTIONS
    for axis in (None, 1, (0, 2))
}
CASES |= {
    f"{f.__name__} along {axis}": lambda a, b, f=f, axis=axis: f(a - 2 * b, axis=axis)
    for f in (cp.cumsum, cp.cumprod, cp.cummax, cp.norm1, cp.norm_inf, cp.pnorm)
    for axis in (0, 1)
}


def differences(function, x, step=1e-6):
    return np.stack([function(x + h) - function(x - h) for h in step * np.eye(x.size)], -1) / (
        2 * step
    )


def assert_close(found, expected, digits):
    assert_allclose(
        found, expected, atol=10.0**-digits * (1 + np.abs(expected).max()), rtol=0, equal_nan=False
    )


def check(build, rng):
    """Values, Jacobians by each route, and the gradient and Hessian of a weighted sum."""
    a, b, p = cp.Variable((2, 3)), cp.Variable((2, 3)), cp.Parameter((2, 3))
    a.value, b.value, p.value = rng.uniform(0.2, 0.9, (3, 2, 3))
    expression, lowering = build(a, (b + p) / 2), Lowering(Survey())
    tape, unknowns = lowering.tape, lowering.declare_all([a, b])
    outputs = lowering.lower(expression)
    assert outputs.shape == expression.shape
    inputs, none = np.r_[unknowns, lowering.givens.slots], np.zeros(0)
    x = np.r_[a.value.ravel(), b.value.ravel(), lowering.givens.values()]

    F = Program(tape, outputs.slots.ravel(), inputs, inputs[:0])
    assert_close(F.value(x, none), np.ravel(expression.value), 12)
    J = dense(F.linearized(x, none).matrix())
    assert_close(J, differences(lambda z: F.value(z, none), x), 7)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linearized, "SPARSE_OVERHEAD", 0)
        assert_close(F.linearized(x, none).matrix().toarray(), J, 12)
    w = rng.normal(size=expression.size)
    assert_close(F.linearized(x, none).backward(w), w @ J, 12)

    total = outputs.reshape((1, -1)).sum(w).slots
    G = Program(tape, gradients(tape, total, inputs, 0 * inputs).slots, inputs, inputs[:0])
    assert_close(G.value(x, none), w @ J, 12)
    assert_close(
        dense(G.linearized(x, none).matrix()), differences(lambda z: G.value(z, none), x), 6
    )


@pytest.mark.parametrize("name", CASES)
def test_each_atom(name):
    check(CASES[name], np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(20))
def test_random_trees(seed):
    rng = np.random.default_rng(seed)

    def tree(a, b):
        nodes = [a, b]
        for name in rng.choice(list(CASES), 4):
            first, second = (nodes[i] for i in rng.choice(len(nodes), 2, replace=False))
            flat = cp.vec(CASES[name](first, second), order="C")
            mixed = rng.normal(size=(6, flat.size)) @ flat / flat.size
            nodes.append(0.55 + 0.35 * cp.nlp.sin(cp.reshape(mixed, (2, 3), order="C")))
        return sum(nodes[2:])

    check(tree, rng)


def test_every_rule_belongs_to_an_atom_of_cvxpy():
    def names(kind):
        return {kind.__name__}.union(*map(names, kind.__subclasses__()))

    rules = {*atoms.SMOOTH, *atoms.WITH_CONSTANTS, *atoms.WITH_CORNERS}
    assert rules - names(cp.Expression) == {"square of a norm"}


def test_each_player_gets_the_gradient_of_its_own_cost():
    rng = np.random.default_rng(0)
    own = [cp.Variable(2) for _ in range(3)]
    shared = cp.exp(cp.hstack(own)) @ rng.random(6)
    costs = [cp.sum(own[i] / shared + cp.multiply(own[i], own[i - 1]) ** 2) for i in range(3)]
    lowering, x, none = Lowering(Survey()), rng.random(6), np.zeros(0)
    unknowns, owners = lowering.declare_all(own), np.repeat(range(3), 2)
    slots = np.array([lowering.lower(cost).slots for cost in costs])
    values = Program(lowering.tape, slots, unknowns, unknowns[:0])
    F = Program(
        lowering.tape,
        gradients(lowering.tape, slots, unknowns, owners).slots,
        unknowns,
        unknowns[:0],
    )
    assert_close(
        F.value(x, none), differences(lambda z: values.value(z, none), x)[owners, range(6)], 8
    )


def formula_of(expression, variable):
    lowering = Lowering(Survey())
    unknowns = lowering.declare_all([variable])
    return Formula(
        lowering.tape, lowering.lower(expression).slots.ravel(), unknowns, lowering.givens
    )


def test_an_aggregate_as_an_unknown_leaves_a_sparse_jacobian():
    n, none = 600, np.zeros(0)
    x, point = cp.Variable(n), np.linspace(0, 1, n)
    formula = formula_of(x / cp.sum(cp.exp(x)) + cp.log_sum_exp(x), x)
    lifted, longer = formula.lifted.program, formula.lift(point, none)
    J = lifted.linearized(longer, none).matrix()
    assert J.nnz < 12 * n
    assert_close(
        lifted.value(longer, none), np.r_[formula.program.value(point, none), 0 * longer[n:]], 13
    )
    J = J.toarray()
    eliminated = J[:n, :n] - J[:n, n:] @ np.linalg.solve(J[n:, n:], J[n:, :n])
    assert_close(eliminated, dense(formula.program.linearized(point, none).matrix()), 13)


def test_a_large_jacobian_that_a_total_fills_is_never_formed():
    x, point = cp.Variable(50_000), np.linspace(0, 1, 50_000)
    J = as_function(x**2 + cp.sum(x), vicvx.ConvexSet(x))[2](point)
    assert isinstance(J, LinearOperator)
    assert_allclose([J @ point, J.T @ point], [2 * point**2 + point.sum()] * 2)


def test_a_tree_deeper_than_the_recursion_limit():
    x = deep = cp.Variable()
    for _ in range(1500):
        deep = cp.nlp.sin(deep)
    value, slope = 1.0, 1.0
    for _ in range(1500):
        value, slope = np.sin(value), slope * np.cos(value)
    F = formula_of(deep, x).program
    assert_allclose(F.value(np.ones(1), np.zeros(0)), value)
    assert_allclose(dense(F.linearized(np.ones(1), np.zeros(0)).matrix()), slope)


def test_log_sum_exp_does_not_overflow():
    x, far = cp.Variable(3), np.array([1e4, 1e4, -1e4])
    F = formula_of(cp.log_sum_exp(x), x).program
    assert_allclose(F.value(far, np.zeros(0)), 1e4 + np.log(2))
    assert_allclose(dense(F.linearized(far, np.zeros(0)).matrix()), [[0.5, 0.5, 0]])


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.inv_pos, cp.entr, lambda x: x**1.5])
def test_no_gradient_outside_a_domain(atom):
    x = cp.Variable(1)
    formula = formula_of(atom(x), x)
    slope = gradients(formula.tape, formula.outputs, formula.unknowns, np.zeros(1, int))
    F = Formula(formula.tape, slope.slots, formula.unknowns, formula.givens).program
    assert np.isnan(F.value(-np.ones(1), np.zeros(0))).all()


def test_a_contest_with_the_variable_in_a_divisor():
    x = cp.Variable(5)
    F = 1 - (cp.sum(x) - x) / cp.sum(x) ** 2
    result = vicvx.solve(F, vicvx.ConvexSet(x, [x >= 1e-3]), np.ones(5))
    assert_allclose(result.x, 4 / 25, rtol=1e-8)
    assert x.value is None


def test_lists_products_and_shorthands():
    u, v = cp.Variable(2), cp.Variable()
    F = [u - v, v - 3]
    for X in (
        vicvx.ConvexSet([u, v], [u <= 1]),
        vicvx.Product(vicvx.ConvexSet(u) & vicvx.Box(-5, [1, 1]), vicvx.ConvexSet(v)),
    ):
        assert_allclose(np.hstack(vicvx.solve(F, X).x), [1, 1, 3], rtol=1e-8)
    assert_allclose(vicvx.solve(u - [4, 0], vicvx.Simplex(2)).x, [1, 0], atol=1e-8)
    assert_allclose(
        vicvx.solve([u[1] + u[0] - 3, u[1] - 1], vicvx.ConvexSet(u)).x, [2, 1], rtol=1e-8
    )


def test_a_symmetric_variable():
    S, target = cp.Variable((2, 2), PSD=True), np.array([[1.0, 4], [0, 1]])
    result = vicvx.solve(S - target, vicvx.ConvexSet(S), method="newton")
    assert_allclose(result.x, np.full((2, 2), 1.5), rtol=1e-8)


def test_parameters_are_read_at_each_solve():
    x, exponent, level = cp.Variable(), cp.Parameter(), cp.Parameter()
    F, X = cp.power(x, exponent) - cp.floor(level), vicvx.ConvexSet(x, [x >= 0.1])
    for exponent.value, level.value, answer in [(2, 9.5, 3), (3, 8.2, 2)]:
        assert_allclose(vicvx.solve(F, X).x, answer, rtol=1e-8)


def test_the_gap_functions_take_expressions():
    x, X = cp.Variable(1), vicvx.Box([0], [3])
    assert vicvx.gap(2 * (x - 1), X, [3]) == 7.5
    assert_allclose(vicvx.gap_subgradient(2 * (x - 1), X, [3]), [7])
    assert_allclose(vicvx.error_bound(2 * (x - 1), X, [3], tau=2), 5**0.5)


def test_mistakes_are_named():
    x, other = cp.Variable(2, name="output"), cp.Variable(2, name="other")
    X = vicvx.ConvexSet(x)
    for F, words in [
        (x + other, "other"),
        (cp.sum(x), "shape"),
        ([x[0]], "length"),
        (cp.ceil(x), "ceil"),
        (x + cp.Parameter(name="tax"), "tax has no value"),
        (1j * x, "complex"),
    ]:
        with pytest.raises(vicvx.InputError, match=words):
            vicvx.solve(F, X)
    with pytest.raises(vicvx.InputError, match="names no variable"):
        vicvx.solve(x + other, vicvx.Simplex(2))


def test_long_stages_give_the_same_values_and_slopes():
    """Sums of whole vectors and elementwise slopes each have a quicker way there."""
    n, none = graph.LONG_STAGE + 1, np.zeros(0)
    x, point, c = cp.Variable(n), np.linspace(1, 2, n), np.arange(n) % 3
    L = sp.diags_array([1.0, -2], offsets=[-1, 0], shape=(n, n))
    for term, value, slope in [
        (cp.log(1 + 2 * x), np.log(1 + 2 * point), 2 / (1 + 2 * point)),
        (cp.multiply(c + 1, x) + cp.exp(x), (c + 1) * point + np.exp(point), c + 1 + np.exp(point)),
        (cp.multiply(x, cp.exp(x)), point * np.exp(point), (1 + point) * np.exp(point)),
    ]:
        F = formula_of(L @ x + term - c, x).program
        assert_allclose(F.value(point, none), L @ point + value - c, atol=1e-12)
        assert abs(F.linearized(point, none).matrix() - L - sp.diags_array(slope)).max() < 1e-12


def test_a_large_elementwise_F_takes_few_sparse_products_and_little_memory(monkeypatch):
    n, products = 50_000, []
    x, L = cp.Variable(n), sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    expression, X, point = L @ x + cp.log(1 + x) / 2 - np.arange(n), vicvx.ConvexSet(x), np.ones(n)
    tracemalloc.start()
    F, _, jac = as_function(expression, X)
    jac(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 90 * 8 * n

    multiply = sp.csr_array.__matmul__
    monkeypatch.setattr(
        sp.csr_array, "__matmul__", lambda *pair: products.append(pair) or multiply(*pair)
    )
    F(point), jac(point)
    assert len(products) == 1  # L @ x


def test_many_sums_of_many_terms_are_no_aggregates():
    x = cp.Variable(300)
    assert formula_of(np.ones((300, 300)) @ cp.exp(np.ones((300, 300)) @ x), x).aggregates.size == 0


def test_a_formula_is_kept_unless_an_array_in_it_may_have_changed():
    u, v, shift = cp.Variable(), cp.Variable(1, bounds=[0, 1]), np.ones(1)
    X, F = vicvx.ConvexSet([u, v]), [u - 1, v]
    assert as_function(F, X)[0].formula is as_function(F, X)[0].formula
    F = [u - 1, shift]
    for shift[0], answer in [(1, 0), (-1, 1)]:
        assert_allclose(vicvx.solve(F, X).x[1], answer)


def test_a_slope_that_is_not_finite_counts_as_zero():
    x = cp.Variable(2)
    J = formula_of(cp.sqrt(x) + x[::-1], x).program.linearized(np.array([0.0, 1]), np.zeros(0))
    assert_allclose(dense(J.matrix()), [[0, 1], [1, 0.5]])
