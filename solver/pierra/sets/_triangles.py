"""The triangle inequalities of a metric, computed when needed and never stored."""

import copy
import itertools
import math
from typing import Self

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, Shape
from pierra.sets._rows import AbstractRows, Rows

_ROW_NORM = math.sqrt(3)
# The rows of so few points are quicker to write out than compiled code is to load.
_FEW_POINTS = 13


class Triangles(AbstractRows):
    """d(i, j) <= d(i, k) + d(k, j) for the distances of all pairs i < j, in row-major order.

    The rows come pair by pair, each pair with every other point k in turn.
    """

    cone = True

    def __init__(self, points: int, *, name: str | None = None) -> None:
        super().__init__(name=name)
        self.points = points
        self._first, self._stop = 0, math.comb(points, 2)

    @property
    def shape(self) -> Shape:
        return (math.comb(self.points, 2),)

    @property
    def row_count(self) -> int:
        return (self._stop - self._first) * (self.points - 2)

    def cost(self, shape: Shape) -> float:
        return 1.5 * self.row_count

    def take(self, rows: IntArray | None = None) -> Rows:
        i, j, k = self._corners(np.arange(self.row_count) if rows is None else rows)
        count = i.size
        columns = np.stack([self._pair(i, j), self._pair(i, k), self._pair(k, j)], axis=1)
        parts = np.tile([1.0, -1.0, -1.0], count), columns.ravel(), np.arange(0, 3 * count + 1, 3)
        matrix = sp.csr_array(parts, shape=(count, *self.shape))
        matrix.sort_indices()
        return Rows(matrix, np.full(count, -np.inf), np.zeros(count), np.full(count, _ROW_NORM))

    def violated(self, x: FloatArray) -> tuple[IntArray, FloatArray]:
        return self.most_violated(x, self.row_count)

    def most_violated(self, x: FloatArray, count: int) -> tuple[IntArray, FloatArray]:
        """Violated rows, with the `count` farthest among them, and without listing all."""
        if self.points <= _FEW_POINTS:
            return super().violated(x)
        from pierra.kernels._rows import read_only
        from pierra.kernels._triangles import shorter_detours

        rows, excesses = shorter_detours(read_only(x), self.points, self._first, self._stop, count)
        return rows, excesses / _ROW_NORM

    def split(self, parts: int) -> list[Self]:
        cuts = np.unique(np.linspace(self._first, self._stop, max(parts, 1) + 1).astype(int))
        families = []
        for first, stop in itertools.pairwise(cuts.tolist()):
            families.append(copy.copy(self))
            families[-1]._first, families[-1]._stop = first, stop
        return families

    def row_name(self, row: int) -> str:
        i, j, k = (int(corner[0]) for corner in self._corners(np.array([row])))
        return f"d({i}, {j}) <= d({i}, {k}) + d({k}, {j})"

    def _corners(self, rows: IntArray) -> tuple[IntArray, IntArray, IntArray]:
        pairs, k = np.divmod(rows, self.points - 2)
        i, j = self._ends(pairs + self._first)
        k += k >= i
        k += k >= j
        return i, j, k

    def _ends(self, pairs: IntArray) -> tuple[IntArray, IntArray]:
        points = np.arange(self.points - 1)
        firsts = self._pair(points, points + 1)
        i = firsts.searchsorted(pairs, side="right") - 1
        return i, pairs - firsts[i] + i + 1

    def _pair(self, i: IntArray, j: IntArray) -> IntArray:
        low, high = np.minimum(i, j), np.maximum(i, j)
        return low * (2 * self.points - low - 3) // 2 + high - 1
