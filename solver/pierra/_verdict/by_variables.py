"""Test a nearest point of an `Each` and shared rows where the variables lie, a shard at a time.

The rows' multipliers y decide the blocks' normal, v = w (z - x) - A'y. So x is the nearest point if
it meets the rows, complements y, and is the blocks' weighted projection of x + v / w. Nothing as
large as the whole variable is formed.
"""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._problem.separable.shard import VariableShard, variable_shards
from pierra._problem.separable.structure import Separable
from pierra._verdict.findings import MOST_CANCELLED, WORST_NAMED, Findings
from pierra.sets._each import measure_blocks

# A shard's residual this far below the tolerance needs no allowance, even if a thousand add up.
_FAR_BELOW = 1e-2


class ShardFindings(NamedTuple):
    """What one shard found.

    Attributes:
        sums, sizes: Its part of Ax, and of |A||x|, which bounds the rounding of that.
        residual: The length of its part of the dual residual, less what rounding explains.
        outside: The distances and numbers of its worst blocks beyond the tolerance.
    """

    sums: FloatArray
    sizes: FloatArray
    residual: float
    violation: float
    outside: list[tuple[float, int]]


def examine_whole(structure: Separable, x: FloatArray, y: FloatArray, tol: float) -> Findings:
    """Examine every shard in this process. x is in the problem's order."""
    assert structure.problem.nearest_to is not None
    shards = variable_shards(structure, structure.problem.nearest_to.ravel())
    x = structure.in_block_order(x)
    found = (examine_shard(shard, x[shard.variables], y, tol) for shard in shards)
    return conclude(structure, found, y, tol)


def examine_shard(shard: VariableShard, x: FloatArray, y: FloatArray, tol: float) -> ShardFindings:
    """x is the shard's own part."""
    A, period, blocks = shard.columns(), shard.period, shard.blocks
    stored, sizes = A.shape[0], abs(A) if A.data.min(initial=0) < 0 else A

    def row_sums(matrix: FloatArray, point: FloatArray) -> FloatArray:
        return np.append(matrix @ point, point.reshape(-1, period).sum(axis=0) if period else ())

    def column_sums(matrix: FloatArray, multipliers: FloatArray) -> FloatArray:
        total = matrix.T @ multipliers[:stored]
        if period:
            total.reshape(-1, period)[:] += multipliers[stored:]
        return total

    shifted = column_sums(A, y)
    if shard.weights is None:
        gaps = blocks.project(np.subtract(shard.anchor, shifted, out=shifted))[0]
    else:
        gaps = blocks.project(shard.anchor - shifted / shard.weights, 1 / shard.weights)[0]
    gaps -= x
    residual = violation = norm(gaps)
    worst: list[tuple[float, int]] = []
    if residual > _FAR_BELOW * tol:
        weights = 1.0 if shard.weights is None else shard.weights
        # Multipliers that cancel earn an allowance for rounding, but not an unlimited one.
        limit = MOST_CANCELLED * norm(weights * (shard.anchor - x))
        noise = np.minimum(column_sums(sizes, np.abs(y)), limit) / weights
        noise += np.abs(shard.anchor) + np.abs(x)
        residual = norm(np.maximum(np.abs(gaps) - ROUNDING * noise, 0))
        distances, inside = measure_blocks(blocks, x, tol)
        violation, beyond = float(distances.max()), np.flatnonzero(~inside)
        beyond = beyond[np.argsort(-distances[beyond], kind="stable")[:WORST_NAMED]]
        worst = [(float(distances[k]), shard.first_block + int(k)) for k in beyond]
    sums = row_sums(A, x)
    positive = sizes is A and x.min() >= 0
    return ShardFindings(
        sums, sums if positive else row_sums(sizes, np.abs(x)), residual, violation, worst
    )


def conclude(
    structure: Separable, shards: Iterable[ShardFindings], y: FloatArray, tol: float
) -> Findings:
    """Add up the shards' findings, in their order, and test the shared rows."""
    shared, main = structure.shared, structure.sources[0]
    findings = Findings(np.zeros(0), np.zeros(0))
    sums, sizes, square = np.zeros(y.size), np.zeros(y.size), 0.0
    for found in shards:
        sums, sizes, square = sums + found.sums, sizes + found.sizes, square + found.residual**2
        findings.violation = max(findings.violation, found.violation)
        findings.worst += [(distance, main.row_name(block)) for distance, block in found.outside]
    findings.dual_residual = math.sqrt(square)
    allowed = np.maximum(tol * shared.norms, ROUNDING * sizes)
    misses = np.abs(sums - np.clip(sums, shared.lower, shared.upper))
    distances = np.divide(misses, shared.norms, out=np.zeros(y.size), where=misses != 0)
    findings.violation = max(findings.violation, largest(distances))
    beyond = np.flatnonzero(~(misses <= allowed))
    beyond = beyond[np.argsort(-distances[beyond], kind="stable")[:WORST_NAMED]]
    findings.worst += [(float(distances[row]), structure.row_name(int(row))) for row in beyond]
    findings.worst = heapq.nlargest(WORST_NAMED, findings.worst)
    findings.inside = not findings.worst
    gaps = np.abs(sums - np.where(y > 0, shared.upper, shared.lower))
    findings.complementary = bool((gaps <= allowed)[y != 0].all())
    return findings
