"""A separable problem: x in C_1 x ... x C_k, with lower <= Ax <= upper."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, Matrix
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.row_stack import admissible
from pierra._problem.separable.sources import AbstractSource
from pierra.sets._blocks import Blocks, Kind


class SharedRows(NamedTuple):
    """The rows that tie the blocks together, over the variables in the blocks' order.

    Attributes:
        period: If not 0, all blocks have this length, and that many more rows follow those of
            `matrix`. Each adds up the entries at one position of all blocks.
        norms: A point that misses a row by e is at most e / norm from that row's set.
        numbers: Each row's place among those of all the sources.
    """

    matrix: Matrix
    period: int
    lower: FloatArray
    upper: FloatArray
    norms: FloatArray
    numbers: IntArray


@dataclass(frozen=True, eq=False)
class Separable:
    """A problem rewritten as blocks and shared rows.

    Attributes:
        order: The problem's variables in the order of the blocks; None if that is their own.
        block_rows: The row that each block has absorbed, numbered like the shared rows, or -1.
            None if the blocks are those of one `Each`. Their normals are then left implied, since
            the shared rows' multipliers decide them and they would be as large as the problem.
    """

    problem: Problem
    blocks: Blocks
    shared: SharedRows
    sources: Sequence[AbstractSource]
    order: IntArray | None
    block_rows: IntArray | None = None

    @property
    def implied(self) -> bool:
        return self.block_rows is None

    def in_block_order(self, values: FloatArray) -> FloatArray:
        return values if self.order is None else values[self.order]

    def in_own_order(self, values: FloatArray) -> FloatArray:
        if self.order is None:
            return values
        own = np.empty_like(values)
        own[self.order] = values
        return own

    def row_name(self, row: int) -> str:
        number = int(self.shared.numbers[row])
        source, rows = next((s, rows) for s, rows in self._spans() if number < rows.stop)
        return source.row_name(number - rows.start)

    def multipliers(self, normals: Iterable[Normal]) -> FloatArray:
        """The shared rows' multipliers in a result's normals."""
        by_set, shared = {normal.set_index: normal for normal in normals}, self.shared
        y = np.zeros(shared.numbers.size)
        for source, rows in self._spans():
            mine = (shared.numbers >= rows.start) & (shared.numbers < rows.stop)
            if mine.any():
                y[mine] = source.multipliers(by_set)[shared.numbers[mine] - rows.start]
        return admissible(y, shared.lower, shared.upper)

    def shared_normals(self, x: FloatArray, y: FloatArray) -> list[Normal]:
        """The normals of the shared rows alone. x is in the problem's order."""
        normals = []
        for source, rows in self._spans():
            mine = (self.shared.numbers >= rows.start) & (self.shared.numbers < rows.stop)
            if mine.any():
                own = np.zeros(rows.stop - rows.start)
                own[self.shared.numbers[mine] - rows.start] = y[mine]
                normals += source.normals(x, own, None, False)
        return normals

    def normals(
        self,
        x: FloatArray,
        y: FloatArray,
        block_multipliers: FloatArray,
        normal: FloatArray,
        outside_rows: bool = False,
    ) -> list[Normal]:
        """The normals of all the problem's sets, given the blocks' `normal` at x in their order.

        `outside_rows` says that x need not meet the shared rows, as in a certificate.
        """
        blocks, spans = self.blocks, self._spans()
        multipliers = np.zeros(spans[-1][1].stop)
        multipliers[self.shared.numbers] = y
        of_slabs = np.where(blocks.kinds == Kind.SLAB, block_multipliers, 0.0)
        numbers = np.arange(blocks.block_count) if self.block_rows is None else self.block_rows
        multipliers[numbers[numbers >= 0]] = of_slabs[numbers >= 0]
        rest = of_slabs.repeat(blocks.sizes)
        rest *= -blocks.vector
        rest += normal
        # Each entry of what is left belongs to a curved set, or to a set that has the active bound.
        x, rest, normals = self.in_own_order(x), self.in_own_order(rest), []
        for source, rows in spans:
            claimed = source.claim(x, rest)
            normals += source.normals(x, multipliers[rows], claimed, outside_rows)
        return normals

    def _spans(self) -> list[tuple[AbstractSource, slice]]:
        ends = [0, *itertools.accumulate(source.row_count for source in self.sources)]
        return [(source, slice(*ends[k : k + 2])) for k, source in enumerate(self.sources)]
