"""Each cone's projection, by Moreau's decomposition, and its derivative, by differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vicvx.conic.cones.product import ConeProduct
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
