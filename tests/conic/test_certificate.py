"""The certificate, and the sets that need it: tiny floors, rounded zeros and empty sets."""

import awkward_sets
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_solves
from numpy.testing import assert_allclose

import vicvx
from vicvx.conic.certificate import LEAST_SHARE, Certificate
from vicvx.conic.form import ConicForm, Kind, Rows

ROUNDED_ZERO = 0.1 + 0.2 - 0.3


@pytest.mark.parametrize(
    "seed", [*range(4 * len(awkward_sets.KINDS)), 61, 133, 355], ids=awkward_sets.kind_of
)
def test_awkward_sets_agree_with_plain_cvxpy(seed):
    assert awkward_sets.verdicts(seed) == ("right", "right")


def error_on_half_plane(z, multiplier, point, unit=1.0, row=1.0):
    """For the projection of `point` onto z₀ + z₁ ≤ 1, with z₀ and the row in other units."""
    unit, z = np.array([unit, 1.0]), np.array(z, float)
    A, rows = sp.csr_array([row / unit]), Rows.of(Kind.NONNEG, [1])
    form = ConicForm.free(2).constrained(A, np.array([row]), rows)
    certificate, f = Certificate(form, LEAST_SHARE * unit), (z - point) / unit
    return certificate.errors(z * unit, np.array([multiplier / row]), f, 1 / unit).worst


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1), (1, 1e12), (1e9, 1e-9)])
def test_each_condition_is_tested_in_any_units(units):
    assert error_on_half_plane([0.5, 0.5], 1.5, [2, 2], *units) < 1e-15
    assert error_on_half_plane([0.6, 0.4], 1.5, [2, 2], *units) > 0.05  # not in balance
    assert error_on_half_plane([0.6, 0.6], 1.4, [2, 2], *units) > 0.05  # outside
    assert error_on_half_plane([0.4, 0.4], 1.6, [2, 2], *units) > 0.05  # pushed by a slack row
    assert error_on_half_plane([0.5, 0.5], -0.3, [0.2, 0.2], *units) > 0.05  # pulled by the row
    assert error_on_half_plane([0.5, 0.5], np.nan, [2, 2], *units) == np.inf


@pytest.mark.parametrize("floor", [1e-12, ROUNDED_ZERO, -ROUNDED_ZERO])
def test_a_tiny_floor_leaves_a_projection_alone(floor):
    """The answer is planted on the ellipsoid and on one floor."""
    x, axes, answer = cp.Variable(4), np.array([1.0, 2, 3, 4]), np.array([0, 1.0, 2, 0.5])
    X = vicvx.ConvexSet(x, [x >= floor, cp.norm(x / axes) <= np.linalg.norm(answer / axes)])
    assert_allclose(X.project(answer + 3 * answer / axes**2 - [1, 0, 0, 0]), answer, atol=1e-9)


def test_a_side_that_is_zero_but_for_rounding_leaves_a_set_inhabited():
    A_eq, b_eq = [[0.0, 0], [1, 1]], [ROUNDED_ZERO, 1]
    assert_allclose(vicvx.Polyhedron(A_eq=A_eq, b_eq=b_eq).project([1, 1]), [0.5, 0.5])
    point = vicvx.Polyhedron([[1.0, 1], [1, 2]], [-ROUNDED_ZERO, 1], lower=0).project([1, 1])
    assert_allclose(point, 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_empty_polyhedron_is_called_empty(seed):
    """A positive mix of the rows reads 0 ≤ −0.001."""
    rng = np.random.default_rng(seed)
    A, mix = rng.normal(size=(30, 20)), rng.uniform(0.1, 1, 30)
    b = A @ rng.normal(size=20) + rng.random(30)
    A, b = np.vstack([A, -mix @ A]), np.r_[b, -mix @ b - 1e-3]
    row, unit = 10 ** rng.uniform(-3, 3, 31), 10 ** rng.uniform(-2, 2, 20)
    with pytest.raises(vicvx.EmptySetError):
        vicvx.Polyhedron(row[:, None] * A * unit, row * b).project(np.zeros(20))


def test_unsorted_indices_do_not_scramble_the_scaled_matrix():
    """SciPy sorts indices in place, and the scaled matrix shares them with the form's."""
    A = sp.csr_array(([2.0, 1.0], [1, 0], [0, 2]), (1, 2))
    form = ConicForm.free(2).constrained(A, np.ones(1), Rows.of(Kind.NONNEG, [1]))
    twin = sp.csr_array((3 * form.A.data, form.A.indices, form.A.indptr), (1, 2))
    form.A.sort_indices()
    assert twin.toarray().tolist() == [[3, 6]]


def test_a_solution_at_zero_on_a_curved_side():
    x, centre = cp.Variable(3), np.array([1.0, 2, 3])
    X = vicvx.ConvexSet(x, [cp.norm(x / centre - 1) <= 3**0.5, cp.sum(x) <= 9])
    assert_solves(lambda z: z + 1 / centre, X, np.zeros(3))


@pytest.mark.parametrize("kind", ["box", "polytope"])
@pytest.mark.parametrize("G", [None, [1.0, 2, 3, 2, 1]])
def test_the_papers_method_through_osqp(kind, G, monkeypatch):
    problem, x, solvers = vicvx.problems.paper_example(1), cp.Variable(5), []
    solve = cp.Problem.solve

    def watched(self, solver=None, **options):
        solvers.append(solver)
        return solve(self, solver=solver, **options)

    constraints = [x >= 1, x <= 7] + [cp.sum(x) <= 9, x[0] - x[3] >= 0.1] * (kind == "polytope")
    options = {"x0": np.full(5, 2.0), "method": "descent", "G": G, "tol": 1e-6}
    expected = vicvx.solve(problem.F, vicvx.ConvexSet(x, constraints), method="newton").x
    monkeypatch.setattr(cp.Problem, "solve", watched)
    X = vicvx.ConvexSet(x, constraints, solver="OSQP")
    result = assert_solves(problem.F, X, expected, atol=1e-5, **options)
    assert set(solvers) == {"OSQP"} and len(solvers) > result.nit


FAR_SETS = {
    "reciprocals": lambda x, t: [cp.sum(cp.inv_pos(x)) <= t],
    "mean": lambda x, t: [cp.geo_mean(x) >= 1, x[1] <= t],
    "power cone": lambda x, t: [cp.PowCone3D(x[0], x[1], 1, 0.3), x[1] <= t],
}


@pytest.mark.filterwarnings("ignore:the projection is inexact")
@pytest.mark.parametrize("name", FAR_SETS)
def test_a_distant_curved_set_is_told_from_an_empty_one(name):
    x = cp.Variable(2)
    assert np.isfinite(vicvx.ConvexSet(x, FAR_SETS[name](x, 1e-10)).project([0, 0])).all()
    with pytest.raises(vicvx.EmptySetError):
        vicvx.ConvexSet(x, FAR_SETS[name](x, -1e-3)).project([0, 0])
