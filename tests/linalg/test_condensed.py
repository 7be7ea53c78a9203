"""The condensed step against the equations that define it."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from vicvx.arrays import dense
from vicvx.conic.cones.product import ConeProduct
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.linalg.condensed import CondensedSteps


@pytest.mark.parametrize("way", ["array", "sparse"])
@pytest.mark.parametrize("cones", [5, 80])
@pytest.mark.parametrize("mu", [0.0, 1e-3])
def test_the_step_solves_its_system(way, cones, mu):
    random = np.random.default_rng(cones)
    sizes = random.integers(2, 5, cones)
    m, n = sizes.sum(), sizes.sum() + 6
    order = random.permutation(n)
    A = sp.csr_array((-random.uniform(0.2, 3, m), order[:m], np.arange(m + 1)), (m, n))
    written = ConicForm.free(n).constrained(A, np.zeros(m), Rows.of(Kind.SOC, sizes))
    form = ScaledForm(written, np.ones(n))
    steps, A = CondensedSteps.if_plain(form), dense(form.A)
    box = np.full(n, 0.1)
    box[order[m : m + 3]] = np.inf, 1e9, 0
    for _ in range(2):  # the second J, of another pattern, meets the kept order
        J = sp.csr_array(sp.random_array((n, n), density=3 / n, random_state=random))
        J += 3 * sp.eye_array(n)
        h, B = stiffness = ConeProduct(form.rows).split(random.normal(size=m), mu).stiffness(1e-6)
        a, b = random.normal(size=n), random.normal(size=m)
        dz, push = steps.factor(dense(J) if way == "array" else J, box, stiffness)(a, b)
        free = box < np.inf
        assert not dz[~free].any()
        assert_allclose((J @ dz + A.T @ push)[free] + box[free] * dz[free], a[free], atol=1e-9)
        assert_allclose(push, (h * (B @ (A @ dz - b))) @ B, atol=1e-6)


def contacts(count, others=0, lower=-np.inf):
    """The condensed steps on so many cones of three entries, and their stiffness when slack."""
    m, n = 3 * count, 3 * count + others
    box = ConicForm.box(np.full(n, lower), np.full(n, np.inf))
    form = box.constrained(-sp.eye_array(m, n), np.zeros(m), Rows.of(Kind.SOC, [3] * count))
    slack = ConeProduct(form.rows).split(np.tile([1.0, 0, 0], count)).stiffness(1e-12)
    return CondensedSteps.if_plain(ScaledForm(form, np.ones(n))), slack


def test_a_cone_with_bounds_is_not_condensed():
    assert contacts(2, lower=-1.0)[0] is None


def test_sparse_blocks_with_a_weak_or_zero_pivot():
    (steps, slack), n = contacts(400), 1200

    def solve(tile):
        J = sp.csr_array(sp.block_diag([np.array(tile)] * 400))
        return steps.factor(J, np.zeros(n), slack)(J @ np.ones(n), np.zeros(n))[0]

    assert_allclose(solve([[1e-20, 1, 0], [-1, 1, 0], [0, 0, 1]]), 1)
    assert np.isnan(solve(np.ones((3, 3)))).all()


def test_an_entry_at_a_stiff_bound_moves_by_its_own_digits():
    """Its multiplier is that move times the stiffness."""
    (steps, slack), rng = contacts(2, others=3), np.random.default_rng(0)
    J, a, box = rng.normal(size=(9, 9)), rng.normal(size=9), np.r_[np.zeros(6), np.inf, 1e9, 1e30]
    dz, _ = steps.factor(J, box, slack)(a, np.zeros(6))
    assert dz[6] == 0
    assert_allclose(box[7:] * dz[7:], (a - J @ dz)[7:], rtol=1e-9)
