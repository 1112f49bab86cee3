"""What two workers gain, from call to result. Run `python -m benchmarks.scaling [NAME...]`.

A name picks the jobs whose names begin with it, or a table of costs. Use a quiet machine.
"""

import argparse
import contextlib
import functools
import multiprocessing
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import pierra
from benchmarks import instances, worker_costs
from benchmarks.report import MissingCollection, collection, print_table
from pierra_workers import RayWorkers
from pierra_workers._pool import WorkerPool

# On two workers a job may take this many times as long as in process, and these seconds more.
SLOWDOWN, GRACE_SECONDS = 1.1, 0.05
# A large job must reach this share of the speed-up of two bare processes.
SHARE_OF_BARE = 0.8
# A job is run in turns until it has had this long. A median of fewer turns is mostly noise.
SECONDS_PER_JOB, FEWEST_TURNS, MOST_TURNS = 10.0, 3, 7
WARM_UP_ROUNDS = 3


def pairwise_correlation(order):
    """Correlations of series with gaps, each pair over the days that it has in common."""
    rng, days = np.random.default_rng(0), 250
    returns = rng.standard_normal((days, 10)) @ rng.standard_normal((10, order))
    returns += 3 * rng.standard_normal(returns.shape)
    returns[rng.random(returns.shape) < 0.3] = np.nan
    return pierra.models.nearest_correlation(pd.DataFrame(returns).corr().to_numpy())


def nearest_the_origin(name):
    with warnings.catch_warnings(action="ignore"):
        lp = pierra.formats.read_mps(collection("netlib_large") / f"{name}.mps.gz")
    rows = pierra.sets.Polyhedron(lp.A, lp.row_lower, lp.row_upper)
    terms = [rows, pierra.sets.Box(lp.lower, lp.upper)]
    return pierra.Problem(terms, nearest_to=np.zeros(lp.A.shape[1]))


NEVER_SLOWER = {
    "correlation(1000), pairwise": lambda: pairwise_correlation(1000),
    "ken-11, nearest the origin": lambda: nearest_the_origin("ken-11"),
    "total_variation(256)": lambda: instances.total_variation(256),
    "tomography(256)": lambda: instances.tomography(256),
    "matching(2e4), as sets": lambda: instances.matching(2e4, form="sets"),
    "rows(1e6, 1e5), nearest": lambda: instances.rows(1e6, 1e5, nearest=True),
    "metric(400)": lambda: instances.metric(400),
    "birkhoff(500), as sets": lambda: instances.birkhoff(500, form="sets"),
    "blocks(400, 32, 100)": lambda: instances.blocks(400, 32, 100),
}
LARGE = {
    "matching(2e6)": lambda: instances.matching(2e6),
    "birkhoff(6000)": lambda: instances.birkhoff(6000),
    "metric(600)": lambda: instances.metric(600),
} | {
    name: NEVER_SLOWER[name]
    for name in ("rows(1e6, 1e5), nearest", "blocks(400, 32, 100)", "tomography(256)")
}
JOBS = NEVER_SLOWER | LARGE
COSTS = {
    part.__name__: part
    for part in (worker_costs.overhead, worker_costs.memory, worker_costs.latency)
}


class Figures(NamedTuple):
    """Median seconds. `two_at_once` is for two processes that each solve the job in process."""

    in_process: float
    on_workers: float
    two_at_once: float | None
    engine: str
    workers: int
    same_bits: bool

    @property
    def speed_up(self):
        return self.in_process / self.on_workers

    def cells(self):
        times = (f"{self.in_process:.3f}", f"{self.on_workers:.3f}", f"{self.speed_up:.2f}")
        return [*times, self.engine, self.workers, yes_or_no(self.same_bits)]


def yes_or_no(holds):
    return "yes" if holds else "NO"


def timed_solve(problem, workers=None):
    began = time.perf_counter()
    result = pierra.solve(problem, workers=workers)
    seconds = time.perf_counter() - began
    if result.status != "solved":
        raise RuntimeError(result.message)
    return seconds, result


def solve_when_told(name, pipe):
    problem = JOBS[name]()
    pierra.solve(problem, max_rounds=WARM_UP_ROUNDS)
    pipe.send(None)
    while pipe.recv():
        pipe.send(timed_solve(problem)[0])


@contextlib.contextmanager
def second_process(name):
    """A pipe to a process that builds its own copy of the job, and says when it is warm."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=solve_when_told, args=[name, theirs], daemon=True)
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


def measure(name, workers):
    with second_process(name) if name in LARGE else contextlib.nullcontext() as second:
        problem = JOBS[name]()
        for where in (None, workers):
            pierra.solve(problem, max_rounds=WARM_UP_ROUNDS, workers=where)
        if second:
            second.recv()
        turns, same_bits = [], True
        # In turns, so that all meet the same moods of the machine.
        while len(turns) < (MOST_TURNS if np.sum(turns) < SECONDS_PER_JOB else FEWEST_TURNS):
            (alone, here), (shared, there) = timed_solve(problem), timed_solve(problem, workers)
            same_bits &= here.rounds == there.rounds and here.x.tobytes() == there.x.tobytes()
            engine, used, at_once = there.method.removeprefix("auto:"), len(there.workers), 0.0
            del here, there
            if second:
                second.send(True)
                at_once = (timed_solve(problem)[0] + second.recv()) / 2
            turns.append((alone, shared, at_once))
    alone, shared, at_once = np.median(turns, axis=0)
    return Figures(alone, shared, at_once or None, engine, used, same_bits)


def never_slower_cells(figures):
    allowed = SLOWDOWN * figures.in_process + GRACE_SECONDS
    return [*figures.cells(), yes_or_no(figures.on_workers <= allowed)]


def large_cells(figures):
    bare = 2 * figures.in_process / figures.two_at_once
    share = figures.speed_up / bare
    return [*figures.cells(), f"{bare:.2f}", f"{share:.0%}", yes_or_no(share >= SHARE_OF_BARE)]


def report_jobs(names, workers):
    figures_of = functools.cache(lambda name: measure(name, workers))

    def table(title, jobs, more_header, cells):
        def row(name):
            try:
                return [name, *cells(figures_of(name))]
            except MissingCollection as missing:
                return [name, f"skipped, since {missing}"]

        header = ["Job", "In process, s", "Two workers, s", "Speed-up", "Engine", "Workers used"]
        if chosen := [name for name in jobs if name in names]:
            print_table(title, [*header, "Same bits", *more_header], map(row, chosen))

    title = f"Never slower by more than {SLOWDOWN - 1:.0%} and {1e3 * GRACE_SECONDS:.0f} ms"
    table(title, NEVER_SLOWER, ["Holds"], never_slower_cells)
    title = f"At least {SHARE_OF_BARE:.0%} of the speed-up of two bare processes"
    table(title, LARGE, ["Bare speed-up", "Share", "Holds"], large_cells)


def main():
    known = [*JOBS, *COSTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="; ".join(known))
    beginnings = tuple(parser.parse_args().names or [""])
    if unknown := [b for b in beginnings if not any(name.startswith(b) for name in known)]:
        parser.error(f"no name begins with {', '.join(unknown)}")
    if jobs := [name for name in JOBS if name.startswith(beginnings)]:
        with RayWorkers(2) as workers:
            report_jobs(jobs, workers)
    if costs := [part for name, part in COSTS.items() if name.startswith(beginnings)]:
        with WorkerPool(2) as near, WorkerPool(2, direct=False) as far:
            near.wait_ready()
            far.wait_ready()
            for part in costs:
                part((near, far))


if __name__ == "__main__":
    main()
