"""Projections on one row after another."""

import numpy as np
from numba import njit

from pierra._base.arrays import FloatArray, IntArray


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def hildreth_sweeps(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    moves: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    target: FloatArray,
    multipliers: FloatArray,
    previous: FloatArray,
    streak: int,
    most: int,
    enough: float,
) -> tuple[FloatArray, int, int]:
    """Sweep forth and back, with momentum, until no row moves x by `enough`.

    `moves` is `data` over the weights. The multipliers and their previous values change in
    place. Gives x, the number of sweeps since the momentum last restarted, and the sweeps made.
    """
    rows, size = multipliers.size, target.size
    x, x_before, steps = target.copy(), target.copy(), np.zeros(rows)
    for row in range(rows):
        square = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            x[indices[k]] -= multipliers[row] * moves[k]
            x_before[indices[k]] -= previous[row] * moves[k]
            square += data[k] * moves[k]
        steps[row] = 1 / square if square > 0 else 0.0
    began = np.empty(rows)
    made = 0
    while made < most:
        momentum = streak / (streak + 3)
        for column in range(size):
            here = x[column]
            x[column], x_before[column] = here + momentum * (here - x_before[column]), here
        for row in range(rows):
            here = multipliers[row]
            began[row] = multipliers[row] = here + momentum * (here - previous[row])
            previous[row] = here
        worst = 0.0
        for turn in range(2 * rows):
            row = min(turn, 2 * rows - 1 - turn)
            if steps[row] == 0:
                continue
            value = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                value += data[k] * x[indices[k]]
            old = multipliers[row]
            new = max(old + steps[row] * (value - upper[row]), 0.0)
            new += min(old + steps[row] * (value - lower[row]), 0.0)
            if new != old:
                multipliers[row], change = new, new - old
                worst = max(worst, abs(change) / steps[row])
                for k in range(indptr[row], indptr[row + 1]):
                    x[indices[k]] -= change * moves[k]
        agreement = 0.0
        for row in range(rows):
            agreement += (multipliers[row] - began[row]) * (multipliers[row] - previous[row])
        streak = streak + 1 if agreement > 0 else 0
        made += 1
        if worst <= enough:
            break
    return x, streak, made


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def relaxed_sweep(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    norms: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    rows: IntArray,
    x: FloatArray,
    overshoot: float,
) -> tuple[IntArray, float]:
    """Move x into each of the rows in turn, a little beyond its bound but not past its middle.

    Gives the rows that moved x, and the largest distance met.
    """
    moved, count, worst = np.empty_like(rows), 0, 0.0
    for row in rows:
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] * x[indices[k]]
        excess = value - min(max(value, lower[row]), upper[row])
        if excess != 0 and norms[row] > 0:
            worst = max(worst, abs(excess) / norms[row])
            excess += np.sign(excess) * min(overshoot * abs(excess), (upper[row] - lower[row]) / 2)
            excess = excess / norms[row] / norms[row]
            for k in range(indptr[row], indptr[row + 1]):
                x[indices[k]] -= excess * data[k]
            moved[count] = row
            count += 1
    return moved[:count], worst
