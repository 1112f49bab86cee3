"""What the service adds to a solve: `python -m benchmarks.service`. Linux only.

`--scale 0.1` shrinks the large instance, which by default has 1e8 nonzeros and needs about 6 GB.
"""

import argparse
import contextlib
import os
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import pierra
from benchmarks import instances
from benchmarks.probe import StatusProbe
from benchmarks.report import print_table
from pierra_client import Client
from tests.service import plugin
from tests.service.running import Service, wait_until

MB = 1e6
QUEUED_JOBS = 200


def seconds_of(action, *arguments):
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def small_jobs(client):
    for name, problem in (
        ("balls(5, 3)", instances.balls(5, 3)),
        ("correlation(30)", instances.correlation(30)),
    ):
        pairs = [
            (seconds_of(pierra.solve, problem), seconds_of(client.solve, problem))
            for _ in range(60)
        ]
        local, remote = 1e3 * np.median(pairs[10:], axis=0)
        measured = f"{remote - local:.1f} ms more ({remote:.1f} against {local:.1f}; medians of 50)"
        yield f"{name}, submit to result", measured, "under 50 ms more"


def queued_jobs(client, service, folder):
    problems = [instances.correlation(30, seed) for seed in range(QUEUED_JOBS)]
    local = sum(seconds_of(pierra.solve, problem) for problem in problems)
    blocker = plugin.TroubledJob(folder / "blocker").submit(client, workers=2)
    jobs = [client.submit(problem) for problem in problems]
    family = [psutil.Process(service.process.pid), *service.descendants()]
    blocker.job.cancel()
    began, spent = time.perf_counter(), cpu_seconds(family)
    jobs[-1].result(), jobs[-2].result()
    wall, cpu = time.perf_counter() - began, cpu_seconds(family) - spent
    assert all(job.result().status == "solved" for job in jobs)
    measured = f"{cpu / wall:.2f} cores busy; {wall:.2f} s, against {local:.2f} s in one process"
    yield f"{QUEUED_JOBS} queued correlation(30)", measured, "both cores busy"


def cancelling(client, folder):
    for trouble, where in (("slow", "projection"), ("hang", "projection"), ("hang", "constructor")):
        troubled = plugin.TroubledJob(folder / f"{trouble}-{where}", trouble, where)
        wait_until(troubled.submit(client, workers=2).troubled_pids)
        seconds = seconds_of(troubled.job.cancel)
        assert client.status().busy_workers == 0
        yield f"cancel ({trouble} {where})", f"{seconds:.2f} s", "under 2 s"
        client.solve(instances.balls(5, 3), "dykstra", workers=2)


def peak_bytes(pid):
    """The most that a process has had resident, mapped files included."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


@contextlib.contextmanager
def peaks_of(pids):
    """Each process's peak within the block; polled, since a coordinator may retire at its end."""
    peaks, done = dict.fromkeys(pids, 0), threading.Event()
    for pid in pids:
        Path(f"/proc/{pid}/clear_refs").write_text("5")

    def poll():
        while not done.wait(0.05):
            for pid in pids:
                with contextlib.suppress(OSError):
                    peaks[pid] = max(peaks[pid], peak_bytes(pid))

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def large_jobs(client, service, scale):
    client.solve(instances.rows(1e5, 1e4), "lbfgs", workers=2)  # loads the compiled loops
    per_nonzero = []
    for fraction in (scale / 10, scale):
        problem = instances.rows(5e6 * fraction, 1e5 * fraction)
        rows = problem.sets[0]
        name = f"rows({rows.A.shape[0]:.0e}, {problem.size:.0e})".replace("e+0", "e")
        pids = [os.getpid(), service.process.pid, *(each.pid for each in service.descendants())]
        with StatusProbe(service.address) as probe, peaks_of(pids) as peaks:
            began = time.perf_counter()
            job = client.submit(problem, workers=2)
            upload = time.perf_counter() - began
            result = job.result()
            total = time.perf_counter() - began
        a_round = np.median(np.diff([progress.seconds for progress in result.history]))
        per_nonzero.append(a_round / rows.A.nnz)
        verified = "verified" if pierra.verify(problem, result) else "NOT verified"
        measured = (
            f"{result.status}, {verified}; {result.rounds} rounds of {1e3 * a_round:.0f} ms; "
            f"{total:.1f} s in all, {upload:.1f} s of it upload"
        )
        yield f"{name}, any point, 2 workers", measured, "solved"
    growth = per_nonzero[1] / per_nonzero[0]
    yield "a round's time per nonzero, against a tenth of the size", f"{growth:.2f} times", "1"

    arrays = rows.A.data, rows.A.indices, rows.A.indptr, rows.lower, rows.upper
    data = sum(array.nbytes for array in arrays)
    coordinator = service.events("job started", job=job.id)[0]["coordinator"]
    roles = [("client", os.getpid(), data), ("API", service.process.pid, 0)]
    roles += [("coordinator", coordinator, data)]
    roles += [("worker", each.pid, data / len(result.workers)) for each in result.workers]
    others = peaks.keys() - {pid for _, pid, _ in roles}
    for role, pid, owned in [*roles, ("largest other process", max(others, key=peaks.get), 0)]:
        allowed = f"under {2 * owned / MB + 500:.0f} MB"
        yield (
            f"peak memory: {role}, owning {owned / MB:.0f} MB",
            f"{peaks[pid] / MB:.0f} MB",
            allowed,
        )
    slowest = 1e3 * np.percentile([seconds for _, seconds in probe.calls], 99)
    yield "status calls meanwhile, 99th percentile", f"{slowest:.1f} ms", "under 50 ms"
    for cost in service.events("checkpoint cost", job=job.id):
        yield "checkpoints' share of that job", f"{cost['seconds'] / cost['of']:.1%}", "under 5%"


def measurements(scale):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (
            Service(folder / "data", environment=plugin.install(folder)) as service,
            Client(service.address) as client,
        ):
            yield from small_jobs(client)
            yield from queued_jobs(client, service, folder)
            yield from cancelling(client, folder)
            yield from large_jobs(client, service, scale)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    rows = measurements(parser.parse_args().scale)
    print_table("The service, with 2 workers", ["Work", "Measured", "Target"], rows)
