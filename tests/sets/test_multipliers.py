"""Multipliers and the convex term g, against CVXPY on problems where F is a gradient."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import METHODS, PROJECTORS, assert_solves, plain_solve, routed
from numpy.testing import assert_allclose

import vicvx

TARGET = np.array([[2.0, -1, 0.5], [1.5, 3, -2]])
CONSTRAINTS = {
    "bounds": lambda x: [x >= 0, x <= [1, 2, 3]],
    "scaled bounds": lambda x: [2 * x[0] >= 0, x[1, 1] == 1],
    "abs": lambda x: [cp.abs(x) <= 1],
    "simplices": lambda x: [x >= 0, cp.sum(x, axis=1) == 1],
    "polyhedron": lambda x: [cp.sum(x, axis=0) <= 1, 1 == cp.sum(x[1])],  # noqa: SIM300
    "ball": lambda x: [3 * cp.norm(x, "fro") <= 2],
    "squares": lambda x: [cp.sum_squares(x) <= 2],
    "weighted squares": lambda x: [cp.square(x) @ np.array([1e3, 2e3, 3e3]) <= 2e3],
    "cones": lambda x: [cp.SOC(x[0], x[1:], axis=0)],
    "semidefinite": lambda x: [x[:, 1:] >> 0, cp.trace(x[:, 1:]) <= 0.1],
    "exponential": lambda x: [cp.ExpCone(x[:, 0], x[:, 1] + 2, x[:, 2] + 3)],
    "power": lambda x: [cp.PowCone3D(x[:, 0], x[:, 1] + 1.5, x[:, 2] + 6, 0.3)],
    "general power": lambda x: [cp.PowConeND(x[0] + 2, x[1, 1] + 2, np.array([0.2, 0.3, 0.5]))],
    "other classes": lambda x: [cp.NonNeg(x[0]), cp.Zero(cp.sum(x[1]))],
    "log-sum-exp": lambda x: [cp.log_sum_exp(x) <= 1],
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_signs_and_shapes_are_cvxpys(name, method):
    x = cp.Variable((2, 3))
    constraints = CONSTRAINTS[name](x)
    result = vicvx.solve(lambda z: z - TARGET, vicvx.ConvexSet(x, constraints), method=method)
    assert_allclose(
        result.x, plain_solve(cp.sum_squares(x - TARGET) / 2, constraints, x), atol=1e-3
    )
    for constraint in constraints:
        ours, theirs = result.dual(constraint), constraint.dual_value
        pairs = zip(ours, theirs, strict=True) if isinstance(theirs, list) else [(ours, theirs)]
        for one, other in pairs:
            assert np.shape(one) == np.shape(other)
            assert_allclose(one, other, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("options", [{}, {"G": 7.0}, {"G": [[2, 1], [1, 2]], "tol": 1e-9}])
def test_multipliers_are_exact_whatever_the_metric(options, projector, method):
    x = cp.Variable(2)
    total, sign = cp.sum(x) == 1, x >= 0
    X = routed(x, [total, sign], projector)
    result, total, sign = pickle.loads(
        pickle.dumps((vicvx.solve(lambda z: z - [2, -1], X, method=method, **options), total, sign))
    )
    assert_allclose(result.dual(total), 1, atol=1e-8)
    assert_allclose(result.dual(sign), [0, 2], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_multipliers_carry_the_units_of_F(unit):
    x = cp.Variable(2)
    disc = cp.norm(x) <= 1
    result = vicvx.solve(lambda z: unit * (z - [3, 4]), vicvx.ConvexSet(x, [disc, x[0] <= x[1]]))
    assert result.dual(disc) == pytest.approx(4 * unit, rel=1e-8, abs=0)


def test_bounds_that_coincide_share_one_multiplier():
    x = cp.Variable(2)
    bounds = [x >= 0, x >= [0, -1], 2 * x >= 0]
    result = vicvx.solve(lambda z: z + 3, vicvx.ConvexSet(x, bounds))
    assert_allclose(result.dual(bounds[0]) + result.dual(bounds[1]) + 2 * result.dual(bounds[2]), 3)
    assert result.dual(bounds[1])[1] == 0


def test_multipliers_in_products_and_intersections():
    x, y = cp.Variable(2), cp.Variable(2)
    disc, floor, total = cp.norm(x) <= 1, y >= 0, cp.sum(y) == 1
    X = vicvx.Product(
        vicvx.Box([-9, -9], 9) & vicvx.ConvexSet(x, [disc]), vicvx.ConvexSet(y, [floor, total])
    )
    result = vicvx.solve(lambda z: [z[0] - [3, 4], z[1] - [2, -1]], X)
    assert_allclose(
        [result.dual(disc), result.dual(total), *result.dual(floor)], [4, 1, 0, 2], atol=1e-8
    )
    with pytest.raises(vicvx.InputError, match="not one of"):
        result.dual(x >= 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("g", "answer"),
    [
        (cp.norm1, [1.5, 0, -1]),
        (cp.sum_squares, [1, 1 / 6, -2 / 3]),
        (lambda x: cp.sum(x) + 7, [1.5, -0.5, -3]),
        (lambda x: 3 * cp.norm(x[1:]), [1.5, 0, 0]),
        (lambda x: -3 * cp.sum(cp.log(x[1:])), [1.5, 1.5, 1]),
    ],
)
def test_convex_term(g, answer, method):
    x = cp.Variable(3)
    X, term = vicvx.ConvexSet(x, [x <= 1.5]), g(x)
    result = assert_solves(lambda z: z - [3, 0.5, -2], X, answer, g=term, method=method)
    assert abs(result.gap) < 1e-7
    assert x.value is None


def test_convex_term_with_a_parameter_and_a_multiplier():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    cap = x <= 1
    X, g = vicvx.ConvexSet(x, [cap]), weight * cp.norm1(x)
    for weight.value, answer, price in [(1, [1, 0], [1, 0]), (0, [1, 0.5], [2, 0]), (5, [0, 0], 0)]:
        result = assert_solves(lambda z: z - [3, 0.5], X, answer, g=g)
        assert_allclose(result.dual(cap), price, atol=1e-8)


def test_gap_with_a_convex_term():
    # At x = 2, F = 1 and y = 0: the gap is 1·2 + |2| − |0| − 2²/2.
    x = cp.Variable()
    assert vicvx.gap(lambda z: z - 1, vicvx.ConvexSet(x), 2, g=cp.abs(x)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("X", "duals"),
    [
        (vicvx.Box([0, 0], [1, np.inf]), {"lower": [0, 4], "upper": [2, 0]}),
        (vicvx.Ball([0, 0], 2), {"radius": 3}),
        (vicvx.Ball([0, 0], 0), {"radius": 5}),
        (vicvx.Simplex(2), {"total": 2, "lower": [0, 6]}),
        (
            vicvx.Polyhedron([[2, 0], [1, 1]], [0, np.inf], [[1, -1]], [2], lower=-9),
            {"b": [0.5, 0], "b_eq": [2], "lower": [0, 0], "upper": [0, 0]},
        ),
    ],
)
def test_shorthands_have_multipliers(X, duals):
    alone = vicvx.solve(lambda z: z - [3, -4], X)
    whole = vicvx.Product(vicvx.Simplex(3), X & vicvx.Box(-99, 99))
    within = vicvx.solve(lambda z: [z[0], z[1] - [3, -4]], whole)
    for result, part in (alone, X), pickle.loads(pickle.dumps((within, X))):
        found = result.dual(part)
        assert found.keys() == duals.keys()
        for name, value in duals.items():
            assert np.shape(found[name]) == np.shape(value)
            assert_allclose(found[name], value, atol=1e-8)


def test_a_shorthand_must_stand_in_X_once():
    box = vicvx.Box([0], [1])
    result = vicvx.solve(lambda z: [z[0] - 2, z[1] - 3], vicvx.Product(box, box))
    with pytest.raises(vicvx.InputError, match="twice"):
        result.dual(box)
    with pytest.raises(vicvx.InputError, match="not one of"):
        result.dual(vicvx.Box([0], [1]))


def test_a_constraint_that_stands_twice_gets_its_whole_multiplier():
    x = cp.Variable(2)
    disc = cp.norm(x) <= 1
    X = vicvx.ConvexSet(x, [disc])
    assert vicvx.solve(lambda z: z - [3, 4], X & X).dual(disc) == pytest.approx(4)


def test_a_constraint_that_is_listed_twice_bends_the_set_once():
    """x = (3, t) / √(9 + t²)."""
    x, t = cp.Variable(2), cp.Parameter(value=4.0)
    disc = cp.sum_squares(x) <= 1
    result = vicvx.solve(x - cp.hstack([3, t]), vicvx.ConvexSet(x, [disc, disc]))
    assert result.dual(disc) == pytest.approx(2)
    assert_allclose(result.derivative(t), np.array([-12, 9]) / 125, atol=1e-7)


def test_only_the_tightest_bound_has_a_multiplier():
    x = cp.Variable(2)
    loose, tight, row, same_row = x >= -1, x >= [0, -0.5], 2 * x[1] >= 0, 4 * x[1] >= 0
    result = vicvx.solve(lambda z: z + 3, vicvx.ConvexSet(x, [loose, tight, row, same_row]))
    assert_allclose([result.dual(loose), result.dual(tight)], [[0, 0], [3, 0]])
    assert 2 * result.dual(row) + 4 * result.dual(same_row) == pytest.approx(3)


def test_a_scalar_box_has_multipliers_in_any_shape():
    box = vicvx.Box(0, 1)
    assert_allclose(vicvx.solve(lambda z: z - [3, -4], box, [0, 0]).dual(box)["upper"], [2, 0])
