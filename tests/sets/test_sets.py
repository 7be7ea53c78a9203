"""What users can write for X, against projections known in closed form."""

import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, PROJECTORS, assert_solves, orthant, routed
from numpy.testing import assert_allclose, assert_array_equal
from planted import SETS, plant

import vicvx
from vicvx.clock import Clock
from vicvx.conic import farkas
from vicvx.conic.form import Kind, Rows
from vicvx.projection.search import Search
from vicvx.projection.solvers.with_clarabel import Clarabel
from vicvx.sets import oracles

INF = np.inf
MATRIX = np.array([[1.0, -3], [1, -2]])
UNIT_DISC = vicvx.ProjectionSet(lambda x: x / max(1, np.linalg.norm(x)), 2)


@pytest.mark.parametrize(
    ("X", "point", "answer"),
    [
        (vicvx.Box(0, [1, INF]), [2, 3], [1, 3]),
        (vicvx.Box(0, 1), 3, 1),
        (vicvx.Box(np.zeros((2, 2)), [1, 2]), [[5, 5], [-1, 1]], [[1, 2], [0, 1]]),
        (vicvx.Ball([1, 1], 5), [7, 9], [4, 5]),
        (vicvx.Ball([1, 1], 0), [7, 9], [1, 1]),
        (vicvx.Ball([1, 1], INF), [7, 9], [7, 9]),
        (vicvx.Simplex(3), [1, 0.5, -1], [0.75, 0.25, 0]),
        (vicvx.Simplex(2, total=0), [3, 1], [0, 0]),
        (vicvx.Simplex(1, total=2), [3], [2]),
        (vicvx.Simplex(3), [1e12, 1e12, 0], [0.5, 0.5, 0]),
        (vicvx.Polyhedron([[1, 1], [1, -1]], [1, 1]), [5, 0], [1, 0]),
        (vicvx.Polyhedron([[1, 1], [1, -1]], [1, INF]), [5, 0], [3, -2]),
        (vicvx.Polyhedron(A_eq=sp.csr_array([[1, 1]]), b_eq=[1], upper=0.7), [5, 0], [0.7, 0.3]),
        (vicvx.Polyhedron(lower=[0, 1]), [5, 0], [5, 1]),
        (vicvx.Ball([0, 0], 5) & vicvx.Box([-INF, -INF], [3, INF]), [10, 10], [3, 4]),
        (UNIT_DISC & vicvx.Box([-1, -1], [0.6, 1]), [2, 2], [0.6, 0.8]),
        (
            vicvx.Product(vicvx.Simplex(2), vicvx.Ball([0, 0], 5)),
            [[1, 1], [6, 8]],
            [[0.5] * 2, [3, 4]],
        ),
        (vicvx.Product(vicvx.Simplex(2), UNIT_DISC), [[1, 1], [6, 8]], [[0.5, 0.5], [0.6, 0.8]]),
    ],
)
def test_shorthands(X, point, answer):
    assert_allclose(X.project(point), answer, atol=1e-12)
    assert X.contains(answer)
    assert X.contains(point) == np.array_equal(point, answer)


@pytest.mark.parametrize(
    ("shape", "attributes", "point", "answer"),
    [
        ((), {"nonneg": True}, -2, 0),
        ((2,), {"nonpos": True}, [1, -1], [0, -1]),
        ((2,), {"pos": True}, [1, -1], [1, 0]),
        ((2,), {"neg": True}, [1, -1], [0, -1]),
        ((2,), {"bounds": [0, np.array([0.5, INF])]}, [1, 9], [0.5, 9]),
        ((2, 1), {}, [[1], [2]], [[1], [2]]),
        ((2, 2), {"nonneg": True}, MATRIX, [[1, 0], [1, 0]]),
        ((2, 2), {"symmetric": True}, MATRIX, [[1, -1], [-1, -2]]),
        ((2, 2), {"diag": True}, MATRIX, [[1, 0], [0, -2]]),
        ((2, 2), {"PSD": True}, [[0, 2], [0, 0]], [[0.5, 0.5], [0.5, 0.5]]),
        ((2, 2), {"NSD": True}, [[0, 2], [0, 0]], [[-0.5, 0.5], [0.5, -0.5]]),
        ((2, 2), {"sparsity": ([0, 1], [1, 1])}, MATRIX, [[0, -3], [0, -2]]),
        ((2, 1, 2), {"bounds": [-2.5, 0]}, MATRIX[:, None], [[[0, -2.5]], [[0, -2]]]),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_variable_shapes_and_attributes(shape, attributes, point, answer, method):
    x = cp.Variable(shape, **attributes)
    for X in (vicvx.ConvexSet(x), vicvx.ConvexSet(x, [cp.sum(x) <= 50, cp.sum(x) >= -50])):
        assert_allclose(X.project(point), answer, atol=1e-12)
        result = assert_solves(lambda z: z - np.array(point), X, answer, method=method)
        assert result.x.shape == shape


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [x >= 0, 2 * x[0] <= 1],
        lambda x: [cp.abs(x - 1) <= 2],
        lambda x: [cp.norm_inf(x) <= 1],
        lambda x: [cp.norm(x - 1) <= 2],
        lambda x: [cp.sum_squares(x - 1) <= 4],
        lambda x: [x >= 0, cp.sum(x) == 1],
        lambda x: [x >= 0, x <= 1, np.arange(1, 5) @ x <= 1],
        lambda x: [cp.norm(x[1:]) <= 0.5 * x[0]],
        lambda x: [cp.norm(x[:2]) <= 1, x[2:] >= 0, cp.sum(x[2:]) == 1],
    ],
)
def test_simple_sets_are_recognized(write):
    x = cp.Variable(4)
    X = vicvx.ConvexSet(x, write(x))
    X.project(np.ones(4), G=2.0)
    assert not X._cache["projector"][2].is_iterative


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
@pytest.mark.parametrize("kind", SETS)
def test_projections_are_exact(kind, solver):
    """From outside, from the boundary, and along a path of warm starts."""
    problem = plant(7, kind, n=9, units="plain")
    X = vicvx.ConvexSet(problem.variable, problem.constraints, solver=solver)
    for length in (1.0, 0.0, 1e-6, 30.0, 1.01):
        point = problem.answer - length * problem.F(problem.answer)
        assert problem.error(X.project(point)) <= 1e-10


def test_no_problem_solve_in_the_loop(monkeypatch):
    calls = []
    for name in ("solve", "get_problem_data"):
        plain = getattr(cp.Problem, name)
        spy = lambda *args, name=name, plain=plain, **kw: calls.append(name) or plain(*args, **kw)  # noqa: E731
        monkeypatch.setattr(cp.Problem, name, spy)
    orthant(3, "active set").project([1, 2, 3])  # the first compilation also checks CVXPY
    calls.clear()
    X = orthant(3, "active set")
    for target in ([1, -1, 2], [3, 3, -3]):
        assert_solves(lambda x, target=target: x - target, X, np.maximum(target, 0))
    assert calls == ["get_problem_data"]
    orthant(3, "through CVXPY").project([1, 2, 3])
    assert "solve" in calls


@pytest.mark.parametrize("projector", PROJECTORS)
def test_metric_is_read_again(projector):
    X, G = orthant(2, projector), np.array([[2.0, 1], [1, 2]])
    for given in (G, sp.csr_array(G)):
        assert_allclose(X.project([-1, 2], given), [0, 1.5], atol=1e-12)
    assert_allclose(X.project([-1, 2], [1, 2]), [0, 2], atol=1e-12)
    X.project([-1, 2], G)
    G[0, 1] = G[1, 0] = -1
    assert_allclose(X.project([-1, 2], G), [0, 2.5], atol=1e-12)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_parameters_are_read_again(projector):
    x, a, top, scale = cp.Variable(2), cp.Parameter(2), cp.Parameter(), cp.Parameter()
    X = routed(x, [x >= 0, x <= top, a @ x <= scale * scale], projector)  # not DPP
    both = X & vicvx.Box([0, 0], 9)
    for a.value, top.value, scale.value, answer in [
        ([1, 0], 9, 1, [1, 2]),
        ([1, 1], 9, 1, [0.5, 0.5]),
        ([1, 1], 9, 0, [0, 0]),
        ([0, 0], 1.5, 1, [1.5, 1.5]),
        ([1, 1], INF, INF, [2, 2]),
    ]:
        assert_allclose(both.project([2, 2]), answer, atol=1e-10)
        assert_solves(lambda z: z - 2, X, answer)
    top.value = -1
    with pytest.raises(vicvx.EmptySetError):
        X.project([2, 2])
    top.value = 1
    assert_allclose(X.project([2, 2]), [1, 1], atol=1e-10)


def test_a_parameter_changed_in_place_is_noticed():
    x, top = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    X = vicvx.ConvexSet(x, [2 * x <= top])
    X.project([5, 5])
    top.value[0] = 4
    assert_allclose(X.project([5, 5]), [2, 0.5])


@pytest.mark.parametrize("radius", [0.0, 1e-12, 2.0, INF])
@pytest.mark.parametrize("squared", [False, True])
def test_radius_as_a_parameter(radius, squared):
    x, r = cp.Variable(2), cp.Parameter(value=1.0)
    X = vicvx.ConvexSet(x, [cp.sum_squares(x) <= r if squared else cp.norm(x) <= r])
    X.project([3, 4])
    r.value = radius**2 if squared else radius
    assert_allclose(
        X.project([3, 4]), min(radius, 5) * np.array([0.6, 0.8]), rtol=1e-10, atol=1e-25
    )


AWKWARD = {
    "no constraints": (lambda x: [], [2, 3]),
    "one point": (lambda x: [x >= 0, cp.sum(x) <= 0], [0, 0]),
    "one point by equations": (lambda x: [x[0] + x[1] == 3, x[0] - x[1] == 1], [2, 1]),
    "a ball of radius zero": (lambda x: [cp.norm(x - 1) <= 0, x[0] + x[1] <= 9], [1, 1]),
    "a square that is zero": (lambda x: [cp.square(x[0] - x[1]) <= 0], [2.5, 2.5]),
    "no interior": (lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1, cp.norm(x) <= 9], [0, 1]),
    "repeated rows": (
        lambda x: [cp.sum(x) <= 1] * 2 + [2 * cp.sum(x) <= 2, cp.sum(x) == 1],
        [0, 1],
    ),
    "a fixed component": (lambda x: [x[0] == 1, x[0] + x[1] <= 3, x[0] - x[1] <= 3], [1, 2]),
    "infinite bounds": (lambda x: [x <= [INF, 1], x >= -INF, cp.sum(x) <= INF], [2, 1]),
    "huge bounds": (lambda x: [cp.norm1(x) <= 1, x <= 1e20, cp.sum(x) >= -1e15], [0, 1]),
    "a huge ball": (lambda x: [cp.sum(cp.square(x)) <= 1e14, cp.sum(x) <= 1], [0, 1]),
    "scaled rows": (lambda x: [1e-12 * cp.sum(x) <= 1e-12, 1e12 * (x[1] - x[0]) <= 0], [0.5, 0.5]),
    "no entries": (
        lambda x: [x[:0] >= 0, cp.sum(x[:0]) <= 1, cp.sum(x) <= 1],
        [0, 1],
    ),
    "a true constant": (lambda x: [0 * x[0] <= 1, True, cp.Constant(1) >= 0], [2, 3]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_sets(name, method):
    x, (write, answer) = cp.Variable(2), AWKWARD[name]
    X = vicvx.ConvexSet(x, write(x))
    assert_allclose(X.project([2, 3]), answer, atol=1e-10)
    assert_solves(lambda z: z - [2, 3], X, answer, method=method)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [cp.norm(x) <= 1, x[0] >= 1],
        lambda x: [cp.norm(x) <= 1, cp.norm(x - np.array([2, 0])) <= 1],
    ],
)
def test_a_point_of_tangency_is_found_and_its_accuracy_told(write):
    """No multipliers exist there, so only about half the digits can be had."""
    x = cp.Variable(2)
    result = assert_solves(lambda z: z - [2, 3], vicvx.ConvexSet(x, write(x)), [1, 0], atol=1e-6)
    assert "6 digits" in result.message


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [x >= INF],
        lambda x: [x >= 0, cp.sum(x) == -1],
        lambda x: [x[0] + x[1] <= 1, x[0] + x[1] >= 1.0001],
        lambda x: [x[0] + x[1] == 1e-9, x[0] + x[1] == 2e-9],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.sum_squares(x) <= -1e-9],
        lambda x: [cp.norm(x) <= 1, cp.norm(x - 3) <= 1],
        lambda x: [cp.log_sum_exp(x) <= 0, x >= 0],
        lambda x: [cp.bmat([[x[0], 2], [2, x[1]]]) >> 0, x <= 1],
        lambda x: [0 * x[0] >= 1],
    ],
)
def test_empty_sets(write):
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, write(x))
    assert not X.contains([0, 0])
    for method in METHODS:
        with pytest.raises(vicvx.EmptySetError, match="empty"):
            vicvx.solve(lambda z: z, X, method=method)


def test_the_users_objects_are_not_written_to():
    x, slack, point = cp.Variable(2), cp.Variable(), np.array([3.0, 4.0])
    constraints = [cp.norm(x) <= slack, slack <= 1, x >= 0]
    for solver in (None, "CLARABEL"):
        X = vicvx.ConvexSet(x, constraints, solver=solver)
        X.project(point)[:] = 0
        assert_solves(lambda z: z - point, X, [0.6, 0.8], point).dual(constraints[0])
    assert x.value is slack.value is constraints[0].dual_value is None
    assert_array_equal(point, [3, 4])


@pytest.mark.parametrize("projector", PROJECTORS)
def test_pickles_and_threads(projector):
    X = orthant(3, projector)
    X.project([1, 2, 3])
    X = pickle.loads(pickle.dumps(vicvx.Product(X)))
    targets = np.random.default_rng(0).normal(size=(16, 3))

    def work(target):
        return [*X.project([target]), *vicvx.solve(lambda z: [z[0] - target], X).x]

    with ThreadPoolExecutor(4) as pool:
        for target, answers in zip(targets, pool.map(work, targets), strict=True):
            assert_allclose(answers, [np.maximum(target, 0)] * 2, atol=1e-8)


def test_a_pickled_set_works_in_a_fresh_process(tmp_path):
    """That process hands out CVXPY's ids from the beginning, so they could collide."""
    write = (
        "x = cp.Variable(2); X = vicvx.ConvexSet(x, [cp.norm1(x) <= 1, cp.norm(x - 1) <= 9]);"
        "pickle.dump(X, open('set', 'wb'))"
    )
    read = "assert abs(pickle.load(open('set', 'rb')).project([2, 3]) - [0, 1]).max() < 1e-10"
    for code in (write, read):
        command = [sys.executable, "-c", f"import pickle, cvxpy as cp, vicvx; {code}"]
        assert subprocess.run(command, cwd=tmp_path, check=False).returncode == 0


@pytest.mark.parametrize("shape", ["dense row", "large cone", "parameter"])
def test_memory_is_linear(shape):
    n = 30_000  # one dense matrix of this order would take 7 GB
    x, point, weights = cp.Variable(n), np.zeros(n), cp.Parameter(n, value=np.ones(n))
    point[0] = 2
    bound = {"dense row": cp.sum(x), "large cone": cp.norm(x), "parameter": weights @ x}[shape]
    tracemalloc.start()
    projected = vicvx.ConvexSet(x, [x >= 0, bound <= 1, x[1] <= x[2] + 1]).project(point)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(projected, point / 2, atol=1e-10)
    assert peak < 150e6


@pytest.mark.parametrize("seed", range(10))
def test_a_boundary_point_with_auxiliary_variables_projects_to_itself(seed):
    x = cp.Variable(5)
    constraints = [cp.sum(cp.huber(x[:3], 0.5)) <= 1, cp.max(x) <= 0.6, cp.norm(x[2:]) <= 1]
    point = vicvx.ConvexSet(x, constraints).project(5 * np.random.default_rng(seed).normal(size=5))
    assert_allclose(vicvx.ConvexSet(x, constraints).project(point), point, atol=1e-9, rtol=0)


def test_a_polyhedron_far_from_its_data_is_not_called_empty():
    x = cp.Variable(9)
    X = vicvx.ConvexSet(x, [x[0] >= 1, x[1:] >= 10 * x[:-1]])
    with pytest.warns(RuntimeWarning, match="inexact"):  # multipliers of 1e16 cancel
        assert_allclose(X.project(np.zeros(9)), 10.0 ** np.arange(9), rtol=1e-8)


def test_scalar_sets_take_the_shape_of_the_point():
    box = vicvx.Box(0, 1)
    assert_array_equal(box.project([[2, -1, 0.5]]), [[1, 0, 0.5]])
    assert box.contains([0, 1]) and not box.contains([0, 2])
    assert box.project([2]).shape == box.project(2).shape == ()
    assert_allclose((box & vicvx.Ball(0, 1)).project([3, 4, -1]), [0.6, 0.8, 0])
    assert_allclose((vicvx.Simplex(2) & vicvx.Box(0, 0.6)).project([3, 0]), [0.6, 0.4])
    pair = vicvx.Product(box, box).project([3, [3, -3]])
    assert [part.tolist() for part in pair] == [1, [1, 0]]


def test_a_set_in_which_a_point_was_seen_is_never_called_empty(monkeypatch):
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [cp.norm(x) <= 1, x[0] + x[1] <= 1])
    X.project([1, 1])
    monkeypatch.setattr(Search, "cold", lambda *arguments: iter([None]))
    monkeypatch.setattr(Clarabel, "solve", lambda *arguments: None)
    monkeypatch.setattr(Search, "proves_empty", lambda self: True)
    with pytest.warns(RuntimeWarning, match="inexact"):
        X.project([2, 2], G=[1, 2])


@pytest.mark.parametrize("unit", [1, 1e-6, 1e-12, 1e-20])
def test_a_certificate_of_emptiness_must_hold_in_any_units(unit):
    """1 ≤ x ≤ unit·t has points, but none near the origin. With t ≤ 0 it has none."""
    A, b = np.array([[-1.0, 0], [1, -unit], [0, 1]]), np.array([-1.0, 0, 0])

    def proves(count, y):
        return farkas.proves_empty(
            A[:count], b[:count], Rows.of(Kind.NONNEG, [count]), np.array(y), Clock()
        )

    assert not proves(2, [1.0, 1])
    A[2] *= unit
    assert proves(3, [1, 1 + 1e-6, 1 - 1e-6])


def test_a_large_set_contains_its_own_projections():
    X, points = vicvx.Simplex(7, 1e12), 1e11 * np.random.default_rng(0).random((20, 7))
    assert all(X.contains(X.project(point)) for point in points)


def test_an_inexact_projection_shows_no_point_to_be_inside(monkeypatch):
    """Dykstra's method stays at a point of the second set, however far the first is."""
    apart = UNIT_DISC & vicvx.Box([2, 0], 3)
    monkeypatch.setattr(oracles, "MOST_ROUNDS", 10)
    assert not apart.contains([2, 0])
    with pytest.warns(RuntimeWarning, match="inexact"):
        apart.project([2, 0])


def test_bounds_hold_exactly_beside_a_users_projection():
    X = vicvx.Box([-1, 0.7], 1) & UNIT_DISC
    assert all(X.project([far, 0])[1] >= 0.7 for far in range(2, 9))


def test_a_symmetric_variable_gets_exactly_symmetric_values():
    x, point = cp.Variable((5, 5), symmetric=True), np.random.default_rng(0).normal(size=(5, 5))
    y = vicvx.ConvexSet(x, [x >> 0]).project(point)
    assert_array_equal(y, y.T)


@pytest.mark.parametrize(
    ("data", "columns"), [([0.0], [0]), ([1.0, -1], [0, 0])], ids=["zero", "cancelling"]
)
def test_a_sparse_row_that_stores_nothing_but_zero(data, columns):
    A = sp.csr_array((data, columns, [0, len(data)]), (1, 2))
    assert_array_equal(vicvx.Polyhedron(A, [1]).project([3, 4]), [3, 4])
    with pytest.raises(vicvx.EmptySetError):
        vicvx.Polyhedron(A, [-1]).project([3, 4])


def test_an_entry_on_both_sides_of_a_constraint():
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [3 * x[0] <= x[0] + 2, x[1] <= x[1]])
    assert_array_equal(X.project([3, 4]), [1, 4])
    assert_array_equal(X._region().upper, [1, INF])


def test_bounds_that_cross_by_rounding_meet():
    x = cp.Variable()
    assert vicvx.ConvexSet(x, [x >= 0.1 + 0.2, x <= 0.3]).project(5) == 0.3


def test_a_bound_of_zero_gives_no_negative_zero():
    x = cp.Variable(2)
    assert not np.signbit(vicvx.ConvexSet(x, [2 * x >= 0]).project([-1, -1])).any()
