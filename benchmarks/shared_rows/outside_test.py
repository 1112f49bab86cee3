"""The one test of every answer, in plain NumPy. It shares no code with any solver."""

import numpy as np

from benchmarks.peers.works import DISTANCE, VIOLATION

# Rows are taken this many entries at a time, so that 1e8 variables need no temporary of their size.
_ENTRIES = 1 << 18


def passes(data, x, reference):
    """Whether x is within VIOLATION of each row and bound, and about as near z as can be."""
    *rows, z = data
    x = x.reshape(z.shape)
    sums, root = x.sum(axis=1) - 1, np.sqrt(z.shape[1])
    if rows:
        A, b = rows
        norms = np.array([np.linalg.norm(part) or 1 for part in np.split(A.data, A.indptr[1:-1])])
        misses = sums / root, (A @ x.ravel() - b) / norms
    else:
        misses = np.abs(sums) / root, np.abs(x.sum(axis=0) - 1) / root
    violation = np.max([-x.min(), *(miss.max() for miss in misses)])
    distance = np.sqrt(sum(np.sum((x[part] - z[part]) ** 2) for part in _parts(z)))
    return bool(violation <= VIOLATION and abs(distance - reference) <= DISTANCE * reference)


def least_distance(data, y):
    """Weak duality makes any multipliers y of the shared rows a bound, whoever found them."""
    *rows, z = data
    if rows:
        y = np.maximum(y, 0)
        pulls, bound = (rows[0].T @ y).reshape(z.shape), -y @ rows[1]
    else:
        pulls, bound = np.broadcast_to(y, z.shape), -y.sum()
    for part in _parts(z):
        x = _on_simplices(z[part] - pulls[part], at_most=bool(rows))
        bound += np.sum((x - z[part]) ** 2) / 2 + np.sum(x * pulls[part])
    return np.sqrt(2 * bound)


def _on_simplices(points, at_most):
    falling = np.sort(points, axis=1)[:, ::-1]
    levels = ((falling.cumsum(axis=1) - 1) / np.arange(1, points.shape[1] + 1)).max(axis=1)
    return np.maximum(points - (np.maximum(levels, 0) if at_most else levels)[:, None], 0)


def _parts(z):
    step = max(1, _ENTRIES // z.shape[1])
    return (slice(start, start + step) for start in range(0, len(z), step))
