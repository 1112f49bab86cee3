"""The shared rows of a separable problem, read column by column.

A shard keeps its columns as (starts, rows, values). `starts` has one entry if all columns are
equally long: that length. If `period` is not 0, the last `period` rows are not stored: each adds
up the entries at one position of all blocks, as a column sum does.
"""

import numpy as np
from numba import njit

from pierra._base.arrays import BoolArray, FloatArray, IntArray
from pierra.kernels._blocks import ONE, ZERO, step_of

# Transposing this many columns at a time keeps the writes in the cache.
_TILE = 1 << 14


@njit(cache=True, nogil=True)
def positions(indptr: IntArray, indices: IntArray, column: int) -> IntArray:
    """For each row of a CSR matrix, where its entries from this column on begin."""
    found = np.empty(indptr.size - 1, np.uint64)
    for row in range(found.size):
        low, high = np.int64(indptr[row]), np.int64(indptr[row + 1])
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if indices[middle] < column else (low, middle)
        found[row] = low
    return found


@njit(cache=True, nogil=True)
def copy_columns(
    begins: IntArray,
    ends: IntArray,
    indices: IntArray,
    data: FloatArray,
    first: int,
    new_indices: IntArray,
    new_data: FloatArray,
) -> None:
    """The entries between two `positions`, with columns counted from `first`."""
    at = ZERO
    for row in range(begins.size):
        for k in range(begins[row], ends[row]):
            new_indices[at], new_data[at] = indices[k] - np.uint64(first), data[k]
            at += ONE


@njit(cache=True, nogil=True)
def transpose(
    begins: IntArray,
    ends: IntArray,
    indices: IntArray,
    data: FloatArray,
    first: int,
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
) -> None:
    """The same entries by columns. A counting sort, one tile of columns after another."""
    width, tile = starts.size - 1, max(_TILE, 16 * begins.size)
    cursors, stops = begins.copy(), begins.copy()
    free, filled = np.empty(min(tile, width), np.uint64), ZERO
    for left in range(0, width, tile):
        right = min(left + tile, width)
        base, limit = np.uint64(first + left), np.uint64(first + right)
        free[:] = 0
        for row in range(begins.size):
            k = cursors[row]
            while k < ends[row] and indices[k] < limit:
                free[indices[k] - base] += ONE
                k += ONE
            stops[row] = k
        for column in range(right - left):
            starts[left + column], count = filled, free[column]
            free[column] = filled
            filled += count
        for row in range(begins.size):
            for k in range(cursors[row], stops[row]):
                at = free[indices[k] - base]
                rows[at], values[at] = row, data[k]
                free[indices[k] - base] = at + ONE
            cursors[row] = stops[row]
    starts[width] = filled


@njit(cache=True, nogil=True)
def add_row_squares(
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
    inverse_weights: FloatArray,
    squares: FloatArray,
) -> None:
    """squares += the diagonal of A W^-1 A'. `starts` is written out."""
    step = step_of(inverse_weights)
    for column in range(np.uint64(starts.size - 1)):
        for k in range(starts[column], starts[column + ONE]):
            squares[rows[k]] += values[k] * values[k] * inverse_weights[column * step]


@njit(cache=True, nogil=True)
def shift(
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
    period: int,
    first: int,
    y: FloatArray,
    inverse_weights: FloatArray,
    z: FloatArray,
    u: FloatArray,
) -> None:
    """u = z - A'y / w, for the whole blocks that begin at column `first`."""
    offset, size, length = np.uint64(first), np.uint64(u.size), np.uint64(starts[0])
    regular, weighted = starts.size == 1, inverse_weights.size > 1 or inverse_weights[0] != 1
    if period:
        sums = y[y.size - period :]
        for block in range(np.uint64(u.size // period)):
            at = block * np.uint64(period)
            for j in range(np.uint64(period)):
                u[at + j] = z[at + j] - sums[j] if not weighted else -sums[j]
    elif weighted:
        u[:] = 0.0
    else:
        for j in range(size):
            u[j] = z[j]
    if regular and length == ONE:
        for j in range(size):
            u[j] -= values[offset + j] * y[rows[offset + j]]
    elif values.size:
        for j in range(size):
            begin = (offset + j) * length if regular else np.uint64(starts[offset + j])
            total = 0.0
            for k in range(
                begin, begin + length if regular else np.uint64(starts[offset + j + ONE])
            ):
                total += values[k] * y[rows[k]]
            u[j] -= total
    if weighted:
        step = step_of(inverse_weights)
        for j in range(size):
            u[j] = z[j] + u[j] * inverse_weights[j * step]


@njit(cache=True, nogil=True)
def disjoint_rows(
    indptr: IntArray, indices: IntArray, candidates: IntArray, taken: BoolArray
) -> BoolArray:
    """Choose each candidate row in turn unless one of its variables is taken, and take those."""
    chosen = np.zeros(indptr.size - 1, np.bool_)
    for row in candidates:
        for k in range(indptr[row], indptr[row + 1]):
            if taken[indices[k]]:
                break
        else:
            chosen[row] = True
            for k in range(indptr[row], indptr[row + 1]):
                taken[indices[k]] = True
    return chosen


@njit(cache=True, nogil=True)
def claim(
    indices: IntArray,
    lower: FloatArray,
    upper: FloatArray,
    curved: BoolArray,
    x: FloatArray,
    rest: FloatArray,
) -> FloatArray:
    """Take out of `rest` each entry that is a normal of these bounds at x, or is a curved set's.

    `rest` and x are by variable. The other arrays, and the result, go with `indices`.
    """
    ls, us, cs = step_of(lower), step_of(upper), step_of(curved)
    claimed = np.zeros(indices.size)
    for k in range(np.uint64(indices.size)):
        j = np.uint64(indices[k])
        bound = upper[k * us] if rest[j] > 0 else lower[k * ls]
        if curved[k * cs] or bound == x[j]:
            claimed[k], rest[j] = rest[j], 0.0
    return claimed
