"""Line search on least squares and on the orthant problem (Fält, 2021, Papers I and II)."""

import time

import numpy as np
from scipy.optimize import linprog, nnls

import pierra
from benchmarks.report import print_table
from benchmarks.reproduce._rounds import rounds_until
from pierra import Problem
from pierra.functions import LeastSquares
from pierra.methods import GAP, LineSearch, TwoSetDouglasRachford
from pierra.sets import Affine, Box

LIMIT = 25_000


def nonnegative_least_squares(size, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((size, size)) * rng.uniform(0.1, 1.1, (size, 1))
    return Problem([LeastSquares(A, rng.standard_normal(size)), Box(0, np.inf)])


def least_squares_row(size, seed):
    problem = nonnegative_least_squares(size, seed)
    # At size 1000, a step of 1/3 on |Ax - b|^2. The paper prints 3, but its counts are those of
    # the inverse. The curvature grows with the size, and so does the penalty.
    splitting = TwoSetDouglasRachford(penalty=1.5 * size / 1000)
    pierra.solve(problem, splitting, max_rounds=1)  # both runs share the factorisation
    results, seconds = [], []
    for method in (splitting, LineSearch(splitting, activation=None), LineSearch(splitting)):
        began = time.process_time()
        results.append(pierra.solve(problem, method))
        seconds.append(time.process_time() - began)
    assert all(result.status == "solved" for result in results)
    exact = nnls(problem.sets[0].A, problem.sets[0].b, maxiter=50 * size)[0]
    plain, always, activated = (result.rounds for result in results)
    error = max(np.abs(result.x - exact).max() for result in results)
    return seed, plain, always, plain / always, activated, seconds[0] / seconds[2], error


def orthant(seed):
    """{Q(x - p) = 0} and {x >= 0}, with p tiny and no nonnegative ray in Q's null space."""
    rng = np.random.default_rng(seed)
    while True:
        Q = rng.standard_normal((50, 100))
        if not linprog(
            np.zeros(100), A_eq=np.vstack([Q, np.ones(100)]), b_eq=np.eye(51)[50]
        ).success:
            sets = [Affine(Q, Q @ np.full(100, 1e-7)), Box(0, np.inf)]
            return Problem(sets, start=rng.standard_normal(100))


def orthant_rounds(problem, method, limit=LIMIT):
    """Rounds and projections until the clipped shadow meets the equations to 1e-10."""
    equations = problem.sets[0]

    def done(x):
        return np.linalg.norm(equations.A @ np.maximum(x, 0) - equations.b) <= 1e-10

    return rounds_until(problem, method, done, limit)


def gap(relaxation):
    """GAP at 0.85 of the longest step that is still averaged."""
    return GAP(0.85 * (1 + (2 - relaxation) / (2 * relaxation)), relaxation)


def projected(relaxation):
    return LineSearch(gap(relaxation), longest=1.4**18, projected=True)


def orthant_rows(problems):
    for name, method, paper in (
        ("none, relaxation 1", gap(1), "5000"),
        ("none, relaxation 1.95", gap(1.95), "113 at the best relaxation"),
        ("none, relaxation 2", gap(2), "8e6"),
        ("basic, relaxation 1", LineSearch(gap(1)), "a large gain"),
        ("basic, relaxation 1.95", LineSearch(gap(1.95)), "a modest gain"),
        ("projected, relaxation 1.95", projected(1.95), ""),
        ("projected, relaxation 2", projected(2), "52 at the best relaxation"),
    ):
        counts = [orthant_rounds(problem, method)[0] for problem in problems]
        yield name, paper, ", ".join(str(count or f">{LIMIT}") for count in counts)


def main():
    print_table(
        "Nonnegative least squares, 1000 x 1000: rounds (the paper: about 4 times fewer)",
        ["seed", "plain", "search", "ratio", "with activation", "its CPU gain", "error"],
        (least_squares_row(1000, seed) for seed in range(3)),
    )
    problems = [orthant(seed) for seed in range(20)]
    print_table(
        "The orthant problem: rounds of GAP",
        ["line search", "paper, one draw", "ours, three draws"],
        orthant_rows(problems[:3]),
    )
    counts = sorted(orthant_rounds(problem, projected(2))[0] for problem in problems)
    print(
        f"\nThe projected search at relaxation 2, on 20 draws: {counts[0]} to {counts[-1]} rounds, "
        f"median {np.median(counts):g}."
    )
