"""Pierra beside its peers: `python -m benchmarks.peers [WORD ...]`, where words pick works."""

import compileall
import statistics
import subprocess
import sys
import time

import pierra
from benchmarks.peers.timing import time_entrant
from benchmarks.peers.works import all_works, netlib
from benchmarks.report import print_public_table, print_table


def work_rows(name):
    work = all_works()[name]
    references = {name: work.reference(work.data())}
    ours = None
    for entrant in work.entrants:
        timing = time_entrant(all_works, entrant, references)[name]
        ours = ours or timing.seconds
        outcome = "right" if timing.passed else "stopped at the cap" if timing.capped else "wrong"
        settings = ", ".join(f"{key} {value:g}" for key, value in timing.settings.items())
        ratio = f"{timing.seconds / ours:.3g}"
        yield (
            name,
            entrant,
            settings,
            f"{timing.seconds:.3g}",
            ratio,
            outcome,
            round(timing.megabytes),
        )


def netlib_rows():
    works = netlib()
    references = {name: work.reference(None) for name, work in works.items()}
    ours = None
    for entrant in next(iter(works.values())).entrants:
        timings = time_entrant(netlib, entrant, references)
        mean = statistics.geometric_mean(timing.seconds for timing in timings.values())
        ours = ours or mean
        missed = [name for name, timing in timings.items() if not timing.passed]
        right = f"{len(works) - len(missed)} of {len(works)}"
        peak = round(max(timing.megabytes for timing in timings.values()))
        yield entrant, f"{mean:.3g}", f"{mean / ours:.3g}", right, ", ".join(missed), peak


def start_up_rows():
    programs = {
        "`import scipy.sparse.linalg`": "import scipy.sparse.linalg",
        "`import pierra`": "import pierra",
        "the same, and a solve in two variables": "import pierra; from pierra.sets import *; "
        "pierra.project([3, 1.5], [Box(-1, 1), Hyperplane([1, 1], 1)])",
    }
    # pip compiles what it installs, as it has SciPy, but leaves an editable install as source.
    compileall.compile_dir(pierra.__path__[0], quiet=1)
    times = {name: [] for name in programs}
    for _ in range(9):
        for name, program in programs.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], check=True)
            times[name].append(time.perf_counter() - began)
    medians = [statistics.median(seconds) for seconds in times.values()]
    for name, median in zip(programs, medians, strict=True):
        yield name, f"{median:.3g}", f"{median / medians[0]:.3g}"


def main(words):
    def chosen(name):
        return not words or any(word in name for word in words)

    if chosen("netlib"):
        header = ["Solver", "Geometric mean, s", "Over Pierra's", "Right", "Missed", "Peak MB"]
        print_public_table("Netlib, nearest point", header, netlib_rows())
    if names := list(filter(chosen, all_works())):
        header = ["Work", "Solver", "Setting", "Median, s", "Over Pierra's", "Answer", "Peak MB"]
        print_table("Generated work", header, (row for name in names for row in work_rows(name)))
    if chosen("start-up"):
        print_table("Start-up", ["New process", "Median, s", "Ratio"], start_up_rows())


if __name__ == "__main__":
    main(sys.argv[1:])
