"""Atoms with their options, and variables with their attributes: in a set, in g and in a cost.

CVXPY's own solve is the reference. Any function that takes an `axis` is found and tried.
"""

import inspect
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_every_atom import ATOMS, CLASSES, FUNCTIONS

import vicvx

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore::UserWarning")

EVERYTHING = CLASSES | FUNCTIONS
# The further arguments of those that need some, or have several kinds.
ARGUMENTS = {
    **{name: [(2,), (1.5,)] for name in ("sum_largest", "sum_smallest")},
    "quad_over_lin": [(2.0,)],
    "norm": [(1,), (2,), ("inf",)],
}
# They have other operands than one array, or repeat a function above.
PASSED_OVER = {"concatenate", "Concatenate", "stack", "partial_trace", "partial_transpose"}
PASSED_OVER |= {"squeeze", "Sum", "GeoMeanApprox", "PnormApprox", "pnorm", "norm2"}
# Shapes, axes and `keepdims`. `test_every_atom.py` tries the defaults.
AXES = [((2, 3), None, True), ((2, 3), 0, False), ((2, 3), -1, True), ((2, 3, 2), (2, 0), True)]


def along_axes():
    for name in sorted(set(ATOMS) - PASSED_OVER):
        options = inspect.signature(EVERYTHING[name]).parameters
        if "axis" not in options:
            continue
        for more in ARGUMENTS.get(name, [()]):
            for shape, axis, keepdims in AXES:
                yield name, more, shape, axis, keepdims and "keepdims" in options


def solved(x, cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), [*constraints])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    value, x.value = x.value, None
    return value


def check(shape, ours, theirs=None):
    """Both map a variable to one expression. CVXPY's solve is given the second."""
    rng = np.random.default_rng(0)
    x, inside, target = cp.Variable(shape), rng.uniform(0.5, 2, shape), 2 * rng.normal(size=shape)
    sign = 1 if ours(x).is_convex() else -1
    ours, theirs = sign * ours(x), sign * (theirs or ours)(x)
    weights, distance = rng.uniform(0.2, 1, ours.shape), cp.sum_squares(x - target) / 2
    x.value = inside
    level, x.value = np.reshape(theirs.value, ours.shape), None

    X = vicvx.ConvexSet(x, [ours <= level])
    assert_allclose(X.project(target), solved(x, distance, [theirs <= level]), atol=2e-4)

    g, their_g = (cp.sum(cp.multiply(weights, each)) for each in (ours, theirs))
    best = solved(x, distance + their_g)
    result = vicvx.solve(x - target, vicvx.ConvexSet(x), g=g)
    assert result.success
    assert_allclose(result.x, best, atol=2e-4)
    at_inside = vicvx.ConvexSet(x)._region_with(g).g(inside.ravel())
    assert_allclose(at_inside, np.sum(weights * level), rtol=1e-5)

    result = vicvx.Equilibrium([vicvx.Player(x, cp.Minimize(distance + g))]).solve()
    assert result.success
    assert_allclose(result.x[0], best, atol=2e-4)


def is_allowed(name, more, shape, axis, keepdims):
    """Whether CVXPY has a value for it."""
    options = {"axis": axis} | ({"keepdims": True} if keepdims else {})
    try:
        return EVERYTHING[name](cp.Constant(np.ones(shape)), *more, **options).value is not None
    except (ValueError, TypeError, NotImplementedError):
        return False


@pytest.mark.parametrize("case", [each for each in along_axes() if is_allowed(*each)], ids=str)
def test_axes(case):
    name, more, shape, axis, keepdims = case

    def plain(x):
        return EVERYTHING[name](x, *more, axis=axis)

    def kept(x):
        return EVERYTHING[name](x, *more, axis=axis, keepdims=True)

    if keepdims:  # CVXPY's own solve loses it in some norms
        check(shape, kept, lambda x: cp.reshape(plain(x), kept(x).shape, order="F"))
    else:
        check(shape, plain)


def exact_mean(x, weights, axis=None):
    return cp.geo_mean(x, weights, approx=False, axis=axis)


ODD = [0.3141, 0.2718, 0.4141]
OPTIONS = {
    "no weight, low": ((3,), lambda x: cp.geo_mean(x, [1, 0, 1])),
    "no weight, tall": ((4,), lambda x: cp.geo_mean(x, [0, 2, 5, 0])),
    "one weight": ((3,), lambda x: cp.geo_mean(x, [0, 2, 0])),
    "no weight, exact": ((3,), lambda x: exact_mean(x, [2, 0, 5])),
    "weights of a matrix": ((2, 3), lambda x: cp.geo_mean(x, [1, 0, 2, 3, 0, 1])),
    "weights of rows": ((2, 3), lambda x: cp.geo_mean(x, [2, 0, 5], axis=1, keepdims=True)),
    "weights of two axes": ((2, 3, 2), lambda x: cp.geo_mean(x, [1, 0, 2, 4], axis=(2, 0))),
    "odd weights": ((3,), lambda x: cp.geo_mean(x, ODD, 8), lambda x: exact_mean(x, ODD)),
    "odd p": ((3,), lambda x: cp.pnorm(x, 2.7, max_denom=2), lambda x: cp.pnorm(x, 2.7)),
    "odd power": ((3,), lambda x: cp.power(x, 0.37, 2), lambda x: cp.power(x, 0.37)),
    "p below one": ((3,), lambda x: cp.pnorm(x, 0.3, approx=False)),
    "negative p": ((3,), lambda x: cp.pnorm(x, -2.5, keepdims=True)),
    "inv_prod": ((3,), lambda x: cp.inv_prod(x, approx=False)),
    "upper_tri": ((3, 3), cp.upper_tri, lambda x: cp.vstack([x[0, 1], x[0, 2], x[1, 2]])),
    "curved upper_tri": (
        (3, 3),
        lambda x: cp.exp(cp.upper_tri(x)) + cp.upper_tri(cp.Parameter((3, 3), value=np.tri(3).T)),
        lambda x: cp.exp(cp.vstack([x[0, 1], x[0, 2], x[1, 2]])) + 1,
    ),
    "strict triangle": ((3,), lambda x: cp.vec_to_upper_tri(x, strict=True)),
    "upper diagonal": ((3, 3), lambda x: cp.diag(x, 1)),
    "lower diagonal": ((2,), lambda x: cp.diag(x, -1)),
    "second differences": ((2, 4), lambda x: cp.diff(x, 2, axis=1)),
    "huber": ((2, 2), lambda x: cp.huber(x, 0.3)),
    "mixed norm": ((2, 3), lambda x: cp.mixed_norm(x, "inf", 2)),
    "sample variance": ((4,), lambda x: cp.var(x, ddof=1)),
    "stack": ((2, 3), lambda x: cp.stack([x, -x[::-1]], axis=-1)),
    "flat concatenation": ((2, 3), lambda x: cp.concatenate([x, x[::-1]], axis=None)),
    "axes": ((2, 3, 2), lambda x: cp.transpose(x, (1, 2, 0))),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_option(name):
    check(*OPTIONS[name])


def test_means_of_different_lengths_keep_their_weights():
    x, weights = cp.Variable(7), np.r_[ODD, 0.1234, 0.2, 0.3, 0.3766]
    means = [cp.geo_mean(x[own], weights[own], max_denom=8) >= 1 for own in (slice(3), slice(3, 7))]
    assert_allclose(vicvx.ConvexSet(x, means).project(1 - weights), 1, atol=1e-9)


ATTRIBUTES = {
    **dict.fromkeys(("nonneg", "nonpos", "pos", "neg", "symmetric", "diag", "PSD", "NSD"), True),
    "sparsity": ([0, 0, 1, 2], [0, 2, 1, 0]),
    "bounds": [-0.5, 0.7],
}


def can_have(names):
    try:
        cp.Variable((3, 3), **{name: ATTRIBUTES[name] for name in names})
    except ValueError:
        return False
    return True


SPELLED_OUT = {
    **dict.fromkeys(("nonneg", "pos"), lambda x: [x >= 0]),
    **dict.fromkeys(("nonpos", "neg"), lambda x: [x <= 0]),
    "symmetric": lambda x: [x == x.T],
    "diag": lambda x: [x[~np.eye(3, dtype=bool)] == 0],
    "PSD": lambda x: [x == x.T, x >> 0],
    "NSD": lambda x: [x == x.T, x << 0],
    "sparsity": lambda x: [x[[0, 1, 1, 2, 2], [1, 0, 2, 1, 2]] == 0],
    "bounds": lambda x: [x >= -0.5, x <= 0.7],
}


def check_variable(ours, names):
    theirs = cp.Variable((3, 3))
    spelled_out = [constraint for name in names for constraint in SPELLED_OUT[name](theirs)]
    target = np.array([[2, -1, 1.5], [-2, -1, 0.5], [0.3, 1, 1.2]])
    slopes = np.arange(9.0).reshape(3, 3) / 9

    def row(x):
        return cp.sum(cp.multiply(slopes, x)) <= 0.5

    def g(x):
        return cp.norm1(x[0] - x[1]) / 4

    distance, constraints = cp.sum_squares(theirs - target) / 2, [row(theirs), *spelled_out]
    best = solved(theirs, distance, constraints)
    assert_allclose(vicvx.ConvexSet(ours, [row(ours)]).project(target), best, atol=2e-4)
    best = solved(
        theirs, cp.sum_squares(theirs - target) / 2 + g(theirs), [row(theirs), *spelled_out]
    )
    result = vicvx.solve(ours - target, vicvx.ConvexSet(ours, [row(ours)]), g=g(ours))
    assert result.success
    assert_allclose(result.x, best, atol=2e-4)
    cost = cp.Minimize(cp.sum_squares(ours - target) / 2 + g(ours))
    model = vicvx.Equilibrium([vicvx.Player(ours, cost, [row(ours)])])
    for _ in range(2):  # the second starts from the values that the first has set
        result = model.solve()
        assert result.success
        assert_allclose(result.x[0], best, atol=2e-4)


@pytest.mark.parametrize("names", [*filter(can_have, combinations(ATTRIBUTES, 2))], ids=str)
def test_pairs_of_attributes(names):
    attributes = {name: ATTRIBUTES[name] for name in names}
    check_variable(cp.Variable((3, 3), **attributes), names)


@pytest.mark.parametrize("no", [0, None, np.False_])
@pytest.mark.parametrize("yes", [{}, {"nonneg": 1}, {"symmetric": np.True_}], ids=str)
def test_any_false_value_is_no_attribute(no, yes):
    names = {*ATTRIBUTES, "integer", "boolean", "complex", "imag", "hermitian"} - {"bounds"}
    ours = cp.Variable((3, 3), **dict.fromkeys(names, no) | yes)
    check_variable(ours, yes)
