"""Douglas-Rachford on small discrete constraints, with an exact test at every iteration.

`_line_table.py` describes the arrays.
"""

from typing import Any

import numpy as np
from numba import njit

from pierra._base.arrays import FloatArray
from pierra.kernels._line_table import (
    AUTOCORRELATION,
    COUNT,
    EDGE_STEP,
    FOREST,
    LETTERS,
    LIGHTEST,
    SLACK_SUMS,
    TOTAL,
    LineTable,
)

# Rounded points are whole numbers, so one outside a set is much farther from it than this.
_MEMBERSHIP = 1e-9
_compiled = njit(cache=True, nogil=True, error_model="numpy")
# Helpers are never called from Python, and compile sooner without the means for it.
_UNWRAPPED: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_helper = njit(nogil=True, error_model="numpy", **_UNWRAPPED)


def reflect_many(
    table: LineTable,
    center: FloatArray,
    offsets: FloatArray,
    weights: FloatArray,
    rates: tuple[float, float, float],
    mean_error: float,
    most: int,
) -> tuple[FloatArray, float, float, int, bool]:
    """Iterate in place until the rounded consensus meets every line, or `most` times.

    `rates` are the relaxation, the adaptation and the fixed number of copies, if any. Gives the
    last consensus, its largest and its mean squared error, the iterations made, and success.
    """
    per_variable = np.zeros((4, center.size))
    per_coordinate = np.zeros((2, offsets.size))
    worst, mean_error, made, found = _iterate(
        (table.lines, table.roles, table.letters, table.numbers, table.indices),
        (table.variables, center, offsets, weights),
        (*per_variable, *per_coordinate),
        (np.zeros(table.workspace), np.zeros(table.workspace, dtype=np.int64)),
        rates,
        mean_error,
        most,
    )
    return per_variable[0], worst, mean_error, made, found


@_compiled
def _iterate(
    data: Any, state: Any, vectors: Any, scratch: Any, rates: Any, mean_error: float, most: int
) -> tuple[float, float, int, bool]:
    lines, letters = data[0], data[2]
    variables, center, offsets, weights = state
    x, reflection, normal_sum, copies, point, nearest = vectors
    relaxation, adaptation, fixed_copies = rates
    count = len(lines)
    for line in range(count):
        for k in range(np.uint64(lines[line, 1]), np.uint64(lines[line, 2])):
            normal_sum[variables[k]] += weights[line] * offsets[k]
            copies[variables[k]] += weights[line]
    worst, suspect, first = 0.0, np.int64(0), np.int64(0)
    for iteration in range(most):
        for v in range(x.size):
            move = normal_sum[v] / (fixed_copies if fixed_copies > 0 else copies[v])
            x[v] = center[v] - move
            reflection[v] = x[v] - move
            center[v] -= relaxation * move
            normal_sum[v] = copies[v] = 0.0
        for k in range(offsets.size):
            point[k] = reflection[variables[k]] + offsets[k]
        _project(data, scratch, point, nearest, first, count)
        worst = total = 0.0
        scale = 1 / mean_error if mean_error > 0 else 0.0
        for line in range(count):
            weight, error = weights[line], 0.0
            begin, end = np.uint64(lines[line, 1]), np.uint64(lines[line, 2])
            for k in range(begin, end):
                gap = x[variables[k]] - nearest[k]
                error += gap * gap
                offsets[k] += relaxation * (point[k] - nearest[k] - offsets[k])
            if scale > 0:
                weight = max(weight + adaptation * (error * scale - weight), LIGHTEST)
            weights[line], worst, total = weight, max(worst, error), total + error
            for k in range(begin, end):
                normal_sum[variables[k]] += weight * offsets[k]
                copies[variables[k]] += weight
        mean_error = total / count
        # The line that failed last time is the likeliest to fail again.
        found = True
        for _ in range(count):
            for k in range(lines[suspect, 1], lines[suspect, 2]):
                point[k] = _nearest_letter(letters, x[variables[k]])
            _project(data, scratch, point, nearest, suspect, suspect + 1)
            for k in range(lines[suspect, 1], lines[suspect, 2]):
                found &= abs(point[k] - nearest[k]) <= _MEMBERSHIP
            if not found:
                break
            suspect = (suspect + 1) % count
        if found:
            return worst, mean_error, iteration + 1, True
    return worst, mean_error, most, False


@_helper
def _project(
    data: Any, scratch: Any, point: FloatArray, nearest: FloatArray, first: int, last: int
) -> None:
    lines, roles, letters, numbers, indices = data
    best: Any
    for line in range(first, last):
        kind, begin, end = lines[line, 0], np.uint64(lines[line, 1]), np.uint64(lines[line, 2])
        a, b = lines[line, 3], lines[line, 4]
        if kind == COUNT and b == 1 and not lines[line, 5]:
            # The commonest line, at most one 1, takes a single pass.
            best, best_score = begin, -np.inf
            for k in range(begin, end):
                score = point[k] if roles[k] == 1 else -np.inf
                best = k if score > best_score else best
                best_score = score if score > best_score else best_score
                nearest[k] = 0.0
            nearest[best] = (a > 0) | (best_score > 0.5)
        elif kind == COUNT:
            # While a line is worked on, `nearest` says which entries count.
            count, best, best_score = 0, begin, -np.inf
            for k in range(begin, end):
                score = _score(roles[k], point[k])
                nearest[k] = score > 0.5 and b > 1
                count += score > 0.5
                if score > best_score:
                    best, best_score = k, score
            if b <= 1 or count == 0:
                count = 1 if b > 0 and (a > 0 or count > 0) else 0
                nearest[best] = count
            while not a <= count <= b:
                adding, best_score = count < a, -np.inf
                for k in range(begin, end):
                    if abs(roles[k]) == 1 and nearest[k] != adding:
                        score = _score(roles[k], point[k]) * (1 if adding else -1)
                        if score > best_score or (score == best_score and not adding):
                            best, best_score = k, score
                nearest[best] = adding
                count += 1 if adding else -1
            if lines[line, 5]:
                for k in range(begin, end):
                    if roles[k] == -1:
                        nearest[k] = 1 - nearest[k]
                    elif roles[k] == 0:
                        nearest[k] = point[k] > 0.5
        elif kind == LETTERS:
            for k in range(begin, end):
                nearest[k] = _nearest_letter(letters, point[k])
        elif kind == TOTAL:
            shortfall = numbers[a]
            for k in range(begin, end):
                shortfall -= point[k]
            for k in range(begin, end):
                nearest[k] = point[k] + shortfall / (end - begin)
        elif kind == AUTOCORRELATION:
            _rescale_spectra(point[begin:end], nearest[begin:end], numbers[a:], b, scratch[0])
        elif kind == SLACK_SUMS:
            members = indices[lines[line, 5] : lines[line, 6]]
            _balance(point[begin:end], nearest[begin:end], numbers[a:], b, members, scratch[0])
        elif kind == EDGE_STEP:
            _cover_edge(point[begin:end], nearest[begin:end], indices[a:b])
        elif kind == FOREST:
            _heaviest_forest(point[begin:end], nearest[begin:end], indices[a:], b, scratch[1])
        else:
            for k in range(begin, end):
                nearest[k] = point[k]


@_helper
def _score(role: int, value: float) -> float:
    """The value of the literal that an entry stands for; -inf if the count ignores it."""
    return value if role == 1 else 1 - value if role == -1 else -np.inf


@_helper
def _nearest_letter(letters: FloatArray, value: float) -> float:
    nearest = letters[0]
    for k in range(1, letters.size):
        if value > (letters[k - 1] + letters[k]) / 2:
            nearest = letters[k]
    return nearest


@_helper
def _rescale_spectra(
    point: FloatArray, nearest: FloatArray, numbers: FloatArray, length: int, spectra: FloatArray
) -> None:
    """Short sequences are transformed by matrix: `numbers` holds the sizes, then both matrices."""
    half, rows = length // 2 + 1, point.size // length
    width = 2 * half
    for row in range(rows):
        _combine(point[row * length :], length, numbers[half:], spectra[row * width :], width)
    for frequency in range(half):
        power = 0.0
        for k in range(2 * rows):
            power += spectra[k * half + frequency] * spectra[k * half + frequency]
        if power == 0:
            power = spectra[frequency] = 1.0
        factor = numbers[frequency] / np.sqrt(power)
        for k in range(2 * rows):
            spectra[k * half + frequency] *= factor
    inverse = numbers[half + length * width :]
    for row in range(rows):
        _combine(spectra[row * width :], width, inverse, nearest[row * length :], length)


@_helper
def _combine(
    factors: FloatArray, rows: int, matrix: FloatArray, result: FloatArray, columns: int
) -> None:
    """result = factors @ matrix, for a flat matrix. Unsigned indices let the loop be vectorised."""
    width = np.uint64(columns)
    for column in range(width):
        result[column] = 0.0
    for row in range(np.uint64(rows)):
        factor = factors[row]
        for column in range(width):
            result[column] += factor * matrix[row * width + column]


@_helper
def _balance(
    point: FloatArray,
    nearest: FloatArray,
    inverse: FloatArray,
    vertices: int,
    members: Any,
    total: FloatArray,
) -> None:
    """One column of SlackSums. `members` lists pairs of a slack entry and a vertex in its sum."""
    for k in range(point.size):
        total[k], nearest[k] = point[k], 0.0
    for k in range(0, members.size, 2):
        total[members[k + 1]] += point[members[k]]
    _combine(total, vertices, inverse, nearest, vertices)
    for k in range(0, members.size, 2):
        nearest[members[k]] += nearest[members[k + 1]]


@_helper
def _cover_edge(point: FloatArray, nearest: FloatArray, arcs: Any) -> None:
    """One step of EdgeSteps. `arcs` lists the pairs of entries that it may set."""
    for k in range(point.size):
        nearest[k] = point[k] > 0.5
    best, least = 0, np.inf
    for k in range(0, arcs.size, 2):
        cost = max(1 - 2 * point[arcs[k]], 0.0) + max(1 - 2 * point[arcs[k + 1]], 0.0)
        if cost < least:
            best, least = k, cost
    nearest[arcs[best]] = nearest[arcs[best + 1]] = 1.0


@_helper
def _heaviest_forest(
    point: FloatArray, nearest: FloatArray, ends: Any, vertices: int, scratch: Any
) -> None:
    """Boruvka's (1926) method, which needs no sort: every part takes its heaviest way out."""
    part, way_out = scratch[:vertices], scratch[vertices:]
    for v in range(vertices):
        part[v] = v
    for k in range(point.size):
        nearest[k] = 0.0
    joined = True
    while joined:
        joined = False
        for v in range(vertices):
            part[v], way_out[v] = _root(part, v), -1
        for k in range(point.size):
            one, other = part[ends[2 * k]], part[ends[2 * k + 1]]
            if one != other:
                if way_out[one] < 0 or point[k] > point[way_out[one]]:
                    way_out[one] = k
                if way_out[other] < 0 or point[k] > point[way_out[other]]:
                    way_out[other] = k
        for v in range(vertices):
            k = way_out[v]
            if k >= 0:
                one, other = _root(part, ends[2 * k]), _root(part, ends[2 * k + 1])
                if one != other:
                    part[max(one, other)], nearest[k], joined = min(one, other), 1.0, True


@_helper
def _root(part: Any, vertex: int) -> int:
    while part[vertex] != vertex:
        part[vertex] = part[part[vertex]]
        vertex = part[vertex]
    return vertex
