"""What a cut link costs a job: `python -m benchmarks.recovery`. It makes network namespaces."""

import tempfile
import time
from pathlib import Path

import pytest

from benchmarks.report import print_table
from tests.workers.test_cluster import deployed, solve_through_the_service


def seconds_after(cluster, disturb):
    """From the disturbance, early in a job, until the client has checked the job's answer."""
    times = []

    def disturb_and_note():
        disturb()
        times.append(time.monotonic())

    solve_through_the_service(cluster, disturb_and_note)
    return time.monotonic() - times[0]


def main():
    with tempfile.TemporaryDirectory() as folder, deployed(Path(folder)) as cluster:
        calm = seconds_after(cluster, lambda: None)
        cut = seconds_after(cluster, lambda: cluster.network.cut(cluster.workers[1].host))
    header = ["Undisturbed, s", "With one of two workers cut off, s", "Ratio"]
    print_table("A cut link", header, [[f"{value:.3g}" for value in (calm, cut, cut / calm)]])


if __name__ == "__main__":
    try:
        main()
    except pytest.skip.Exception as missing:
        print(f"\nA cut link: skipped, since {missing}.")
