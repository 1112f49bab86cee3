"""Random polyhedra whose verdict is known by construction, and a peer's nearest point."""

import json

import numpy as np
import scipy.sparse as sp

import pierra
from pierra import sets
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore

KINDS = ("plain", "degenerate", "dependent", "scaled", "thin", "far", "parallel")


def random_rows(rng, kind, m, n):
    """A, lower, upper, and a point of the polyhedron."""
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < max(3 / n, 0.05))
    A[np.arange(m), rng.integers(n, size=m)] += 1
    inside = rng.standard_normal(n)
    below, above = rng.random((2, m)) * np.where(rng.random((2, m)) < 0.3, np.inf, 1)
    if kind == "degenerate":
        A, inside = np.round(2 * A), np.round(inside)
        above[rng.random(m) < 0.7] = 0
    elif kind == "dependent":
        rank = max(1, min(m, n) // 2)
        A = (rng.integers(-2, 3, (m, rank)) * (rng.random((m, rank)) < 2 / rank)) @ A[:rank]
    elif kind == "scaled":
        columns = 10 ** rng.uniform(-2, 2, n)
        A, inside = A * columns, inside / columns
    elif kind == "thin":
        below, above = (room * 10 ** rng.uniform(-10, -3, m) for room in (below, above))
    elif kind == "far":
        inside *= 10 ** rng.uniform(3, 7)
    elif kind == "parallel":
        half = m // 2
        A[:half] = -A[half : 2 * half] * (1 + 10 ** rng.uniform(-6, -2) * rng.random((half, n)))
        below[:], above = np.inf, above * 1e-3
    equal = rng.random(m) < rng.choice([0, 0.2]) * min(1, n / m)
    below[equal] = above[equal] = 0
    scales = 10 ** rng.uniform(-5, 5, m) if kind == "scaled" else np.ones(m)
    values = A @ inside
    return A * scales[:, None], (values - below) * scales, (values + above) * scales, inside


def random_problem(seed, kind, m, n, gap=0.0, nearest=True):
    """With a gap, one more halfspace misses a combination of the rows by that distance."""
    rng = np.random.default_rng(seed)
    A, lower, upper, inside = random_rows(rng, kind, m, n)
    order = rng.permutation(n)
    matrix = sp.csr_array(A[:, order]) if rng.random() < 0.7 else A[:, order]
    terms = [sets.Polyhedron(matrix, lower, upper, on=order)]
    if rng.random() < 0.7:
        room = rng.choice([0, 0.5, np.inf], (2, n), p=[0.2, 0.3, 0.5])
        terms.append(sets.Box(inside - room[0], inside + room[1]))
    if gap:
        norms = np.linalg.norm(A, axis=1)
        usable = np.flatnonzero(np.isfinite(upper) & (norms > 0))
        rows = rng.permutation(usable)[: rng.integers(1, 6)]
        shares = (0.5 + rng.random(rows.size)) / norms[rows]
        normal, bound = shares @ A[rows], shares @ upper[rows]
        if np.linalg.norm(normal) < 1e-9:
            normal, bound = np.eye(n)[0], inside[0]
            terms.append(sets.Halfspace(normal, bound))
        terms.append(sets.Halfspace(-normal, -bound - gap * max(1, shares @ norms[rows])))
    z = 3 * rng.standard_normal(n)
    if not nearest:
        return pierra.Problem(terms, start=z)
    weights = 10 ** rng.uniform(-2, 2, n) if rng.random() < 0.3 else None
    return pierra.Problem(terms, nearest_to=z, weights=weights)


def written_out(problem):
    """Dense unit rows and their bounds, with a row for each entry of a box."""
    identity, parts = np.eye(problem.size), []
    for term in problem.sets:
        own = identity if term.on is None else identity[term.on.ravel()]
        if isinstance(term, sets.Polyhedron):
            rows, lower, upper = term.A @ own, term.lower, term.upper
        elif isinstance(term, sets.Box):
            rows, lower, upper = own, term.lower.ravel(), term.upper.ravel()
        elif isinstance(term, sets.FixedEntries):
            rows, lower, upper = own[term.positions], term.values, term.values
        elif isinstance(term, sets.Affine):
            rows, lower, upper = term.A @ own, term.b, term.b
        else:
            rows, upper = term.a.reshape(1, -1) @ own, term.b
            lower = upper if term.affine else -np.inf
        norms = np.linalg.norm(rows, axis=1)
        norms[norms == 0] = 1
        parts.append((rows / norms[:, None], lower / norms, upper / norms))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def clarabel_minimum(P, q, A, lower, upper):
    import clarabel

    A = sp.csr_array(A)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sp.vstack([A[equal], A[above], -A[below]], format="csc")
    limits = np.concatenate([upper[equal], upper[above], -lower[below]])
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(limits.size - count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    solution = clarabel.DefaultSolver(sp.csc_array(P), q, matrix, limits, cones, settings).solve()
    assert "Solved" in str(solution.status)
    return np.array(solution.x)


def peer_nearest(problem):
    weights = np.ones(problem.size) if problem.weights is None else problem.weights.ravel()
    linear = -weights * problem.nearest_to.ravel()
    return clarabel_minimum(sp.diags_array(weights), linear, *written_out(problem))


def peer_least_squares(A, lower, upper):
    """The least sum of squared distances to unit rows."""
    m, n = A.shape
    P = sp.diags_array(np.concatenate([np.zeros(n), np.ones(m)]))
    shifts = clarabel_minimum(P, np.zeros(n + m), sp.hstack([A, sp.eye_array(m)]), lower, upper)[n:]
    return shifts @ shifts


def run_of(problem, method="auto", checkpoint=None, **options):
    planned = plan(problem, Options(method, **options))
    return Run(planned, LocalExecutor(planned.shards), checkpoint)


def assert_resumes_to_the_same_bits(problem, method="auto"):
    """Store and restore a checkpoint after every round. Gives the result."""
    undisturbed, run = drive(run_of(problem, method)), run_of(problem, method)
    while run.advance(0) is not None and not run.finished:
        tree, arrays = flatten(run.checkpoint())
        stored = restore(json.loads(json.dumps(tree, allow_nan=False)), arrays)
        run = run_of(problem, method, stored)
    resumed = run.result()
    assert (resumed.status, resumed.rounds) == (undisturbed.status, undisturbed.rounds)
    np.testing.assert_array_equal(resumed.x, undisturbed.x)
    return resumed


def assert_verdict(problem, result, status):
    assert result.status == status, result.message
    assert pierra.verify(problem, result)
