"""Entries that are only rounding are told from small significant ones, in any units."""

import numpy as np
import pytest
from helpers import posed
from numpy.testing import assert_allclose, assert_array_equal

import vicvx
from vicvx.kkt.negligible import find_negligible, relative_step
from vicvx.methods.newton.last_digits import settle
from vicvx.methods.newton.system import Attempt, System

# A source feeds two ever weaker couplings. The last two entries are an idle loop.
J = np.array(
    [[1, 0, 0, 0, 1], [-1e-9, 1, 0, 0, 0], [0, -1e-9, 1, 0, 0], [0, 0, 0, 1, -1], [0, 0, 0, 1, 1.0]]
)
Q, ANSWER = np.array([-1.0, 0, 0, 0, 0]), np.array([1, 1e-9, 1e-18, 0, 0])


@pytest.mark.parametrize("seed", range(5))
def test_rounding_is_zeroed_and_small_entries_are_corrected(seed):
    unit, row = 10 ** np.random.default_rng(seed).uniform(-8, 8, (2, 5))
    M, q, every = row[:, None] * J / unit, row * Q, np.ones(5, bool)
    z = unit * (ANSWER + [0, 1e-17, 3e-17, 2e-17, -4e-17])
    is_negligible = find_negligible(M, z, M @ z + q, every, ~every)
    assert_array_equal(is_negligible, ANSWER == 0)
    z = np.where(is_negligible, 0.0, z)
    z += relative_step(M, z, M @ z + q, every, every)
    assert_allclose(z / unit, ANSWER, rtol=1e-12, atol=0)


def test_a_refused_point_is_offered_again_without_its_negligible_entries():
    X, x = vicvx.Box(np.full(5, -np.inf), np.inf), ANSWER + 3e-17
    with np.errstate(all="ignore"):
        system = System(*posed(lambda z: J @ z + Q, X, x, jac=J))
        offers = settle(Attempt(system), system.first)
        first, second = next(offers), next(offers)
    assert_allclose(first.x, x, rtol=1e-12)
    assert_allclose(second.x, ANSWER, rtol=1e-12, atol=0)
