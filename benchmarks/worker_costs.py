"""What workers cost apart from the work: parts of `benchmarks.scaling`.

Each part takes two pools: one reached as on the same machine, and one as on another.
"""

import contextlib
import gc
import os
import signal
import statistics
import time
from pathlib import Path

import numpy as np
import psutil

import pierra
from benchmarks import instances
from benchmarks.report import print_table
from pierra._problem.shard import Shard
from pierra_workers._errors import JobCancelledError
from pierra_workers._lease import Lease, Request
from pierra_workers._supervisor import Ended, NodeSettings, Supervisor, private_environment
from pierra_workers._team import RemoteTeam
from pierra_workers._workers import PoolWorkers

SIZES = (10, 10_000, 100_000, 1_000_000)
SECONDS_PER_FIGURE = 1.0
ROUTES = ("same machine", "other machine's route")


def timed(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def repeated(action):
    times = []
    while sum(times) < SECONDS_PER_FIGURE or len(times) < 10:
        times.append(timed(action))
    return times


def worker_processes(pool):
    return [psutil.Process(worker.pid) for worker in pool.status().workers]


def keeper_of(pool):
    return worker_processes(pool)[0].parent().parent()


def echo(shard, x):
    return x


def plain_actor_calls():
    environment, node = private_environment(), NodeSettings(cpus=2)
    driver = Supervisor("benchmarks.plain_calls", environment, node, SIZES, SECONDS_PER_FIGURE)
    with contextlib.closing(driver.reports()) as reports:
        if isinstance(report := next(reports), Ended):
            raise RuntimeError(report.cause)
        return report


def round_cost(pool, n):
    """An empty round's seconds, and the CPU seconds a worker that the centre spends on it."""
    keeper, x = keeper_of(pool), np.ones(n)

    def cpu():
        return time.process_time() + sum(keeper.cpu_times()[:2])

    with contextlib.closing(Lease(pool.endpoint, Request(2, 2))) as lease:
        team = RemoteTeam(lease, [Shard(index, [], 1, 1.0) for index in range(2)], threads=1)
        team.map(echo, x)
        before = cpu()
        times = repeated(lambda: team.map(echo, x))
        return statistics.median(times), (cpu() - before) / len(times) / 2


def overhead(pools):
    plain = plain_actor_calls()

    def row(n):
        (near, near_cpu), (far, far_cpu) = (round_cost(pool, n) for pool in pools)
        figures = [f"{1e3 * seconds:.2f}" for seconds in (plain[n], near, far, near_cpu, far_cpu)]
        return [f"{n:,}", *figures[:2], f"{near / plain[n]:.2f}", *figures[2:]]

    header = ["Doubles each way", "Plain actor calls", "Same machine", "Ratio"]
    header += ["Other machine's route", "Centre's CPU a worker, same", "and other"]
    print_table("An empty round to two workers (median ms)", header, map(row, SIZES))


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def memory(pools):
    """Linux only."""
    problem = instances.rows(5e6, 1e5)
    (rows,) = problem.sets
    arrays = (rows.A.data, rows.A.indices, rows.A.indptr, rows.upper)
    data = sum(array.nbytes for array in arrays) / 1e6

    def row(route, pool):
        gc.collect()
        caller, keeper, workers = psutil.Process(), keeper_of(pool), worker_processes(pool)
        for process in (caller, keeper, *workers):
            Path(f"/proc/{process.pid}/clear_refs").write_text("5")  # Forget the earlier peak.
        began = time.perf_counter()
        result = pierra.solve(problem, "lbfgs", workers=PoolWorkers(pool.endpoint, 2))
        seconds = time.perf_counter() - began
        worker = max(map(peak_megabytes, workers))
        peaks = [(peak_megabytes(caller), data), (worker, data / 2), (peak_megabytes(keeper), 0)]
        cells = [f"{peak:.0f} of {2 * owned + 500:.0f}" for peak, owned in peaks]
        return [route, result.status, result.rounds, f"{seconds:.1f}", *cells]

    title = f"rows(5e6, 1e5), {data:.0f} MB, on two workers: peak MB of twice its data plus 500"
    header = ["Route", "Status", "Rounds", "Seconds", "Caller", "Larger worker", "Keeper"]
    print_table(title, header, map(row, ROUTES, pools))


def latency(pools):
    pool, problem = pools[0], instances.balls(3, 2)

    def small_job(workers):
        return statistics.median(repeated(lambda: pierra.solve(problem, workers=workers)))

    def until_a_job_has_both():
        pierra.solve(problem, "dykstra", workers=PoolWorkers(pool.endpoint, 2))

    def after_kill():
        os.kill(pool.status().workers[0].pid, signal.SIGKILL)
        return timed(until_a_job_has_both)

    def after_cancel():
        stuck = pierra.Problem([pierra.sets.Custom(lambda x: time.sleep(600))], start=[0])
        asked = time.perf_counter() + 0.2
        workers = PoolWorkers(pool.endpoint, 1, cancelled=lambda: time.perf_counter() > asked)
        with contextlib.suppress(JobCancelledError):
            pierra.solve(stuck, workers=workers)
        until_a_job_has_both()
        return time.perf_counter() - asked

    figures = {
        "A small job in process": small_job(None),
        "The same on a warm worker": small_job(PoolWorkers(pool.endpoint)),
        "From kill -9 of a worker to a job done on both": after_kill(),
        "From cancelling a stuck projection to a job done on both": after_cancel(),
    }
    rows = [(name, f"{1e3 * seconds:.1f}") for name, seconds in figures.items()]
    print_table("Waiting times", ["What", "ms"], rows)
