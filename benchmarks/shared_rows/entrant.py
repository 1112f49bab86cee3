"""One solver on arrays in a folder, in a fresh process, so that its peak memory is its own.

PDLP runs this in an environment that has no Pierra, so each solver imports what it needs.
"""

import json
import os
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks.peers.timing import peak_megabytes

_SECONDS_OF_REPEATS = 2.0
# A run that is slower than this is not repeated.
_LONGEST_REPEATED = 5.0


def save(folder, data):
    """`data` is z alone for the Birkhoff polytope, and otherwise A, b and z."""
    folder.mkdir()
    *rows, z = data
    np.save(folder / "z.npy", z)
    if rows:
        sp.save_npz(folder / "A.npz", rows[0], compressed=False)
        np.save(folder / "b.npy", rows[1])


def load(folder):
    z = np.load(folder / "z.npy")
    if not (folder / "A.npz").exists():
        return (z,)
    return sp.load_npz(folder / "A.npz"), np.load(folder / "b.npy"), z


def by_pierra(data, cap, form):
    import pierra
    from benchmarks import instances

    if form == "balance":
        problem = pierra.models.balance(*data)
    else:
        problem = (instances.matching_from if data[1:] else instances.birkhoff_from)(*data, form)
    result = pierra.solve(problem, time_limit=cap)
    # As `Each`, the second set is the shared rows.
    y = np.zeros(len(data[1] if data[1:] else data[0]))
    for normal in result.normals if form == "each" else ():
        if normal.set_index == 1 and normal.rows is not None:
            y[normal.rows] = normal.vector
    return result.x, {"passes": result.rounds, "solved": result.status == "solved", "y": y}


def by_pdlp(data, cap, eps):
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    A, b, z = data
    by_user = sp.kron(sp.eye_array(len(z)), np.ones((1, z.shape[1])), format="csr")
    program = pdlp.QuadraticProgram()
    program.resize_and_initialize(z.size, len(z) + b.size)
    program.objective_vector = -z.ravel()
    program.set_objective_matrix_diagonal(np.ones(z.size))
    program.constraint_matrix = sp.csc_matrix(sp.vstack([by_user, A]))
    program.constraint_lower_bounds = np.full(len(z) + b.size, -np.inf)
    program.constraint_upper_bounds = np.append(np.ones(len(z)), b)
    program.variable_lower_bounds = np.zeros(z.size)
    program.variable_upper_bounds = np.full(z.size, np.inf)
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=1)
    settings.termination_criteria.time_sec_limit = cap
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = eps
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    return result.primal_solution, {"passes": result.solve_log.iteration_count}


def by_pot(data, cap, eps):
    """The plan that minimises <-z, x> + |x|^2 / 2 is the projection of z."""
    from ot.smooth import smooth_ot_dual

    (z,) = data
    ones = np.ones(len(z))
    x, log = smooth_ot_dual(ones, ones, -z, 1.0, stopThr=eps, numItermax=10**4, log=True)
    return x, {"passes": log["res"].nfev}


def main(folder, name, cap, settings):
    warnings.simplefilter("ignore")
    solver = {"Pierra": by_pierra, "PDLP": by_pdlp, "POT": by_pot}[name]
    solver(load(folder / "small"), cap, **settings)
    data, times = load(folder / "whole"), []
    while not times or (
        times[0] < _LONGEST_REPEATED and (len(times) < 3 or sum(times) < _SECONDS_OF_REPEATS)
    ):
        began = time.perf_counter()
        x, figures = solver(data, cap, **settings)
        times.append(time.perf_counter() - began)
        if len(times) == 1:
            megabytes = peak_megabytes(os.getpid())
            np.save(folder / "x.npy", x)
            np.save(folder / "y.npy", figures.get("y", ()))
        del x
    figures.pop("y", None)
    print(json.dumps(figures | {"seconds": statistics.median(times), "megabytes": megabytes}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *json.loads(sys.argv[2]))
