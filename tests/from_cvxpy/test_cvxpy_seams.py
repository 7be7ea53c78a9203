"""What CVXPY does that a set must not suffer from: its ids, its values, its private parts."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.transforms import indicator, suppfunc
from cvxpy.utilities.psd_utils import TriangleKind
from helpers import assert_solves
from numpy.testing import assert_allclose, assert_array_equal

import vicvx
from vicvx.conic.form import Kind
from vicvx.from_cvxpy import audit
from vicvx.from_cvxpy.compiler import MOST_PARAMETER_ENTRIES
from vicvx.from_cvxpy.state import next_id

INF = np.inf


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def test_constraints_that_share_an_id_hold_and_have_their_own_multipliers():
    x = cp.Variable(3)
    budget = cp.sum(x) <= 6
    caps = [cp.constraints.Inequality(e, cp.Constant(1), budget.id) for e in (x[0], cp.sum(x[1:2]))]
    result = assert_solves(lambda z: z - [5, 6, 7], vicvx.ConvexSet(x, [budget, *caps]), [1, 1, 4])
    assert_allclose([pickled(result).dual(each) for each in (budget, *caps)], [3, 1, 2])


def test_variables_and_parameters_that_share_an_id():
    x, low = cp.Variable(2), cp.Parameter(value=1.0)
    t, high = cp.Variable(var_id=x.id), cp.Parameter(id=low.id, value=3.0)
    X = vicvx.ConvexSet(x, [cp.sum(x) == t, t >= low, t <= high])
    assert_allclose([X.project([0, 0]), X.project([5, 5])], [[0.5, 0.5], [1.5, 1.5]])
    high.value = 2.0
    assert_allclose(X.project([5, 5]), [1, 1])
    twin = cp.Variable(2, var_id=x.id)
    assert_allclose(vicvx.ConvexSet([x, twin], [x >= twin]).project([[0, 0], [2, 2]]), 1)
    with pytest.raises(vicvx.InputError, match="different names"):
        vicvx.ConvexSet(x, [x <= twin, twin <= 1]).project([5, 5])


def test_copies_from_separate_pickles_are_one_variable():
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [pickled(cp.sum(x) <= 2), pickled(x >= 0)])
    assert_solves(lambda z: z - [5, -5], X, [2, 0], g=pickled(cp.norm1(x)))


def disc_support(y):
    z = cp.Variable(2)
    return suppfunc(z, [cp.norm(z) <= 1])(y)


HIDDEN = {
    "perspective": lambda x, p: [
        cp.perspective(cp.sum_squares(x) - p, s := cp.Variable(nonneg=True)) <= 0,
        s == 1,
    ],
    "perspective and side": lambda x, p: [
        cp.perspective(cp.sum_squares(x - p), s := cp.Variable(nonneg=True)) <= p,
        s == 2,
    ],
    "power cone and side": lambda x, p: [
        cp.PowCone3D(x[0], cp.Constant(0.1), x[1], p),
        cp.sum(x) <= 4 * p,
    ],
    "support function": lambda x, p: [disc_support(x - p) <= 1],
    "power cone": lambda x, p: [cp.PowCone3D(x[0], cp.Constant(0.1), x[1], p)],
    "general power cone": lambda x, p: [cp.PowConeND(x, cp.Constant(9), cp.hstack([p, 1 - p]))],
    "indicator": lambda x, p: [indicator([cp.sum(x) <= p]) <= 0],
    "huber": lambda x, p: [cp.sum(cp.huber(x, p)) <= 1],
    "bounds": lambda x, p: [x == cp.Variable(2, bounds=[0, p])],
    "side": lambda x, p: [cp.sum_squares(x) <= p, cp.sum(x) <= 2 * p],
    "side and matrix": lambda x, p: [p * x[0] + x[1] <= p, cp.norm1(x) <= 9],
    "opening": lambda x, p: [cp.abs(x[1]) <= p * x[0]],
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_parameter_is_read_wherever_it_is(name):
    x, p, seen = cp.Variable(2), cp.Parameter(nonneg=True, value=0.5), []
    X = vicvx.ConvexSet(x, HIDDEN[name](x, p))
    for p.value in (0.25, 0.75, 0.25):
        seen.append(X.project([3, 4]))
        assert_allclose(seen[-1], vicvx.ConvexSet(x, HIDDEN[name](x, p.value)).project([3, 4]))
    assert np.abs(seen[0] - seen[1]).max() > 0.01
    assert_array_equal(seen[0], seen[2])
    assert X._parameters() == [p]


def test_a_new_side_needs_no_compiler_and_gives_what_a_new_set_gives(monkeypatch):
    x, room = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    constraints = [cp.norm1(x) <= room[0], cp.norm(x[:2]) <= room[1], cp.sum(x) <= room[2]]
    values = [[2, 1, 1], [2, 0, 1], [INF, 1, 1], [1, INF, 0.5], [2, 1, 1.2], [2, 1, 1.1]]

    def answers(make):
        results = [vicvx.solve(lambda z: z - [3, -1, 2], make()) for room.value in np.array(values)]
        return [[*each.x, *map(each.dual, constraints)] for each in results]

    fresh = answers(lambda: vicvx.ConvexSet(x, constraints))
    X = vicvx.ConvexSet(x, constraints)
    X.project(np.ones(3))
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    assert_array_equal(answers(lambda: X), fresh)


@pytest.mark.parametrize(
    ("ceilings", "answer"), [([1, 2], [1, 2]), ([INF, 2], [3, 2]), ([INF, INF], [3, 4])]
)
def test_an_infinite_diagonal_lifts_its_part_of_a_matrix(ceilings, answer):
    x, ceiling = cp.Variable(2), cp.Parameter(2, value=np.array(ceilings, float))
    below = cp.diag(x) << cp.diag(ceiling)
    result = assert_solves(lambda z: z - [3, 4], vicvx.ConvexSet(x, [below]), answer)
    assert_allclose(np.diag(result.dual(below)), np.subtract([3, 4], answer), atol=1e-8)
    ceiling.value = np.array([-INF, 1])
    with pytest.raises(vicvx.EmptySetError):
        vicvx.ConvexSet(x, [below]).project([3, 4])


@pytest.mark.parametrize(
    "hole",
    [
        lambda z: cp.norm(z) >= 1,
        lambda z: cp.FiniteSet(z, [0, 1]),
        lambda z: z <= cp.Variable(integer=True),
    ],
)
def test_a_nested_constraint_must_be_convex(hole):
    x = cp.Variable(2)
    with pytest.raises(vicvx.InputError, match="convex"):
        vicvx.ConvexSet(x, [indicator([indicator([hole(x)]) <= 0]) <= 0])
    support = disc_support(x)
    support._parent.constraints.append(hole(support._parent.x))
    with pytest.raises(vicvx.InputError, match="convex"):
        vicvx.ConvexSet(x, [support <= 1])


@pytest.mark.parametrize(
    ("g", "point"),
    [
        (lambda x: cp.sum(cp.inv_pos(x)), [-0.1, 1]),
        (lambda x: cp.sum(cp.power(x, 3)), [-1, 1]),
        (lambda x: cp.quad_over_lin(x[0], x[1]), [1, -1]),
        (lambda x: -cp.log_det(cp.diag(x)), [-1, -1]),
        (lambda x: cp.matrix_frac(np.ones(2), cp.diag(x)), [-2, 1]),
        (lambda x: cp.matrix_frac(np.ones(2), cp.diag(x)), [0, 1]),
        (lambda x: -cp.geo_mean(x), [-1, -1]),
        (lambda x: indicator([cp.sum(x) == 1]), [0.5, 0.5001]),
    ],
)
def test_g_is_infinite_outside_its_domain(g, point):
    x = cp.Variable(2)
    assert vicvx.gap(lambda z: z - 1, vicvx.ConvexSet(x), point, g=g(x)) == INF


def test_a_start_on_the_edge_of_the_domain_of_g():
    x = cp.Variable(2, nonneg=True)
    for g in (cp.sum(cp.inv_pos(x)), cp.matrix_frac(np.ones(2), cp.diag(x))):
        assert_solves(lambda z: z - [0, 1.75], vicvx.ConvexSet(x), [1, 2], [0, 0], g=g)


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("BOUNDED_VARIABLES", True),
        ("EXP_CONE_ORDER", [2, 1, 0]),
        ("PSD_TRIANGLE_KIND", TriangleKind.LOWER),
        ("PSD_SQRT2_SCALING", False),
        ("invert", None),
    ],
)
def test_other_conventions_are_refused_by_version(setting, value, monkeypatch):
    monkeypatch.setattr(CLARABEL, setting, value)
    audit.check_conventions.cache_clear()
    x = cp.Variable(2)
    with pytest.raises(vicvx.InputError, match=f"CVXPY {cp.__version__}"):
        vicvx.ConvexSet(x, [cp.sum(x) <= 1]).project([1, 1])


@pytest.mark.parametrize("bound", [1, cp.Parameter(value=1.0)])
def test_rows_that_disagree_with_their_constraint_are_refused(bound, monkeypatch):
    audit.check_conventions()
    honest = ParamConeProg.apply_parameters

    def with_other_sign(self):
        c, d, A, b = honest(self)
        return c, d, A, -b

    monkeypatch.setattr(ParamConeProg, "apply_parameters", with_other_sign)
    x = cp.Variable(2)
    with pytest.raises(vicvx.InputError, match=f"CVXPY {cp.__version__}"):
        vicvx.ConvexSet(x, [cp.sum(x) <= bound]).project([1, 1])


def test_rounding_is_not_taken_for_disagreement():
    x = cp.Variable(2)
    X = vicvx.ConvexSet(x, [cp.sum(x + 1e12) - 2e12 <= 1, cp.cumsum(x) <= 1])
    assert_allclose(X.project([1, 1]), [0.5, 0.5])


@pytest.mark.parametrize("p", [1.37, np.pi, 7])
@pytest.mark.parametrize(
    "write", [lambda x, p: cp.pnorm(x, p), lambda x, p: cp.sum(cp.abs(x) ** p)]
)
def test_powers_are_exact(write, p):
    answer = np.array([[0.5, -0.2], [0.3, -0.6]])
    answer /= np.sum(np.abs(answer) ** p) ** (1 / p)
    x, normal = cp.Variable((2, 2)), np.sign(answer) * np.abs(answer) ** (p - 1)
    X = vicvx.ConvexSet(x, [write(x, p) <= 1])
    assert_allclose(X.project(answer + normal), answer, atol=1e-11)
    assert Kind.POWER in X._region().form.rows.kind


@pytest.mark.parametrize("lengths", [(5, 5), (5, 7)])
def test_geometric_means(lengths):
    x = cp.Variable(sum(lengths))
    weights = np.r_[np.arange(lengths[0]), np.ones(lengths[1])]
    parts = slice(lengths[0]), slice(lengths[0], None)
    X = vicvx.ConvexSet(x, [cp.geo_mean(x[own], weights[own] + 1) >= 1 for own in parts])
    assert_allclose(X.project(1 - (weights + 1) / 10), 1, atol=1e-10)


def test_a_sixth_power_keeps_its_domain():
    x = cp.Variable()
    assert vicvx.ConvexSet(x, [cp.power(x, 6) <= 1]).project(-3) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("is_dpp", [True, False])
def test_a_sparse_parameter(is_dpp):
    x, A = cp.Variable(2), cp.Parameter((2, 2), sparsity=([0, 0], [0, 1]))
    X = vicvx.ConvexSet(x, [(A if is_dpp else cp.multiply(A, A)) @ x <= 1])
    for entries, answer in [([1.0, 1], [0.5, 0.5]), ([1.0, 0], [1, 2])]:
        A.value_sparse = sp.coo_array((entries, ([0, 0], [0, 1])), (2, 2))
        assert_allclose(X.project([2, 2]), answer)


def test_a_symmetric_parameter():
    x, C = cp.Variable((2, 2)), cp.Parameter((2, 2), symmetric=True)
    X = vicvx.ConvexSet(x, [x + x.T <= 2 * C])
    for C.value in np.array([[[1.0, 2], [2, 3]], [[3, 1], [1, 2]]]):
        assert_allclose(X.project(np.full((2, 2), 9)), C.value)


def test_an_infinite_parameter_that_a_row_multiplies_by_zero():
    x, room = cp.Variable(2), cp.Parameter(2, value=np.array([INF, 1]))
    X = vicvx.ConvexSet(x, [cp.sum(x) <= np.array([0, 1]) @ room])
    assert_allclose(X.project([2, 2]), [0.5, 0.5])


def test_a_parameter_from_a_process_that_has_handed_out_more_ids():
    """CVXPY replaces a symmetric Parameter by a new one, whose id must be free."""
    x, C = cp.Variable(2), cp.Parameter((2, 2), symmetric=True, value=np.eye(2))
    audit.check_conventions()
    first = next_id() + 1000
    rooms = sum(cp.Parameter(id=first + i, value=1.0) for i in range(100))
    X = vicvx.ConvexSet(x, [cp.norm1(x) <= rooms / 100, C @ x <= [0.25, 9]])
    ID_COUNTER.count = first
    assert_allclose(X.project([2, 2]), [0.25, 0.75])


def test_many_parameter_entries_are_compiled_as_constants(monkeypatch):
    problems, plain = [], cp.Problem.get_problem_data
    monkeypatch.setattr(
        cp.Problem, "get_problem_data", lambda *a, **k: problems.append(a[0]) or plain(*a, **k)
    )
    n = MOST_PARAMETER_ENTRIES + 1
    x, weights = cp.Variable(n), cp.Parameter(n, value=np.ones(n))
    assert_allclose(vicvx.ConvexSet(x, [weights @ x <= n]).project(np.full(n, 3)), 1)
    assert not problems[-1].parameters()


def test_a_geometric_mean_beside_a_power_cone_of_another_length():
    x = cp.Variable(9)
    cone = cp.PowConeND(x[5:8], x[8], np.array([0.2, 0.3, 0.5]))
    X = vicvx.ConvexSet(x, [cp.geo_mean(x[:5]) >= 1, cone])
    assert_allclose(X.project([0, 0, 0, 0, 0, 2, 2, 2, 1]), [1] * 5 + [2, 2, 2, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("write", "has_power_cones"),
    [(lambda x: cp.sum(cp.sqrt(x)) >= 1, False), (lambda x: cp.geo_mean(x) >= 1, True)],
)
def test_only_a_tall_tower_becomes_a_power_cone(write, has_power_cones):
    x = cp.Variable(7)
    kinds = vicvx.ConvexSet(x, [write(x)])._region().form.rows.kind
    assert (Kind.POWER in kinds) == has_power_cones


WEIGHTS = np.arange(1.0, 5)
WITHIN_A_PERSPECTIVE = {
    "squares": lambda x: WEIGHTS @ cp.square(x - 0.5) + 3,
    "reciprocals": lambda x: WEIGHTS @ cp.inv_pos(x),
    "p-norm": lambda x: cp.pnorm(x + 1, 1.5),
    "powers": lambda x: cp.sum(cp.power(x, 1.5)),
    "exponentials": lambda x: WEIGHTS @ cp.exp(x),
    "eigenvalue": lambda x: cp.lambda_max(cp.diag(x) + 1),
    "singular value": lambda x: cp.sigma_max(cp.diag(x) + 1),
    "concave": lambda x: cp.geo_mean(x + 1, WEIGHTS),
    "affine": lambda x: WEIGHTS @ x + 1,
}


@pytest.mark.parametrize("name", WITHIN_A_PERSPECTIVE)
def test_a_perspective_is_its_function_scaled(name):
    x, s, f = cp.Variable(4), cp.Variable(nonneg=True), WITHIN_A_PERSPECTIVE[name]
    sign, level = 1 if f(x).is_convex() else -1, 2 * f(cp.Constant(np.ones(4))).value
    X = vicvx.ConvexSet(x, [sign * cp.perspective(f(x), s) <= sign * level, s == 2])
    by_hand = vicvx.ConvexSet(x, [sign * 2 * f(x / 2) <= sign * level])
    point = np.array([3, -2, 2, 5.0])
    assert not by_hand.contains(point)
    assert_allclose(X.project(point), by_hand.project(point), atol=1e-8)


@pytest.mark.parametrize(
    ("g", "point", "value"),
    [
        (lambda x: -cp.sum(cp.sqrt(x)), [-1e-14, 4], -2),
        (lambda x: cp.sum(cp.power(x, 6, approx=False)), [-1, 2], 65),
        (lambda x: cp.pnorm(x, np.pi), [1, 2], (1 + 2**np.pi) ** (1 / np.pi)),
        (lambda x: cp.quad_over_lin(x[0], x[1]) + cp.sum(x), [0, 0], 0),
    ],
    ids=["just past the edge", "even power", "exact exponent", "no formula on the edge"],
)
def test_the_value_of_g(g, point, value):
    x = cp.Variable(2)
    found = vicvx.ConvexSet(x)._region_with(g(x)).g(np.array(point, float))
    assert found == pytest.approx(value, rel=1e-12, abs=0 if value else 1e-8)


def test_the_value_of_a_perspective_at_zero():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    g = vicvx.ConvexSet([x, s])._region_with(cp.perspective(cp.abs(x - 1), s)).g
    assert g(np.array([3.0, 0])) == pytest.approx(3)


def test_g_is_infinite_where_its_solver_fails(monkeypatch):
    def fail(*arguments, **options):
        raise cp.SolverError

    x = cp.Variable(2)
    g = vicvx.ConvexSet(x)._region_with(disc_support(x)).g
    monkeypatch.setattr(cp.Problem, "solve", fail)
    assert g(np.ones(2)) == INF


def test_cones_without_entries():
    x = cp.Variable((2, 2))
    assert_array_equal(
        vicvx.ConvexSet(x, [cp.norm(x[:0], axis=1) <= 1]).project(np.eye(2)), np.eye(2)
    )


def test_a_cone_on_a_cube_is_left_to_cvxpy():
    x = cp.Variable((2, 2, 2))
    with pytest.raises(vicvx.InputError, match="CVXPY"):
        vicvx.ConvexSet(x, [cp.SOC(np.ones(2), x)]).project(np.ones((2, 2, 2)))


STEPS = {
    "entrywise": lambda state, p: 0.999 * state + 0.001,
    "mixing": lambda state, p: np.array([[0.9, 0.099], [0.099, 0.9]]) @ state + 0.001,
    "convex": lambda state, p: cp.maximum(0.999 * state + 0.001, 0),
    "with a Parameter": lambda state, p: 0.999 * state + 0.001 * p,
}


@pytest.mark.parametrize("name", STEPS)
def test_a_constraint_that_is_too_deep_for_the_compiler(name):
    x = state = cp.Variable(2)
    p = cp.Parameter(value=1.0)
    for _ in range(200):
        state = STEPS[name](state, p)
    limit = state <= 2
    result = assert_solves(lambda z: z - 5, vicvx.ConvexSet(x, [limit]), 1 + 0.999**-200)
    assert_allclose(result.dual(limit), (5 - result.x) * 0.999**-200)
    g = vicvx.ConvexSet(x)._region_with(cp.sum(state)).g
    assert_allclose(g(np.full(2, 3.0)), 2 + 4 * 0.999**200)
    with pytest.raises(vicvx.InputError, match="not convex"):
        vicvx.ConvexSet(x, [cp.norm(state) >= 1])


@pytest.mark.parametrize("write", [lambda x, b: x <= b, lambda x, b: cp.sum(x) <= b])
def test_a_deep_expression_of_a_parameter(write):
    x, p = cp.Variable(1), cp.Parameter(value=1.0)
    bound = p
    for _ in range(200):
        bound = 0.999 * bound + 0.001
    X = vicvx.ConvexSet(x, [write(x, bound), cp.norm(x) <= 9 * p])
    for p.value in (2.0, 3.0):
        assert_allclose(X.project([9]), 1 + (p.value - 1) * 0.999**200)


def test_bounds_that_are_assigned_later():
    x, t, cap = cp.Variable(2), cp.Variable(bounds=[0, 5]), cp.Parameter(value=0.25)
    X = vicvx.ConvexSet(x, [x[1] <= t]) & vicvx.Box(-9, 9)
    assert_allclose(X.project([7, 7]), [7, 5])
    t.bounds = [None, 4]
    assert_allclose(X.project([7, 7]), [7, 4])
    x.bounds = [0, np.array([1.0, 2])]
    assert_allclose(X.project([7, 7]), [1, 2])
    x.bounds[1][0] = 3
    assert_allclose(X.project([7, 7]), [3, 2])
    x.bounds = [0, cap]
    assert_allclose(vicvx.solve(lambda z: z - 7, X).derivative(cap), [1, 1])
    x.bounds = t.bounds = None
    assert_allclose(X.project([7, 7]), [7, 7])
    for x.bounds in ([2, 1], 5, [0, np.ones(3)]):
        with pytest.raises(vicvx.InputError, match=f"bounds of {x.name()}"):
            X.project([7, 7])


def test_a_model_that_is_too_deep_for_the_compiler():
    u, state, limits = cp.Variable(200), 0.0, []
    for t in range(200):
        state = 0.99 * state + u[t]
        limits.append(cp.square(state) <= 1e4)
    cost = cp.sum_squares(u - 1) / 2 + cp.abs(state)
    result = vicvx.Equilibrium([vicvx.Player(u, cp.Minimize(cost), limits[::-20])]).solve()
    assert result.success
    assert_allclose(u.value, 1 - 0.99 ** np.arange(200)[::-1], atol=1e-7)
