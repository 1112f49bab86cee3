"""The jobs to time, who takes part, and the one outside test that every answer must pass."""

import contextlib
import csv
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

import pierra
from benchmarks import instances
from benchmarks.peers import solvers
from benchmarks.peers.solvers import Rows
from benchmarks.report import MissingCollection, collection

# A peer is timed at the loosest of these with which its answer passes the test.
LADDER = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
VIOLATION = 1e-6
DISTANCE = 1e-5


@dataclass(frozen=True)
class Work:
    """Attributes:
    data: Makes the plain data, and `small` a little of the same kind, to load code with.
    measure: (data, x) -> the largest distance from x to a set, and its distance from z.
    reference: data -> the true distance, or None where any point will do.
    entrants: Name -> (solver, the settings to try in turn).
    """

    data: Callable
    small: Callable
    measure: Callable
    reference: Callable
    entrants: dict
    cap: float

    def passes(self, data, x, reference):
        if x is None or not np.isfinite(x).all():
            return False
        violation, distance = self.measure(data, x)
        near = reference is None or abs(distance - reference) <= DISTANCE * max(1, reference)
        return bool(violation <= VIOLATION and near)


def plain(solver, /, **fixed):
    return partial(solver, **fixed), [{}]


def tuned(solver, /, values=LADDER, setting="eps", **fixed):
    return partial(solver, **fixed), [{setting: value} for value in values]


def measure_rows(rows, x):
    A, lower, upper = rows.with_bounds_as_rows()
    values, norms = A @ x, sp.linalg.norm(A, axis=1)
    beyond = np.maximum(values - upper, lower - values) / np.where(norms > 0, norms, 1)
    return beyond.max(initial=0), np.linalg.norm(x - rows.z)


def measure_netlib(rows, x):
    """The allowance is 1e-6, and grows with an answer that has entries above 1000."""
    violation, distance = measure_rows(rows, x)
    return violation / max(1, np.abs(x).max() / 1000), distance


def rows_lower_bound(rows):
    """Weak duality makes any multipliers a bound, so it does not matter who found them."""
    (normal,) = pierra.project(rows.z, rows.sets(), tol=1e-8).normals
    y = np.zeros(rows.upper.size)
    y[normal.rows] = np.maximum(normal.vector, 0)
    return np.sqrt(2 * y @ (rows.A @ rows.z - rows.upper) - np.sum((rows.A.T @ y) ** 2))


def measure_correlation(G, X):
    negative = np.minimum(np.linalg.eigvalsh((X + X.T) / 2), 0)
    violations = np.linalg.norm(negative), np.linalg.norm(X.diagonal() - 1), np.abs(X - X.T).max()
    return max(violations), np.linalg.norm(X - G)


def correlation_lower_bound(G):
    """Weak duality again."""
    result = pierra.solve(pierra.models.nearest_correlation(G), tol=1e-8)
    y = result.normals[-1].vector.diagonal()
    kept = np.maximum(np.linalg.eigvalsh(G - np.diag(y)), 0)
    return np.sqrt(np.sum(G**2) - kept @ kept - 2 * y.sum())


def measure_metric(D, X):
    worst = max((X - X[:, [k]] - X[[k]]).max() for k in range(len(X)))
    return worst / np.sqrt(3), np.linalg.norm(X - D)


def measure_balls(data, x):
    centers, radii, z = data
    return (np.linalg.norm(x - centers, axis=1) - radii).max(), np.linalg.norm(x - z)


def measure_blocks(data, X):
    z, chosen = data
    values = np.linalg.eigvalsh([X[np.ix_(rows, rows)] for rows in chosen])
    return np.linalg.norm(np.minimum(values, 0), axis=1).max(), np.linalg.norm(X - z)


def by_tight_peer(measure, solver, /, **settings):
    return lambda data: measure(data, solver(data, 600, 1e-9, **settings))[1]


def random_rows(m, n):
    A, b, z = instances.rows_data(m, n)
    return Rows.of(A, -np.inf, b, z)


def tomography_rows(size):
    problem = instances.tomography(size)
    rays = next(term for term in problem.sets if isinstance(term, pierra.sets.Polyhedron))
    box = next(term for term in problem.sets if isinstance(term, pierra.sets.Box))
    low, high = (np.broadcast_to(end, problem.shape).ravel() for end in (box.lower, box.upper))
    return Rows.of(rays.A, rays.lower, rays.upper, np.zeros(problem.size), low, high)


def netlib_rows(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lp = pierra.formats.read_mps(path)
    return Rows.of(lp.A, lp.row_lower, lp.row_upper, np.zeros(lp.A.shape[1]), lp.lower, lp.upper)


def netlib():
    """Name -> Work, for each feasible Netlib problem. The large ones are optional."""
    folders = [collection("netlib")]
    with contextlib.suppress(MissingCollection):
        folders.append(collection("netlib_large"))
    entrants = {
        "Pierra": plain(solvers.pierra_nearest),
        "Clarabel": tuned(solvers.clarabel, (1e-8, 1e-10, 1e-12)),
        "SCS": tuned(solvers.scs, (1e-7, 1e-9)),
        "OSQP": tuned(solvers.osqp, (1e-7, 1e-9)),
    }
    return {
        row["name"]: Work(
            partial(netlib_rows, folder / row["file"]),
            partial(netlib_rows, collection("netlib") / "25fv47.mps.gz"),
            measure_netlib,
            lambda _, distance=float(row["distance_from_origin"]): distance,
            entrants,
            cap=3,
        )
        for folder in folders
        for row in csv.DictReader((folder / "expected.csv").read_text().splitlines())
    }


def correlation(n, cap):
    entrants = {
        "Pierra": plain(solvers.pierra_correlation),
        "CVXPY with SCS": tuned(solvers.cvxpy_correlation, LADDER[1:], solver="SCS"),
        "PyProximal": tuned(solvers.pyproximal_correlation, LADDER[2:]),
        "statsmodels": tuned(solvers.statsmodels_correlation, (100, 150, 225, 340), "sweeps"),
    }
    make = instances.correlation_data
    return Work(
        partial(make, n),
        partial(make, 9),
        measure_correlation,
        correlation_lower_bound,
        entrants,
        cap,
    )


def metric(n, with_peers):
    entrants, reference = {"Pierra": plain(solvers.pierra_metric)}, lambda _: None
    if with_peers:
        entrants["SCS"] = tuned(solvers.peer_metric, peer=solvers.scs)
        reference = by_tight_peer(measure_metric, solvers.peer_metric, peer=solvers.scs)
    make = instances.metric_data
    return Work(partial(make, n), partial(make, 40), measure_metric, reference, entrants, cap=120)


def nearest_on_rows():
    entrants = {
        "Pierra": plain(solvers.pierra_nearest),
        "SCS": tuned(solvers.scs, [1e-6]),
        "SCS, indirect": tuned(solvers.scs_indirect, [1e-6]),
        "OSQP": tuned(solvers.osqp, [1e-6]),
        "Clarabel": plain(solvers.clarabel),
    }
    data, small = partial(random_rows, 1e5, 1e4), partial(random_rows, 6000, 100)
    return Work(data, small, measure_rows, rows_lower_bound, entrants, cap=30)


def any_point(data, small):
    methods = ("ExtrapolatedLandweber", "AdaptiveStepLandweber", "SequentialAMS")
    entrants = {"Pierra": plain(solvers.pierra_any)}
    entrants |= {f"SupPy {method}": plain(solvers.suppy, method=method) for method in methods}
    return Work(data, small, measure_rows, lambda _: None, entrants, cap=15)


def conic(data, small, measure, ours, theirs):
    entrants = {
        "Pierra": plain(ours),
        "CVXPY with Clarabel": tuned(theirs, solver="CLARABEL"),
        "CVXPY with SCS": tuned(theirs, solver="SCS"),
    }
    return Work(data, small, measure, by_tight_peer(measure, theirs, solver="SCS"), entrants, 60)


def all_works():
    return {
        "correlation(300)": correlation(300, cap=60),
        "correlation(1000)": correlation(1000, cap=120),
        "metric(60)": metric(60, with_peers=True),
        "metric(300)": metric(300, with_peers=False),
        "rows(1e5, 1e4), nearest": nearest_on_rows(),
        "rows(1e5, 1e4), any point": any_point(
            partial(random_rows, 1e5, 1e4), partial(random_rows, 6000, 600)
        ),
        "tomography(128)": any_point(partial(tomography_rows, 128), partial(tomography_rows, 16)),
        "balls": conic(
            instances.balls_data,
            partial(instances.balls_data, 4, 3),
            measure_balls,
            solvers.pierra_balls,
            solvers.cvxpy_balls,
        ),
        "blocks(200, 40, 20)": conic(
            instances.blocks_data,
            partial(instances.blocks_data, 9, 3, 3),
            measure_blocks,
            solvers.pierra_blocks,
            solvers.cvxpy_blocks,
        ),
    }
