"""Reductions that leave the set, and so every distance to it, as it is."""

import numpy as np

from pierra._base.arrays import EPSILON, FloatArray, IntArray, Matrix
from pierra._problem.row_stack import Stack, csr_of, sums_by

# Unit rows that differ by no more than this in any entry are one row, rounded twice.
_SAME_ENTRY = 4 * EPSILON


class System:
    """lower <= Cx <= upper, where C is the matrix with an identity below it for the bounds."""

    def __init__(self, matrix: Matrix, lower: FloatArray, upper: FloatArray) -> None:
        self.matrix, self.transpose = matrix, matrix.T
        self.rows, self.size = matrix.shape
        self.lower, self.upper = lower, upper
        self.equal = lower == upper

    def forward(self, x: FloatArray) -> FloatArray:
        return np.concatenate([self.matrix @ x, x])

    def adjoint(self, multipliers: FloatArray) -> FloatArray:
        return self.transpose @ multipliers[: self.rows] + multipliers[self.rows :]


def unreduced(stack: Stack) -> System:
    """Every row as it was given, so that each counts in a sum of squared distances."""
    free = np.full(stack.matrix.shape[1], np.inf)
    lower, upper = np.concatenate([stack.lower, -free]), np.concatenate([stack.upper, free])
    return System(stack.matrix, lower, upper)


class Presolved:
    """Rows with one entry become bounds, parallel rows merge, and empty or unbounded rows go.

    Attributes:
        crossing: By how much the worst merged bounds contradict each other. They are left equal.
    """

    def __init__(self, stack: Stack, slack: FloatArray | None = None) -> None:
        """`slack` moves each row's upper bound up if positive, and else its lower bound down."""
        matrix, counts, lower, upper = stack.matrix, stack.counts, stack.lower, stack.upper
        if slack is not None:
            lower, upper = lower + np.minimum(slack, 0), upper + np.maximum(slack, 0)
        self._count, size = matrix.shape
        empty = counts == 0
        never_met = bool(empty.any()) and bool(((lower > 0) | (upper < 0))[empty].any())
        self._used = used = (~empty & (np.isfinite(lower) | np.isfinite(upper))).nonzero()[0]
        firsts = matrix.indptr[used]
        self._signs = signs = np.sign(matrix.data[firsts])
        long = (counts[used] > 1).nonzero()[0]
        leaders = long[_first_parallel(matrix, used[long], signs[long])]
        kept = long[leaders == long]
        # Where each used row goes: to a row of the reduced matrix, or to a bound.
        self._homes = homes = matrix.indices[firsts].astype(np.intp) + kept.size
        homes[long] = kept.searchsorted(leaders)
        signs[long] *= signs[leaders]
        lower, upper = lower[used], upper[used]
        flipped = signs < 0
        lower, upper = np.where(flipped, -upper, lower), np.where(flipped, -lower, upper)
        tightest_lower = np.full(kept.size + size, -np.inf)
        tightest_upper = -tightest_lower
        np.maximum.at(tightest_lower, homes, lower)
        np.minimum.at(tightest_upper, homes, upper)
        self._lower_sources = (lower == tightest_lower[homes]).nonzero()[0]
        self._upper_sources = (upper == tightest_upper[homes]).nonzero()[0]
        crossing = tightest_lower - tightest_upper
        self.crossing = np.inf if never_met else max(float(crossing.max()), 0.0)
        if self.crossing:
            crossed = crossing > 0
            tightest_upper[crossed] += crossing[crossed] / 2
            tightest_lower[crossed] = tightest_upper[crossed]
        chosen = np.zeros(self._count, bool)
        chosen[used[kept]] = True
        entries = chosen.repeat(counts)
        reduced = csr_of(matrix.data[entries], matrix.indices[entries], counts[chosen], size)
        self.system = System(reduced, tightest_lower, tightest_upper)

    def expand(self, multipliers: FloatArray) -> FloatArray:
        """Give each multiplier to one of the stack's rows whose bound is the active one."""
        owners = np.zeros((2, multipliers.size), np.intp)
        for side, sources in enumerate((self._lower_sources, self._upper_sources)):
            owners[side, self._homes[sources]] = sources
        active = multipliers.nonzero()[0]
        values = multipliers[active]
        sources = np.where(values > 0, owners[1, active], owners[0, active])
        expanded = np.zeros(self._count)
        expanded[self._used[sources]] = values * self._signs[sources]
        return expanded

    def reduce(self, multipliers: FloatArray) -> FloatArray:
        values = multipliers[self._used] * self._signs
        return sums_by(self._homes, values, self.system.lower.size)


def _first_parallel(matrix: Matrix, rows: IntArray, signs: FloatArray) -> IntArray:
    """For each of the rows, the position among them of one that stands for all parallel to it."""
    leaders = np.arange(rows.size)
    if rows.size < 2:
        return leaders
    # Parallel rows have the same product with any vector, so sorting by one brings them together.
    marks = (matrix @ np.sin(np.arange(1.0, matrix.shape[1] + 1) ** 2))[rows] * signs
    order = marks.argsort(kind="stable")
    marks = marks[order]
    repeats = np.concatenate([[False], marks[1:] - marks[:-1] <= 1e-13])
    if not repeats.any():
        return leaders
    heads = order[np.maximum.accumulate(np.where(repeats, 0, leaders))][repeats]
    others, starts = order[repeats], matrix.indptr
    lengths = starts[rows + 1] - starts[rows]
    alike = lengths[heads] == lengths[others]
    heads, others = heads[alike], others[alike]
    pairs = np.arange(heads.size).repeat(lengths[heads])
    within = np.arange(pairs.size) - (lengths[heads].cumsum() - lengths[heads])[pairs]
    left, right = (starts[rows[side]][pairs] + within for side in (heads, others))
    differences = matrix.data[left] - matrix.data[right] * (signs[heads] * signs[others])[pairs]
    differ = np.abs(differences) > _SAME_ENTRY * np.abs(matrix.data[left])
    differ |= matrix.indices[left] != matrix.indices[right]
    same = np.bincount(pairs, differ, heads.size) == 0
    leaders[others[same]] = heads[same]
    return leaders
