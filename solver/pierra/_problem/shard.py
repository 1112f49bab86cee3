"""A shard: some of a problem's sets, and the state that methods keep for them."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, IntArray
from pierra._problem.blocks import AbstractBlock, blocks_of
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice


class Shard:
    """The unit that a worker owns. Its vectors join the coordinates of its blocks.

    Attributes:
        support: The variables that its sets touch, if these are few; partial sums cover no others.
        problem: The whole problem, in a multi-start, where each shard tries starts of its own.
        state: Records by method. This is what a checkpoint saves.
        cache: What can be computed again to the same bits, such as a factorisation.
    """

    def __init__(
        self,
        index: int,
        term_slices: Sequence[TermSlice],
        variables: int,
        cost: float,
        problem: Problem | None = None,
    ) -> None:
        self.index, self.term_slices, self.cost = index, term_slices, cost
        self.variables, self.problem = variables, problem
        self.support = _support_of(term_slices, variables)
        self.state: dict[str, Any] = {}
        self.cache: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**{k: v for k, v in vars(self).items() if k != "blocks"}, "cache": {}}

    @functools.cached_property
    def blocks(self) -> list[tuple[AbstractBlock, slice]]:
        """Each block with its place in the shard's vectors."""
        blocks = blocks_of(self.term_slices)
        ends = [0, *itertools.accumulate(block.members * block.width for block in blocks)]
        return [(block, slice(ends[k], ends[k + 1])) for k, block in enumerate(blocks)]

    def zeros(self) -> FloatArray:
        return np.zeros(self.blocks[-1][1].stop if self.blocks else 0)

    def forward(self, x: FloatArray) -> FloatArray:
        """Kx, as a new array."""
        return _joined([block.forward(x) for block, _ in self.blocks])

    def prox(self, point: FloatArray, step: float = 1.0) -> FloatArray:
        """Every set's projection, and every function's proximal map. May share with `point`."""
        return _joined([block.prox(point[part], step) for block, part in self.blocks])

    def adjoint(self, vector: FloatArray) -> FloatArray:
        """K'vector, as a partial sum for `Shards.total`."""
        total = np.zeros(self.variables)
        for block, part in self.blocks:
            block.add_adjoint(total, vector[part])
        return self.partial(total)

    def gradient(self, x: FloatArray) -> tuple[FloatArray, float, float]:
        """Over the sets: the partial sum of x - P(x), the sum of squared distances, the largest."""
        total, squares, worst = np.zeros(self.variables), 0.0, 0.0
        for block, _ in self.blocks:
            if block.holds_sets:
                block_squares, block_worst = block.add_gradient(total, x)
                squares, worst = squares + block_squares, max(worst, block_worst)
        return self.partial(total), squares, worst

    def coverage(self) -> FloatArray:
        """A partial sum of a diagonal no smaller than K'K: how many sets hold each variable."""
        total = np.zeros(self.variables)
        for block, _ in self.blocks:
            block.add_coverage(total)
        return self.partial(total)

    def partial(self, total: FloatArray) -> FloatArray:
        return total if self.support is None else total[self.support]

    def member_squares(self, vector: FloatArray) -> FloatArray:
        """The squared norm of each set's part of a vector."""
        return _joined([block.member_squares(vector[part]) for block, part in self.blocks])

    def by_set(self, values: FloatArray) -> FloatArray:
        """A vector that holds values[i] in every coordinate of the problem's set i."""
        return _joined(
            [
                np.full(term_slice.members * block.width, values[term_slice.index])
                for block, _ in self.blocks
                for term_slice in block.term_slices
            ]
        )

    def normals(self, point: FloatArray, vector: FloatArray) -> list[Normal]:
        """The normals `vector` at `point`, as a result holds them."""
        return [
            normal
            for block, part in self.blocks
            for normal in block.normals(point[part], vector[part])
        ]

    def vector_of(self, normals: Iterable[Normal]) -> FloatArray:
        """This shard's share of a result's normals."""
        by_set: dict[int, list[Normal]] = {}
        for normal in normals:
            by_set.setdefault(normal.set_index, []).append(normal)
        vector = self.zeros()
        if by_set:
            for block, part in self.blocks:
                block.add_normals(vector[part], by_set)
        return vector


def _joined(parts: list[FloatArray]) -> FloatArray:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])


def _support_of(term_slices: Sequence[TermSlice], variables: int) -> IntArray | None:
    if any(term_slice.term.on is None for term_slice in term_slices):
        return None
    touched = np.zeros(variables, dtype=bool)
    for term_slice in term_slices:
        touched[term_slice.term.on] = True
    return np.flatnonzero(touched) if 2 * touched.sum() < variables else None
