"""Mixed jobs from many clients while processes are killed: `python -m benchmarks.soak`.

Workers and coordinators are killed throughout. The service is killed in the first half only, so
that one process serves the second half and a leak has time to show. Exits with 1 if a check fails.
"""

import argparse
import collections
import contextlib
import random
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import pierra
from benchmarks import instances
from benchmarks.probe import StatusProbe
from benchmarks.report import print_table
from pierra import sets
from pierra_client import Client
from tests.service.running import Service

MB = 1e6
SERVICE_KILLS = 4
JOBS_PER_KILL = 50


def mixed_cases():
    """Each is (problem, options, workers, the local result), with how often it is drawn."""
    cases = []
    for seed in range(5):
        apart = [sets.Ball([0, 0, seed]), sets.Polyhedron(np.eye(3), lower=[2, 2, 2])]
        vector = np.random.default_rng(seed).standard_normal(200_000)
        for weight, problem, options, workers in (
            (30, instances.balls(10, 5, seed), {}, None),
            (30, instances.correlation(25, seed), {}, None),
            (10, pierra.Problem(apart, nearest_to=[1, 2, 3]), {}, 1),
            (10, instances.rows(2000, 200, seed=seed), {"method": "lbfgs"}, 2),
            (10, instances.blocks(20, 6, 6, seed), {"method": "anderson"}, 2),
            (5, pierra.Problem([sets.Simplex()], nearest_to=vector), {}, None),
            (1, instances.balls(12, 60, seed), {"method": "dykstra", "tol": 1e-9}, 1),
        ):
            cases.append(((problem, options, workers, pierra.solve(problem, **options)), weight))
    return cases


class Soak:
    def __init__(self, service, jobs, seed, seconds):
        self.service, self.jobs, self.random = service, jobs, random.Random(seed)
        self.deadline = time.monotonic() + seconds
        self.plan = self.random.choices(*zip(*mixed_cases(), strict=True), k=jobs)
        self.verified, self.faults, self.recovered = [], [], []
        self.worker_pids, self.kills = set(), collections.Counter()
        self.restarts, self.samples = [], []
        self.over = threading.Event()

    def run(self, clients):
        with ThreadPoolExecutor(clients + 1) as pool:
            disturbing = pool.submit(self.disturb)
            try:
                list(
                    pool.map(
                        self.be_a_client, (range(n, self.jobs, clients) for n in range(clients))
                    )
                )
            finally:
                self.over.set()
            disturbing.result()

    def be_a_client(self, numbers):
        with Client(self.service.address) as client:
            for number in numbers:
                if self.over.is_set() or time.monotonic() > self.deadline:
                    return
                try:
                    self.see_through(client, number)
                    self.verified.append(number)
                except Exception as error:
                    self.faults.append(f"job {number}: {error!r}")

    def see_through(self, client, number):
        problem, options, workers, local = self.plan[number]
        job = client.submit(problem, workers=workers, priority=int(number % 7 == 0), **options)
        if number % 4 == 0:
            collections.deque(job.watch(), maxlen=0)
        result = job.result(timeout=max(self.deadline - time.monotonic(), 0))
        assert pierra.verify(problem, result), result
        assert (result.status, result.rounds) == (local.status, local.rounds), result
        assert np.array_equal(result.x, local.x), result
        self.worker_pids.update(worker.pid for worker in result.workers)
        self.recovered.append(job.info().recoveries)
        job.delete()

    def disturb(self):
        """Kill at random counts of finished jobs, and sample the service's resources between."""
        draw = self.random.randrange
        victims = [(draw(self.jobs // 2), "service") for _ in range(SERVICE_KILLS)]
        for _ in range(self.jobs // JOBS_PER_KILL):
            victims.append(
                (draw(self.jobs), self.random.choice(["worker", "worker", "coordinator"]))
            )
        victims.sort()
        while not self.over.wait(0.5):
            if victims and victims[0][0] <= len(self.verified) and self.kill(victims[0][1]):
                self.kills[victims.pop(0)[1]] += 1
            with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError):
                self.samples.append((len(self.verified), *self.resources()))

    def kill(self, victim):
        if victim == "service":
            began = time.monotonic()
            self.service.kill()
            self.service.start()
            self.restarts.append((began, time.monotonic()))
            return True
        if victim == "worker":
            found = [each for each in self.service.descendants() if each.pid in self.worker_pids]
        else:
            found = self.service.descendants("pierra_service._coordinator")
        with contextlib.suppress(psutil.NoSuchProcess):
            if found:
                self.random.choice(found).kill()
        return bool(found)

    def resources(self):
        api = psutil.Process(self.service.process.pid)
        family = [api, *self.service.descendants()]
        disk = sum(path.stat().st_size for path in Path(self.service.data_dir).rglob("*"))
        return (
            api.memory_info().rss / MB,
            sum(each.memory_info().rss for each in family) / MB,
            api.num_fds(),
            sum(each.num_fds() for each in family),
            disk / MB,
        )

    def checks(self, calls, left_over):
        """Rows of (check, what was measured, whether that passes)."""
        done = len(self.verified)
        measured = f"{done} of {self.jobs}; {np.count_nonzero(self.recovered)} after a recovery"
        yield "verified, and equal to a local solve", measured, done == self.jobs
        yield "jobs or files left over, as a duplicate would be", left_over, left_over == 0
        killed = ", ".join(f"{count} {victim}s" for victim, count in sorted(self.kills.items()))
        yield "killed", killed, self.kills["service"] > 0 and self.kills["worker"] > 0

        def outside_restarts(began, seconds):
            return not any(began + seconds > down and began < up for down, up in self.restarts)

        median, slow = 1e3 * np.percentile([c[1] for c in calls if outside_restarts(*c)], [50, 99])
        yield "status call: median, 99th percentile", f"{median:.1f} ms, {slow:.1f} ms", slow < 50

        samples = np.array(self.samples)
        share = samples[:, 0] / self.jobs
        early = np.median(samples[(share >= 0.55) & (share < 0.7), 1:], axis=0)
        late = np.median(samples[share >= 0.85, 1:], axis=0)
        names = (
            "API memory (MB)",
            "all memory (MB)",
            "API descriptors",
            "all descriptors",
            "disk (MB)",
        )
        for name, before, after in zip(names, early, late, strict=True):
            # The constant allows for the jobs in flight.
            flat = after <= 1.1 * before + 5
            yield f"{name}: at 55-70% of the jobs, from 85% on", f"{before:.0f}, {after:.0f}", flat


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--clients", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=1200, help="give up after this long")
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(folder, "--checkpoint-seconds", 0) as service,
        Client(service.address) as client,
    ):
        soak = Soak(service, args.jobs, args.seed, args.seconds)
        began = time.monotonic()
        with StatusProbe(service.address) as probe:
            soak.run(args.clients)
        seconds = time.monotonic() - began
        left_over = len(client.jobs()) + len(list(Path(folder).glob("jobs/*")))
        for fault in soak.faults:
            print(fault, file=sys.stderr)
        errors = [line for line in service.log().splitlines() if '"level": "error"' in line]
        print(*errors, sep="\n", end="", file=sys.stderr)
        checks = list(soak.checks(probe.calls, left_over))
    title = f"Soak: {args.jobs} jobs from {args.clients} clients in {seconds:.0f} s"
    rows = [(check, measured, "yes" if holds else "NO") for check, measured, holds in checks]
    print_table(title, ["Check", "Measured", "Holds"], rows)
    return 0 if all(holds for _, _, holds in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
