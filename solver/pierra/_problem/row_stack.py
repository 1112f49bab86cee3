"""Polyhedral sets written out as one matrix of unit rows, and the way back to their normals."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, Matrix, Shape, largest, norm, row_norms
from pierra._base.term import AbstractTerm
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra.sets import Affine, Box, Each, FixedEntries, Halfspace, Hyperplane, Simplex
from pierra.sets._blocks import FAR
from pierra.sets._rows import Rows

# A subclass of these may project on something else.
_PLAIN_SETS = (Affine, Box, FixedEntries, Halfspace, Hyperplane)
# A point this near a face, for its size, has been solved onto it.
_ON_FACE = 1e-6


def is_polyhedral(term: AbstractTerm) -> bool:
    if isinstance(term, Each):
        return type(term.the_set) in (Box, Halfspace, Hyperplane, Simplex) and type(term) is Each
    return term._by_rows or type(term) in _PLAIN_SETS


class UnitRows:
    """The parts of a CSR matrix whose rows have length 1 or 0, with their bounds.

    Attributes:
        scales: What each original row was multiplied by.
    """

    def __init__(
        self,
        data: FloatArray,
        columns: IntArray,
        counts: IntArray,
        lower: FloatArray,
        upper: FloatArray,
        scales: FloatArray | None = None,
    ) -> None:
        self.data, self.columns, self.counts = data, columns, counts
        self.lower, self.upper = lower, upper
        self.scales = np.ones(counts.size) if scales is None else scales

    @classmethod
    def of(cls, rows: Rows) -> "UnitRows":
        matrix = rows.matrix
        if isinstance(matrix, np.ndarray):
            used = matrix != 0
            data, columns, counts = matrix[used], used.nonzero()[1], used.sum(axis=1)
        else:
            if not matrix.data.all():
                matrix = matrix.copy()
                matrix.eliminate_zeros()
            data, columns = matrix.data, matrix.indices
            counts = matrix.indptr[1:] - matrix.indptr[:-1]
        norms = np.where(rows.norms > 0, rows.norms, 1.0)
        lower, upper = rows.lower / norms, rows.upper / norms
        return cls(data / norms.repeat(counts), columns, counts, lower, upper, 1 / norms)

    def whole_columns(self, term_slice: TermSlice) -> IntArray:
        """The columns, counted in the problem's variables and not the term slice's own."""
        on = term_slice.term.on
        return self.columns if on is None else on.ravel()[self.columns]


def csr_of(data: FloatArray, columns: IntArray, counts: IntArray, width: int) -> Matrix:
    index = np.int32 if max(data.size, width) < 2**31 else np.int64
    starts = np.zeros(counts.size + 1, index)
    counts.cumsum(out=starts[1:])
    return sp.csr_array((data, columns.astype(index, copy=False), starts), (counts.size, width))


class Stack:
    """lower <= matrix @ x <= upper. Each bound of a box is a row with one entry."""

    def __init__(self, term_slices: Sequence[TermSlice], size: int) -> None:
        self._term_slices = term_slices
        self._parts = parts = [_unit_rows(term_slice) for term_slice in term_slices]
        ends = [0, *itertools.accumulate(part.counts.size for part in parts)]
        self._spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        none, no_index = np.zeros(0), np.zeros(0, np.int32)
        self.counts = np.concatenate([no_index, *(part.counts for part in parts)])
        self.lower = np.concatenate([none, *(part.lower for part in parts)])
        self.upper = np.concatenate([none, *(part.upper for part in parts)])
        self.matrix = csr_of(
            np.concatenate([none, *(part.data for part in parts)]),
            np.concatenate([no_index, *map(UnitRows.whole_columns, parts, term_slices)]),
            self.counts,
            size,
        )

    def normals(self, x: FloatArray, multipliers: FloatArray) -> list[Normal]:
        """One multiplier for each row, as normals of the sets at points near x."""
        if not multipliers.any():
            return []
        values = self.matrix @ x
        active = active_bounds(values, multipliers, self.lower, self.upper)
        normals = []
        for term_slice, part, span in zip(self._term_slices, self._parts, self._spans, strict=True):
            own = multipliers[span]
            rows = own.nonzero()[0]
            if not rows.size:
                continue
            if term_slice.term._by_rows:
                scales = part.scales[rows]
                bounds = active[span][rows] / scales
                normals.append(Normal(term_slice.index, own[rows] * scales, bounds, rows))
                continue
            # These rows are orthonormal, so one step along them reaches the face.
            point = term_slice.own(x)
            vector, beyond = (
                sums_by(part.columns, part.data * along.repeat(part.counts), point.size)
                for along in (own, values[span] - active[span])
            )
            vector, beyond = vector.reshape(point.shape), beyond.reshape(point.shape)
            if isinstance(term_slice.term, Each):
                # Its rows are not. If x is off their face, as in a conflict, a long step finds it.
                size = max(1.0, largest(point))
                far = FAR * size / (largest(vector) or 1.0) * (largest(beyond) > _ON_FACE * size)
                beyond = point - term_slice.prox(point + far * vector)
            normals.append(Normal(term_slice.index, vector, point - beyond))
        return normals

    def multipliers(self, normals: Sequence[Normal]) -> FloatArray:
        """The reverse of `normals`, less any multiplier whose bound is infinite."""
        multipliers = np.zeros(self.counts.size)
        places = {term_slice.index: place for place, term_slice in enumerate(self._term_slices)}
        for normal in normals:
            if (place := places.get(normal.set_index)) is None:
                continue
            part, own = self._parts[place], multipliers[self._spans[place]]
            if normal.rows is not None:
                own[normal.rows] += normal.vector / part.scales[normal.rows]
            else:
                rows = np.arange(own.size).repeat(part.counts)
                own += sums_by(rows, part.data * normal.vector.ravel()[part.columns], own.size)
        return admissible(multipliers, self.lower, self.upper)


def sums_by(places: IntArray, values: FloatArray, size: int) -> FloatArray:
    """The sum of the values at each place; floats even if there are none."""
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def active_bounds(
    values: FloatArray, multipliers: FloatArray, lower: FloatArray, upper: FloatArray
) -> FloatArray:
    """The bound that each multiplier makes active; for a zero one, the nearest allowed value."""
    allowed = np.minimum(np.maximum(values, lower), upper)
    return np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, allowed))


def admissible(multipliers: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
    """The multipliers, with zero for each whose sign points to an infinite bound."""
    return np.where(np.isfinite(np.where(multipliers > 0, upper, lower)), multipliers, 0.0)


def _unit_rows(term_slice: TermSlice) -> UnitRows:
    term = term_slice.term
    if term._by_rows:
        return UnitRows.of(term_slice.rows.take())
    if isinstance(term, Each):
        return _rows_of_each(term, term_slice.shape)
    if isinstance(term, Box):
        zeros = np.zeros(term_slice.shape)
        lower, upper = (term.lower + zeros).ravel(), (term.upper + zeros).ravel()
        entries = (np.isfinite(lower) | np.isfinite(upper)).nonzero()[0]
        return _entries(entries, lower[entries], upper[entries])
    if isinstance(term, FixedEntries):
        return _entries(term.positions, term.values, term.values)
    if isinstance(term, Affine):
        if (orthonormal := term.orthonormal_rows()) is not None:
            basis, offsets = orthonormal
            return UnitRows.of(Rows(basis, offsets, offsets, np.ones(offsets.size)))
        return UnitRows.of(Rows(term.A, term.b, term.b, row_norms(term.A)))
    assert isinstance(term, Halfspace | Hyperplane)
    row, length = term.a.ravel(), norm(term.a) or 1.0
    columns, upper = row.nonzero()[0], np.array([term.b / length])
    lower = upper if term.affine else np.array([-np.inf])
    return UnitRows(row[columns] / length, columns, np.array([columns.size]), lower, upper)


def _rows_of_each(each: Each, shape: Shape) -> UnitRows:
    """A row for each block's own constraint, and one for each entry that has a bound."""
    layout = each._layout(shape)
    blocks = layout.blocks
    assert blocks is not None
    variables = layout.to_runs(np.arange(blocks.size))
    sums = csr_of(np.broadcast_to(blocks.vector, blocks.size), variables, blocks.sizes, blocks.size)
    singles = csr_of(np.ones(blocks.size), variables, np.ones(blocks.size, np.int32), blocks.size)
    lower, upper = (
        np.append(
            np.broadcast_to(of_block, blocks.block_count), np.broadcast_to(of_entry, blocks.size)
        )
        for of_block, of_entry in ((blocks.least, blocks.lower), (blocks.most, blocks.upper))
    )
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    matrix = sp.vstack([sums, singles], format="csr")[kept]
    return UnitRows.of(Rows(matrix, lower[kept], upper[kept], row_norms(matrix)))


def _entries(entries: IntArray, lower: FloatArray, upper: FloatArray) -> UnitRows:
    return UnitRows(np.ones(entries.size), entries, np.ones(entries.size, np.int32), lower, upper)
