"""Every atom and constraint class of the installed CVXPY, in a set and as g, against its own solve.

A class or function that is new in CVXPY fails the first test until it is listed here.
"""

import inspect
import pkgutil
import warnings
from importlib import import_module

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose, assert_array_equal

import vicvx

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore::UserWarning")


def descendants(base):
    return {each for child in base.__subclasses__() for each in (child, *descendants(child))}


with warnings.catch_warnings(action="ignore"):
    for package in (cp.atoms, cp.constraints, cp.transforms):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
CLASSES = {
    each.__name__: each
    for each in descendants(cp.Expression) | descendants(cp.Constraint)
    if each.__module__.startswith("cvxpy.") and not inspect.isabstract(each)
}
FUNCTIONS = {
    name: each
    for name, each in vars(cp).items()
    if inspect.isfunction(each) and each.__module__.startswith("cvxpy.atoms")
}

INSIDE, AWAY = np.array([1.3, 0.4, 1.1, 0.7]), np.array([1.5, -2, 1, -1.2])
W = np.array([[2.0, 0.5], [0.5, 1]])


def M(x):
    return cp.reshape(x, (2, 2), order="C")


def S(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


def diamond(y):
    z = cp.Variable(y.shape)
    return suppfunc(z, [cp.norm1(z) <= 1, z[0] <= 0.5])(y)


def distance_to_ray(x):
    t = cp.Variable()
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm(x - t)), [t >= 1]), [t])


def on(make, names):
    return dict.fromkeys(names.split(), make)


# From a name to a use of the class or function `f` on x.
ATOMS = {
    **on(
        lambda f, x: f(x),
        "abs entr exp huber log log1p log_sum_exp logistic max min norm1 norm_inf cummax cumsum "
        "conj Sum NegExpression Wrap nonneg_wrap nonpos_wrap GeoMean GeoMeanApprox Pnorm "
        "PnormApprox diag_vec diag diff deep_flatten squeeze sum inv_pos log_normcdf loggamma neg "
        "pos sqrt square geo_mean pnorm harmonic_mean inv_prod norm norm2 sum_squares tv mean std "
        "var ptp",
    ),
    **on(
        lambda f, x: f(M(x)),
        "Trace trace transpose upper_tri diag_mat normNuc sigma_max mixed_norm skew_symmetric_wrap",
    ),
    **on(
        lambda f, x: f(S(x)),
        "lambda_max lambda_min log_det tr_inv psd_wrap nsd_wrap symmetric_wrap hermitian_wrap",
    ),
    **on(lambda f, x: f(x[:2], x[2:]), "maximum minimum kl_div rel_entr Hstack Vstack"),
    **on(lambda f, x: f([x[:2], x[2:]]), "AddExpression hstack vstack concatenate stack"),
    **on(lambda f, x: f(W[0], x[:2]), "multiply conv convolve vdot scalar_product outer"),
    **on(lambda f, x: f(W, M(x)), "MulExpression matmul kron"),
    **on(lambda f, x: f(x, 2), "sum_largest sum_smallest DivExpression"),
    **on(lambda f, x: f(x, 2.5), "Power PowerApprox power"),
    **on(lambda f, x: f(x[:2], cp.Constant(W)), "QuadForm quad_form"),
    **on(lambda f, x: f(x[2:], S(x)), "MatrixFrac matrix_frac"),
    **on(lambda f, x: f(S(x), 1), "lambda_sum_largest lambda_sum_smallest"),
    **on(lambda f, x: f(x[0], (2, 2)), "Promote promote broadcast_to"),
    **on(lambda f, x: f(cp.kron(W, M(x)), (2, 2), 1), "partial_trace partial_transpose"),
    **on(lambda f, x: f(M(x), 0, 1), "swapaxes moveaxis"),
    "Concatenate": lambda f, x: f(x[:2], x[1:], 0),
    "CallbackParam": lambda f, x: f(lambda: 2.0) * x,
    "Parameter": lambda f, x: f(value=2.0) * x,
    "Constant": lambda f, x: f(2.0) * x,
    "Variable": lambda f, x: x,
    "PartialProblem": lambda f, x: distance_to_ray(x),
    "SuppFuncAtom": lambda f, x: diamond(x),
    "indicator": lambda f, x: f([cp.norm(x) <= 2]),
    "perspective": lambda f, x: f(cp.sum_squares(x), SCALE),
    "bmat": lambda f, x: S(x),
    "cvar": lambda f, x: f(x, 0.6),
    "dotsort": lambda f, x: f(x, W[0]),
    "einsum": lambda f, x: f("ij,jk->ik", W, M(x)),
    "index": lambda f, x: x[::-2],
    "special_index": lambda f, x: x[[3, 0, 0]],
    "permute_dims": lambda f, x: f(M(x), [1, 0]),
    "quad_over_lin": lambda f, x: f(x[:3], x[3]),
    "quantum_rel_entr": lambda f, x: f(cp.symmetric_wrap(S(x)), cp.Constant(W), (1, 1)),
    "quantum_cond_entr": lambda f, x: f(cp.symmetric_wrap(S(x)), (2, 1), quad_approx=(1, 1)),
    "reshape": lambda f, x: f(x, (2, 2), order="F"),
    "scalene": lambda f, x: f(x - 1, 2, 3),
    "vec": lambda f, x: f(M(x), order="F"),
    "vec_to_upper_tri": lambda f, x: f(x[:3]),
    "von_neumann_entr": lambda f, x: f(cp.symmetric_wrap(S(x))),
    "xexp": lambda f, x: f(cp.abs(x)),
}
REFUSED = {
    **on(
        lambda f, x: f(x),
        "Prod prod asinh atanh ceil floor cos sin tan sinh tanh cumprod length normcdf sign",
    ),
    **on(lambda f, x: f(S(x)), "condition_number eye_minus_inv pf_eigenvalue"),
    "dist_ratio": lambda f, x: f(x, INSIDE, AWAY),
    "gen_lambda_max": lambda f, x: f(S(x), W),
    "gmatmul": lambda f, x: f(W, cp.Variable(2, pos=True)),
    "one_minus_pos": lambda f, x: f(x),
    "diff_pos": lambda f, x: f(x[:2], x[2:]),
    "resolvent": lambda f, x: f(S(x), 2),
}
BOOLEAN = {"And": 2, "Or": 2, "Xor": 2, "Not": 1}
CONSTRAINTS = {
    **on(lambda f, x: f(x[:2], 2 * x[2:] - [0.9, 1]), "Equality Inequality"),
    **on(lambda f, x: f(x[:2] - x[2:]), "NonNeg NonPos Zero"),
    **on(lambda f, x: f(x[0], x[1], x[2], 0.25), "PowCone3D PowCone3DApprox"),
    "ExpCone": lambda f, x: f(x[0], x[1], x[2]),
    "PowConeND": lambda f, x: f(x[:3], x[3], np.array([0.2, 0.3, 0.5])),
    "PSD": lambda f, x: f(M(x)),
    "SOC": lambda f, x: f(x[1], x[2:] + x[0]),
    "RelEntrConeQuad": lambda f, x: f(x[:1], x[1:2], x[2:3], 2, 2),
    "SvecPSD": lambda f, x: f(x[:3], 2),
}
UNCOMPILED = {  # CVXPY's own solve fails on these too
    **on(lambda f, x: cp.sum(f(x)) <= 1, "real imag"),  # without the sum, real is read directly
    "OpRelEntrConeQuad": lambda f, x: f(S(x), cp.Constant(W), x[3] * np.eye(2), 1, 1),
}
# Bases of the Boolean atoms, and a placeholder within CVXPY's compiler.
INTERNAL = {"LogicExpression", "_NaryLogicExpression", "SymbolicQuadForm"}
SCALE = cp.Variable(nonneg=True)


def test_everything_is_listed():
    listed = {*ATOMS, *REFUSED, *BOOLEAN, *CONSTRAINTS, *INTERNAL, "FiniteSet", *UNCOMPILED}
    assert {*CLASSES, *FUNCTIONS} - listed == set()


def as_convex_scalar(name, x):
    value = (ATOMS | REFUSED)[name]((CLASSES | FUNCTIONS)[name], x)
    if value.shape:
        weights = np.linspace(0.2, 1, value.size).reshape(value.shape)
        value = cp.sum(cp.multiply(weights, value))
    return value if value.is_convex() else -value


def minimize(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), [*constraints, SCALE == 2])
    for variable in problem.variables():
        variable.value = None
    problem.solve(cp.CLARABEL, use_quad_obj=False)
    return problem.solution.opt_val


def assert_same_set(x, constraints, their_constraints):
    for point in (INSIDE + AWAY, INSIDE - AWAY):
        minimize(cp.sum_squares(x - point), their_constraints)
        theirs = x.value.copy()  # it stays in x, where it must make no difference
        assert_allclose(
            vicvx.ConvexSet(x, [*constraints, SCALE == 2]).project(point), theirs, atol=1e-3
        )
        assert_array_equal(x.value, theirs)


def assert_same_term(x, g, their_g, constraints=()):
    X, target = vicvx.ConvexSet([x, SCALE], [SCALE == 2]), INSIDE + AWAY

    def F(z):
        return [z[0] - target, 0 * z[1]]

    result = vicvx.solve(F, X, g=g)
    gap = vicvx.gap(F, X, [INSIDE, 2], g=g)
    assert result.success, result.message
    assert x.value is None
    least = minimize(cp.sum_squares(x - target) / 2 + their_g, constraints)
    assert_allclose(result.x[0], x.value, atol=1e-3)
    # For this F, the gap is the objective's excess over its least value.
    at_inside = minimize(cp.sum_squares(x - target) / 2 + their_g, [x == INSIDE, *constraints])
    assert_allclose(gap, at_inside - least, atol=1e-5)


@pytest.mark.parametrize("name", ATOMS)
def test_atom(name):
    x = cp.Variable(4)
    g = as_convex_scalar(name, x)
    # CVXPY's own solve fails on this partial optimization, so it gets the function spelled out.
    theirs = cp.norm(x - 1 - cp.Variable(nonneg=True)) if name == "PartialProblem" else g
    assert_same_term(x, g, theirs)
    level = minimize(theirs, [x == INSIDE]) + 0.1
    assert_same_set(x, [g <= level], [theirs <= level])


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraint(name):
    x = cp.Variable(4)
    constraint = CONSTRAINTS[name](CLASSES[name], x)
    assert_same_term(x, indicator([constraint]), 0, [constraint])
    assert_same_set(x, [constraint], [constraint])


@pytest.mark.parametrize("name", REFUSED)
def test_an_atom_outside_the_dcp_rules_is_named(name):
    x = cp.Variable(4)
    g = as_convex_scalar(name, x)
    culprit = {"diff_pos": "one_minus_pos", "resolvent": "eye_minus_inv"}.get(name, name)
    with pytest.raises(vicvx.InputError, match=f"(?i)not convex.*{culprit}"):
        vicvx.ConvexSet(x, [g <= 1])
    with pytest.raises(vicvx.InputError, match=f"(?i)not convex.*{culprit}"):
        vicvx.solve(lambda z: z, vicvx.ConvexSet(x), g=g)


@pytest.mark.parametrize("name", UNCOMPILED)
def test_a_class_that_cvxpy_cannot_compile_is_named(name):
    x = cp.Variable(4)
    constraint = UNCOMPILED[name](CLASSES[name], x)
    with pytest.raises(vicvx.InputError, match=f"cannot compile.*{name}"):
        vicvx.ConvexSet(x, [constraint]).project(INSIDE)
    with pytest.raises(vicvx.InputError, match=f"cannot compile.*{name}"):
        vicvx.solve(lambda z: z, vicvx.ConvexSet(x), g=indicator([constraint]))


@pytest.mark.parametrize("name", [*BOOLEAN, "FiniteSet"])
def test_a_discrete_class_is_named(name):
    x = cp.Variable()
    if name == "FiniteSet":
        constraint = cp.FiniteSet(x, [0, 1])
    else:
        constraint = x <= CLASSES[name](*(cp.Variable(boolean=True) for _ in range(BOOLEAN[name])))
    with pytest.raises(vicvx.InputError, match=name):
        vicvx.ConvexSet(x, [constraint])
    with pytest.raises(vicvx.InputError, match=name):
        vicvx.solve(lambda z: z, vicvx.ConvexSet(x), g=indicator([constraint]))
