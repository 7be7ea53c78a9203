"""Wrong input gets an InputError that names the argument and the cause."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import METHODS, PROJECTORS, assert_solves, orthant

import vicvx

x, other = cp.Variable(2), cp.Variable(2)
X = vicvx.ConvexSet(x, [x >= 0])
OWN = vicvx.ProjectionSet(lambda point: point, 2)
MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"F": 3}, "F must be a function"),
        ({"F": lambda z: None}, "F is None"),
        ({"F": lambda z: 1.0}, r"F has shape \(\)"),
        ({"F": lambda z: z[:, None]}, r"F has shape \(2, 1\)"),
        ({"F": lambda z: z + 1j}, "complex"),
        ({"F": lambda z: "ab"}, "real numbers"),
        ({"F": lambda z: [1, [2, 3]]}, "shape"),
        ({"F": lambda z: x - z}, "real numbers"),
        ({"F": lambda z: z * np.nan}, "not finite"),
        ({"F": lambda z: np.log(z - 5), "x0": [1, 1]}, "not finite.*x0"),
        ({"X": [x >= 0]}, "X must be a vicvx set"),
        ({"X": vicvx.Product(X, X), "F": lambda z: z[:1]}, "F has length 1"),
        ({"x0": 1.0}, "x0 has shape"),
        ({"x0": [1, np.inf]}, "x0 must be finite"),
        ({"x0": MASKED}, "x0.*masked"),
        ({"G": MASKED}, "G.*masked"),
        ({"jac": [MASKED, MASKED]}, "jac.*masked"),
        ({"G": 0}, "positive definite"),
        ({"G": [1, -1]}, "positive definite"),
        ({"G": [[1, 2], [2, 1]]}, "positive definite"),
        ({"G": [[1, 1], [1, 1]]}, "positive definite"),
        ({"G": sp.csr_array([[0.0, 1], [1, 0]])}, "positive definite"),
        ({"G": sp.csr_array([[1.0, 2], [2, 1]])}, "positive definite"),
        ({"G": [[2, 1], [0, 2]]}, "not symmetric"),
        ({"G": [1, 2, 3]}, "G has shape"),
        ({"G": [1, np.nan]}, "G must be finite"),
        ({"X": OWN, "G": [1, 2]}, "G must be a scalar"),
        ({"X": OWN, "method": "newton"}, "ProjectionSet"),
        ({"X": OWN, "g": cp.norm(x)}, "ConvexSet"),
        ({"method": "decsent"}, "descent"),
        ({"maxiter": 5}, "did you mean 'max_iter'"),
        ({"zzz": 5}, "the options are"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"max_iter": -1}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"line_search": "armijo"}, "line_search"),
        ({"line_search": vicvx.Armijo(), "method": "newton"}, "line_search"),
        ({"callback": 1}, "callback"),
        ({"jac": np.eye(3)}, "jac has shape"),
        ({"jac": [[1, np.nan], [0, 1]]}, "jac must be finite"),
        ({"jac": lambda z: np.ones(2)}, "jac has shape"),
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity has shape"),
        ({"g": -cp.norm(x)}, "g is not convex"),
        ({"g": cp.abs(x)}, "g must be a scalar"),
        ({"g": cp.norm(other)}, "X's variable"),
        ({"g": abs}, "CVXPY expression"),
        ({"g": cp.Parameter(name="toll", nonneg=True) * cp.norm(x)}, "toll has no value"),
    ],
)
def test_solve(arguments, cause):
    with pytest.raises(vicvx.InputError, match=cause):
        vicvx.solve(**({"F": lambda z: z - 1, "X": X} | arguments))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: vicvx.ConvexSet(2 * x), "cvxpy.Variable"),
        (lambda: vicvx.ConvexSet([]), "cvxpy.Variable"),
        (lambda: vicvx.ConvexSet([x, x]), "twice"),
        (lambda: vicvx.ConvexSet(x, [x >= 0, cp.norm(x) >= 1]), r"constraints\[1\] is not convex"),
        (lambda: vicvx.ConvexSet(x, [x]), r"constraints\[0\] must be a CVXPY constraint"),
        (lambda: vicvx.ConvexSet(cp.Variable(2, boolean=True)), "integer"),
        (lambda: vicvx.ConvexSet(x, [x <= cp.Variable(integer=True)]), "integer"),
        (lambda: vicvx.ConvexSet(x, [cp.FiniteSet(x, [1, 2])]), "integer"),
        (lambda: vicvx.ConvexSet(cp.Variable(2, complex=True)), "complex"),
        (lambda: vicvx.ConvexSet(cp.Variable((2, 2), hermitian=True)), "complex"),
        (lambda: vicvx.ConvexSet(x, [x <= cp.Parameter(name="cap")]), "cap has no value"),
        (lambda: vicvx.ConvexSet(x, [x <= np.nan]), "NaN"),
        (lambda: vicvx.ConvexSet(x, [cp.sum(x) <= np.nan]), "NaN"),
        (lambda: vicvx.ConvexSet(x, [np.array([np.inf, 1]) @ x <= 1]), "finite|Inf"),
        (lambda: vicvx.ConvexSet(x, solver="BEST"), "not installed"),
        (lambda: vicvx.ConvexSet(x, [cp.norm(x) <= 1], solver="OSQP"), "OSQP cannot"),
        (lambda: vicvx.ConvexSet(x, [x >= 0], solver="SCS", solver_options={"a": 1}), "options"),
        (lambda: vicvx.ConvexSet(x, 3), "constraints must be a list"),
        (lambda: vicvx.ConvexSet(x, [False]), r"empty: constraints\[0\] is False"),
        (lambda: vicvx.ConvexSet(x, solver="SCS", solver_options=3), "must be a dict"),
        (lambda: vicvx.ProjectionSet(3, 2), "project must be"),
        (lambda: vicvx.Polyhedron([[1, 1]], [np.nan]), "b.*NaN"),
        (lambda: vicvx.Box([0, None], 1), "write an infinity"),
        (lambda: vicvx.Box([0, 0], [1, 1, 1]), "lower and upper"),
        (lambda: vicvx.Box([0, np.nan], 1), "lower"),
        (lambda: vicvx.Box(0, MASKED), "upper.*masked"),
        (lambda: vicvx.Box(0, [1, np.ma.masked]), "upper.*masked"),
        (lambda: vicvx.Polyhedron([MASKED], [1]), "A.*masked"),
        (lambda: vicvx.ConvexSet(cp.Variable(2, bounds=[0, MASKED])), "masked"),
        (lambda: vicvx.Box([0, 2], 1), "empty: component 1"),
        (lambda: vicvx.Box([], []), "no components"),
        (lambda: vicvx.Ball([0, 0], -1), "empty"),
        (lambda: vicvx.Ball([0, 0], [1, 2]), "radius"),
        (lambda: vicvx.Ball([0, np.inf], 1), "center"),
        (lambda: vicvx.Simplex(0), "n must be"),
        (lambda: vicvx.Simplex(2, -1), "empty"),
        (lambda: vicvx.Polyhedron([[1, 1]]), "b is None"),
        (lambda: vicvx.Polyhedron([[1, 1], [1, 0]], 1), "one row for each"),
        (lambda: vicvx.Polyhedron([[1, 1]], [1], lower=[0, 0, 0]), "one length"),
        (lambda: vicvx.Polyhedron(), "one length"),
        (lambda: vicvx.Product([X, X]), "own argument"),
        (lambda: X & vicvx.Simplex(3), "one shape"),
        (lambda: vicvx.ProjectionSet(lambda point: point[:1], 2), "project has shape"),
        (lambda: vicvx.Simplex(3), "point has shape"),
    ],
)
def test_sets(build, cause):
    with pytest.raises(vicvx.InputError, match=cause):
        build().project([1, 2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: vicvx.error_bound(lambda z: z, X, [1, 1], tau=0), "tau"),
        (lambda: vicvx.gap(np.log, X, [0, 1]), "finite"),
        (lambda: vicvx.gap_subgradient(lambda z: z, X, [1, 1], None), "jac"),
        (
            lambda: vicvx.gap_subgradient(lambda z: z, X, [1, 1], lambda z: np.diag(z * np.inf)),
            "finite",
        ),
        (lambda: vicvx.sweep(3, [1]), "build must be a function"),
        (lambda: vicvx.sweep(lambda value: 0, 3), "values must be iterable"),
        (lambda: vicvx.sweep(lambda value: 0, [1], executor=3), "executor"),
        (lambda: vicvx.Armijo(decrease=0), "decrease"),
        (lambda: vicvx.Armijo(shrink=1), "shrink"),
        (lambda: vicvx.ExactLineSearch(xtol=0), "xtol"),
        (lambda: vicvx.problems.paper_example(5), "number"),
        (lambda: vicvx.sweep(lambda value: 0, [1], method="best"), "method"),
        (lambda: vicvx.solve(lambda z: z, OWN).dual(x >= 0), "no multipliers"),
        (lambda: vicvx.solve(lambda z: z, vicvx.Simplex(2)).dual(x >= 0), "not one of"),
    ],
)
def test_other_functions(call, cause):
    with pytest.raises(vicvx.InputError, match=cause):
        call()


def test_a_dense_matrix_beyond_the_limit_is_refused():
    S = cp.Variable((120, 120), PSD=True)
    with pytest.raises(vicvx.InputError, match="ProjectionSet"):
        vicvx.ConvexSet(S, [cp.trace(S) == 1]).project(np.eye(120))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize("fault", [ZeroDivisionError, StopIteration, KeyboardInterrupt])
def test_the_users_exceptions_pass_through(fault, projector, method):
    X, calls, raised = orthant(2, projector), [], fault("mine")

    def F(z):
        calls.append(z)
        if len(calls) == 3:
            raise raised
        return np.arctan(z - [1, -1])

    with pytest.raises(fault) as caught:
        vicvx.solve(F, X, method=method)
    assert caught.value is raised
    assert_solves(F, X, [1, 0], method=method)


def test_a_callbacks_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        vicvx.solve(lambda z: np.arctan(z - 1), X, callback=lambda progress: 1 / 0)


@pytest.mark.parametrize(
    ("X", "point", "cause"),
    [
        (vicvx.Product(vicvx.Simplex(2)), 3, "point is 3"),
        (vicvx.Product(vicvx.Simplex(2)), [[1, 0], [1, 0]], "point has length 2"),
        (vicvx.Box(0, 1), [[1, 2], [3]], "point has no regular shape"),
        (vicvx.Box(0, 1), [], "point has shape"),
    ],
)
def test_a_point_that_fits_no_shape(X, point, cause):
    with pytest.raises(vicvx.InputError, match=cause):
        X.project(point)
