"""Start a service with two workers, repair a correlation matrix on it, and clean up."""

import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import numpy as np

import pierra
from pierra_client import Client

ASSETS = ["stocks", "bonds", "gold", "oil", "dollar"]
# A stress scenario set by hand, pair by pair. No real returns could have these correlations.
SCENARIO = np.array(
    [
        [1.0, -0.8, -0.6, 0.9, -0.7],
        [-0.8, 1.0, 0.7, -0.2, -0.3],
        [-0.6, 0.7, 1.0, 0.5, -0.8],
        [0.9, -0.2, 0.5, 1.0, -0.6],
        [-0.7, -0.3, -0.8, -0.6, 1.0],
    ]
)


@contextmanager
def service(workers):
    """The address of a `pierra serve` that lasts as long as the block."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--port=0", f"--workers={workers}", f"--data-dir={folder}", "--log-level=warning"]
        command = [sys.executable, "-m", "pierra_cli", "serve", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                greeting = process.stdout.readline()
                if not greeting:
                    sys.exit("The service did not start.")
                print(greeting.strip())
                yield re.search(r"\S+:\d+", greeting).group()
            finally:
                process.terminate()


def show(title, matrix):
    print(f"\n{title} (least eigenvalue {np.linalg.eigvalsh(matrix)[0]:.4f})")
    print(" " * 8 + "".join(f"{name:>8}" for name in ASSETS))
    for name, row in zip(ASSETS, matrix, strict=True):
        print(f"{name:8}" + "".join(f"{entry:8.3f}" for entry in row))


def main():
    fixed = np.zeros(SCENARIO.shape, dtype=bool)
    fixed[0, 1] = True  # stocks against bonds is the point of the scenario
    problem = pierra.models.nearest_correlation(SCENARIO, fixed, min_eigenvalue=0.01)
    with service(workers=2) as address, Client(address) as client:
        show("The scenario", SCENARIO)
        job = client.submit(problem, workers=2, name="stress scenario")
        print(f"\nJob {job.id}")
        for progress in job.watch():
            if progress.round % 3 == 1:
                print(f"  round {progress.round:3}  violation {progress.violation:.1e}")
        result = job.result()
    print(f"{result.status}: {result.message}")
    if not pierra.verify(problem, result):
        sys.exit("The answer did not pass its check.")
    show("The nearest valid matrix", result.answer)
    pids = " and ".join(str(worker.pid) for worker in result.workers)
    print(
        f"\nDistance {result.distance:.6f}, in {result.rounds} rounds on workers {pids}; verified."
    )


if __name__ == "__main__":
    main()
