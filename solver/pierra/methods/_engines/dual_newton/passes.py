"""What a shard does for `dual-newton`. Its cache holds its columns, and terms of the Hessian."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pierra._base.arrays import FloatArray, largest, returnable
from pierra._base.record import Record
from pierra._problem.separable.shard import VariableShard
from pierra.methods._distributed import DistributedPoint
from pierra.methods._engines.dual_newton.hessian import Terms
from pierra.sets._blocks import FAR, KernelBlocks, compact, part_of

# Up to this many shared rows, the Hessian is a dense matrix that the coordinator factorises.
MOST_DENSE_ROWS = 150
# A shard sends its terms if that takes no more traffic than this many products with them would.
_PRODUCTS_SAVED = 8
# All shards together may send this many more: a product with them costs about one exchange.
_FEW_TERM_ENTRIES = 160_000


class Totals(NamedTuple):
    """What adds up over the shards at multipliers y, whose minimiser over the blocks is x.

    Attributes:
        value, magnitude, square: sum(w x (x / 2 - z)), the same sum of magnitudes, and sum(w x x).
        sums, sizes: Ax and |A||x|.
        diagonal, term_diagonal: The Hessian's diagonal part, and the diagonal of its terms.
    """

    value: float
    magnitude: float
    square: float
    sums: FloatArray
    sizes: FloatArray
    diagonal: FloatArray
    term_diagonal: FloatArray


class Evaluation(NamedTuple):
    totals: Totals
    terms: FloatArray | Terms | None  # added up as a matrix, or as they are, or kept at the shard


class _Chunk(NamedTuple):
    """Blocks that fit the cache, with the kernels' arguments made ready."""

    variables: slice
    blocks: KernelBlocks
    inverse_weights: FloatArray
    anchor: FloatArray


class _Pass:
    """A shard's columns of the shared rows, and the loop over its chunks."""

    def __init__(self, shard: VariableShard) -> None:
        from pierra.kernels._columns import add_row_squares, transpose
        from pierra.kernels._rows import csr_parts, read_only

        begins, ends = shard.positions()
        count, width = int((ends - begins).sum()), shard.anchor.size
        starts: Any = np.zeros(width + 1 if count else 1, np.uint32 if count < 2**32 else np.uint64)
        rows = returnable(count, np.uint16 if begins.size <= 2**16 else np.uint32)
        values = returnable(count, np.float64)
        if count:
            _, indices, data = csr_parts(shard.matrix)
            transpose(begins, ends, indices, data, shard.first_column, starts, rows, values)
        self.inverse_weights = read_only(
            np.ones(1) if shard.weights is None else compact(1 / shard.weights)
        )
        self.chunks = [
            _Chunk(
                own,
                blocks.for_kernels(),
                part_of(self.inverse_weights, own.start, own.stop),
                read_only(shard.anchor[own]),
            )
            for own, _, blocks in shard.blocks.chunks(width / (width + count))
        ]
        cuts = [0, *(chunk.variables.stop for chunk in self.chunks)]
        stored = np.diff(starts[cuts]).max() if count else 0
        self.most_entries = int(stored) + int(np.diff(cuts).max())
        self.row_squares = np.zeros(shard.row_count)
        add_row_squares(starts, rows, values, self.inverse_weights, self.row_squares)
        if count and (lengths := compact(np.diff(starts))).size == 1:
            starts = lengths
        self.columns: tuple[Any, Any, Any, int] = (starts, rows, values, shard.period)

    def shifted(self, chunk: _Chunk, y: FloatArray, anchor: FloatArray) -> FloatArray:
        """anchor - A'y / w."""
        from pierra.kernels._columns import shift
        from pierra.kernels._rows import read_only

        u = np.empty(anchor.size)
        inputs = (chunk.variables.start, read_only(y), chunk.inverse_weights, read_only(anchor))
        shift(*self.columns, *inputs, u)
        return u

    def project(self, chunk: _Chunk, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        from pierra.kernels._blocks import project_blocks
        from pierra.kernels._rows import read_only

        x, multipliers = np.empty(u.size), np.empty(chunk.blocks[0].size - 1)
        project_blocks(*chunk.blocks, chunk.inverse_weights, read_only(u), x, multipliers)
        return x, multipliers

    def at(
        self, y: FloatArray, shrink: float = 1.0
    ) -> Iterator[tuple[_Chunk, FloatArray, FloatArray, FloatArray]]:
        """Each chunk with u = shrink z - A'y / w, its projection x, and the blocks' multipliers."""
        from pierra.kernels._rows import read_only

        for own in self.chunks:
            chunk = own if shrink == 1 else own._replace(anchor=read_only(shrink * own.anchor))
            u = self.shifted(chunk, y, chunk.anchor)
            yield chunk, u, *self.project(chunk, u)


def _pass_of(shard: VariableShard) -> _Pass:
    if "pass" not in shard.cache:
        shard.cache["pass"] = _Pass(shard)
    return shard.cache["pass"]


def row_squares(shard: VariableShard) -> FloatArray:
    """The shard's part of the diagonal of A W^-1 A'."""
    data, width = _pass_of(shard), shard.anchor.size
    squares = data.row_squares.copy()
    if shard.period:
        inverses = data.inverse_weights
        by_position = (
            inverses.reshape(-1, shard.period).sum(axis=0)
            if inverses.size > 1
            else inverses * (width // shard.period)
        )
        squares[-shard.period :] = by_position
    return squares


def evaluate(shard: VariableShard, y: FloatArray, shrink: float, variables: int) -> Evaluation:
    """One pass over the shard's data. `variables` are those of the whole problem."""
    from pierra.kernels._dual_hessian import linearise

    data, count = _pass_of(shard), shard.row_count
    shard.cache.pop("terms", None)
    sums, sizes, diagonal, term_diagonal = (np.zeros(count) for _ in range(4))
    dense = np.zeros((count, count)) if count <= MOST_DENSE_ROWS else None
    # Each entry is in at most one column's term and one block's.
    room = 2 * data.most_entries + 1
    scratch = Terms(
        np.empty(room, np.uint64), np.empty(room, np.uint32), np.empty(room), np.empty(room)
    )
    outputs = (sums, sizes, diagonal, np.zeros(count, np.uint64), *scratch)
    parts, scalars = [], np.zeros(3)
    for chunk, _, x, multipliers in data.at(y, shrink):
        inputs = (
            *chunk.blocks,
            *data.columns,
            chunk.variables.start,
            chunk.inverse_weights,
            chunk.anchor,
        )
        terms = scratch.first(linearise(*inputs, x, multipliers, scalars, *outputs))
        if dense is None:
            parts.append(Terms._make(map(np.copy, terms)))
        else:
            terms.add_to(dense)
    value, magnitude, square = scalars.tolist()
    totals = Totals(value, magnitude, square, sums, sizes, diagonal, term_diagonal)
    if dense is not None:
        term_diagonal += dense.diagonal()
        return Evaluation(totals, dense)
    terms = Terms.joined(parts)
    terms.add_diagonal(term_diagonal)
    if (
        terms.rows.size
        <= _PRODUCTS_SAVED * count + _FEW_TERM_ENTRIES * shard.anchor.size / variables
    ):
        return Evaluation(totals, terms)
    shard.cache["terms"] = terms
    return Evaluation(totals, None)


def kept_product(shard: VariableShard, direction: FloatArray) -> FloatArray | None:
    """The product with the terms that the last `evaluate` left at the shard, if it left any."""
    terms = shard.cache.get("terms")
    return None if terms is None else terms.times(direction)


@dataclass(frozen=True, eq=False)
class DualPoint(DistributedPoint, Record, kind="dual-point"):
    """The minimiser over the blocks for these multipliers of the shared rows."""

    def part(self, shard: VariableShard) -> FloatArray:
        x = np.empty(shard.anchor.size)
        for chunk, _, nearest, _ in _pass_of(shard).at(self.multipliers):
            x[chunk.variables] = nearest
        return x


# For each chunk: a point, the blocks' multipliers, and their normal there.
Normals: TypeAlias = list[tuple[FloatArray, FloatArray, FloatArray]]


def block_normals(shard: VariableShard, y: FloatArray) -> Normals:
    """At x, where the normal is w (z - x) - A'y."""
    found = _pass_of(shard).at(y)
    return [(x, multipliers, (u - x) / chunk.inverse_weights) for chunk, u, x, multipliers in found]


def ray_normals(shard: VariableShard, y: FloatArray, ray: FloatArray) -> Normals:
    """At a point p of the blocks that minimises <A'ray, p>, whose normal is -A'ray."""
    data, found = _pass_of(shard), []
    for chunk, _, x, _ in data.at(y):
        slope = data.shifted(chunk, ray, np.zeros(x.size))
        far = FAR * max(1.0, largest(x))
        point, multipliers = data.project(chunk, x + far * slope)
        found.append((point, multipliers / far, slope / chunk.inverse_weights))
    return found


def least_along(shard: VariableShard, y: FloatArray, ray: FloatArray) -> float:
    """The shard's part of the least <ray, Ax> over the blocks. Very low if there is no least."""
    return -sum(float(normal @ point) for point, _, normal in ray_normals(shard, y, ray))


def joined(found: Sequence[Normals]) -> list[FloatArray]:
    """The three arrays of all shards."""
    chunks = (chunk for shard in found for chunk in shard)
    return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
