"""Projections on many small sets, each on a run of consecutive variables.

The arguments are the fields of `sets._blocks.Blocks`. An array of one entry stands for all
variables or all blocks, so each is read at `index * step`, with a step of 0 or 1.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pierra._base.arrays import EPSILON, FloatArray, IntArray

SLAB, BALL, L1_BALL, CONE = range(4)
ZERO, ONE = np.uint64(0), np.uint64(1)  # unsigned indices spare each access a test for wrapping
# Doubling and then halving a step would cross the whole range of doubles in fewer.
_MOST_STEPS = 8000
# From this length few entries of a block matter, so a branch that skips the rest is predictable.
LONG_BLOCK = 64


@njit(cache=True, inline="always")
def step_of(array: NDArray[Any]) -> np.uint64:
    return ONE if array.size > 1 else ZERO


@njit(cache=True, nogil=True, error_model="numpy")
def project_blocks(
    starts: IntArray,
    kinds: IntArray,
    lower: FloatArray,
    upper: FloatArray,
    vector: FloatArray,
    least: FloatArray,
    most: FloatArray,
    inverse_weights: FloatArray,
    u: FloatArray,
    x: FloatArray,
    multipliers: FloatArray,
) -> None:
    """x = the weighted projection of u, with the multiplier of each block's own constraint."""
    work = np.empty(u.size)
    unweighted = inverse_weights.size == 1 and inverse_weights[0] == 1
    simplices = unweighted and lower.size == vector.size == 1 and lower[0] == 0 and vector[0] == 1
    capped = upper.size > 1 or upper[0] < np.inf
    ks, ls, ms, us = step_of(kinds), step_of(least), step_of(most), step_of(upper)
    if simplices and ks == ZERO and kinds[0] == SLAB:
        _on_simplices(starts, least, most, u, x, multipliers, work)
        if not capped:
            return
    else:
        simplices = False
    for block in range(np.uint64(multipliers.size)):
        first, end, kind = starts[block], starts[block + ONE], kinds[block * ks]
        low, high = least[block * ls], most[block * ms]
        if kind == SLAB:
            solved = simplices
            if simplices and capped:
                for j in range(first, end):
                    solved &= x[j] <= upper[j * us]
            if not solved:
                multipliers[block] = _on_slab(
                    first, end, lower, upper, vector, low, high, inverse_weights, u, x, work
                )
        elif kind == BALL:
            multipliers[block] = _on_ball(first, end, vector, high, inverse_weights, u, x)
        elif kind == L1_BALL:
            multipliers[block] = _on_l1_ball(first, end, high, inverse_weights, u, x, work)
        else:
            multipliers[block] = _on_cone(first, end, inverse_weights, u, x)


@njit(cache=True, error_model="numpy")
def _on_simplices(
    starts: IntArray,
    least: FloatArray,
    most: FloatArray,
    u: FloatArray,
    x: FloatArray,
    multipliers: FloatArray,
    work: FloatArray,
) -> None:
    """On x >= 0 with least <= sum(x) <= most, by dropping entries (Michelot, 1986)."""
    ls, ms = step_of(least), step_of(most)
    for block in range(np.uint64(multipliers.size)):
        first, end, total = starts[block], starts[block + ONE], most[block * ms]
        if least[block * ls] < total:
            positive = 0.0
            for j in range(first, end):
                positive += max(u[j], 0.0)
            total = min(max(positive, least[block * ls]), total)
            if total == positive:
                for j in range(first, end):
                    x[j] = max(u[j], 0.0)
                multipliers[block] = 0.0
                continue
        # Only entries within `total` of the largest can be positive.
        top, count = u[first], ZERO
        if end - first < LONG_BLOCK:
            for j in range(first, end):
                top = max(top, u[j])
            for j in range(first, end):
                work[count] = u[j]
                count += np.uint64(u[j] >= top - total)
        else:
            for j in range(first, end):
                if u[j] >= top - total:
                    top, work[count] = max(top, u[j]), u[j]
                    count += ONE
        # Relative to the largest entry, so that a far point does not round the total away.
        threshold = -total
        while True:
            kept, excess = ZERO, -total
            for k in range(count):
                entry = work[kept] = work[k]
                kept += np.uint64(entry - top >= threshold)
                excess += entry - top if entry - top >= threshold else 0.0
            settled, count, threshold = (
                kept == ONE or excess / kept <= threshold,
                kept,
                excess / kept,
            )
            if settled:
                break
        for j in range(first, end):
            x[j] = max(u[j] - top - threshold, 0.0)
        multipliers[block] = top + threshold


@njit(cache=True, error_model="numpy")
def _on_slab(
    first: int,
    end: int,
    lower: FloatArray,
    upper: FloatArray,
    a: FloatArray,
    least: float,
    most: float,
    inverse_weights: FloatArray,
    u: FloatArray,
    x: FloatArray,
    work: FloatArray,
) -> float:
    """On a box with least <= <a, x> <= most: x = clip(u - t a / w), for the t that fits."""
    ls, us, step, ws = step_of(lower), step_of(upper), step_of(a), step_of(inverse_weights)
    value = 0.0
    for j in range(first, end):
        x[j] = min(max(u[j], lower[j * ls]), upper[j * us])
        value += a[j * step] * x[j]
    if least <= value <= most:
        return 0.0
    total, multiplier = (most if value > most else least), 0.0
    for j in range(first, end):
        work[j] = u[j]
    # From a far point u - t a / w keeps few digits, so a second search starts from there.
    for _ in range(2):
        # Newton's method on the falling, piecewise linear <a, x(t)>, kept inside a bracket.
        t, left, right, exact = 0.0, -np.inf, np.inf, False
        stride, last_excess, bisected = 0.0, np.inf, False
        for _ in range(_MOST_STEPS):
            excess, size, slope = -total, abs(total), 0.0
            for j in range(first, end):
                rate = a[j * step] * inverse_weights[j * ws]
                moved = work[j] - t * rate
                x[j] = min(max(moved, lower[j * ls]), upper[j * us])
                excess += a[j * step] * x[j]
                size += abs(a[j * step] * x[j])
                slope += a[j * step] * rate if x[j] == moved else 0.0
            exact = abs(excess) <= 2 * EPSILON * size
            if exact:
                break
            left, right = (t, right) if excess > 0 else (left, t)
            if slope > 0:
                trial = t + excess / slope
            else:
                # No entry is free: go to where the first one comes free, and on along its slope.
                gap, sign = np.inf, math.copysign(1.0, excess)
                for j in range(first, end):
                    rate = a[j * step] * inverse_weights[j * ws]
                    ahead = sign * (work[j] - t * rate - x[j]) / rate
                    if 0 < ahead < gap and lower[j * ls] < upper[j * us]:
                        gap, slope = ahead, a[j * step] * rate
                if gap == np.inf:
                    break
                trial = t + sign * gap + excess / slope
            if trial == t:
                break
            # Where it gains little, it is passing one corner at a time: double, or else bisect.
            slow = abs(excess) > last_excess / 2
            if slow and right - left == np.inf:
                trial = t + math.copysign(max(abs(trial - t), 2 * stride), excess)
            elif (slow and not bisected) or not left < trial < right:
                trial = (left + right) / 2
                if not left < trial < right:
                    break
            bisected = trial == (left + right) / 2
            stride, last_excess, t = abs(trial - t), abs(excess), trial
        multiplier += t
        if exact:
            break
        for j in range(first, end):
            work[j] -= t * a[j * step] * inverse_weights[j * ws]
    return multiplier


@njit(cache=True, error_model="numpy")
def _on_l1_ball(
    first: int,
    end: int,
    radius: float,
    inverse_weights: FloatArray,
    u: FloatArray,
    x: FloatArray,
    work: FloatArray,
) -> float:
    """|x| is the projection of |u| on a simplex: x = sign(u) max(|u| - t / w, 0)."""
    ws, length, multiplier = step_of(inverse_weights), 0.0, 0.0
    for j in range(first, end):
        x[j], work[j] = u[j], abs(u[j])
        length += work[j]
    if length <= radius:
        return 0.0
    # As on a slab, the second search restores the digits that a far point loses.
    for _ in range(2):
        t = -np.inf
        for j in range(first, end):
            t = max(t, (work[j] - radius) / inverse_weights[j * ws])
        # From below its root, Newton's method on this convex function rises to it and stops.
        for _ in range(_MOST_STEPS):
            excess, slope = -radius, 0.0
            for j in range(first, end):
                size = work[j] - t * inverse_weights[j * ws]
                excess += max(size, 0.0)
                slope += inverse_weights[j * ws] if size > 0 else 0.0
            if not t + excess / slope > t:
                break
            t += excess / slope
        multiplier += t
        for j in range(first, end):
            work[j] -= t * inverse_weights[j * ws]
    for j in range(first, end):
        x[j] = math.copysign(max(work[j], 0.0), u[j]) if u[j] else 0.0
    return multiplier


@njit(cache=True, error_model="numpy")
def _on_ball(
    first: int,
    end: int,
    center: FloatArray,
    radius: float,
    inverse_weights: FloatArray,
    u: FloatArray,
    x: FloatArray,
) -> float:
    """x = c + (u - c) / (1 + t / w), with Newton's method on 1 / |x - c| for t (Reinsch, 1971)."""
    step, ws, t = step_of(center), step_of(inverse_weights), 0.0
    for _ in range(_MOST_STEPS):
        square = bend = 0.0
        for j in range(first, end):
            shrink = 1 / (1 + t * inverse_weights[j * ws])
            offset = (u[j] - center[j * step]) * shrink
            square += offset * offset
            bend += offset * offset * inverse_weights[j * ws] * shrink
        length = math.sqrt(square)
        if length <= radius * (1 + 2 * EPSILON):
            break
        change = (length / radius - 1) * square / bend
        t += change
        if ws == ZERO or not change > EPSILON * t:  # with equal weights one step is exact
            break
    for j in range(first, end):
        c = center[j * step]
        x[j] = c + (u[j] - c) / (1 + t * inverse_weights[j * ws]) if t else u[j]
    return t


@njit(cache=True, error_model="numpy")
def _on_cone(
    first: int, end: int, inverse_weights: FloatArray, u: FloatArray, x: FloatArray
) -> float:
    """The tail is u / (1 + t / w) and the head its length, which is also u / (1 - t / w).

    The apex has t = inf.
    """
    ws = step_of(inverse_weights)
    head, head_inverse = u[first], inverse_weights[first * ws]
    square = polar = 0.0
    for j in range(first + ONE, end):
        square += u[j] * u[j]
        polar += (u[j] / inverse_weights[j * ws]) ** 2
    length = math.sqrt(square)
    if length <= head:
        for j in range(first, end):
            x[j] = u[j]
        return 0.0
    if math.sqrt(polar) * head_inverse <= -head:
        t = np.inf
    elif ws == ZERO:
        t = (length - head) / (length + head) / head_inverse
    else:
        # Newton's method on the convex, falling |tail(t)| (1 - t / w) - head, kept in a bracket.
        t, left, right = 0.0, 0.0, np.inf
        for _ in range(_MOST_STEPS):
            square = bend = 0.0
            for j in range(first + ONE, end):
                shrink = 1 / (1 + t * inverse_weights[j])
                square += (u[j] * shrink) ** 2
                bend += (u[j] * shrink) ** 2 * inverse_weights[j] * shrink
            length, factor = math.sqrt(square), 1 - t * head_inverse
            excess = length * factor - head
            left, right = (t, right) if excess > 0 else (left, t)
            trial = t + excess / (bend / length * factor + length * head_inverse)
            if abs(trial - t) <= 2 * EPSILON * t:
                break
            if not left < trial < right:
                trial = (left + right) / 2 if right < np.inf else 2 * t + 1 / head_inverse
            t = trial
    square = 0.0
    for j in range(first + ONE, end):
        x[j] = u[j] / (1 + t * inverse_weights[j * ws])
        square += x[j] * x[j]
    x[first] = math.sqrt(square)
    return t
