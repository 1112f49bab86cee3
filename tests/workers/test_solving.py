"""Workers give what this process gives."""

import importlib.util
import os
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import pierra
from benchmarks import instances
from pierra import sets
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.options import Options
from pierra_workers import RayWorkers
from pierra_workers._pool import WorkerPool
from pierra_workers._workers import PoolWorkers, useful_workers
from tests.service.running import wait_until
from tests.workers.support import assert_same, close_lines, square_and_line

CASES = {
    "balls": (lambda: instances.balls(30, 10), "auto"),
    "blocks": (lambda: instances.blocks(30, 8, 6), "auto"),
    "blocks by Dykstra": (lambda: instances.blocks(30, 8, 6), "dykstra"),
    "blocks by Douglas-Rachford": (lambda: instances.blocks(30, 8, 6), "douglas-rachford"),
    "rows by averaging": (lambda: instances.rows(3000, 300), "averaged"),
    "vectors in shared memory": (lambda: instances.blocks(120, 6, 90), "douglas-rachford"),
    "a closure": (square_and_line, "dykstra"),
    "disjoint sets": (
        lambda: pierra.Problem([sets.Ball([0, 0], 1), sets.Ball([3, 0], 1)], start=[0, 5]),
        "averaged",
    ),
}


@pytest.fixture(scope="module")
def plain_pool():
    with WorkerPool(2, direct=False) as pool:
        pool.wait_ready()
        yield pool


@pytest.fixture(params=["sockets", "plain calls"])
def endpoint(request):
    if request.param == "sockets":
        return request.getfixturevalue("ray_workers")._pool.endpoint
    return request.getfixturevalue("plain_pool").endpoint


def pids(workers):
    return {worker.pid for worker in workers}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("case", CASES)
def test_answers_and_rounds_are_those_in_process(endpoint, case, count):
    make, method = CASES[case]
    options = {"method": method, "max_rounds": 60}
    heard = []
    workers = PoolWorkers(endpoint, count)
    result = pierra.solve(make(), workers=workers, progress=heard.append, **options)
    assert_same(result, pierra.solve(make(), **options))
    assert [news.round for news in heard] == list(range(1, result.rounds + 1))
    assert len(pids(result.workers)) == (1 if method == "auto" else count)


def test_ray_actors_do_the_projections(ray_workers, tmp_path):
    def member(name):
        def project(x):
            (tmp_path / str(os.getpid())).touch()
            return np.maximum(x, 0)

        return sets.Custom(project, convex=True, name=name)

    result = pierra.find_point(
        [member("a"), member("b")], [-1], method="averaged", workers=ray_workers
    )
    seen = {int(path.name) for path in tmp_path.iterdir()}
    assert seen == pids(result.workers) == pids(ray_workers.status().workers)
    assert all(psutil.Process(pid).cmdline()[0].startswith("ray::") for pid in seen)


def test_set_data_travels_once(endpoint):
    class Counted:
        shipments = 0

        def __reduce__(self):
            Counted.shipments += 1
            return np.ones, (1,)

    data = Counted()
    problem = square_and_line(lambda: data)
    result = pierra.solve(problem, "dykstra", max_rounds=20, workers=PoolWorkers(endpoint, 2))
    assert (result.rounds, Counted.shipments) == (20, 1)


def test_arrays_of_many_pieces_arrive_whole(endpoint):
    z = np.random.default_rng(0).standard_normal(2_200_000)
    result = pierra.project(z, [sets.Box(-1, 1)], workers=PoolWorkers(endpoint, 1))
    np.testing.assert_allclose(result.x, np.clip(z, -1, 1), atol=1e-6)


def test_only_a_job_that_repays_the_overhead_is_spread(ray_workers):
    endpoint, claims = ray_workers._pool.endpoint, []

    def claim(least, most):
        claims.append((least, most))
        return min(most, 2)

    small = pierra.solve(instances.balls(30, 10), workers=PoolWorkers(endpoint, claim=claim))
    assert (len(small.workers), claims) == (1, [(1, 1)])
    heavy = instances.blocks(400, 8, 300)
    useful = useful_workers(plan(heavy, Options("dykstra")))
    result = pierra.solve(
        heavy, "dykstra", max_rounds=1, workers=PoolWorkers(endpoint, claim=claim)
    )
    assert (len(result.workers), claims) == (2, [(1, 1), (1, useful)])


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: instances.balls(30, 10), 1),
        (lambda: instances.matching(2000, 50), 1),
        (lambda: instances.matching(2000, 50, form="sets"), 1),
        (lambda: instances.matching(1e5), 2),
        (lambda: instances.blocks(200, 16, 80), 2),
    ],
    ids=["balls", "small matching", "many sets", "matching", "blocks"],
)
def test_auto_holds_only_the_workers_that_it_uses(ray_workers, make, count):
    problem, options = make(), Options(max_rounds=20)
    with ray_workers.open_run(problem, options) as run:
        run.advance(0)
        wait_until(lambda: sum(worker.busy for worker in ray_workers.status().workers) == count)
        result = drive(run)
    assert len(result.workers) == count
    assert_same(result, pierra.solve(problem, max_rounds=20))


def test_threads_share_the_workers(ray_workers):
    results = []

    def work():
        results.append(pierra.solve(square_and_line(), "dykstra", workers=ray_workers))

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(results) == 3
    for result in results:
        np.testing.assert_allclose(result.x, [0, 1], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2])
def test_errors_come_back_as_themselves_and_leave_the_workers_warm(endpoint, count):
    def solve(*projections):
        members = [sets.Custom(p, convex=True, name=f"s{k}") for k, p in enumerate(projections)]
        return pierra.find_point(members, [1, 2], method="averaged", workers=workers)

    def unpicklable(x):
        raise ValueError(threading.Lock())

    workers = PoolWorkers(endpoint, count)
    before = solve(abs, abs).workers
    with pytest.raises(pierra.InputError, match=r"'s1' returned shape \(3,\)"):
        solve(abs, lambda x: np.zeros(3))
    with pytest.raises(KeyError, match="absent"):
        solve(lambda x: {}["absent"], abs)
    with pytest.raises(RuntimeError, match="ValueError: <unlocked"):
        solve(unpicklable, abs)
    with pytest.raises(RuntimeError, match="SystemExit: 3"):
        solve(lambda x: sys.exit(3), abs)
    failed = solve(lambda x: x * np.nan, lambda x: x * np.nan)
    assert failed.status == "numerical_error"
    assert "'s0' returned NaN" in failed.message
    assert pids(solve(abs, abs).workers) == pids(before)


def test_a_set_that_cannot_travel_is_refused(ray_workers):
    lock = threading.Lock()
    with pytest.raises(pierra.InputError, match=r"cannot be sent to workers.*lock"):
        pierra.solve(square_and_line(lambda: lock), workers=ray_workers)


def test_a_module_that_workers_cannot_import_is_sent_along(ray_workers, tmp_path, monkeypatch):
    (path := tmp_path / "only_here.py").write_text("def floor(x):\n    return x.clip(min=2)\n")
    spec = importlib.util.spec_from_file_location("only_here", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "only_here", module)
    members = [sets.Custom(module.floor, convex=True), sets.Box(0, 5)]
    result = pierra.project([0, 7], members, workers=ray_workers)
    np.testing.assert_allclose(result.x, [2, 5], atol=1e-5)


@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_gives_the_last_point_and_releases_the_workers(ray_workers, count):
    """Case 21."""
    before = pids(ray_workers.status().workers)
    timer = threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT])
    result = pierra.solve(
        close_lines(),
        "averaged",
        workers=PoolWorkers(ray_workers._pool.endpoint, count),
        progress=lambda news: news.round == 1 and timer.start(),
    )
    assert result.status == "interrupted"
    reference = pierra.solve(close_lines(), "averaged", max_rounds=result.rounds)
    np.testing.assert_allclose(result.x, reference.x, rtol=1e-8)
    assert result.x[0] < 1000
    second = pierra.solve(square_and_line(), "dykstra", workers=ray_workers)
    np.testing.assert_allclose(second.x, [0, 1], atol=1e-5)
    assert pids(second.workers) == before
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_ends_a_stuck_projection(ray_workers):
    caller = os.getpid()

    def stick():
        os.kill(caller, signal.SIGINT)
        time.sleep(600)

    result = pierra.solve(square_and_line(stick), "dykstra", workers=ray_workers)
    assert (result.status, result.x.tolist()) == ("interrupted", [-50, 10])
    assert len(pierra.solve(square_and_line(), "dykstra", workers=ray_workers).workers) == 2
    wait_until(lambda: [worker.busy for worker in ray_workers.status().workers] == [False] * 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": 1.5}, "workers must be a whole number"),
        ({"workers": True}, "workers must be a whole number"),
        ({"address": "ray://localhost:10001"}, "HOST:PORT"),
        ({"address": "localhost"}, "HOST:PORT"),
        ({"round_timeout": float("nan")}, "round_timeout must be a positive"),
        ({"memory_limit": -1}, "memory_limit must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(pierra.InputError, match=message):
        RayWorkers(**arguments)
