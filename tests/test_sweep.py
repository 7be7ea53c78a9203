"""Sweeps in order, on a process pool, and on a Dask cluster."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx

x, cap = cp.Variable(3), cp.Parameter()
SHARED = vicvx.ConvexSet(x, [x >= 0, cp.sum(x) <= cap, cp.norm(x) <= 99])
CAPS = [*np.linspace(1, 2, 20), None, -1.0, *np.linspace(2, 3, 20)]


def F(z):
    return np.arctan(z - 5) + z - 5


def scenario(value):
    if value is None:
        raise RuntimeError("no data")
    cap.value = value
    return F, SHARED


def assert_complete(results):
    assert len(results) == len(CAPS)
    for value, result in zip(CAPS, results, strict=True):
        if value is None or value < 0:
            assert (result.status, result.success, result.x) == ("error", False, None)
            assert ("no data" if value is None else "empty") in str(result)
        else:
            assert result.success
            assert_allclose(result.x, value / 3, atol=1e-8)


def test_in_order_with_a_progress_bar(capsys):
    assert_complete(vicvx.sweep(scenario, iter(CAPS), progress=True))
    assert capsys.readouterr().err.endswith(f"{len(CAPS)}/{len(CAPS)}\n")


def test_on_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_complete(vicvx.sweep(scenario, CAPS, executor=pool))
        results = vicvx.sweep(scenario, [*[1.0] * 20, lambda: "does not pickle"], executor=pool)
    assert [result.success for result in results] == [True] * 20 + [False]


def test_threads_do_not_mix_up_a_shared_parameter():
    with ThreadPoolExecutor(4) as pool:
        assert_complete(vicvx.sweep(scenario, CAPS, executor=pool))


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "scheduler_port": 0}
    with (
        distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_complete(vicvx.sweep(scenario, CAPS, executor=client.get_executor()))


def test_warm_starts_save_evaluations():
    problem = vicvx.problems.nash_cournot()

    def build(tax):
        return (lambda q: problem.F(q) + tax), problem.X

    taxes = np.linspace(0, 0.5, 10)
    warm = sum(result.nfev for result in vicvx.sweep(build, taxes))
    assert warm < 0.6 * sum(vicvx.solve(*build(tax)).nfev for tax in taxes)


def test_scenarios_of_different_sizes():
    results = vicvx.sweep(lambda n: (lambda z: z, vicvx.Simplex(n)), [2, 4])
    assert_allclose(results[1].x, [0.25] * 4)
    assert vicvx.sweep(scenario, []) == []
