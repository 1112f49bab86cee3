"""Many small sets tied by shared rows, beside PDLP and POT.

`python -m benchmarks.shared_rows [WORD ...]`, where words pick works. OR-Tools needs an older
protobuf than Pierra does, so PDLP_PYTHON names the Python of an environment that has it.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import instances
from benchmarks.report import print_table
from benchmarks.shared_rows import outside_test
from benchmarks.shared_rows.entrant import save

_CAP_SECONDS = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A peer is timed at the loosest of these with which its answer passes the test.
# The ladders begin a step before that, since every run that fails costs as much as one that passes.
_LADDERS = {"PDLP": (1e-7, 1e-8, 1e-9), "POT": (1e-12, 1e-13, 1e-14, 1e-15)}
# Pierra's entrants are the ways of writing a problem. The first gives the test its multipliers.
_FORMS = {"Each": "each", "a list of sets": "sets", "rows": "rows", "`balance`": "balance"}


class Timing(NamedTuple):
    setting: str
    seconds: float
    passes: int
    is_right: bool
    megabytes: float
    over_data: float


def matching(users, *others, **changes):
    small = partial(instances.matching_data, 5000, **changes)
    return partial(instances.matching_data, users, **changes), small, others


def birkhoff(n, *others):
    return lambda: (instances.birkhoff_data(n),), lambda: (instances.birkhoff_data(250),), others


WORKS = {
    "matching(1e5)": matching(1e5, "rows", "PDLP"),
    "matching(1e5), gamma 0.01": matching(1e5, gamma=0.01),
    "matching(1e5), gamma 0.001": matching(1e5, gamma=0.001),
    "matching(1e5), 10,000 items": matching(1e5, items=10_000),
    "matching(1e6)": matching(1e6),
    "matching(1e7)": matching(1e7),
    "birkhoff(1000)": birkhoff(1000, "a list of sets", "rows", "POT"),
    "birkhoff(10000)": birkhoff(10000, "`balance`"),
}


def run_entrant(folder, entrant, settings):
    python = os.environ["PDLP_PYTHON"] if entrant == "PDLP" else sys.executable
    task = json.dumps(["Pierra" if entrant in _FORMS else entrant, _CAP_SECONDS, settings])
    command = [python, "-m", "benchmarks.shared_rows.entrant", folder, task]
    ran = subprocess.run(command, env=os.environ | _ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(ran.stdout.splitlines()[-1])


def time_work(name, folder):
    """Each entrant with its Timing."""
    make, make_small, others = WORKS[name]
    save(folder / "whole", data := make())
    save(folder / "small", make_small())
    arrays = [data[-1], *((data[0].data, data[0].indices, data[0].indptr) if data[1:] else ())]
    size, reference = sum(array.nbytes for array in arrays) / 1e6, None
    for entrant in ("Each", *others):
        if entrant == "PDLP" and "PDLP_PYTHON" not in os.environ:
            continue
        ladder = [{"eps": eps} for eps in _LADDERS.get(entrant, ())] or [{"form": _FORMS[entrant]}]
        for settings in ladder:
            found = run_entrant(folder, entrant, settings)
            if reference is None:
                reference = outside_test.least_distance(data, np.load(folder / "y.npy"))
            right = outside_test.passes(data, np.load(folder / "x.npy"), reference)
            if right or found["seconds"] >= _CAP_SECONDS:
                break
        setting = f"eps {settings['eps']:g}" if "eps" in settings else ""
        right, peak = right and found.get("solved", True), found["megabytes"]
        yield entrant, Timing(setting, found["seconds"], found["passes"], right, peak, peak / size)


def work_rows(names, timings):
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            for entrant, timing in time_work(name, Path(folder)):
                timings[name, entrant] = timing
                yield (
                    name,
                    f"Pierra, as {entrant}" if entrant in _FORMS else entrant,
                    timing.setting,
                    f"{timing.seconds:.3g}",
                    timing.passes,
                    "right" if timing.is_right else "wrong",
                    round(timing.megabytes),
                    f"{timing.over_data:.3g}",
                )


def targets():
    """The run, what is measured, the run to compare its time with, and the limit."""
    for form in ("Each", "rows"):
        yield ("matching(1e5)", form), "speed", ("matching(1e5)", "PDLP"), 15
        yield ("matching(1e5)", form), "passes", None, 15
    for change in ("gamma 0.01", "gamma 0.001", "10,000 items"):
        yield (f"matching(1e5), {change}", "Each"), "passes", None, 150
    yield ("matching(1e7)", "Each"), "time", ("matching(1e6)", "Each"), 12
    yield ("matching(1e7)", "Each"), "memory", None, 2
    for form in ("Each", "a list of sets", "rows"):
        yield ("birkhoff(1000)", form), "speed", ("birkhoff(1000)", "POT"), 1
    for form in ("Each", "`balance`"):
        yield ("birkhoff(10000)", form), "memory", None, 3


def target_rows(timings):
    for run, measure, beside, limit in targets():
        if (ours := timings.get(run)) is None:
            continue
        other = timings.get(beside)
        if measure == "passes":
            words, figure = f"at most {limit} passes", ours.passes
        elif measure == "memory":
            words, figure = f"peak memory at most {limit} times the data", ours.over_data
        elif measure == "time":
            words = f"at most {limit} times the time of {beside[0]}"
            figure = other and ours.seconds / other.seconds
        else:
            words = f"at least {limit} times the speed of {beside[1]}"
            figure = other and other.seconds / ours.seconds
        if figure is None:
            yield *run, words, "", "not run" + ": set PDLP_PYTHON" * (beside[1] == "PDLP")
            continue
        holds = ours.is_right and (figure >= limit if measure == "speed" else figure <= limit)
        yield *run, words, f"{figure:.3g}", "holds" if holds else "missed"


def main(words):
    """A word that is a work's whole name picks that work alone."""
    names = [
        name
        for name in WORKS
        if not words or any(word == name if word in WORKS else word in name for word in words)
    ]
    if not names:
        sys.exit(f"The works are: {'; '.join(WORKS)}")
    timings = {}
    header = ["Work", "Solver", "Setting", "Median, s", "Passes", "Answer", "Peak MB", "Over data"]
    print_table("Many small sets tied by shared rows", header, work_rows(names, timings))
    header = ["Work", "Written as", "Target", "Measured", "Outcome"]
    print_table("Targets", header, target_rows(timings))


if __name__ == "__main__":
    main(sys.argv[1:])
