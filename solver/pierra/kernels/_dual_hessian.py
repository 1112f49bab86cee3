"""The gradient and a generalised Hessian of a separable problem's dual.

With x(y) the blocks' projection of z - A'y / w, these come from Ax and from A J A'. For each block
J = M - Mn (Mn)' / n'Mn, with M diagonal and zero at the entries on a bound, and n the normal of the
block's own constraint if that is active. So A J A' is a diagonal plus a sum of terms c t t', with a
sparse t for each free column and each active block. Terms are stored like the rows of a CSR matrix.
"""

import math

import numpy as np
from numba import njit

from pierra._base.arrays import FloatArray, IntArray
from pierra.kernels._blocks import BALL, CONE, L1_BALL, LONG_BLOCK, ONE, SLAB, ZERO, step_of

# On a cone M has a pole that cancels in J. Staying this far from it changes J by as little.
_FROM_POLE = 1e-4


@njit(cache=True, nogil=True, error_model="numpy")
def linearise(
    block_starts: IntArray,
    kinds: IntArray,
    lower: FloatArray,
    upper: FloatArray,
    vector: FloatArray,
    least: FloatArray,
    most: FloatArray,
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
    period: int,
    first_column: int,
    inverse_weights: FloatArray,
    z: FloatArray,
    x: FloatArray,
    multipliers: FloatArray,
    scalars: FloatArray,
    sums: FloatArray,
    sizes: FloatArray,
    diagonal: FloatArray,
    places: IntArray,
    term_starts: IntArray,
    term_rows: IntArray,
    term_values: FloatArray,
    term_factors: FloatArray,
) -> int:
    """Add Ax to `sums`, |A||x| to `sizes`, and A J A' to `diagonal` and the terms.

    `scalars` gain sum(w x (x / 2 - z)), the same sum of magnitudes, and sum(w x x). `places` has a
    zero for each row, before and after. Gives the number of terms.
    """
    ls, us, vs, ws = step_of(lower), step_of(upper), step_of(vector), step_of(inverse_weights)
    ks, least_step, most_step = step_of(kinds), step_of(least), step_of(most)
    regular, length, nonnegative = starts.size == 1, np.uint64(starts[0]), lower.min() >= 0
    offset, first_sum = np.uint64(first_column), np.uint64(sums.size - period)
    listed = np.empty(x.size, np.uint64)
    value = magnitude = square = 0.0
    terms = filled = ZERO
    term_starts[0] = 0
    for block in range(np.uint64(multipliers.size)):
        first, end, t = block_starts[block], block_starts[block + ONE], multipliers[block]
        kind = kinds[block * ks]
        if t == np.inf and kind == CONE:
            continue  # x stays at the apex
        active = t != 0 or least[block * least_step] == most[block * most_step]
        sparse = kind == L1_BALL and active
        count = ZERO  # of the entries that are nonzero or off their bounds
        if not (nonnegative or sparse):
            for j in range(first, end):
                listed[count] = j
                count += np.uint64((x[j] != 0) | ((lower[j * ls] < 0) & (upper[j * us] > 0)))
        elif end - first < LONG_BLOCK:
            for j in range(first, end):
                listed[count] = j
                count += np.uint64(x[j] != 0)
        else:
            for j in range(first, end):
                if x[j] != 0:
                    listed[count] = j
                    count += ONE
        free = ZERO
        for place in range(count):
            j = listed[free] = listed[place]
            free += np.uint64((lower[j * ls] < x[j]) & (x[j] < upper[j * us]))
            weighted = x[j] / inverse_weights[j * ws]
            part = weighted * (x[j] / 2 - z[j])
            value, magnitude, square = value + part, magnitude + abs(part), square + weighted * x[j]
            begin = (offset + j) * length if regular else np.uint64(starts[offset + j])
            stop = begin + length if regular else np.uint64(starts[offset + j + ONE])
            for k in range(begin, stop):
                sums[rows[k]] += values[k] * x[j]
                sizes[rows[k]] += abs(values[k] * x[j])
            if period:
                sums[first_sum + j - first] += x[j]
                sizes[first_sum + j - first] += abs(x[j])
        if active and (t == np.inf or (free == 1 and (kind != SLAB or vector[listed[0] * vs]))):
            continue  # the block's own constraint holds x in place
        # Once for the term of each free column, and once more for the term of the block.
        curvature, term_begins = 0.0, filled
        for for_block in range(2 if active else 1):
            term_begins = filled
            for place in range(free):
                j = listed[place]
                m, n = inverse_weights[j * ws], vector[j * vs]
                if kind == L1_BALL:
                    n = math.copysign(1.0, x[j])
                elif kind == CONE and j == first:
                    m, n = m / math.copysign(max(abs(1 - t * m), _FROM_POLE), 1 - t * m), -x[j]
                elif kind != SLAB:
                    m, n = m / (1 + t * m), x[j] - n if kind == BALL else x[j]
                begin = (offset + j) * length if regular else np.uint64(starts[offset + j])
                stop = begin + length if regular else np.uint64(starts[offset + j + ONE])
                last = stop + np.uint64(period > 0)
                if for_block:
                    curvature += m * n * n
                for k in range(begin, last):
                    row = np.uint64(rows[k]) if k < stop else first_sum + j - first
                    entry = values[k] if k < stop else 1.0
                    if for_block and places[row]:
                        term_values[places[row] - ONE] += entry * m * n
                    elif for_block:
                        term_rows[filled], term_values[filled] = row, entry * m * n
                        filled += ONE
                        places[row] = filled
                    elif last == begin + ONE:
                        diagonal[row] += m * entry * entry
                    else:
                        term_rows[filled], term_values[filled] = row, entry
                        filled += ONE
                if not for_block and last > begin + ONE:
                    term_factors[terms], term_starts[terms + ONE] = m, filled
                    terms += ONE
        if active:
            for k in range(term_begins, filled):
                places[term_rows[k]] = 0
            if curvature != 0 and filled > term_begins:
                term_factors[terms], term_starts[terms + ONE] = -1 / curvature, filled
                terms += ONE
            else:
                filled = term_begins
    scalars += np.array([value, magnitude, square])
    return int(terms)


@njit(cache=True, nogil=True)
def add_product(
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
    factors: FloatArray,
    direction: FloatArray,
    product: FloatArray,
) -> None:
    """product += the sum of c t t' direction."""
    for term in range(factors.size):
        total = 0.0
        for k in range(starts[term], starts[term + 1]):
            total += values[k] * direction[rows[k]]
        total *= factors[term]
        for k in range(starts[term], starts[term + 1]):
            product[rows[k]] += total * values[k]


@njit(cache=True, nogil=True)
def add_diagonal(
    starts: IntArray, rows: IntArray, values: FloatArray, factors: FloatArray, diagonal: FloatArray
) -> None:
    for term in range(factors.size):
        for k in range(starts[term], starts[term + 1]):
            diagonal[rows[k]] += factors[term] * values[k] * values[k]


@njit(cache=True, nogil=True)
def add_outer_products(
    starts: IntArray, rows: IntArray, values: FloatArray, factors: FloatArray, matrix: FloatArray
) -> None:
    for term in range(factors.size):
        for k in range(starts[term], starts[term + 1]):
            scaled, row = factors[term] * values[k], matrix[rows[k]]
            for other in range(starts[term], starts[term + 1]):
                row[rows[other]] += scaled * values[other]
