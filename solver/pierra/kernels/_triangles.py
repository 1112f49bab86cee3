"""The search for violated triangle inequalities."""

import numpy as np
from numba import njit

from pierra._base.arrays import FloatArray, IntArray


@njit(cache=True, nogil=True)
def shorter_detours(
    distances: FloatArray, points: int, first: int, stop: int, most: int
) -> tuple[IntArray, FloatArray]:
    """The rows of the pairs from `first` to `stop` with a shorter detour, and by how much.

    They come in order, and include the `most` that gain most. Fewer than twice as many are held.
    """
    # With an infinite diagonal, no detour passes through an end of its own pair.
    table = np.full((points, points), np.inf)
    pair = 0
    for i in range(points):
        for j in range(i + 1, points):
            table[i, j] = table[j, i] = distances[pair]
            pair += 1
    rows, excesses = np.empty(points, np.int64), np.empty(points)
    count, floor, pair = 0, 0.0, -1
    for i in range(points):
        for j in range(i + 1, points):
            pair += 1
            if not first <= pair < stop or not _count_beyond(
                table[i], table[j], table[i, j], floor
            ):
                continue
            if count + points > rows.size:
                rows, excesses = np.concatenate((rows, rows)), np.concatenate((excesses, excesses))
            first_row = (pair - first) * (points - 2)
            count = _append(table, i, j, floor, first_row, rows, excesses, count)
            if count >= 2 * most:
                count, floor = most, _keep_greatest(rows[:count], excesses[:count], most)
    return rows[:count], excesses[:count]


@njit(cache=True, nogil=True)
def _count_beyond(out: FloatArray, back: FloatArray, direct: float, floor: float) -> int:
    """A loop without branches, which compiles to vector instructions."""
    count = 0
    for k in range(out.size):
        count += direct - (out[k] + back[k]) > floor
    return count


@njit(cache=True, nogil=True)
def _append(
    table: FloatArray,
    i: int,
    j: int,
    floor: float,
    first_row: int,
    rows: IntArray,
    excesses: FloatArray,
    count: int,
) -> int:
    out, back, direct = table[i], table[j], table[i, j]
    for k in range(out.size):
        excess = direct - (out[k] + back[k])
        if excess > floor:
            rows[count], excesses[count] = first_row + k - (k > i) - (k > j), excess
            count += 1
    return count


@njit(cache=True, nogil=True)
def _keep_greatest(rows: IntArray, excesses: FloatArray, most: int) -> float:
    """Move the `most` greatest to the front, in order. Gives the least of them."""
    least = np.partition(excesses, excesses.size - most)[excesses.size - most]
    ties, kept = most - np.count_nonzero(excesses > least), 0
    for k in range(excesses.size):
        if excesses[k] > least or (excesses[k] == least and ties > 0):
            ties -= excesses[k] == least
            rows[kept], excesses[kept] = rows[k], excesses[k]
            kept += 1
    return float(least)
