"""Workers and Ray itself die in the middle of a solve; jobs crash, hang and eat memory."""

import ctypes
import os
import re
import shutil
import signal
import socket
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import pierra
from benchmarks import instances
from pierra._driver.solve import drive
from pierra._problem.options import Options
from pierra.methods._auto import table
from pierra.methods._auto.fallback import Stage
from pierra.methods._engines.accelerated_consensus import AcceleratedConsensus
from pierra_workers import ClusterLostError, JobFailedError, _recovery
from pierra_workers._errors import JobCancelledError
from pierra_workers._pool import WorkerPool
from pierra_workers._ray_logs import prune
from pierra_workers._workers import PoolWorkers
from tests.service.running import wait_until
from tests.workers.support import (
    assert_same,
    descendant,
    running,
    script,
    square_and_line,
)


@pytest.fixture(scope="module")
def pool():
    with WorkerPool(2) as pool:
        pool.wait_ready()
        yield pool


def busy_pids(pool):
    return wait_until(lambda: [worker.pid for worker in pool.status().workers if worker.busy])


def solve_disturbed(pool, count, disturb):
    """Checkpoint at round 20, go on to 40, disturb, and finish as if nothing had happened."""
    recoveries = []
    workers = PoolWorkers(pool.endpoint, count, on_recovery=recoveries.append)
    with workers.open_run(square_and_line(), Options("dykstra")) as run:
        heard = [news for _ in range(20) for news in run.advance(0)]
        run.checkpoint()
        heard += [news for _ in range(20) for news in run.advance(0)]
        disturb()
        result = drive(run, heard.append)
    assert_same(result, pierra.solve(square_and_line(), "dykstra"))
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-5)
    assert [news.round for news in heard] == list(range(1, result.rounds + 1))
    assert recoveries[0].round == 20
    return recoveries[0]


@pytest.mark.parametrize("count", [1, 2])
def test_a_killed_worker_is_replaced_and_all_shards_roll_back(pool, count):
    recovery = solve_disturbed(pool, count, lambda: os.kill(busy_pids(pool)[0], signal.SIGKILL))
    assert "crashed or was killed" in recovery.cause
    assert recovery.workers == count


def test_the_logs_of_ended_workers_do_not_pile_up(pool):
    pool.wait_ready()
    folder = Path(pool.endpoint).parent
    ended, living = (worker.pid for worker in pool.status().workers)

    def logs_of(pid):
        return list(folder.glob(f"session_[0-9]*/logs/**/*[-_]{pid}.*"))

    os.kill(ended, signal.SIGKILL)
    wait_until(lambda: not psutil.pid_exists(ended))
    os.truncate(folder / "log", 1 << 25)
    prune(folder)
    assert logs_of(ended)
    prune(folder, kept=0)
    assert not logs_of(ended)
    assert logs_of(living)
    assert (folder / "log").stat().st_size < 1 << 20
    wait_until(lambda: ended not in [worker.pid for worker in pool.status().workers])


def keeper_of(pool):
    worker = psutil.Process(wait_until(lambda: pool.status().workers)[0].pid)
    return worker.parent().parent()


@pytest.mark.parametrize("victim", ["gcs_server", "keeper", "temporary folder"])
def test_a_private_ray_is_started_again(pool, victim):
    keeper, restarts = keeper_of(pool), pool.status().restarts
    old = [keeper, *keeper.children(recursive=True)]

    def disturb():
        if victim == "temporary folder":
            shutil.rmtree(Path(pool.endpoint).parents[1], ignore_errors=True)
        else:
            (keeper if victim == "keeper" else descendant(keeper.pid, victim)).kill()
        wait_until(lambda: not pool.status().alive)
        wait_until(Path(pool.endpoint).parents[1].exists)

    solve_disturbed(pool, 2, disturb)
    assert pool.status().restarts == restarts + 1
    assert not running(old)


def test_a_run_takes_checkpoints_of_its_own(pool):
    recoveries, heard = [], []

    def slow_then_kill(news):
        if news.round == 1:
            time.sleep(1.6)
        if len(heard) == 200:
            os.kill(busy_pids(pool)[0], signal.SIGKILL)
        heard.append(news)

    workers = PoolWorkers(pool.endpoint, 2, on_recovery=recoveries.append)
    problem = square_and_line(lambda: time.sleep(0.002))
    result = pierra.solve(problem, "dykstra", progress=slow_then_kill, workers=workers)
    assert_same(result, pierra.solve(square_and_line(), "dykstra"))
    assert recoveries[0].round > 0


def crash():
    ctypes.string_at(0)


def hang_with_the_gil():
    re.match("(a+)+b", "a" * 100)


HOARD = []


def hoard():
    HOARD.extend(np.ones(10_000_000) for _ in range(30))


@pytest.mark.parametrize(
    ("misdeed", "limits", "kind", "cause"),
    [
        (crash, {}, "crash", "3 times.*crashed"),
        (hang_with_the_gil, {"round_timeout": 1}, "hang", "2 times.*no reply within 1 s"),
        (hoard, {"memory_limit": 200 << 20}, "memory", "2 times.*ran out of memory"),
    ],
)
def test_a_bad_job_fails_alone_with_its_cause(pool, misdeed, limits, kind, cause):
    recoveries = []
    neighbour = PoolWorkers(pool.endpoint, 1, on_recovery=recoveries.append)
    with neighbour.open_run(square_and_line(), Options("dykstra")) as run:
        run.advance(0)
        with pytest.raises(JobFailedError, match=cause) as failure:
            pierra.solve(square_and_line(misdeed), workers=PoolWorkers(pool.endpoint, 1, **limits))
        assert failure.value.kind == kind
        np.testing.assert_allclose(drive(run).x, [0, 1], atol=1e-5)
    assert not recoveries


def test_a_memory_limit_ends_with_its_job(pool):
    problem = square_and_line()
    pierra.solve(problem, "dykstra", workers=PoolWorkers(pool.endpoint, 2, memory_limit=100 << 20))
    greedy = square_and_line(lambda: np.empty(50_000_000))
    assert pierra.solve(greedy, "dykstra", workers=PoolWorkers(pool.endpoint, 2)).status == "solved"


def test_cancelling_frees_a_stuck_worker(pool, tmp_path):
    marker = tmp_path / "stuck"

    def stick():
        marker.write_text(str(os.getpid()))
        hang_with_the_gil()

    workers = PoolWorkers(pool.endpoint, 1, cancelled=marker.exists)
    with pytest.raises(JobCancelledError):
        pierra.solve(square_and_line(stick), workers=workers)
    wait_until(lambda: not psutil.pid_exists(int(marker.read_text())))
    assert not any(worker.busy for worker in pool.status().workers)


def test_a_killed_coordinator_leaves_no_worker_stuck(pool):
    source = """
        import sys, time, pierra
        from pierra_workers._workers import PoolWorkers
        from tests.workers.support import square_and_line
        workers = PoolWorkers(sys.argv[1], 2, label="doomed")
        pierra.solve(square_and_line(lambda: time.sleep(600)), "dykstra", workers=workers)
    """
    with script(source, pool.endpoint):
        wait_until(lambda: [worker.job for worker in pool.status().workers] == ["doomed"] * 2)
        held = [psutil.Process(pid) for pid in busy_pids(pool)]
    wait_until(lambda: not running(held))
    result = pierra.solve(square_and_line(), "dykstra", workers=PoolWorkers(pool.endpoint, 2))
    assert len(result.workers) == 2


def test_a_job_that_waits_for_workers_can_be_cancelled(pool):
    cancel = threading.Event()
    with PoolWorkers(pool.endpoint, 2).open_run(square_and_line(), Options("dykstra")) as run:
        run.advance(0)
        threading.Timer(0.2, cancel.set).start()
        with pytest.raises(JobCancelledError, match="waiting for workers"):
            pierra.solve(
                square_and_line(), workers=PoolWorkers(pool.endpoint, cancelled=cancel.is_set)
            )
    assert pierra.solve(square_and_line(), workers=PoolWorkers(pool.endpoint)).status == "solved"


def test_a_job_that_takes_its_node_with_it_is_not_tried_for_ever(pool, monkeypatch):
    """A container that outgrows its memory may be ended whole."""

    def end_the_node():
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(600)

    monkeypatch.setitem(_recovery._ATTEMPTS, None, 2)
    with pytest.raises(JobFailedError, match="broke off 2 times"):
        pierra.solve(square_and_line(end_the_node), workers=PoolWorkers(pool.endpoint, 1))


def test_an_absent_cluster_is_named_and_is_not_the_jobs_fault():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with WorkerPool(address=address) as pool:
            with pytest.raises(ClusterLostError, match=f"no Ray head answers at {address}"):
                pool.wait_ready()
            with pytest.raises(ClusterLostError, match="Ray has been down"):
                pierra.solve(square_and_line(), workers=PoolWorkers(pool.endpoint, patience=0.2))
    with pytest.raises(ClusterLostError, match="closed"):
        pierra.solve(square_and_line(), workers=PoolWorkers(pool.endpoint))


@pytest.mark.parametrize(("count", "form"), [(1, "each"), (2, "each"), (2, "sets")])
def test_dual_newton_survives_a_killed_worker(pool, count, form):
    problem, recoveries = instances.matching(2000, 200, gamma=0.01, form=form), []
    workers = PoolWorkers(pool.endpoint, count, on_recovery=recoveries.append)
    with workers.open_run(problem, Options("dual-newton")) as run:
        for _ in range(3):
            run.advance(0)
        run.checkpoint()
        run.advance(0)
        os.kill(busy_pids(pool)[0], signal.SIGKILL)
        result = drive(run)
    assert [recovery.round for recovery in recoveries] == [3]
    assert result.status == "solved"
    assert_same(result, pierra.solve(problem, "dual-newton"))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("form", ["each", "rows"])
def test_dual_newton_gives_its_checkpoints_point_when_its_workers_are_gone(pool, count, form):
    problem = instances.matching(2000, 50, form=form)
    with PoolWorkers(pool.endpoint, count).open_run(problem, Options("dual-newton")) as run:
        for _ in range(4):
            run.advance(0)
        run.checkpoint()
        run.advance(0)
        victim = psutil.Process(busy_pids(pool)[0])
        victim.kill()
        wait_until(lambda: not running([victim]))
        result = run.result(pierra.Status.INTERRUPTED)
    assert (result.status, result.rounds) == ("interrupted", 4)
    np.testing.assert_array_equal(result.x, pierra.solve(problem, "dual-newton", max_rounds=4).x)
    assert result.x.min() >= 0
    assert result.x.sum(axis=1).max() <= 1 + 1e-12


class TakesItsTime(pierra.methods.AbstractMethod):
    """Does nothing, slowly, where the loop runs."""

    def start(self, context):
        return context.first_point()

    def step(self, context, state):
        time.sleep(0.05)
        return pierra.methods.Report(state, 1.0, 1.0)


def test_workers_that_a_fallback_leaves_idle_are_given_back(pool, monkeypatch):
    monkeypatch.setattr(_recovery, "_SPELL", (0.2, 0))
    problem, claims, recoveries = instances.blocks(200, 16, 80), [], []
    shared = AcceleratedConsensus()
    stages = [Stage(shared, most_rounds=2), Stage(TakesItsTime(), most_rounds=20), shared]
    monkeypatch.setattr(table, "_engines_for", lambda problem: stages)

    def claim(least, most):
        claims.append(most)
        return most

    workers = PoolWorkers(pool.endpoint, 2, local=True, claim=claim, on_recovery=recoveries.append)
    with workers.open_run(problem, Options(max_rounds=30)) as run:
        while len(claims) < 2:
            assert not run.finished
            run.advance(0)
        run.advance(0)
        wait_until(lambda: len(busy_pids(pool)) == 1)
        result = drive(run)
    assert (claims, recoveries, len(result.workers)) == ([2, 1], [], 1)
    assert_same(result, pierra.solve(problem, max_rounds=30))
