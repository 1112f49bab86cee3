"""A shard that owns variables: whole blocks, with their columns of the shared rows."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, Matrix
from pierra._problem.row_stack import csr_of
from pierra._problem.separable.structure import Separable
from pierra._problem.shard_count import shard_count
from pierra.sets._blocks import Blocks

# Roughly the nanoseconds of a pass for each variable and each entry of the shared rows.
_ENTRY_COST = 4.0
# A shard has about this many of those, so that the arrays of its test stay small,
_SHARD_ENTRIES = 1 << 21
# and at least this many for each shared row, so that its row sums stay cheap beside its pass.
_ENTRIES_PER_ROW = 64


@dataclass(eq=False)
class VariableShard:
    """Some consecutive blocks of a `Separable` problem.

    Attributes:
        variables: Its place among all variables, in the blocks' order.
        anchor, weights: Its part of the point to project, and of the weights if there are any.
        matrix, first_column: Its columns are those of `matrix` from `first_column` on. In process
            that is the whole matrix; a worker is sent the shard's own columns alone.
        state, cache: As in `Shard`.
    """

    index: int
    variables: slice
    first_block: int
    blocks: Blocks
    anchor: FloatArray
    weights: FloatArray | None
    matrix: Matrix
    first_column: int
    period: int
    cost: float
    state: dict[str, Any] = field(default_factory=dict)
    cache: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"matrix": self.columns(), "first_column": 0, "cache": {}}

    @property
    def row_count(self) -> int:
        return int(self.matrix.shape[0]) + self.period

    def positions(self) -> tuple[IntArray, IntArray]:
        """Where its entries begin and end in each row of `matrix`."""
        from pierra.kernels._columns import positions
        from pierra.kernels._rows import csr_parts

        indptr, indices, _ = csr_parts(self.matrix)
        first, stop = self.first_column, self.first_column + self.anchor.size
        return positions(indptr, indices, first), positions(indptr, indices, stop)

    def columns(self) -> Matrix:
        """Its own columns of the stored rows."""
        from pierra.kernels._columns import copy_columns
        from pierra.kernels._rows import csr_parts

        if self.matrix.shape[1] == self.anchor.size:
            return self.matrix
        begins, ends = self.positions()
        counts = (ends - begins).astype(np.int64)
        index = np.int32 if max(counts.sum(), self.anchor.size) < 2**31 else np.int64
        indices, data = np.empty(counts.sum(), index), np.empty(counts.sum())
        copy_columns(begins, ends, *csr_parts(self.matrix)[1:], self.first_column, indices, data)
        return csr_of(data, indices, counts, self.anchor.size)


def variable_shards(structure: Separable, anchor: FloatArray) -> list[VariableShard]:
    """Cut by the problem alone. `anchor` is the flat point to project."""
    blocks, shared, weights = structure.blocks, structure.shared, structure.problem.weights
    anchor = structure.in_block_order(anchor)
    weights = None if weights is None else structure.in_block_order(weights.ravel())
    entries = blocks.size + shared.matrix.nnz
    worth = entries / max(_SHARD_ENTRIES, _ENTRIES_PER_ROW * shared.lower.size)
    cuts = blocks.cuts(shard_count(worth))
    shards = []
    for index, (first, stop) in enumerate(itertools.pairwise(cuts)):
        own = slice(int(blocks.starts[first]), int(blocks.starts[stop]))
        cost = _ENTRY_COST * entries * (own.stop - own.start) / blocks.size
        shards.append(
            VariableShard(
                index,
                own,
                first,
                blocks.between(first, stop),
                anchor[own],
                None if weights is None else weights[own],
                shared.matrix,
                own.start,
                shared.period,
                cost,
            )
        )
    return shards
