"""The interior paths and Josephy's steps, on sets and systems that are degenerate or unscaled."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_solves

import vicvx


def degenerate_polyhedron(rng, n):
    """With a point of it and a normal there. Rows repeat, and more of them bind than x needs."""
    answer = rng.uniform(1, 2, n) * (rng.random(n) < 0.6)
    A = rng.normal(size=(n // 2, n)) * (rng.random((n // 2, n)) < 0.2)
    A = np.vstack([A, -A[:5], rng.random((n, n // 2)) @ A])
    A *= 10 ** rng.uniform(-3, 3, (len(A), 1))
    normal = rng.random(len(A)) / (np.abs(A).sum(axis=1) + 1e-9) @ A - (answer == 0)
    x = cp.Variable(n)
    return x, [A @ x <= A @ answer, x >= 0], answer, normal


def game(answer, normal):
    def F(z):
        u = z - answer
        return u + np.tanh(u) + np.roll(u, 1) - np.roll(u, -1) - normal

    return F


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_game_on_a_degenerate_set(seed, is_curved):
    x, constraints, answer, normal = degenerate_polyhedron(np.random.default_rng(seed), 40)
    if is_curved:
        constraints.append(cp.sum(cp.exp(x)) <= np.exp(answer).sum())
        normal = normal + np.exp(answer) / 10
    X = vicvx.ConvexSet(x, constraints)
    assert_solves(game(answer, normal), X, answer, method="newton", atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_term_on_a_degenerate_set(seed):
    """The 1-norm has its kink at the answer, where it makes up for a part of F."""
    rng = np.random.default_rng(seed)
    x, constraints, answer, normal = degenerate_polyhedron(rng, 40)
    F, g = game(answer, normal + rng.uniform(-0.2, 0.2, 40)), 0.3 * cp.norm1(x - answer)
    assert_solves(F, vicvx.ConvexSet(x, constraints), answer, g=g)


def test_a_start_where_F_has_next_to_no_slope():
    """Two roads in parallel, whose times are flat at zero flow."""
    x, flows, scale = cp.Variable(2), cp.Variable((2, 2), nonneg=True), np.array([1e3, 2e3])
    X = vicvx.ConvexSet(x, [x == cp.sum(flows, axis=0), cp.sum(flows, axis=1) == [1e3, 2e3]])

    def jac(v):
        return np.diag(4 * (np.maximum(v, 1e-9) / scale) ** 3 / scale)

    options = {"jac": jac, "method": "newton", "max_iter": 100, "rtol": 1e-7}
    assert_solves(lambda v: 1 + (v / scale) ** 4, X, scale, **options)


@pytest.mark.parametrize("seed", range(6))
def test_a_square_system_in_any_order_signs_and_units(seed):
    rng, n = np.random.default_rng(seed), 12
    M, answer = np.eye(n) + rng.normal(size=(n, n)) / n, rng.uniform(1, 2, n)
    order, factor = rng.permutation(n), rng.choice([-1, 1], n) * 10 ** rng.uniform(-6, 6, n)
    unit, X = 10 ** rng.uniform(-3, 3, n), vicvx.Box(np.full(n, -np.inf), np.inf)

    def F(z):
        return factor * (M @ ((z / unit) ** 3 - answer**3))[order]

    assert_solves(F, X, answer * unit, 1.5 * unit, atol=0, rtol=1e-7)
