"""QPDAS on the polytopes of Fält's thesis (2021, paper V, tables 2 and 3)."""

import time

import numpy as np
import scipy.sparse as sp

import pierra
from benchmarks.report import print_table

# (variables, rows): the thesis's iterations from a cold start and with smartstart.
PUBLISHED = {(1000, 50): (25, 2), (10_000, 500): (245, 39)}


def polytope(n, m, *, dependent=False, seed=0):
    """A, lower, upper and a point. `dependent` makes rows of copies and sums, some equations."""
    rng = np.random.default_rng(seed)
    A, upper, z = rng.standard_normal((m, n)), rng.standard_normal(m), rng.standard_normal(n)
    lower = np.full(m, -np.inf)
    if dependent:
        k = m // 10
        lower[:k] = upper[:k]
        first, second = np.arange(2 * k), np.roll(np.arange(2 * k), 1)
        A[-2 * k :], A[-4 * k : -2 * k] = A[first], A[first] + A[second]
        for bound in (lower, upper):
            bound[-2 * k :], bound[-4 * k : -2 * k] = bound[first], bound[first] + bound[second]
    return A, lower, upper, z


def by_clarabel(P, q, A, lower, upper):
    """Clarabel's minimiser of x'Px / 2 + q'x, or None if it finds the rows disjoint."""
    import clarabel

    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    settings = clarabel.DefaultSettings()
    # With equilibration it stops short of these tolerances on the larger polytope.
    settings.verbose = settings.equilibrate_enable = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    answer = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(P)),
        q,
        sp.csc_matrix(np.vstack([A[equal], A[above], -A[below]])),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    return None if "Infeasible" in str(answer.status) else np.array(answer.x)


def nearest_by_clarabel(A, lower, upper, z):
    """The move lies in the span of the rows, so Clarabel is spared the other variables."""
    basis, triangle = np.linalg.qr(A.T)
    size, values = len(triangle), A @ z
    return z + basis @ by_clarabel(
        np.eye(size), np.zeros(size), triangle.T, lower - values, upper - values
    )


def project(A, lower, upper, z, smartstart=True):
    method = pierra.methods.QPDAS(smartstart)
    return pierra.project(z, [pierra.sets.Polyhedron(A, lower, upper)], method=method)


def rows():
    for (n, m), (cold, smart) in PUBLISHED.items():
        for dependent in (False, True):
            data = polytope(n, m, dependent=dependent)
            changes = project(*data, smartstart=False).projections
            began = time.process_time()
            result = project(*data)
            milliseconds = 1e3 * (time.process_time() - began)
            yield (
                f"{n} x {m}" + (", dependent rows" if dependent else ""),
                "-" if dependent else f"{cold}, {smart}",
                f"{changes}, {result.projections}",
                f"{milliseconds:.0f}",
                f"{np.abs(result.x - nearest_by_clarabel(*data)).max():.0e}",
            )


def main():
    header = ["variables x rows", "thesis: cold, smartstart", "ours", "CPU ms", "from Clarabel"]
    print_table("QPDAS: changes of the active set", header, rows())
