"""Sweeps in order, on a process pool, and on a Dask cluster."""

import gc
import itertools
import multiprocessing
import os
import sys
import threading
import weakref
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vicvx
from vicvx.sweeps import scenarios

x, cap = cp.Variable(3), cp.Parameter()
SHARED = vicvx.ConvexSet(x, [x >= 0, cp.sum(x) <= cap, cp.norm(x) <= 99])
CAPS = [*np.linspace(1, 2, 20), None, -1.0, *np.linspace(2, 3, 20)]
DRAWS = itertools.count()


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


@pytest.fixture(scope="module")
def client():
    """Left alone, Dask looks up a route to an outside address and listens on every interface."""
    distributed = pytest.importorskip("distributed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distributed.utils._get_ip", lambda *args, **kwargs: "127.0.0.1")
        with distributed.Client(
            processes=False,
            dashboard_address=None,
            n_workers=1,
            threads_per_worker=2,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as local:
            yield local


def toward(height):
    return (lambda z: z - height), vicvx.Box([0], [1000])


def next_draw(scale):
    return toward(scale * next(DRAWS))


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_on_dask(client):
    assert_complete(vicvx.sweep(scenario, CAPS, executor=client))
    for executor in (client, client.get_executor()):
        last = next(DRAWS)
        results = vicvx.sweep(next_draw, [1] * 4, executor=executor)
        assert_allclose(sorted(each.x[0] - last for each in results), [1, 2, 3, 4])


def fatal(height):
    assert multiprocessing.parent_process()
    if height in (2, 17):
        os._exit(1)
    if height == 30:
        sys.exit("no more")
    return toward(height + float(os.environ["OFFSET"]))


def set_offset(offset):
    os.environ["OFFSET"] = offset


@pytest.mark.skipif(sys.platform != "linux", reason="spawning this many workers is slow")
def test_a_scenario_that_kills_its_worker_fails_alone():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork"), set_offset, ("0.5",)) as pool:
        results = vicvx.sweep(fatal, range(40), executor=pool)
        assert vicvx.sweep(fatal, [1], executor=pool)[0].success
    assert [i for i, each in enumerate(results) if not each.success] == [2, 17, 30]
    assert_allclose([each.x[0] - i for i, each in enumerate(results) if each.success], 0.5)


def below_a_lid(x, floor, height):
    """Left alone, a fresh process would come to give the lid the id of x."""
    while (lid := cp.Variable(x.shape)).id < x.id:
        pass
    return F, vicvx.ConvexSet(x, [floor, x <= lid, lid <= height])


def test_what_a_worker_makes_gets_ids_of_its_own():
    y = [cp.Variable(3) for _ in range(200)][-1]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        (result,) = vicvx.sweep(partial(below_a_lid, y, y >= 0), [2], executor=pool)
    assert_allclose(result.x, 2)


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


def test_threads_solve_side_by_side_where_nothing_is_shared():
    meeting = threading.Barrier(2, timeout=5)

    def build(height):
        meet_once = cache(meeting.wait)

        def F(z):
            meet_once()
            return z - height

        return F, vicvx.Box([0], [9])

    with ThreadPoolExecutor(2) as pool:
        assert all(result.success for result in vicvx.sweep(build, [1, 2], executor=pool))


def test_a_warm_start_that_stalls_gives_way_to_a_cold_one():
    """The second F traps x at its jump at 100, where there is no solution."""
    forces = [lambda z: z - 100, lambda z: np.select([z < 5, z < 100], [z, -1.0], 1.0)]
    results = vicvx.sweep(lambda F: (F, vicvx.Box([0], np.inf)), forces, method="descent")
    assert [result.x[0] for result in results] == pytest.approx([100, 0])


def test_a_failure_does_not_cost_the_warm_start():
    def build(height):
        return toward(float(height))

    first, failed, again = vicvx.sweep(build, [5, "no number", 5])
    assert not failed.success and again.nit < first.nit


def test_results_do_not_hold_on_to_their_problems():
    alive = weakref.WeakSet()

    def build(height):
        F, X = toward(height)
        alive.update([F, X])
        return F, X

    results = vicvx.sweep(build, [1, 2])
    gc.collect()
    assert len(results) == 2 and not alive


class Unreliable(Executor):
    """It cancels its first job, and runs the others at once, or never."""

    def __init__(self, *, runs):
        self.futures, self._runs = [], runs

    def submit(self, work, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) == 1:
            future.cancel()
        elif self._runs or len(self.futures) == 2:
            future.set_result(work(*arguments))
        return future


def test_a_cancelled_job_fails_alone():
    first, second = vicvx.sweep(toward, [1, 2], executor=Unreliable(runs=True))
    assert first.status == "error" and "cancelled" in first.message
    assert second.x[0] == pytest.approx(2)


@pytest.mark.parametrize("count", [3, 200])
def test_a_sweep_ends_when_its_executor_cancels_what_is_left(count):
    begun, is_shut = threading.Event(), threading.Event()

    class Closing(ThreadPoolExecutor):
        def submit(self, work, build, values, *rest):
            future = super().submit(work, build, values, *rest)
            if count - 1 in values:
                begun.wait()
                self.shutdown(wait=False, cancel_futures=True)
                is_shut.set()
            return future

    def build(value):
        begun.set()
        is_shut.wait()
        return toward(value)

    statuses = [result.status for result in vicvx.sweep(build, range(count), executor=Closing(1))]
    assert len(statuses) == count
    assert [status for status, _ in itertools.groupby(statuses)] == ["solved", "error"]


def test_an_interrupted_sweep_cancels_its_jobs(monkeypatch):
    def interrupt(done, total):
        raise KeyboardInterrupt

    monkeypatch.setattr(scenarios, "_draw_bar", interrupt)
    executor = Unreliable(runs=False)
    with pytest.raises(KeyboardInterrupt):
        vicvx.sweep(toward, [1, 2, 3], executor=executor, progress=True)
    assert executor.futures[2].cancelled()


def test_the_caller_skips_the_ids_that_a_worker_has_used():
    class Remote(Executor):
        def submit(self, work, *arguments):
            future, (results, used) = Future(), work(*arguments)
            future.set_result((results, used + 1000))
            return future

    before = cp.Variable().id
    vicvx.sweep(toward, [1], executor=Remote())
    assert cp.Variable().id > before + 1000
