"""Many small cones project in closed form, however they are spelled."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import plain_solve
from numpy.testing import assert_allclose

import vicvx
from vicvx.clock import Clock
from vicvx.conic.form import Kind
from vicvx.metric import IDENTITY

MU = np.array([0.3, 0.0, 1.0, 2.5, 0.1, 0.0, 0.7])
CONTACTS = range(MU.size)


def height(r):
    return cp.multiply(MU, r[:, 0])


ANYWHERE = {
    "axis": lambda r: [cp.norm(r[:, 1:], axis=1) <= height(r)],
    "transposed": lambda r: [height(r) - cp.norm(r.T[1:], axis=0) >= 0],
    "list": lambda r: [cp.norm(r[i, 1:]) <= MU[i] * r[i, 0] for i in CONTACTS],
    "scaled": lambda r: [3 * cp.norm(r[i, 1:]) <= 3 * MU[i] * r[i, 0] for i in CONTACTS],
    "SOC": lambda r: [cp.SOC(height(r), r[:, 1:], axis=1)],
    "SOC list": lambda r: [cp.SOC(MU[i] * r[i, 0], r[i, 1:]) for i in CONTACTS],
}
IN_THE_PLANE = {
    "abs": lambda r: [cp.abs(r[:, 1]) <= height(r)],
    "1-norm": lambda r: [cp.norm(r[:, 1:], 1, axis=1) <= height(r)],
    "maximum": lambda r: [cp.maximum(r[:, 1], -r[:, 1]) <= height(r)],
    "two rows": lambda r: [r[:, 1] <= height(r), -3 * r[:, 1] <= 3 * height(r)],
}
SPELLINGS = [(d, name) for d in (2, 3) for name in ANYWHERE] + [(2, name) for name in IN_THE_PLANE]


def onto_cones(z, floor):
    normal, slip = z[:, 0], np.linalg.norm(z[:, 1:], axis=1)
    edge = np.maximum(normal + MU * slip, 0) / (1 + MU**2)
    y = np.c_[edge, z[:, 1:] * (MU * edge / slip)[:, None]]
    y[slip <= MU * normal] = z[slip <= MU * normal]
    y[MU == 0, 0] = np.maximum(normal[MU == 0], floor)
    return y


def lagrangian_term(constraint, dual):
    if isinstance(constraint, cp.SOC):
        pairs = zip(dual, constraint.args, strict=True)
        return -sum(np.ravel(one) @ cp.vec(other, order="C") for one, other in pairs)
    assert np.all(dual >= 0) or isinstance(constraint, cp.constraints.Equality)
    return cp.sum(cp.multiply(dual, constraint.expr))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(("dimension", "name"), SPELLINGS)
def test_every_spelling_gives_plain_cones_and_right_multipliers(dimension, name, signed):
    r = cp.Variable((MU.size, dimension))
    constraints = (ANYWHERE | IN_THE_PLANE)[name](r) + [r[:, 0] >= 0] * signed
    X, z = vicvx.ConvexSet(r, constraints), np.random.default_rng(3).normal(size=r.shape)
    region, rough = X._region(), np.repeat(MU > 0, dimension)
    form = region.form
    assert form.width == form.n and set(form.rows.kind) == {Kind.SOC}
    assert form.rows.sizes.tolist() == [dimension] * 5 and set(np.diff(form.A.indptr)) == {1}
    assert np.isinf(form.lower[rough]).all() and np.isinf(form.upper[rough]).all()
    assert not region.projector(IDENTITY, Clock()).is_iterative
    nearest = onto_cones(z, 0 if signed else -np.inf)
    assert_allclose(X.project(z), nearest, atol=1e-14)

    # Multipliers are right if the answer minimizes their Lagrangian, with no gap.
    result = vicvx.solve(lambda v: v - z, X)
    terms = sum(lagrangian_term(each, result.dual(each)) for each in constraints)
    least = cp.Problem(cp.Minimize(cp.sum_squares(r - z) / 2 + terms)).solve(cp.CLARABEL)
    assert_allclose(least, np.sum((nearest - z) ** 2) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("constrain", "point", "nearest"),
    [
        (lambda x: [cp.abs(x[1]) <= x[0], x[0] >= 1], [0, 0], [1, 0]),
        (lambda x: [cp.norm(x[1:]) <= x[0], x[0] <= 1], [3, 3], [1, 1]),
        (lambda x: [cp.abs(x[1] - 1) <= 2 - x[0], x[0] <= 2], [2, 3], [1, 2]),
        (lambda x: [x[1] <= x[0], -x[1] <= 2 * x[0]], [0, -5], [2, -4]),
        (lambda x: [x[1] <= x[0], -x[1] == x[0]], [4, 0], [2, -2]),
        (lambda x: [x[1] <= x[0], x[0] <= x[1] + 1], [3, 0], [2, 1]),
    ],
)
def test_what_only_resembles_a_plain_cone(constrain, point, nearest):
    x = cp.Variable(2)
    assert_allclose(vicvx.ConvexSet(x, constrain(x)).project(point), nearest, atol=1e-12)


COLUMN, ROW = np.array([[0.5], [-2.0]]), np.array([1.0, 0, -3])
PLAIN = {
    "broadcast": lambda x, y: [cp.multiply(COLUMN, x) + ROW <= y, x / COLUMN >= -1],
    "two entries": lambda x, y: [x[0] == 2 * x[1, ::-1] - 1, x[0, 0] <= 3 * x[0, 0] + 1],
    "abs": lambda x, y: [cp.abs(1 - x[0]) <= np.abs(COLUMN), cp.abs(y) <= x[1]],
    "columns": lambda x, y: [cp.norm(x - ROW, axis=0) <= y + 1],
    "last axis": lambda x, y: [cp.norm(x, axis=-1) <= [1, 2]],
    "kept axis": lambda x, y: [cp.norm(x, axis=1, keepdims=True) <= np.abs(COLUMN)],
    "one norm, many radii": lambda x, y: [cp.norm(x[0]) <= x[1] + 1],
    "Frobenius": lambda x, y: [cp.pnorm(2 * x, 2) <= 1 - y],
    "stacked": lambda x, y: [cp.norm(cp.vstack([x[0], ROW, -x[1]]), axis=0) <= 3.1],
    "reshaped": lambda x, y: [cp.SOC(x[0], cp.reshape(cp.hstack([x[1], ROW]), (2, 3), "F"))],
    "picked": lambda x, y: [cp.norm(x[[0, 1], [2, 0]]) <= y, x[np.eye(2, 3) > 0] <= 0],
    "one column": lambda x, y: [cp.SOC(y, x[:, :1], axis=0), cp.norm(x[:1], axis=1) <= 1],
    "sparse": lambda x, y: [cp.multiply(sp.csr_array(np.eye(2, 3)), x) <= 0.1],
}


@pytest.mark.parametrize("name", PLAIN)
def test_reading_directly_agrees_with_cvxpy(name):
    x, y = cp.Variable((2, 3)), cp.Variable()
    constraints, z = PLAIN[name](x, y), 2 * np.random.default_rng(1).normal(size=(2, 3))
    result = vicvx.solve(lambda v: [v[0] - z, v[1] - 0.3], vicvx.ConvexSet([x, y], constraints))
    distance = (cp.sum_squares(x - z) + cp.square(y - 0.3)) / 2
    plain_solve(distance, constraints, x)
    assert_allclose(np.append(*result.x), np.append(x.value, y.value), atol=1e-3)
    least = distance.value
    terms = sum(lagrangian_term(each, result.dual(each)) for each in constraints)
    plain_solve(distance + terms, [], x)
    assert_allclose((distance + terms).value, least, rtol=1e-5)
