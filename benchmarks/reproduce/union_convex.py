"""Complementarity and sparse recovery from Alcantara and Lee (2023), one instance of each."""

from benchmarks import equations
from benchmarks.report import print_table
from pierra.methods import PDMC
from pierra.models import linear_complementarity, sparse_solution

# Whether each extrapolates, and whether it identifies.
VARIANTS = {
    "MAP": (False, False),
    "AMAP": (True, False),
    "MAP+": (False, True),
    "AMAP+": (True, True),
}
# The paper's mean iterations. It gives LCP1 and LCP2 only as plots.
LCP3 = {"MAP": 979.0, "AMAP": 244.1, "MAP+": 577.1, "AMAP+": 238.0}
SPARSE = {"MAP": 673.6, "AMAP": 263.4, "MAP+": 600.1, "AMAP+": 250.1}


def variant(name, step_size):
    extrapolate, identify = VARIANTS[name]
    return PDMC(step_size=step_size, extrapolate=extrapolate, identify=identify)


def rows(title, problem, counter, step_size, paper):
    for name in VARIANTS:
        count = counter(problem, variant(name, step_size))
        ours = count.iterations if count.solved else f"unsolved at {count.iterations}"
        yield title, name, paper.get(name, ""), ours, count.state.piece_solves


def table():
    for title, make, paper in (
        ("LCP1, n = 5000", lambda: equations.lcp1(5000), {}),
        ("LCP2, n = 500", lambda: equations.lcp2(500), {}),
        ("LCP3, n = 5000", lambda: equations.lcp3(5000, 0), LCP3),
    ):
        problem = linear_complementarity(*make())
        yield from rows(title, problem, equations.count_complementarity, 1.0, paper)
    A, b, _ = equations.sparse_signal(2500, 10_000, 625, 0)
    problem = sparse_solution(A, b, 625)
    yield from rows("Sparse, n = 10000", problem, equations.count_sparse, 0.999, SPARSE)


def main():
    print_table(
        "Complementarity and sparse recovery",
        ["problem", "method", "paper, iterations", "iterations", "piece solves"],
        table(),
    )
