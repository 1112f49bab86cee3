"""Sweeps over sparse rows, one row after another.

They are plain Python, which suits a few rows; `compiled` gives the same loops for many. They take
the rows as (indptr, indices, data, scales, lower, upper), with the bounds already scaled. A sweep
changes its vectors in place, and returns the largest distance that it met.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from pierra._base.arrays import FloatArray

ScaledRows: TypeAlias = Any

_PARALLEL = 1e-14  # the squared sine below which two halfspaces count as parallel


@functools.cache
def compiled(loop: Callable[..., float]) -> Callable[..., float]:
    from numba import njit

    _register_helpers()
    return njit(cache=True, nogil=True)(loop)


@functools.cache
def _register_helpers() -> None:
    from numba.extending import register_jitable

    for helper in (_value, _excess, _subtract, haugazeau_weights):
        register_jitable(helper)


def _value(rows: ScaledRows, row: int, x: FloatArray) -> float:
    indptr, indices, data, scales, _, _ = rows
    value = 0.0
    for k in range(indptr[row], indptr[row + 1]):
        value += data[k] * x[indices[k]]
    return value * scales[row]


def _excess(rows: ScaledRows, row: int, value: float) -> float:
    _, _, _, _, lower, upper = rows
    return value - min(max(value, lower[row]), upper[row])


def _subtract(rows: ScaledRows, row: int, length: float, x: FloatArray) -> None:
    indptr, indices, data, scales, _, _ = rows
    if length != 0:
        length *= scales[row]
        for k in range(indptr[row], indptr[row + 1]):
            x[indices[k]] -= length * data[k]


def relax_rows(rows: ScaledRows, x: FloatArray, tally: FloatArray, relaxation: float) -> float:
    """Relaxed projections."""
    worst = 0.0
    for row in range(tally.size):
        excess = _excess(rows, row, _value(rows, row, x))
        _subtract(rows, row, relaxation * excess, x)
        tally[row] += relaxation * excess
        worst = max(worst, abs(excess))
    return worst


def correct_rows(rows: ScaledRows, x: FloatArray, corrections: FloatArray) -> float:
    """Dykstra's steps."""
    worst = 0.0
    for row in range(corrections.size):
        excess = _excess(rows, row, _value(rows, row, x) + corrections[row])
        _subtract(rows, row, excess - corrections[row], x)
        worst = max(worst, abs(excess - corrections[row]))
        corrections[row] = excess
    return worst


def reflect_rows(rows: ScaledRows, x: FloatArray, tally: FloatArray, anchored: bool) -> float:
    """Douglas-Rachford steps on each row and the one before it, or else the first."""
    worst = 0.0
    for row in range(1, tally.size):
        earlier = 0 if anchored else row - 1
        first = _excess(rows, earlier, _value(rows, earlier, x))
        before = _value(rows, row, x)
        _subtract(rows, earlier, first, x)
        at_shadow = _value(rows, row, x) if first != 0 else before
        second = _excess(rows, row, 2 * at_shadow - before)
        _subtract(rows, row, second, x)
        tally[earlier] += first
        tally[row] += second
        worst = max(worst, abs(_excess(rows, row, at_shadow)))
    return worst


def next_violated(rows: ScaledRows, x: FloatArray, start: int, stop: int) -> int:
    """The first of these rows that x violates, or else `stop`."""
    for row in range(start, stop):
        if _excess(rows, row, _value(rows, row, x)) != 0:
            return row
    return stop


def haugazeau_weights(offset: float, overlap: float, move: float) -> tuple[float, float]:
    """Haugazeau's projection of z on two halfspaces, as z - keep * (z - x) - gain * (x - y).

    Takes |z - x|^2, <z - x, x - y> and |x - y|^2, and gives (keep, gain). If the halfspaces do
    not meet, x stays.
    """
    if move <= 0:
        return 1.0, 0.0
    area = offset * move - overlap * overlap
    parallel = area <= _PARALLEL * offset * move
    if overlap >= 0 and (parallel or overlap * move >= area):
        return 0.0, 1 + overlap / move
    if parallel:
        return 1.0, 0.0
    return 1 - move * overlap / area, move * offset / area


def cut_rows(
    rows: ScaledRows, anchor: FloatArray, offset: FloatArray, tally: FloatArray, shrink: FloatArray
) -> float:
    """Haugazeau's steps on offset = anchor - x.

    Each step scales the whole offset and every tally, so the factor is kept aside until the end.
    `shrink[0]` receives the product of all factors, for the tallies of other sets.
    """
    worst, factor, square = 0.0, 1.0, 0.0
    for entry in offset:
        square += entry * entry
    for row in range(tally.size):
        along = factor * _value(rows, row, offset)
        excess = _excess(rows, row, _value(rows, row, anchor) - along)
        if excess == 0:
            continue
        worst = max(worst, abs(excess))
        keep, gain = haugazeau_weights(square, excess * along, excess * excess)
        length = gain * excess
        square = keep * keep * square + 2 * keep * length * along + length * length
        factor *= keep
        shrink[0] *= keep
        if not 1e-30 < abs(factor) < 1e30:
            offset *= factor
            tally *= factor
            factor = 1.0
        _subtract(rows, row, -length / factor, offset)
        tally[row] += length / factor
    offset *= factor
    tally *= factor
    return worst
