"""Warm starts on a small polyhedron, and projections that a method's multipliers spare."""

import cvxpy as cp
import numpy as np
import pytest
from awkward import monotone_matrix
from numpy.testing import assert_allclose

import vicvx
from vicvx.clock import Clock
from vicvx.conic.certificate import LEAST_SHARE, Certificate
from vicvx.conic.form import PrimalDual
from vicvx.metric import IDENTITY

N = 12


def family(seed, moving):
    """Scenarios whose answers cross several faces, with bounds, rows and an equation."""
    rng, x, t = np.random.default_rng(seed), cp.Variable(N), cp.Parameter()
    M, q, A = monotone_matrix(rng, N, N), 3 * rng.normal(size=N), rng.normal(size=(2 * N, N))
    rows = (A + (t - 1) * np.roll(A, 1) / 4 if moving == "matrix" else A) @ x
    room = t if moving == "sides" else 1
    X = vicvx.ConvexSet(x, [rows <= room, x >= -0.5 * room, x <= 0.6, cp.sum(x) == 0.2 * room])

    def build(value):
        t.value, shift = value, value * np.roll(q, 1) * (moving == "F")

        def F(v):
            assert np.all((v >= -0.5 * value) & (v <= 0.6))
            return v + M @ v + 0.3 * v**3 + q + shift

        return F, X

    return build


@pytest.mark.parametrize("moving", ["sides", "matrix", "F"])
@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_follows_the_faces(seed, moving):
    build, values = family(seed, moving), np.linspace(1, 3, 30)
    results = vicvx.sweep(build, values)
    assert sum(result.method == "broyden" for result in results) >= 25
    for value, result in zip(values, results, strict=True):
        F, X = build(value)
        assert result.success
        assert_allclose(X.project(result.x - F(result.x)), result.x, atol=1e-9)


def test_one_result_starts_many_solves_alike():
    build = family(0, "sides")
    first = vicvx.solve(*build(1.05), vicvx.solve(*build(1.0)))
    one, _, again = (vicvx.solve(*build(value), first) for value in (1.1, 1.3, 1.1))
    assert one.method == "broyden"
    assert np.array_equal(one.x, again.x) and one.nfev == again.nfev


def test_a_start_from_another_problem_does_no_harm():
    other = family(1, "sides")
    start = vicvx.solve(*other(1.05), vicvx.solve(*other(1.0)))
    F, X = family(2, "F")(3.0)
    assert_allclose(vicvx.solve(F, X, start).x, vicvx.solve(F, X).x, atol=1e-7)


def triangle():
    return vicvx.Polyhedron([[1, 1], [1, -2]], [2, 2], lower=0)._region()


def offer(z, rows):
    return PrimalDual(np.array(z, float), np.array(rows, float), np.zeros(2))


def error_as_projection(form, z, rows, point, weights=1.0):
    z, rows, ones = np.array(z, float), np.array(rows, float), np.ones(len(z))
    certificate = Certificate(form, LEAST_SHARE * ones)
    with np.errstate(all="ignore"):
        return certificate.errors(z.clip(form.lower), rows, weights * (z - point), ones).worst


@pytest.mark.parametrize(
    ("z", "rows", "point"),
    [([1, 1], [3, 0], [4, 1.75]), ([0, 2], [4, 0], [-1, 3]), ([0.5, 0.5], [0, 0], [0.5, 0.5])],
    ids=["row", "row and bound", "inside"],
)
def test_right_multipliers_certify_a_projection(z, rows, point):
    assert error_as_projection(triangle().form, z, rows, point, np.array([1, 4])) <= 1e-14


@pytest.mark.parametrize(
    ("z", "rows", "point", "answer"),
    [
        ([2, 2], [0, 0], [2, 2], [1, 1]),
        ([0.5, 0.5], [1, 0], [1.5, 1.5], [1, 1]),
        ([1, 1], [-0.5, 0], [0.5, 0.5], [0.5, 0.5]),
        ([1, 1], [1, 0], [2 + 2e-9, 2], [1 + 1e-9, 1 - 1e-9]),
        ([0, 1], [0, 0], [0.5, 1], [0.5, 1]),
        ([-1, 1], [0, 0], [-1, 1], [0, 1]),
        ([1, 1], [np.nan, 0], [0.5, 0.5], [0.5, 0.5]),
    ],
    ids=["outside", "slack row", "pulling row", "near", "pulling bound", "past a bound", "NaN"],
)
def test_wrong_multipliers_are_not_believed(z, rows, point, answer):
    region, point = triangle(), np.array(point, float)
    if min(z) >= 0:
        assert error_as_projection(region.form, z, rows, point) > 1e-10
    projector = region.projector(IDENTITY, Clock())
    projector.resume(offer(z, rows))
    assert_allclose(projector.project(point), answer, atol=1e-13)


def test_a_thin_wedge_magnifies_a_breach():
    """Its edge is x = (1, 0, 0) + t·(1, 0, −1). At z, both rows are met to rounding."""
    form = vicvx.Polyhedron([[1, 1e-6, 1], [-1, 1e-6, -1]], [1, -1])._region().form
    z = np.array([1, -5e-8, 0])
    assert error_as_projection(form, z, [5e5, 5e5], z + [0, 1, 0]) > 1e-8


@pytest.mark.parametrize("moving", ["sides", "matrix"])
def test_a_sweep_learns_its_jacobian(moving):
    results = vicvx.sweep(family(0, moving), np.linspace(1, 1.5, 30))
    assert np.mean([result.nfev for result in results[10:]]) < 13


@pytest.mark.parametrize("fault", ["undefined", "wild", "float32", "singular"])
def test_broyden_gives_way(fault):
    build = family(0, "sides")
    first, (F, X) = vicvx.solve(*build(1.05), vicvx.solve(*build(1.0))), build(1.1)
    changed = {
        "undefined": lambda v: 50 * (F(v) + v) if abs(v - first.x).max() < 0.7 else v * np.nan,
        "wild": lambda v: np.sinh(30 * (v - first.x / 2)),
        "float32": lambda v: np.float32(F(v)),
        "singular": lambda v: np.ones(N),
    }[fault]
    result = vicvx.solve(changed, X, first)
    assert result.success and result.nfev < 500
    assert_allclose(X.project(result.x - changed(result.x) / 50), result.x, atol=1e-5)


def test_broyden_begins_with_the_users_jac():
    rng, X = np.random.default_rng(0), family(0, "sides")(1.0)[1]
    M, q = monotone_matrix(rng, N, N), rng.normal(size=N)
    first = vicvx.solve(lambda v: M @ v + q, X, jac=M)
    assert vicvx.solve(lambda v: M @ v + 1.01 * q, X, first, jac=M).method == "broyden"
    assert vicvx.solve(lambda v: M @ v + 1.01 * q, X, first).success
