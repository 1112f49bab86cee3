"""Start a service with two workers, repair a correlation matrix, solve an allocation, clean up."""

import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import numpy as np
from scipy import sparse

import pierra
from pierra import sets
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


def check(problem, result):
    print(f"{result.status}: {result.message}")
    if not pierra.verify(problem, result):
        sys.exit("The answer did not pass its check.")


def effort(result):
    pids = " and ".join(str(worker.pid) for worker in result.workers)
    return f"{result.rounds} rounds on worker{'s' * (len(result.workers) > 1)} {pids}; verified"


def repair_correlations(client):
    fixed = np.zeros(SCENARIO.shape, dtype=bool)
    fixed[0, 1] = True  # stocks against bonds is the point of the scenario
    problem = pierra.models.nearest_correlation(SCENARIO, fixed, min_eigenvalue=0.01)
    show("The scenario", SCENARIO)
    job = client.submit(problem, name="stress scenario")
    print(f"\nJob {job.id}")
    for progress in job.watch():
        if progress.round % 3 == 1:
            print(f"  round {progress.round:3}  violation {progress.violation:.1e}")
    result = job.result()
    check(problem, result)
    show("The nearest valid matrix", result.answer)
    print(f"\nDistance {result.distance:.6f}, in {effort(result)}.")


def allocate(client, users=100_000, offers=10, items=500, regularisation=0.1):
    """Each user gets at most one unit, from the items on offer to them. Items have a stock."""
    rng = np.random.default_rng(0)
    item, value = rng.integers(items, size=users * offers), rng.random((users, offers))
    stock = rng.uniform(0.2, 2.0, items) * users / items
    demand = sparse.csr_array((np.ones(item.size), (item, np.arange(item.size))))
    one_each = sets.Each(sets.Simplex(at_most=True), axis=1, name="user")
    in_stock = sets.Polyhedron(demand, upper=stock, name="item")
    problem = pierra.Problem([one_each, in_stock], nearest_to=value / regularisation)

    print(f"\nAn allocation: {users:,} users, {items} items, {item.size:,} variables")
    result = client.solve(problem, workers=2, name="allocation")
    check(problem, result)
    sold_out = np.count_nonzero(demand @ result.x.ravel() > stock - 1e-3)
    print(f"Value {np.sum(value * result.x):,.0f}, {sold_out} items sold out, in {effort(result)}.")
    if pierra.solve(problem).x.tobytes() != result.x.tobytes():
        sys.exit("A solve in this process gave another answer.")
    print("A solve in this process gives the same answer, bit for bit.")


def main():
    with service(workers=2) as address, Client(address) as client:
        repair_correlations(client)
        allocate(client)


if __name__ == "__main__":
    main()
