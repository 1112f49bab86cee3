"""Each solver, from plain arrays to an answer, so that its set-up is timed with it."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import pierra
from pierra import sets


class Rows(NamedTuple):
    """{x : lower <= Ax <= upper, low <= x <= high}, and the point to project or start from."""

    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, A, lower, upper, z, low=-np.inf, high=np.inf):
        m, n = A.shape
        ends = (np.full(m, lower), np.full(m, upper), np.full(n, low), np.full(n, high))
        return cls(sp.csr_array(A), *ends, z)

    def with_bounds_as_rows(self):
        bounded = np.isfinite(self.low) | np.isfinite(self.high)
        A = sp.vstack([self.A, sp.eye_array(self.z.size, format="csr")[bounded]], format="csr")
        return A, np.r_[self.lower, self.low[bounded]], np.r_[self.upper, self.high[bounded]]

    def conic(self):
        """M, h and the number of equations, for Mx + s = h with s zero and then nonnegative."""
        A, lower, upper = self.with_bounds_as_rows()
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        M = sp.csc_matrix(sp.vstack([A[equal], A[above], -A[below]]))
        return M, np.r_[upper[equal], upper[above], -lower[below]], int(equal.sum())

    def sets(self):
        bounded = np.isfinite(self.low).any() or np.isfinite(self.high).any()
        box = [sets.Box(self.low, self.high)] if bounded else []
        return [sets.Polyhedron(self.A, self.lower, self.upper), *box]


def answer_of(result):
    return result.x if result.status == "solved" else None


def pierra_nearest(rows, cap):
    return answer_of(pierra.project(rows.z, rows.sets(), time_limit=cap))


def pierra_any(rows, cap):
    return answer_of(pierra.find_point(rows.sets(), rows.z, time_limit=cap))


def clarabel(rows, cap, eps=1e-8):
    import clarabel

    M, h, equations = rows.conic()
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, cap, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = eps
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(h.size - equations)]
    identity = sp.identity(rows.z.size, format="csc")
    return np.array(clarabel.DefaultSolver(identity, -rows.z, M, h, cones, settings).solve().x)


def scs(rows, cap, eps, linear_solver="auto"):
    import scs

    M, h, equations = rows.conic()
    data = {"P": sp.identity(rows.z.size, format="csc"), "A": M, "b": h, "c": -rows.z}
    settings = {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": cap, "max_iters": 10**7}
    cones = {"z": equations, "l": h.size - equations}
    return scs.SCS(data, cones, verbose=False, linear_solver=linear_solver, **settings).solve()["x"]


def scs_indirect(rows, cap, eps):
    return scs(rows, cap, eps, "cpu_indirect")


def osqp(rows, cap, eps):
    import osqp

    A, lower, upper = rows.with_bounds_as_rows()
    settings = {"eps_abs": eps, "eps_rel": eps, "time_limit": cap, "max_iter": 10**7}
    solver, identity = osqp.OSQP(), sp.identity(rows.z.size, format="csc")
    matrix = sp.csc_matrix(A)
    solver.setup(identity, -rows.z, matrix, lower, upper, verbose=False, polishing=True, **settings)
    return np.array(solver.solve(raise_error=False).x, dtype=float)


def suppy(rows, cap, method):
    """On unit rows, tested every tenth iteration, so that its test means ours and costs little."""
    from suppy import feasibility

    A, lower, upper = rows.A, rows.lower, rows.upper
    scales = 1 / np.maximum(sp.linalg.norm(A, axis=1), 1e-300)
    A, lower, upper = sp.csr_array(sp.diags_array(scales) @ A), lower * scales, upper * scales
    if np.isinf(lower).all():
        algorithm = getattr(feasibility, f"{method}Halfspace")(A, upper)
    else:
        algorithm = getattr(feasibility, f"{method}Hyperslab")(A, lower, upper)
    x, deadline = rows.z.copy(), time.perf_counter() + cap
    while time.perf_counter() < deadline:
        for _ in range(1 if method.startswith("Sequential") else 10):
            x = np.clip(algorithm.project(x), rows.low, rows.high)
        values = A @ x
        if max((values - upper).max(), (lower - values).max()) <= 1e-6:
            break
    return x


def by_cvxpy(variable, z, constraints, solver, cap, eps):
    import cvxpy as cp

    settings = {
        "SCS": {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": cap},
        "CLARABEL": {"tol_feas": eps, "tol_gap_abs": eps, "tol_gap_rel": eps, "max_threads": 1},
    }[solver]
    cp.Problem(cp.Minimize(cp.sum_squares(variable - z)), constraints).solve(solver, **settings)
    return variable.value


def pierra_correlation(G, cap):
    return answer_of(pierra.solve(pierra.models.nearest_correlation(G), time_limit=cap))


def cvxpy_correlation(G, cap, eps, solver):
    import cvxpy as cp

    X = cp.Variable(G.shape, PSD=True)
    return by_cvxpy(X, G, [cp.diag(X) == 1], solver, cap, eps)


def statsmodels_correlation(G, cap, sweeps):
    from statsmodels.stats.correlation_tools import corr_nearest

    with warnings.catch_warnings(action="ignore"):
        return corr_nearest(G, n_fact=(sweeps + 0.5) / len(G))


def pyproximal_correlation(G, cap, eps):
    from pyproximal.projection import GenericIntersectionProj

    def on_cone(x):
        values, vectors = np.linalg.eigh(x.reshape(G.shape))
        return (vectors * np.maximum(values, 0) @ vectors.T).ravel()

    def on_diagonal(x):
        return np.where(np.eye(len(G), dtype=bool).ravel(), 1.0, x)

    project = GenericIntersectionProj([on_cone, on_diagonal], niter=10**5, tol=eps)
    return project(G.ravel()).reshape(G.shape)


def pierra_balls(data, cap):
    centers, radii, z = data
    return answer_of(pierra.project(z, map(sets.Ball, centers, radii), time_limit=cap))


def cvxpy_balls(data, cap, eps, solver):
    import cvxpy as cp

    centers, radii, z = data
    x = cp.Variable(z.size)
    return by_cvxpy(x, z, [cp.SOC(radii, x[None, :] - centers, axis=1)], solver, cap, eps)


def pierra_blocks(data, cap):
    z, chosen = data
    cones = [sets.PSDCone(on=np.ix_(rows, rows)) for rows in chosen]
    return answer_of(pierra.project(z, cones, time_limit=cap))


def cvxpy_blocks(data, cap, eps, solver):
    import cvxpy as cp

    z, chosen = data
    X = cp.Variable(z.shape, symmetric=True)
    return by_cvxpy(X, z, [X[np.ix_(rows, rows)] >> 0 for rows in chosen], solver, cap, eps)


def triangle_rows(D):
    """Every triangle inequality, over the entries above the diagonal."""
    n = len(D)
    above = np.triu_indices(n, 1)
    index = np.zeros((n, n), dtype=np.int32)
    index[above] = np.arange(above[0].size)
    before = np.triu(np.ones((n, n), dtype=bool), 1)
    i, j, k = np.nonzero(before[:, :, None] & before)
    sides = np.stack([index[i, j], index[i, k], index[j, k]], axis=1)
    signs = np.tile((2 * np.eye(3) - 1).ravel(), len(sides))
    columns = np.repeat(sides, 3, axis=0).ravel()
    A = sp.csr_array(
        (signs, columns, np.arange(0, signs.size + 1, 3)), (3 * len(sides), D[above].size)
    )
    return Rows.of(A, -np.inf, 0.0, D[above])


def pierra_metric(D, cap):
    result = pierra.solve(pierra.models.nearest_metric(D), time_limit=cap)
    return result.answer if result.status == "solved" else None


def peer_metric(D, cap, eps, peer):
    X = np.zeros_like(D)
    X[np.triu_indices(len(D), 1)] = peer(triangle_rows(D), cap, eps)
    return X + X.T
