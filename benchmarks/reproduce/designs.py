"""Designs of circulant type (Campoy, 2018, Tables 4.11 to 4.13), each checked in integers."""

import numpy as np

from benchmarks.report import print_table
from benchmarks.reproduce._starts import iteration_counts, solved_and_mean, timed_auto
from pierra import models

# The thesis's mean iterations.
WEIGHING = {(13, 9): 172, (26, 9): 7162, (28, 16): 60377}
D_OPTIMAL = {
    (3, (1, 3)): 3.4,
    (5, (3, 3)): 6.6,
    (7, (1, 5)): 12.7,
    (9, (3, 5)): 398.3,
    (13, (1, 7)): 349.7,
    (13, (5, 5)): 403.6,
    (15, (3, 7)): 591.8,
    (19, (5, 7)): 1999,
    (21, (1, 9)): 3425,
    (23, (3, 9)): 5097,
}
HADAMARD = dict(
    zip(
        range(1, 24, 2),
        [1.7, 33.6, 5.9, 35.8, 35.2, 89.2, 222.2, 241.8, 549.3, 4163, 4764, 5533],
        strict=True,
    )
)


def has_gram(matrix, letters, gram):
    is_integer = matrix.dtype.kind == "i" and np.isin(matrix, letters).all()
    return bool(is_integer and np.array_equal(matrix @ matrix.T, gram))


def is_weighing(matrix, n, weight):
    is_circulant = np.array_equal(matrix, np.roll(matrix, 1, axis=(0, 1)))
    return is_circulant and has_gram(matrix, (-1, 0, 1), weight * np.eye(n, dtype=int))


def is_d_optimal(matrix, n):
    """This Gram matrix attains the bound of Ehlich and Wojtas (1964)."""
    block = (2 * n - 2) * np.eye(n, dtype=int) + 2
    return has_gram(matrix, (-1, 1), np.kron(np.eye(2, dtype=int), block))


def is_hadamard(matrix, n):
    return has_gram(matrix, (-1, 1), (2 * n + 2) * np.eye(2 * n + 2, dtype=int))


def row(name, problem, printed, check, *sizes):
    result, seconds = timed_auto(lambda: problem)
    exact = result.status == "solved" and check(result.answer, *sizes)
    counts = iteration_counts(problem, 20, max(5000, round(10 * printed)))
    return [name, printed, *solved_and_mean(counts), "yes" if exact else "NO", f"{seconds:.2f}"]


def rows():
    for (n, weight), printed in WEIGHING.items():
        problem = models.circulant_weighing(n, weight)
        yield row(f"CW({n},{weight})", problem, printed, is_weighing, n, weight)
    for (n, sums), printed in D_OPTIMAL.items():
        yield row(f"D-optimal {n} {sums}", models.d_optimal(n, sums), printed, is_d_optimal, n)
    for n, printed in HADAMARD.items():
        yield row(f"Hadamard cores {n}", models.two_core_hadamard(n), printed, is_hadamard, n)


def main():
    header = ["design", "thesis, mean iterations", "solved", "ours", "auto exact", "CPU s"]
    print_table("Circulant designs (Campoy, Tables 4.11 to 4.13)", header, rows())
