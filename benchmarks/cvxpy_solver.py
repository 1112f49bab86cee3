"""PierraSolver beside CVXPY's own solvers: `python -m benchmarks.cvxpy_solver`."""

import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks import instances
from benchmarks.report import print_table
from pierra.cvxpy import PierraSolver

PEERS = {
    "SCS": {"eps_abs": 1e-6, "eps_rel": 1e-6},
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6},
    "CLARABEL": {"max_threads": 1},
}


def nearest_in_polyhedron(rng):
    A, b, z = instances.rows_data(3000, 500)
    x = cp.Variable(len(z))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - z)), [A @ x <= b])


def nearest_in_balls(rng):
    centers, radii, z = instances.balls_data()
    x = cp.Variable(len(z))
    balls = [cp.norm(x - center) <= radius for center, radius in zip(centers, radii, strict=True)]
    return cp.Problem(cp.Minimize(cp.norm(x - z)), balls)


def nearest_correlation(rng):
    G = instances.correlation_data(50)
    X = cp.Variable(G.shape, symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [X >> 0, cp.diag(X) == 1])


def dense_lasso(rng):
    A, b, x = rng.standard_normal((600, 300)), rng.standard_normal(600), cp.Variable(300)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 20 * cp.norm1(x)))


def portfolio(rng):
    factors = sp.random_array((30, 3000), density=0.3, rng=rng, data_sampler=rng.standard_normal)
    x = cp.Variable(3000, nonneg=True)
    risk = cp.norm(cp.hstack([factors @ x, cp.multiply(rng.random(3000), x)]))
    return cp.Problem(cp.Maximize(rng.standard_normal(3000) @ x), [risk <= 0.2, cp.sum(x) == 1])


def transport(rng):
    X = cp.Variable((100, 100), nonneg=True)
    margins = [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(rng.random(X.shape), X))), margins)


def timed(problem, solver, options):
    """CPU seconds in the solver alone, and the objective."""
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
    except cp.SolverError:
        return None, None
    began = time.process_time()
    solution = chain.solve_via_data(problem, data, solver_opts=dict(options))
    seconds = time.process_time() - began
    with warnings.catch_warnings(action="ignore"):
        problem.unpack_results(solution, chain, inverse)
    return seconds, problem.value if problem.status == "optimal" else None


def row(make):
    problem = make(np.random.default_rng(0))
    timed(problem, PierraSolver(), {"max_rounds": 2})  # loads compiled code
    ours = timed(problem, PierraSolver(), {})
    method = problem.solver_stats.extra_stats.method
    peers = [timed(problem, name, options) for name, options in PEERS.items()]
    cells = ["-" if value is None else f"{seconds:.2f}" for seconds, value in (ours, *peers)]
    difference = (
        "-" if None in (ours[1], peers[-1][1]) else f"{abs(ours[1] / peers[-1][1] - 1):.0e}"
    )
    return make.__name__.replace("_", " "), method, *cells, difference


if __name__ == "__main__":
    makers = (
        nearest_in_polyhedron,
        nearest_in_balls,
        nearest_correlation,
        dense_lasso,
        portfolio,
        transport,
    )
    header = ["problem", "engine", "Pierra", *PEERS, "objective against Clarabel's"]
    print_table("CPU seconds through CVXPY", header, map(row, makers))
