"""Projections on one row after another."""

import numpy as np
from numba import njit

from pierra._base.arrays import FloatArray, IntArray

# A floor on the share of a row's square that is free to move, lest a conflict throw x far away.
_LEAST_FREE = 1e-3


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
def scaled_rows(
    indptr: IntArray, indices: IntArray, data: FloatArray, units: FloatArray, x: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The entries over their columns' units, each such row's inverse square, and its value at x."""
    rows = indptr.size - 1
    scaled, steps, values = np.empty(data.size), np.empty(rows), np.empty(rows)
    for row in range(rows):
        square = value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            unit = units[indices[k]]
            scaled[k] = data[k] / unit if unit > 0 else 0.0
            square += scaled[k] * scaled[k]
            value += data[k] * x[indices[k]]
        steps[row], values[row] = 1 / square if square > 0 else 0.0, value
    return scaled, steps, values


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def block_sweep(
    point: FloatArray,
    momentum: float,
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    steps: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    units: FloatArray,
    multipliers: FloatArray,
    previous: FloatArray,
) -> tuple[FloatArray, float, float]:
    """One sweep over `scaled_rows`, from the multipliers carried on by `momentum` to `point`.

    The multipliers and their previous values change in place. Gives the shift that they
    make in the point, the largest gap that it closed, and the rise of the rows' support function.
    """
    x = point * units
    worst = rise = 0.0
    for row in range(steps.size):
        step = steps[row]
        if step == 0:
            continue
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] * x[indices[k]]
        last, low, high = multipliers[row], lower[row], upper[row]
        old = last + momentum * (last - previous[row])
        new = max(old + step * (value - high), 0.0) + min(old + step * (value - low), 0.0)
        multipliers[row], previous[row] = new, last
        rise += _support(new, low, high) - _support(last, low, high)
        if new != old:
            change = new - old
            worst = max(worst, abs(change) / step)
            for k in range(indptr[row], indptr[row + 1]):
                x[indices[k]] -= change * data[k]
    for column in range(x.size):
        x[column] = (point[column] * units[column] - x[column]) * units[column]
    return x, worst, rise


@njit(cache=True, nogil=True, inline="always")
def _support(multiplier: float, lower: float, upper: float) -> float:
    return multiplier * (upper if multiplier > 0 else lower if multiplier < 0 else 0.0)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def apply_shift(point: FloatArray, offset: FloatArray, shift: FloatArray, momentum: float) -> float:
    """Set `offset` to `point` less `shift`, and `point` beyond it by `momentum` times that move.

    Gives the rise of half the offset's square.
    """
    rise = 0.0
    for column in range(offset.size):
        here = point[column] - shift[column]
        move = here - offset[column]
        rise += move * (here - move / 2)
        offset[column], point[column] = here, here + momentum * move
    return rise


@njit(cache=True, nogil=True, fastmath={"contract"})
def adjoint_products(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    multipliers: FloatArray,
    previous: FloatArray,
    variables: int,
) -> FloatArray:
    """Two columns: A' times the multipliers, and A' times their last change."""
    shifts = np.zeros((variables, 2))
    for row in range(multipliers.size):
        now, change = multipliers[row], multipliers[row] - previous[row]
        for k in range(indptr[row], indptr[row + 1]):
            shifts[indices[k], 0] += now * data[k]
            shifts[indices[k], 1] += change * data[k]
    return shifts


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def relaxed_sweep(
    indptr: IntArray,
    indices: IntArray,
    data: FloatArray,
    norms: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    box: FloatArray,
    rows: IntArray,
    x: FloatArray,
    overshoot: float,
) -> tuple[IntArray, float, float]:
    """Move x into each of the rows in turn, a little beyond its bound but not past its middle.

    x lies in a box and stays there: the variables that are free to move make up for those that
    are not. `box` has the two bounds of each variable, or one pair for all, or none.

    Gives the rows that moved x, the largest distance met, and an amount by which the squared
    distance to every point of these rows and the box has fallen.
    """
    moved, count, worst, gain = np.empty_like(rows), 0, 0.0, 0.0
    stride = np.uint64(len(box) > 1)
    for row in rows:
        value = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            value += data[k] * x[indices[k]]
        excess = value - min(max(value, lower[row]), upper[row])
        if excess == 0 or norms[row] == 0:
            continue
        inverse = 1 / norms[row]
        distance, width = abs(excess) * inverse, (upper[row] - lower[row]) * inverse
        length, scale = distance + min(overshoot * distance, width / 2), np.sign(excess) * inverse
        free = 1.0
        if len(box):
            free, side = 0.0, 0 if excess > 0 else 1
            for k in range(indptr[row], indptr[row + 1]):
                column = indices[k]
                blocked = x[column] == box[column * stride, side if data[k] > 0 else 1 - side]
                free += 0.0 if blocked else (data[k] * inverse) ** 2
            free = max(free, _LEAST_FREE)
            step = scale * length / free
            for k in range(indptr[row], indptr[row + 1]):
                column = indices[k]
                low, high = box[column * stride, 0], box[column * stride, 1]
                x[column] = min(max(x[column] - step * data[k], low), high)
        else:
            for k in range(indptr[row], indptr[row + 1]):
                x[indices[k]] -= scale * length * data[k]
        worst, gain = max(worst, distance), gain + length * (2 * distance - length) / free
        moved[count] = row
        count += 1
    return moved[:count], worst, gain
