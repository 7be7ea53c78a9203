"""Derivatives in Parameters, against closed forms and central differences of `solve`."""

import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import vicvx
from vicvx import Condition, ConvexSet, Equilibrium, Player
from vicvx.derivatives import singular

M = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])


def flat(value):
    return (
        np.concatenate([np.ravel(part) for part in value])
        if isinstance(value, list)
        else np.ravel(value)
    )


def by_differences(value, parameter, direction):
    """Four points, since the solves have too few digits for a short step."""
    centre, step, total = np.array(parameter.value), 3e-4, 0
    for length, weight in [(1, 8), (-1, -8), (2, -1), (-2, 1)]:
        parameter.value = centre + length * step * direction
        total = total + weight * flat(value())
    parameter.value = centre
    return total / (12 * step)


def along(derivative, direction):
    parts = derivative if isinstance(derivative, list) else [derivative]
    return flat([np.tensordot(part, direction, direction.ndim) for part in parts])


def square(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


def with_an_auxiliary(x, p):
    y = cp.Variable(3)
    return [cp.sum(y) <= p[0, 0], x <= cp.multiply(p[1], y), y >= 0]


# From x and a Parameter of shape (3, 3) with entries near 1, constraints of which the first binds.
SETS = {
    "bounds": lambda x, p: [x <= p[0], x >= -(p[1] ** 2)],
    "one entry": lambda x, p: [p[0, 1] * x[0] <= p[0, 0]],
    "magnitudes": lambda x, p: [cp.abs(x) <= p[0]],
    "largest": lambda x, p: [cp.norm_inf(x) <= p[0, 0]],
    "equation": lambda x, p: [p[0] @ x == 1 / p[1, 1]],
    "polyhedron": lambda x, p: [cp.multiply(p, M) @ x <= p[0]],
    "cross": lambda x, p: [p[0] @ cp.abs(x) <= 1],
    "moved cross": lambda x, p: [cp.norm1(x - p[0] / 9) <= 1],
    "ball": lambda x, p: [cp.norm(x - p[0]) <= p[1, 1]],
    "squared ball": lambda x, p: [cp.sum_squares(x) <= p[1, 1]],
    "squares": lambda x, p: [cp.square(x) <= p[1]],
    "ellipsoid": lambda x, p: [cp.norm(cp.multiply(p, M) @ x) <= 1],
    "second-order cone": lambda x, p: [cp.SOC(p[0, 0] + x[2] / 4, cp.multiply(p[1], x))],
    "exponential": lambda x, p: [cp.log_sum_exp(cp.multiply(p[0], x)) <= 1.5],
    "exponential cone": lambda x, p: [cp.ExpCone(x[0] - p[0, 0], p[0, 1], p[0, 2] - x[1])],
    "power": lambda x, p: [cp.pnorm(x - p[0], 3) <= 1],
    "power cone": lambda x, p: [cp.PowCone3D(p[0, 0] - x[1], p[0, 1], x[0], 0.3)],
    "semidefinite": lambda x, p: [square(x) << square(p[0] * np.eye(3)[0, 0]) + np.diag([1, 0])],
    "singular value": lambda x, p: [cp.sigma_max(square(cp.multiply(p[0], x))) <= 1],
    "auxiliary": with_an_auxiliary,
}


@pytest.mark.parametrize("is_expression", [False, True])
@pytest.mark.parametrize("kind", SETS)
def test_against_differences(kind, is_expression):
    """The Parameter is in F and X at once. Few outputs take the adjoint way, and many the other."""
    rng = np.random.default_rng([len(kind), is_expression])
    x, p = cp.Variable(3), cp.Parameter((3, 3), nonneg=True, value=rng.uniform(0.8, 1.2, (3, 3)))
    constraints, pull = SETS[kind](x, p), np.array([9, 4, -7])
    X, many = ConvexSet(x, constraints), cp.exp(cp.outer(x, np.arange(4) / 9)) * p[2, 2]
    F = M @ x + x**3 / 10 - cp.multiply(pull, p[2])
    if not is_expression:
        F = lambda z: M @ z + z**3 / 10 - pull * p.value[2]  # noqa: E731

    def values():
        result = vicvx.solve(F, X, tol=1e-13)
        x.value = result.x
        return [result.x, many.value, flat(result.dual(constraints[0]))]

    result, direction = vicvx.solve(F, X), rng.normal(size=(3, 3))
    assert np.abs(flat(result.dual(constraints[0]))).max() > 0.01
    found = [along(result.derivative(p, of), direction) for of in (None, many, constraints[0])]
    expected = by_differences(values, p, direction)
    assert_allclose(flat(found), expected, atol=2e-7 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize(
    "g",
    [
        lambda x, p: p @ cp.abs(x),
        lambda x, p: 6 * cp.norm1(x - p / 5),
        lambda x, p: p[0] * cp.norm(x) + p[1] * cp.max(x),
        lambda x, p: p[0] * cp.normNuc(square(x)),
        lambda x, p: cp.sum(cp.huber(x, 1)) * p[2] + cp.sum_squares(x - p),
    ],
)
def test_a_parameter_in_g(g):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg=True, value=[3, 6, 2])
    F, X, g, direction = M @ x - np.array([9, 4, -7]), ConvexSet(x), g(x, p), np.array([1, -2, 0.5])
    expected = by_differences(lambda: vicvx.solve(F, X, g=g).x, p, direction)
    assert np.abs(expected).max() > 0.01
    assert_allclose(vicvx.solve(F, X, g=g).derivative(p) @ direction, expected, atol=2e-7)


def test_a_model_with_all_kinds_of_multiplier():
    a, b, p = cp.Variable(), cp.Variable(2), cp.Parameter(3, value=[1.0, 2, 3])
    own, coupled, shared = b[0] <= p[0] / 2, a * b[1] <= p[0], a + cp.sum(b) <= p[2]
    one = Player(a, cp.Minimize((a - 9) ** 2 + cp.abs(a - b[0] * p[1])), [coupled])
    second = Player(b, cp.Maximize(p[1:] @ cp.log(b) * 2 - a * b[1]), [own])
    model, direction = Equilibrium([one, second], [shared]), np.array([1, -2, 0.5])

    first = model.solve()  # of several equilibria

    def values():
        result = model.solve(first, tol=1e-13)
        return [*result.x, *map(result.dual, (own, coupled, shared)), (a * p[0]).value]

    expected = by_differences(values, p, direction)
    result = model.solve(first)
    found = [
        along(result.derivative(p, of), direction) for of in (None, own, coupled, shared, a * p[0])
    ]
    assert_allclose(flat(found), expected, atol=1e-6)


def test_a_market_of_many_firms_takes_one_small_system(monkeypatch):
    n = 20_000
    q, cost = cp.Variable(n, nonneg=True), cp.Parameter(n, value=np.linspace(1, 2, n))
    cap, price = cp.Parameter(n, value=np.tile([0.1, 9], n // 2)), 10 - cp.sum(q) / n
    result = Equilibrium([Condition(q, cost + q - price, [q <= cap])]).solve()
    factored, shapes = singular._factored, []

    def counting(solve):
        return lambda rhs: shapes.append(rhs.size // len(rhs)) or solve(rhs)

    def counted(K, signs):
        assert K.nnz < 9 * n
        return singular._Factors(*map(counting, factored(K, signs)))

    monkeypatch.setattr(singular, "_factored", counted)
    assert_allclose(result.derivative(cost, price), np.tile([0, 1 / 1.5 / n], n // 2), atol=1e-12)
    assert_allclose(result.derivative(cap, price), np.tile([-1 / 1.5 / n, 0], n // 2), atol=1e-12)
    assert sum(shapes) < 40


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("is_expression", [False, True])
def test_units(unit, is_expression):
    x, p, size = cp.Variable(2), cp.Parameter(value=2 * unit), np.array([unit, 1])
    F = cp.exp(x / size) - 4 * p / unit
    if not is_expression:
        F = lambda z: np.exp(z / size) - 4 * p.value / unit  # noqa: E731
    result = vicvx.solve(F, ConvexSet(x, [x[0] <= p / 2]), size)
    assert_allclose(result.derivative(p), [0.5, 0.5 / unit], rtol=1e-7)


def test_special_parameters():
    x, stored = cp.Variable(2), ([0, 1], [0, 1])
    P = cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    X = ConvexSet(x, [cp.quad_form(x, P) <= 1])
    result = vicvx.solve(x - np.array([3, 4]), X)
    direction = np.array([[1, 2], [2, -1]])
    expected = by_differences(lambda: vicvx.solve(x - np.array([3, 4]), X).x, P, direction)
    assert_allclose(along(result.derivative(P), direction), expected, atol=1e-6)
    assert_allclose(result.derivative(P), result.derivative(P).mT, atol=1e-9)

    S = cp.Parameter((2, 2), sparsity=stored)
    S.value_sparse = sp.coo_array(([2.0, 4], stored))
    result = vicvx.solve(S @ x - 1, ConvexSet(x))
    assert_allclose(result.derivative(S, cp.sum(x)), np.diag([-1 / 4, -1 / 16]), atol=1e-9)

    t = cp.Parameter(value=2.0)
    y, cube = cp.Variable(bounds=[0, t]), cp.CallbackParam(lambda: t.value**3)
    result = vicvx.solve([x - cube, y - 5], ConvexSet([x, y]))
    assert_allclose(flat(result.derivative(t)), [12, 12, 1], rtol=1e-7)


def test_the_bounds_of_variables():
    p, pull = cp.Parameter(3, value=[1.0, 2, 3]), np.array([-9, 0, 9])
    x, spare = cp.Variable(3, bounds=[-p[1], p]), cp.Variable(3, bounds=[-p[1], p])
    free = cp.Variable(3)
    for X in (ConvexSet(x), ConvexSet(x, [cp.norm(x) <= 9]), ConvexSet(free, [free == spare])):
        result = vicvx.solve(lambda z: z - pull, X)
        assert_allclose(result.derivative(p), [[0, -1, 0], [0, 0, 0], [0, 0, 1]], atol=1e-8)


def test_tolls_on_a_network():
    """On Braess's network, a toll of 6.5 takes one car off the short cut."""
    toll, v = cp.Parameter(5, value=np.zeros(5)), cp.Variable(5)
    times = cp.multiply([10, 1, 1, 10, 1], v) + np.array([0, 50, 50, 0, 10])
    result = vicvx.solve(times + toll, vicvx.Flows([0, 0, 1, 2, 1], [1, 2, 3, 3, 2], {(0, 3): 6}))
    assert_allclose(result.derivative(toll, v[4]), np.array([-1, 1, 1, -1, -2]) / 13, rtol=1e-7)


def test_shorthands_and_products():
    t, x = cp.Parameter(value=2.0), cp.Variable()
    X = vicvx.Product(vicvx.Simplex(2), ConvexSet(x, [x <= t**2]))
    result = vicvx.solve(lambda z: [z[0] - [t.value / 4, 0], z[1] - 9], X)
    assert_allclose(flat(result.derivative(t)), [1 / 8, -1 / 8, 4], rtol=1e-7)


@pytest.mark.parametrize(
    "hint", [{"jac": 2 * np.eye(3)}, {"jac": M}, {"jac_sparsity": np.eye(3)}, {"jac_sparsity": M}]
)
def test_a_wrong_jac_does_not_make_a_wrong_derivative(hint):
    p = cp.Parameter(3, value=[1.0, 2, 3])
    result = vicvx.solve(
        lambda z: M @ z - p.value, vicvx.Box(np.zeros(3), 9), method="anderson", **hint
    )
    assert_allclose(result.derivative(p), np.linalg.inv(M), atol=1e-8)


def test_what_is_not_unique():
    """Two groups share two roads, and a constraint is written twice."""
    demand, x, split = (
        cp.Parameter(2, value=[2.0, 3]),
        cp.Variable(2),
        cp.Variable((2, 2), nonneg=True),
    )
    once, twice = x == cp.sum(split, axis=0), x == cp.sum(split, axis=0)
    carried = cp.sum(split, axis=1) == demand
    times, totals = cp.multiply([1, 2], x) + np.array([1, 0]), np.array([[2, 2], [1, 1]]) / 3
    hidden = vicvx.solve(times, ConvexSet(x, [carried, once, twice]))
    listed = vicvx.solve([times, np.zeros((2, 2))], ConvexSet([x, split], [carried, once, twice]))
    for result in (hidden, listed):
        assert_allclose(result.derivative(demand, x), totals, atol=1e-7)
        assert_allclose(result.derivative(demand, carried), np.full((2, 2), -2 / 3), atol=1e-7)
        for of in (split, once):
            with pytest.raises(vicvx.InputError, match="unique"):
                result.derivative(demand, of)


def test_a_tie_in_a_linear_program():
    x, c = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[1.0, 1])
    for start in ([0.5, 0.5], [1, 0]):
        result = vicvx.solve(c + 0 * x, ConvexSet(x, [cp.sum(x) == 1]), start)
        with pytest.raises(vicvx.InputError, match="not unique"):
            result.derivative(c)
        with pytest.warns(RuntimeWarning, match="one-sided"):
            assert_allclose(result.derivative(c, c @ x), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (lambda x, t: (x - t, [x >= 0]), [1, 1]),
        (lambda x, t: (x + t, [x >= 0]), [0, 0]),
        (lambda x, t: (x - cp.abs(t), []), [1, 1]),
        (lambda x, t: (x + cp.pos(x) - t, []), [0.5, 0.5]),
        (lambda x, t: (lambda z: z + np.maximum(z, 0) - t.value, []), [0.5, 0.5]),
        (lambda x, t: (lambda z: z - max(t.value, 0), []), [1, 1]),
        (lambda x, t: (x + 1, [x >= 0, x >= t]), [1, 1]),
        (lambda x, t: (x - 1, [x >= 0, x <= t]), [1, 1]),
        (lambda x, t: (x - 1, [x >= t, x <= 0]), [0, 0]),
        (lambda x, t: (x - np.array([3, 4]), [cp.norm(x) <= 5 - t]), [-0.6, -0.8]),
        (lambda x, t: (x - np.array([3, 4]), [x <= 1, cp.sum(x) <= 2 - t]), [-1, 0]),
    ],
)
def test_corners(problem, right):
    x, t = cp.Variable(2), cp.Parameter(value=0.0)
    F, constraints = problem(x, t)
    result = vicvx.solve(F, ConvexSet(x, constraints))
    with pytest.warns(RuntimeWarning, match="derivative is one-sided"):
        assert_allclose(result.derivative(t), right, atol=1e-5)
    assert t.value == 0


def test_each_entry_of_a_parameter_gets_its_own_side():
    x, t = cp.Variable(nonneg=True), cp.Parameter(2, value=[1.0, 1])
    with pytest.warns(RuntimeWarning):
        assert_allclose(vicvx.solve(x - t[0] + t[1], ConvexSet(x)).derivative(t), [1, 0], atol=1e-6)


def test_a_corner_elsewhere_gives_no_warning():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    result = vicvx.solve([x[0] - t + 1, x[1] - t**2], ConvexSet(x))
    assert_allclose(result.derivative(t, x[1]), 2, rtol=1e-8)


def test_an_optimum_is_no_corner():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    for other in (x[0] - 1, x[0] - t + 3):
        result = vicvx.solve([other, x[1] - t], ConvexSet(x))
        assert_allclose(result.derivative(t, (x[1] - 3) ** 2), 0, atol=1e-7)
    result = vicvx.solve(lambda z: z - 1 - (t.value - 3) ** 2, ConvexSet(x))
    assert_allclose(result.derivative(t), 0, atol=1e-7)


def test_what_is_refused():
    x, t, other = (
        cp.Variable(),
        cp.Parameter(name="tax", value=2.0),
        cp.Parameter(name="other", value=1),
    )
    X, limit = ConvexSet(x), cp.Parameter(name="limit", value=9.0)

    def plain(z):
        return z - t.value

    for F in (x - t, plain):
        result = vicvx.solve(F, ConvexSet(x, [x <= limit]))
        for call, words in [
            (lambda r: r.derivative(other), "does not depend on the Parameter other"),
            (lambda r: r.derivative(x), "must be a cvxpy.Parameter"),
            (lambda r: r.derivative(t, 3), "of must be"),
            (lambda r: r.derivative(t, x >= 0), "not one of the constraints"),
            (lambda r: pickle.loads(pickle.dumps(r)).derivative(t), "another process"),
        ]:
            with pytest.raises(vicvx.InputError, match=words):
                call(result)
        for changed in (t, limit):
            changed.value += 1
            with pytest.raises(vicvx.InputError, match="changed"):
                result.derivative(t)
            changed.value -= 1
        assert_allclose(result.derivative(t), 1)
    with pytest.raises(vicvx.InputError, match="max_iter"):
        vicvx.solve(cp.exp(x) - t, X, max_iter=0).derivative(t)
    with pytest.raises(vicvx.InputError, match="ProjectionSet"):
        vicvx.solve(plain, vicvx.ProjectionSet(lambda z: z, 1)).derivative(t)


def test_the_results_of_a_sweep_let_go_of_their_problems():
    made = []

    def build(value):
        X = vicvx.Box([0], [9])
        made.append(weakref.ref(X))
        return (lambda z: z - value), X

    results = vicvx.sweep(build, [1, 2])
    assert [result.success for result in results] == [True, True]
    assert [X() for X in made] == [None, None]
