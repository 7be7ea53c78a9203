"""Each route for a Newton step's linear system, against the equations that define it."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from counting import calls_of
from numpy.testing import assert_allclose

from vicvx.arrays import dense
from vicvx.clock import Clock
from vicvx.conic.cones.product import ConeProduct, Stiffness
from vicvx.conic.form import ConicForm, Kind, Rows
from vicvx.conic.scaling.scaled_form import ScaledForm
from vicvx.linalg import bordered, sparse_solver, step_solver
from vicvx.linalg.sparse_solver import CheckedInverse, lu_in_order
from vicvx.linalg.step_solver import StepSolver

pytestmark = pytest.mark.usefixtures("_as_in_a_solve")


def scaled(A, n=None, rows=None):
    m, width = A.shape
    free = np.full(width, np.inf)
    rows = rows or Rows.of(Kind.NONNEG, [m])
    form = ConicForm(n or width, sp.csr_array(A), np.zeros(m), rows, -free, free, np.zeros(width))
    return ScaledForm(form, np.ones(form.n))


def chain(n, skew=0.0):
    return sp.diags_array([-1.0, 3.0, skew - 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def differences(n):
    return sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)


def assert_solves_its_system(solver, form, J, box, h):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=box.size), rng.normal(size=h.size)
    dz, d_rows = solver.factor(J, box, Stiffness(h, None))(a, b)
    force, is_free, binds = a - form.At @ d_rows, box < np.inf, h > 0
    force[: form.n] -= J @ dz[: form.n]
    assert not dz[~is_free].any() and not d_rows[~binds].any()
    assert_allclose(box[is_free] * dz[is_free], force[is_free], atol=1e-7)
    assert_allclose(d_rows[binds] / h[binds], (form.A @ dz - b)[binds], atol=1e-7)


@pytest.mark.parametrize("skew", [0.0, 0.5])
@pytest.mark.parametrize("n", [20, 300])
def test_rows_and_bounds_of_any_stiffness(n, skew):
    rng, form = np.random.default_rng(1), scaled(differences(n).tocsr()[::2])
    box, h = rng.choice([0, 1, 1e30], n), rng.choice([0, 1e-30, 1, 1e12], form.b.size)
    box[::2] = 0  # or a row could not be met
    assert_solves_its_system(StepSolver(form, Clock()), form, chain(n, skew), box, h)


@pytest.mark.parametrize("skew", [0.0, 0.5])
@pytest.mark.parametrize("n", [20, 300])
def test_everything_held(n, skew):
    form = scaled(differences(n))
    solver = StepSolver(form, Clock())
    assert_solves_its_system(solver, form, chain(n, skew), np.full(n, np.inf), np.zeros(n - 1))


@pytest.mark.parametrize(
    ("n", "is_full", "is_dense"), [(20, False, True), (300, False, False), (300, True, True)]
)
def test_only_a_small_or_full_system_is_dense(n, is_full, is_dense, monkeypatch):
    form, calls = scaled(differences(n)), calls_of(monkeypatch, step_solver, "dense_lu")
    J = dense(chain(n)) + 0.01 if is_full else chain(n)
    assert_solves_its_system(StepSolver(form, Clock()), form, J, np.zeros(n), np.ones(n - 1))
    assert len(calls) == is_dense


@pytest.mark.parametrize("skew", [0.0, 0.5])
def test_one_analysis_serves_all_steps(skew, monkeypatch):
    form = scaled(differences(300))
    solver, analyses = StepSolver(form, Clock()), calls_of(monkeypatch, qdldl, "Solver")
    by_lu = calls_of(monkeypatch, step_solver, "lu_in_order")
    for h in (1, 2, 3):
        assert_solves_its_system(solver, form, chain(300, skew), np.zeros(300), np.full(299, h))
    assert len(analyses) == 1 and len(by_lu) == (3 if skew else 0)


def test_the_order_is_renewed_when_J_gains_entries(monkeypatch):
    """In the first order, the new full row and column would fill the factors."""
    n, orders = 600, calls_of(monkeypatch, step_solver, "fill_reducing_order")
    form, arrow = scaled(differences(n)), chain(n, 0.5).tolil()
    arrow[0, 2:], arrow[2:, 0] = 0.01, -0.01
    solver = StepSolver(form, Clock())
    for J in (chain(n, 0.5), arrow.tocsr()):
        assert_solves_its_system(solver, form, J, np.zeros(n), np.ones(n - 1))
    assert len(orders) == 2


def test_the_order_foresees_cones_that_do_not_bind_yet(monkeypatch):
    """At the origin, the rim vectors of a cone have only their first entries."""
    n, orders = 300, calls_of(monkeypatch, step_solver, "fill_reducing_order")
    form = scaled(sp.eye_array(n), rows=Rows.of(Kind.SOC, [n]))
    for v in (np.zeros(n), np.ones(n)):
        stiffness = ConeProduct(form.rows).split(v).stiffness(1e-12)
        StepSolver(form, Clock()).factor(chain(n, 0.5), np.zeros(n), stiffness)
    assert orders[0][0].nnz == orders[1][0].nnz


def test_small_cones_are_condensed_to_the_order_of_x(monkeypatch):
    form = scaled(sp.eye_array(30), rows=Rows.of(Kind.SOC, [3] * 10))
    stiffness = ConeProduct(form.rows).split(np.ones(30)).stiffness(1e-12)
    saddles = calls_of(monkeypatch, step_solver, "dense_lu")
    StepSolver(form, Clock()).factor(chain(30), np.zeros(30), stiffness)
    assert not saddles


def checked(block, copies=1, signs=(1, -1)):
    """Its zeros are stored, as the diagonal must be."""
    size = len(block)
    stored = np.tile(block, (copies, 1, 1)), np.arange(copies), np.arange(copies + 1)
    K = sp.bsr_array(stored, (size * copies,) * 2).tocsc()
    return K, CheckedInverse(K, np.tile(signs, copies), lu_in_order)


def test_a_weak_pivot_is_raised_and_refined_away(monkeypatch):
    factorizations = calls_of(monkeypatch, sparse_solver, "splu")
    K, inverse = checked([[1e-30, 0.3], [0.7, -0.9]])
    assert_allclose(inverse(K @ [1.1, 2.3]), [1.1, 2.3], rtol=1e-10)
    assert len(factorizations) == 1


@pytest.mark.parametrize("copies", [1, 2000])
def test_safer_factors_take_over(copies, monkeypatch):
    """The second pivot is lost in the first one's growth. Only a small matrix may pivot."""
    factorizations = calls_of(monkeypatch, sparse_solver, "splu")
    K, inverse = checked([[0, 1e3, 1e3], [1e3, -1e-3, 0], [1e3, 0, -3e-3]], copies, (1, -1, -1))
    rhs = np.tile([1.1, 2.3, -0.7], copies)
    assert_allclose(K @ inverse(rhs), rhs, rtol=1e-8)
    assert len(factorizations) == 2 and ("NATURAL" in factorizations[1][1:]) == (copies > 1)


def test_a_singular_matrix_gives_nan():
    assert np.isnan(checked([[1.0, 1], [1, 1]], signs=(1, 1))[1](np.ones(2))).all()


def flows(nodes=60, origins=70, extra=None):
    """x is the sum of each origin's flows on a ring. One of each origin's balances is redundant."""
    ring = sp.eye_array(nodes) - sp.eye_array(nodes, k=1) - sp.eye_array(nodes, k=1 - nodes)
    totals = sp.hstack([-sp.eye_array(nodes)] * origins)
    balances = sp.block_diag([ring] * origins)
    balances = balances if extra is None else sp.vstack([balances, extra])
    return scaled(sp.block_array([[sp.eye_array(nodes), totals], [None, balances]]), nodes)


@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_blocks_leave_a_small_schur_complement(coupling, monkeypatch):
    """x is in it only if J couples its entries. The layers leave little for dense factors."""
    form, n = flows(), 60
    borders, blocks = (calls_of(monkeypatch, bordered, name) for name in ("dense_lu", "dpotrf"))
    J = chain(n, coupling) if coupling else sp.eye_array(n, format="csr")
    solver = StepSolver(form, Clock())
    assert_solves_its_system(solver, form, J, np.ones(form.width), np.ones(form.b.size))
    assert [len(schur) for (schur,) in borders] == [2 * n if coupling else n]
    assert sum(len(block) for (block,) in blocks) < form.b.size / 2


def test_dependent_rows_of_a_block_stay_definite():
    rng, labels = np.random.default_rng(0), np.repeat([bordered.AUXILIARY, 0], [70, 80])
    A = rng.normal(size=(80, 70))
    K = np.block([[np.eye(70), A.T], [A, np.zeros((80, 80))]])
    rhs = K @ rng.normal(size=150)
    assert_allclose(K @ bordered.factor_bordered(K, labels, Clock())(rhs), rhs, atol=1e-9)


def test_a_block_that_is_not_definite_is_refused():
    with pytest.raises(RuntimeError):
        bordered.factor_bordered(np.array([[-1.0, 2], [2, -1]]), np.zeros(2, int), Clock())


def test_blocks_that_would_be_large_and_dense_are_not_taken():
    assert bordered.find_blocks(flows()) is not None
    one_column_in_many_rows = sp.csr_array((np.ones(99), (range(99), [0] * 99)), (99, 4200))
    assert bordered.find_blocks(flows(extra=one_column_in_many_rows)) is None
    assert bordered.find_blocks(flows(extra=np.ones((1, 4200)))) is None
