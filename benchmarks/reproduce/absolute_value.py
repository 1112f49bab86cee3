"""Tables 1 to 3 of Alcantara, Chen and Tam (2021), at n = 500."""

import time

import numpy as np

import pierra
from benchmarks import equations
from benchmarks.report import print_table
from pierra.models import absolute_value

N = 500
# The paper's success rate and mean iterations of MAP, by alpha, at n = 5000.
TABLE_1 = {0: (1.0, 40.85), 1: (0.99, 52.51), 2: (0.87, 55.44), 3: (0.62, 250.39)}
# Its mean iterations of MAP, by m / n.
TABLE_3 = {0.25: 104.19, 0.5: 296.34, 0.75: 2162.84, 1.5: 227.16, 2: 1, 3: 1}


def by_map(instances):
    """How many MAP solves, and its mean iterations on those."""
    counts = [
        equations.count_absolute_value(absolute_value(*data), "map", 50_000) for data in instances
    ]
    iterations = [count.iterations for count in counts if count.solved]
    return f"{len(iterations)}/{len(counts)}", round(float(np.mean(iterations)), 1)


def table_1(instances=20):
    for alpha, (rate, iterations) in TABLE_1.items():
        solved, mean = by_map(equations.dominant_equation(N, alpha, k) for k in range(instances))
        yield alpha, f"{rate:.0%}", solved, iterations, mean


def table_2(instances=100):
    steps, residuals, seconds = [], [], []
    for seed in range(instances):
        A, B, c = equations.semidefinite_equation(N, seed)
        problem = absolute_value(A, B, c)
        count = equations.count_absolute_value(problem, "map-ls")
        if count.solved:
            steps.append(count.state.solves)
        began = time.process_time()
        result = pierra.solve(problem)
        seconds.append(time.process_time() - began)
        if result.status == "solved":
            residuals.append(np.linalg.norm(A @ result.answer + B @ abs(result.answer) - c))
    yield "MAP-LS, solved", "78%", f"{len(steps)}/{instances}"
    yield "MAP-LS, mean LS steps", 10.38, round(float(np.mean(steps)), 2)
    yield "auto, solved", "", f"{sum(r <= equations.TOL for r in residuals)}/{instances}"
    yield "auto, median CPU seconds", "", round(float(np.median(seconds)), 2)


def table_3(instances=10):
    for ratio, iterations in TABLE_3.items():
        m = int(ratio * N)
        solved, mean = by_map(equations.rectangular_equation(m, N, k) for k in range(instances))
        yield ratio, solved, iterations, mean, f"{mean / iterations - 1:+.0%}"


def main():
    print_table(
        "Absolute value equations, Table 1: MAP (the paper's n is 5000)",
        ["alpha", "paper, solved", "solved", "paper, iterations", "iterations"],
        table_1(),
    )
    print_table("Absolute value equations, Table 2", ["figure", "paper", "Pierra"], table_2())
    print_table(
        "Absolute value equations, Table 3: MAP",
        ["m / n", "solved", "paper, iterations", "iterations", "difference"],
        table_3(),
    )
