"""Random compositions of CVXPY constraints: the fast projectors against three other witnesses.

Many pieces nearly are a box, a ball or a simplex, to catch a set that is wrongly taken for one.
"""

import cvxpy as cp
import numpy as np
from helpers import plain_solve
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vicvx

# Each maps a part u of x and weights w in [0.5, 2] to constraints that hold at u = 0.25.
PIECES = {
    "lower": lambda u, w: [u >= -w],
    "upper": lambda u, w: [cp.multiply(w, u) <= 1],
    "reversed": lambda u, w: [1 - 2 * u >= 0],
    "fixed": lambda u, w: [u[0] == 0.25],
    "abs": lambda u, w: [cp.abs(u - 0.1) <= w],
    "simplex": lambda u, w: [u >= 0, cp.sum(u) == u.size / 4],
    "weighted simplex": lambda u, w: [u >= 0, w @ u == w.sum() / 4],
    "budget": lambda u, w: [u >= 0, cp.sum(u) <= u.size / 3],
    "half-space": lambda u, w: [(w - 1.2) @ u <= 1],
    "ordered": lambda u, w: [u[0] <= u[-1] + 0.1],
    "ball": lambda u, w: [cp.norm(u - w / 8) <= 1],
    "scaled ball": lambda u, w: [3 * cp.norm(2 * u) <= 5],
    "squared ball": lambda u, w: [cp.sum_squares(u) <= w[0]],
    "ellipsoid": lambda u, w: [cp.norm(cp.multiply(w, u)) <= 1.5],
    "padded ball": lambda u, w: [cp.norm(cp.hstack([u, np.array([0.5])])) <= 1],
    "doubled ball": lambda u, w: [cp.norm(cp.hstack([u, u[:1]])) <= 1],
    "cone": lambda u, w: [cp.norm(u) <= w[0] * u[0] + 1],
    "friction": lambda u, w: [cp.norm(u[1:]) <= w[0] * u[0] + 0.6],
    "paraboloid": lambda u, w: [cp.sum_squares(u[1:]) <= u[0] + 0.2],
    "l1": lambda u, w: [cp.norm1(u) <= 1.5],
    "max": lambda u, w: [cp.max(u) <= w[0]],
    "sum of norms": lambda u, w: [cp.norm(u) + cp.abs(u[0]) <= 1.5],
    "huber": lambda u, w: [cp.sum(cp.huber(u, 0.5)) <= 1],
    "exp": lambda u, w: [cp.exp(u) <= 1 + w],
    "log": lambda u, w: [cp.sum(cp.log(u + 1)) >= 0],
    "power": lambda u, w: [cp.PowCone3D(u[0] + 1, u[-1] + 1, u[1], w[0] / 3)],
    "matrix": lambda u, w: [cp.bmat([[u[0] + 1, u[1]], [u[1], u[-1] + 1]]) >> 0],
    "auxiliary": lambda u, w: [u <= (t := cp.Variable()), t <= 1 + u[0] / 2],
}


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@example([("lower", 0), ("padded ball", 0), ("lower", 0)], "diagonal", 841)
@example([("cone", 2), ("matrix", 1)], "identity", 0)
@example([("friction", 3), ("power", 1)], "identity", 0)
@given(
    st.lists(st.tuples(st.sampled_from(list(PIECES)), st.integers(0, 3)), min_size=1, max_size=3),
    st.sampled_from(["identity", "diagonal", "dense"]),
    st.integers(0, 1000),
)
def test_projectors_agree(pieces, metric, seed):
    rng, x, constraints = np.random.default_rng(seed), cp.Variable(5), []
    for name, part in pieces:
        u = [x, x[:2], x[2:], x[1:4]][part]
        constraints += PIECES[name](u, rng.uniform(0.5, 2, u.size))
    root = rng.normal(size=(5, 5)) / 4 * (metric == "dense")
    root += np.diag(rng.uniform(1, 2, 5) if metric != "identity" else np.ones(5))
    G, X = root.T @ root, vicvx.ConvexSet(x, constraints)
    point, *others = 2 * rng.normal(size=(4, 5))
    y = X.project(point, G)

    routed = vicvx.ConvexSet(x, constraints, solver="CLARABEL")
    assert_allclose(y, routed.project(point, G), atol=1e-8)
    plain = plain_solve(cp.sum_squares(root @ (x - point)), constraints, x)
    assert_allclose(y, plain, atol=2e-3)
    members = [plain_solve(cp.sum_squares(x - other), constraints, x) for other in others]
    assert all((point - y) @ G @ (z - y) <= 1e-5 for z in members)
    assert all((point - y) @ G @ (X.project(z) - y) <= 1e-9 for z in [plain, *members])
