"""What workers cost and gain. Run `python -m benchmarks.scaling [PART...]` on a quiet machine."""

import argparse
import contextlib
import gc
import itertools
import multiprocessing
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
from pierra._base.threads import blas_threads
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.shard import Shard
from pierra.methods._context import Context
from pierra_workers._errors import JobCancelledError
from pierra_workers._lease import Lease, Request
from pierra_workers._pool import WorkerPool
from pierra_workers._supervisor import Ended, NodeSettings, Supervisor, private_environment
from pierra_workers._team import RemoteTeam, balance
from pierra_workers._wire import decode, encode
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
    from benchmarks.scaling import echo  # By name, as a method's functions travel, not by value.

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


def moving(x):
    """Points so far apart that a shard can skip none of its rows."""
    return itertools.cycle([x, x + 0.5])


def bare_process(pipe):
    """Does the shard work that it is told to, and sends nothing back."""
    # A worker's advantages: NumPy's own dtypes, and a heap that keeps its temporaries.
    shards, x = decode([np.frombuffer(part, np.uint8) for part in pipe.recv()])
    np.empty(30 << 20, np.uint8)
    points = [moving(x) for _ in shards]
    with blas_threads(1):
        while indices := pipe.recv():
            for index in indices:
                shards[index].gradient(next(points[index]))
            pipe.send(None)


def speed_up_row(name, problem, pool):
    options = Options()
    planned, x = plan(problem, options), np.ravel(problem.start)
    halves = balance([shard.cost for shard in planned.shards], 2)
    spawn = multiprocessing.get_context("spawn")
    pipes, theirs = zip(*(spawn.Pipe() for _ in halves), strict=True)
    processes = [spawn.Process(target=bare_process, args=[end], daemon=True) for end in theirs]
    for process, pipe in zip(processes, pipes, strict=True):
        process.start()
        pipe.send(list(map(bytes, encode((planned.shards, x)))))

    def bare(shares):
        for pipe, share in zip(pipes, shares, strict=False):
            pipe.send(share)
        for pipe in pipes[: len(shares)]:
            pipe.recv()

    def round_on(team):
        context, points = Context(problem, options, planned.shards, team), moving(x)
        return lambda: context._shards.total(
            part for part, *_ in team.map(Shard.gradient, next(points))
        )

    with contextlib.closing(Lease(pool.endpoint, Request(2, 2))) as lease, blas_threads(1):
        rounds = [
            lambda: bare([halves[0] + halves[1]]),
            lambda: bare(halves),
            round_on(LocalExecutor(planned.shards)),
            round_on(RemoteTeam(lease, planned.shards, threads=1)),
        ]
        # In turns, so that all four meet the same moods of the machine. The first turns warm up.
        turns = [[timed(one_round) for one_round in rounds] for _ in range(17)][2:]
    for process, pipe in zip(processes, pipes, strict=True):
        pipe.send([])
        process.join()
    one, two, here, there = np.median(turns, axis=0)
    gains = one / two, here / there
    times = [f"{1e3 * seconds:.0f}" for seconds in (one, two, here, there)]
    return [name, *times, f"{gains[0]:.2f}", f"{gains[1]:.2f}", f"{gains[1] / gains[0]:.0%}"]


def speed_up(pools):
    def rows():
        blocks = instances.blocks(400, 32, 250)
        problem = pierra.Problem(blocks.sets, start=blocks.nearest_to)
        yield speed_up_row("blocks(400, 32, 250)", problem, pools[0])
        yield speed_up_row("rows(3e6, 1e5)", instances.rows(3e6, 1e5), pools[0])

    header = ["Work", "1 bare process", "2 bare", "In process", "2 workers"]
    header += ["Bare speed-up", "Workers' speed-up", "Share"]
    print_table(
        "A round that projects on every set and sums the shards (median ms)", header, rows()
    )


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
        result = pierra.solve(problem, workers=PoolWorkers(pool.endpoint, 2))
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


def main():
    parts = {part.__name__: part for part in (overhead, speed_up, memory, latency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    with WorkerPool(2) as near, WorkerPool(2, direct=False) as far:
        near.wait_ready()
        far.wait_ready()
        for name in chosen:
            parts[name]((near, far))


if __name__ == "__main__":
    main()
