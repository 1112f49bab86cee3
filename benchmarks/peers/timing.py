"""Time one solver on one job, in a process of its own with one thread."""

import multiprocessing
import os
import resource
import statistics
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import psutil

_SECONDS_OF_REPEATS = 2.0
_MOST_REPEATS = 60
_START_UP_SECONDS = 120


class Timing(NamedTuple):
    seconds: float
    passed: bool
    capped: bool
    megabytes: float
    settings: dict


def time_entrant(works, entrant, references):
    """A Timing for each work. `works` is a function that gives them, so a child can call it."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    timings, caps = {}, {name: work.cap for name, work in works().items()}
    while remaining := {name: value for name, value in references.items() if name not in timings}:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        arguments = (theirs, works, entrant, remaining)
        child = multiprocessing.get_context("spawn").Process(target=_child, args=arguments)
        child.start()
        theirs.close()
        try:
            for name in remaining:
                timing = _await_timing(ours, caps[name])
                timings[name] = timing or Timing(
                    caps[name], False, True, peak_megabytes(child.pid), {}
                )
                if timing is None:
                    break
        finally:
            child.kill()
            child.join()
    return timings


def _await_timing(pipe, cap):
    """The child says when each run begins and ends, since a factorisation heeds no time limit."""
    allowed = _START_UP_SECONDS
    while pipe.poll(allowed):
        message = pipe.recv()
        if isinstance(message, Timing):
            return message
        allowed = 1.1 * cap if message == "begun" else _START_UP_SECONDS
    return None


def peak_megabytes(pid):
    status = Path(f"/proc/{pid}/status")
    if not status.exists():
        return psutil.Process(pid).memory_info().rss / 1e6
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def _child(pipe, works, entrant, references):
    warnings.simplefilter("ignore")
    # A factorisation that fills in must fail by itself, not take the machine down.
    resource.setrlimit(resource.RLIMIT_AS, (psutil.virtual_memory().total // 2,) * 2)
    for position, (name, reference) in enumerate(references.items()):
        work = works()[name]
        solver, ladder = work.entrants[entrant]
        if position == 0:
            solver(work.small(), 2, **ladder[0])
        pipe.send(_time(pipe, work, solver, ladder, reference))


def _time(pipe, work, solver, ladder, reference):
    data = work.data()

    def run(settings):
        pipe.send("begun")
        began = time.perf_counter()
        x = solver(data, work.cap, **settings)
        seconds = time.perf_counter() - began
        pipe.send("ended")
        return seconds, x

    failures = []
    for settings in ladder:
        seconds, x = run(settings)
        megabytes = peak_megabytes(os.getpid())
        if work.passes(data, x, reference):
            times = [seconds]
            while (sum(times) < _SECONDS_OF_REPEATS and len(times) < _MOST_REPEATS) or (
                len(times) < 3 and seconds < 2 * _SECONDS_OF_REPEATS
            ):
                times.append(run(settings)[0])
            return Timing(statistics.median(times), True, False, megabytes, settings)
        capped = seconds >= 0.95 * work.cap
        failures.append(Timing(min(seconds, work.cap), False, capped, megabytes, settings))
        if capped:
            break
    # A wrong answer counts at its quickest time, which flatters the solver.
    return failures[0]
