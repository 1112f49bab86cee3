"""L-BFGS on envelopes (Fält, 2021, Paper VI). The paper proposes it and has no experiments."""

import pierra
from benchmarks.report import print_table
from benchmarks.reproduce.line_search import (
    LIMIT,
    gap,
    nonnegative_least_squares,
    orthant,
    orthant_rounds,
)
from pierra.methods import GAP, TwoSetDouglasRachford


def orthant_row(seed):
    problem = orthant(seed)
    counts = (orthant_rounds(problem, m)[0] for m in (GAP(1, [0.5, 1]), gap(1.95), "gap-envelope"))
    return seed, *(count or f">{LIMIT}" for count in counts)


def least_squares_row(size, seed):
    """Each map is plain, then under L-BFGS, at the same step."""
    problem = nonnegative_least_squares(size, seed)
    methods = (
        pierra.methods.ForwardBackward(0.95),
        "forward-backward-envelope",
        TwoSetDouglasRachford(penalty=problem.sets[0].lipschitz / 0.95),
        "douglas-rachford-envelope",
    )
    results = [pierra.solve(problem, method) for method in methods]
    assert all(result.status == "solved" for result in results)
    return seed, *(result.rounds for result in results)


def main():
    print_table(
        "The orthant problem: evaluations",
        ["seed", "GAP at 0.5 and 1", "GAP at 1.95", "L-BFGS on the envelope at 0.5 and 1"],
        map(orthant_row, range(3)),
    )
    print_table(
        "Nonnegative least squares, 1000 x 1000: evaluations",
        ["seed", "forward-backward", "its envelope", "Douglas-Rachford", "its envelope"],
        (least_squares_row(1000, seed) for seed in range(3)),
    )
