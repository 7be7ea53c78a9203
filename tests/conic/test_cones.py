"""Each cone's projection, by Moreau's decomposition, and its derivative, by differences."""

import numpy as np
import pytest
from counting import calls_of
from numpy.testing import assert_allclose

from vicvx.conic.cones import exponential
from vicvx.conic.cones.bounds import split_bounds
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.cones.roots import find_roots
from vicvx.conic.form import Kind, Rows

CONES = {
    "nonnegative": Rows.of(Kind.NONNEG, [3]),
    "second-order": Rows.of(Kind.SOC, [3, 5, 1, 2]),
    "semidefinite": Rows.of(Kind.PSD, [6, 6, 3, 1]),
    "exponential": Rows.of(Kind.EXP, [3, 3, 3]),
    "power": Rows.of(Kind.POWER, [3, 4], np.array([0.3, 0.7, 0, 0.2, 0.3, 0.5, 0])),
}


@pytest.fixture(autouse=True)
def _no_floating_point_warnings():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", CONES)
def test_moreau_decomposition(name):
    rows, rng = CONES[name], np.random.default_rng(0)
    cones, m = ConeProduct(rows), rows.kind.size
    for k in range(200):
        v = rng.normal(size=m) * 10 ** (k % 2 * rng.uniform(-12, 0, m)) * (rng.random(m) > 0.1)
        s, multiplier, _ = cones.split(v)
        size = rows.cone_max(np.abs(v)) + 1e-100
        assert_allclose((s - multiplier) / size, v / size, atol=1e-13)
        assert_allclose(np.add.reduceat(s * multiplier / size**2, rows.starts), 0, atol=1e-13)
        assert_allclose(cones.split(s).s / size, s / size, atol=1e-13)
        assert_allclose(cones.split(-multiplier).s / size, 0, atol=1e-13)


@pytest.mark.parametrize("mu", [0.0, 1e-2])
@pytest.mark.parametrize("name", CONES)
def test_derivative(name, mu):
    cones, rng, m = ConeProduct(CONES[name]), np.random.default_rng(1), CONES[name].kind.size
    for _ in range(30):
        v, dv = rng.normal(size=(2, m))
        h, turn = cones.split(v, mu).stiffness(1e-9)
        B = np.eye(m) if turn is None else turn
        expected = (cones.split(v + 1e-6 * dv, mu).s - cones.split(v - 1e-6 * dv, mu).s) / 2e-6
        assert_allclose(
            np.linalg.solve(np.eye(m) + B.T @ (h[:, None] * B), dv), expected, atol=1e-5
        )


@pytest.mark.parametrize("name", CONES)
def test_a_point_of_nan_leaves_no_trace(name):
    """A failed step brings one, and the cones remember their roots."""
    cones, v = ConeProduct(CONES[name]), np.random.default_rng(0).normal(size=CONES[name].kind.size)
    for mu in (0.0, 1e-2):
        before = cones.split(v, mu).s
        cones.split(v * np.nan, mu)
        assert_allclose(cones.split(v, mu).s, before, atol=1e-12)


@pytest.mark.parametrize("name", ["exponential", "power"])
def test_entries_of_wildly_different_sizes(name):
    rows, sizes = CONES[name], [0, 1e-320, 1e-200, 1e-60, 1e-30, 1]
    cones, rng = ConeProduct(rows), np.random.default_rng(0)
    for _ in range(60):
        v = rng.normal(size=rows.kind.size) * rng.choice(sizes, rows.kind.size)
        v[rows.starts + rng.integers(3, size=rows.starts.size)] = rng.normal(size=rows.starts.size)
        s, multiplier, stiffness = cones.split(v)
        assert_allclose(s - multiplier, v, atol=1e-13)
        assert abs(s @ multiplier) <= 1e-13
        assert all(np.isfinite(part).all() for part in stiffness(1e-12))


def test_a_nearby_point_needs_no_brackets(monkeypatch):
    cones, v = ConeProduct(CONES["exponential"]), np.tile([1.0, 1, 1], 3)
    cones.split(v)
    searches = calls_of(monkeypatch, exponential, "find_roots")
    cones.split(v + 0.01)
    assert not searches


def test_a_root_is_bisected_for_where_newton_crawls():
    """From the right, each of Newton's steps on exp(t) − 1 has length one."""
    low, high = np.array([-1.0]), np.array([600.0])
    root = find_roots(lambda t: (np.expm1(t), np.exp(t), 1e-15), low, high, high)
    assert abs(root) <= 1e-15


@pytest.mark.parametrize("mu", [1e-2, 1e-300])
def test_the_smoothed_split_at_the_bounds(mu):
    lower, upper = np.array([0, 0, -np.inf, 1, 0]), np.array([1, np.inf, 0, 1, np.inf])
    w = np.array([0.3, -2, 0.5, 3, -1e20])
    z, stiffness, drift = split_bounds(w, lower, upper, mu)
    assert_allclose((z * (z - w))[1:3], mu)
    assert z[3] == 1 and drift[3] == 0 and np.isfinite(drift).all()
    assert np.isinf(stiffness).tolist() == [False, False, False, True, False]
