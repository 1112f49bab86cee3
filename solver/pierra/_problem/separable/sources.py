"""A problem's terms read as bounds, linear rows and curved blocks, and the way back to normals."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import BoolArray, FloatArray, IntArray, Matrix, largest, row_norms
from pierra._problem.normals import Normal
from pierra._problem.row_stack import csr_of, sums_by
from pierra._problem.term_slice import TermSlice
from pierra.sets import Affine, Box, Each, FixedEntries, Polyhedron
from pierra.sets._blocks import FAR, BlockForm, Blocks, Kind, as_array
from pierra.sets._each import Layout


class Bounds(NamedTuple):
    """Bounds on the problem's variables `indices`, or on all. One entry may stand for all."""

    indices: IntArray | None
    lower: FloatArray
    upper: FloatArray


class AbstractSource(ABC):
    """Some terms, as the rows lower <= matrix @ x <= upper over the problem's variables.

    Attributes:
        lower, upper: Both infinite for a row that constrains nothing.
    """

    lower: FloatArray
    upper: FloatArray
    row_count: int

    def curved_entries(self) -> BoolArray:
        """Which entries of `bounds()` are those of a ball or a cone. One may stand for all."""
        return np.zeros(1, bool)

    def claim(self, x: FloatArray, rest: FloatArray) -> FloatArray:
        """Take its own entries out of the normal `rest` at x, one for each entry of `bounds()`."""
        from pierra.kernels._columns import claim
        from pierra.kernels._rows import read_only

        if (bounds := self.bounds()) is None:
            return np.zeros(0)
        indices = np.arange(x.size) if bounds.indices is None else bounds.indices
        ends = read_only(bounds.lower), read_only(bounds.upper), read_only(self.curved_entries())
        return claim(read_only(indices.astype(np.int64, copy=False)), *ends, read_only(x), rest)

    @abstractmethod
    def matrix(self) -> Matrix:
        """The rows, as a CSR matrix."""

    @abstractmethod
    def norms(self) -> FloatArray:
        """A point that misses a row by e is at most e / norm from that row's set."""

    @abstractmethod
    def bounds(self) -> Bounds | None:
        """What these terms say of single variables."""

    @abstractmethod
    def row_name(self, row: int) -> str: ...

    @abstractmethod
    def normals(
        self, x: FloatArray, y: FloatArray, rest: FloatArray | None, outside: bool
    ) -> list[Normal]:
        """The terms' normals at x, for the rows' multipliers y.

        `rest` has the rest of the normal at each entry of `bounds()`. If it is None, only what
        the rows give is wanted, in the least space. If x may lie `outside` the rows, each normal
        stands at a point of its own set instead.
        """

    @abstractmethod
    def multipliers(self, by_set: Mapping[int, Normal]) -> FloatArray:
        """The reverse: y from normals."""


class Family(AbstractSource):
    """A `Polyhedron` or an `Affine` set."""

    def __init__(self, part: TermSlice, size: int) -> None:
        term = part.term
        assert isinstance(term, Polyhedron | Affine)
        self.part, self._size = part, size
        if isinstance(term, Affine):
            # Its tolerance is a distance from the whole set, which orthonormal rows measure.
            A, b = term.orthonormal_rows() or (term.A, term.b)
            self._ends = (b, b)
        else:
            A, self._ends = term.A, (term.lower, term.upper)
        self._A: Matrix = A if sp.issparse(A) else sp.csr_array(A)
        self.lower, self.upper = self._ends
        self.row_count = self.lower.size
        self._single = np.zeros(0, np.int64)

    def read_bounds(self) -> None:
        """From now on, a row with one entry is a bound and no row."""
        single = np.flatnonzero(np.diff(self._A.indptr) == 1)
        self._single = single[self._A.data[self._A.indptr[single]] != 0]
        self.lower, self.upper = self.lower.copy(), self.upper.copy()
        self.lower[self._single], self.upper[self._single] = -np.inf, np.inf

    def matrix(self) -> Matrix:
        A, on = self._A, self.part.term.on
        return (
            A
            if on is None
            else csr_of(A.data.copy(), on.ravel()[A.indices], np.diff(A.indptr), self._size)
        )

    def norms(self) -> FloatArray:
        return self.part.rows.take().norms if self.part.term._by_rows else row_norms(self._A)

    def bounds(self) -> Bounds | None:
        if not self._single.size:
            return None
        entries, on = self._A.indptr[self._single], self.part.term.on
        columns, ends = (
            self._A.indices[entries],
            [end[self._single] / self._A.data[entries] for end in self._ends],
        )
        return Bounds(
            columns if on is None else on.ravel()[columns], np.minimum(*ends), np.maximum(*ends)
        )

    def row_name(self, row: int) -> str:
        return self.part.row_name(row) if self.part.term._by_rows else self.part.name

    def normals(
        self, x: FloatArray, y: FloatArray, rest: FloatArray | None, outside: bool
    ) -> list[Normal]:
        if rest is not None:
            y = y.copy()
            y[self._single] = rest / self._A.data[self._A.indptr[self._single]]
        if not (rows := np.flatnonzero(y)).size:
            return []
        if not self.part.term._by_rows:
            own = self.part.prox(self.part.own(x))
            return [Normal(self.part.index, (self._A.T @ y).reshape(own.shape), own)]
        active = np.where(y[rows] > 0, self._ends[1][rows], self._ends[0][rows])
        return [Normal(self.part.index, y[rows], active, rows)]

    def multipliers(self, by_set: Mapping[int, Normal]) -> FloatArray:
        normal = by_set.get(self.part.index)
        if normal is None:
            return np.zeros(self.lower.size)
        if normal.rows is None:
            from scipy.sparse.linalg import lsqr

            return lsqr(self._A.T, normal.vector.ravel(), atol=1e-12, btol=1e-12)[0]
        return sums_by(normal.rows.astype(np.int64), normal.vector, self.lower.size)


class Group(AbstractSource):
    """Sets that have the form of blocks. A slab's inequality is a row, and its box is bounds.

    Attributes:
        layout: If the group is an `Each`.
    """

    def __init__(
        self, parts: Sequence[TermSlice], blocks: Blocks, size: int, layout: Layout | None = None
    ) -> None:
        self.parts, self.blocks, self.layout, self._size = parts, blocks, layout, size
        self.row_count = blocks.block_count
        self.covers = len(parts) == 1 and parts[0].term.on is None
        self.curved: BoolArray = np.broadcast_to(blocks.kinds != Kind.SLAB, blocks.block_count)

    @functools.cached_property
    def lower(self) -> FloatArray:  # type: ignore[override]
        return np.where(self.curved, -np.inf, self.blocks.least)

    @functools.cached_property
    def upper(self) -> FloatArray:  # type: ignore[override]
        return np.where(self.curved, np.inf, self.blocks.most)

    @property
    def is_box(self) -> bool:
        blocks = self.blocks
        return bool(
            (blocks.kinds == Kind.SLAB).all()
            and np.isinf(blocks.least).all()
            and np.isinf(blocks.most).all()
        )

    @property
    def in_order(self) -> bool:
        """Whether its entries are all the problem's variables, in their order."""
        return self.covers and (self.layout is None or self.layout.in_order)

    @functools.cached_property
    def indices(self) -> IntArray:
        """The problem's variable at each entry of the blocks."""
        own = [
            np.arange(self._size) if p.term.on is None else p.term.on.ravel() for p in self.parts
        ]
        return np.concatenate(own) if self.layout is None else self.layout.to_runs(own[0])

    def curved_entries(self) -> BoolArray:
        return (
            self.curved[:1]
            if self.blocks.kinds.size == 1
            else self.curved.repeat(self.blocks.sizes)
        )

    def matrix(self) -> Matrix:
        if self.is_box:
            return sp.csr_array((self.blocks.block_count, self._size))
        sizes, is_row = self.blocks.sizes, np.isfinite(self.lower) | np.isfinite(self.upper)
        matrix = csr_of(self.blocks.vector * is_row.repeat(sizes), self.indices, sizes, self._size)
        if not (is_row.all() and self.blocks.vector.all()):
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        return matrix

    def norms(self) -> FloatArray:
        blocks = self.blocks
        lengths = np.sqrt(
            blocks.sums(blocks.vector**2)
            if blocks.vector.size > 1
            else blocks.sizes * blocks.vector**2
        )
        # In a simplex, all but one entry may be held by a bound.
        bounded = (
            blocks.lower[as_array(blocks.starts)[:-1]] if blocks.lower.size > 1 else blocks.lower
        )
        return np.where(np.isfinite(bounded), 1.0, lengths)

    def bounds(self) -> Bounds | None:
        lower, upper = self.blocks.lower, self.blocks.upper
        everywhere = self.in_order or (self.covers and lower.size == upper.size == 1)
        return Bounds(None if everywhere else self.indices, lower, upper)

    def row_name(self, row: int) -> str:
        if isinstance(each := self.parts[0].term, Each):
            return each._block_name(self.parts[0].name, row)
        return self.parts[row].name

    def normals(
        self, x: FloatArray, y: FloatArray, rest: FloatArray | None, outside: bool
    ) -> list[Normal]:
        index, rows = self.parts[0].index, np.flatnonzero(y)
        if rest is None and not rows.size:
            return []
        if rest is None and self.layout is not None:
            return [Normal(index, y[rows], np.where(y > 0, self.upper, self.lower)[rows], rows)]
        vector = np.zeros(self.blocks.size) if rest is None else rest
        if rest is not None and not self.in_order and self.bounds().indices is None:  # type: ignore[union-attr]
            vector = rest[self.indices]
        if rows.size:
            of_rows = y.repeat(self.blocks.sizes)
            of_rows *= self.blocks.vector
            vector += of_rows
        point = x if self.in_order else x[self.indices]
        if outside and rows.size:
            far = FAR * max(1.0, largest(point)) / largest(vector)
            farthest = self.blocks.project(point + far * vector)[0]
            point = np.where((y != 0).repeat(self.blocks.sizes), farthest, point)
        if self.layout is not None:
            return [Normal(index, self.layout.from_runs(vector), self.layout.from_runs(point))]
        starts = as_array(self.blocks.starts).tolist()
        normals = []
        for k in np.flatnonzero(np.logical_or.reduceat(vector != 0, starts[:-1])).tolist():
            run, part = slice(starts[k], starts[k + 1]), self.parts[k]
            normals.append(
                Normal(part.index, vector[run].reshape(part.shape), point[run].reshape(part.shape))
            )
        return normals

    def multipliers(self, by_set: Mapping[int, Normal]) -> FloatArray:
        blocks, given = self.blocks, [by_set.get(part.index) for part in self.parts]
        if not any(given) or self.is_box:
            return np.zeros(blocks.block_count)
        if given[0] and given[0].rows is not None:
            return sums_by(given[0].rows.astype(np.int64), given[0].vector, blocks.block_count)
        nothing = (Normal(0, *np.zeros((2, math.prod(part.shape)))) for part in self.parts)
        normals = [normal or zero for normal, zero in zip(given, nothing, strict=True)]
        vector = np.concatenate([normal.vector.ravel() for normal in normals])
        point = np.concatenate([normal.point.ravel() for normal in normals])
        if self.layout is not None:
            vector, point = self.layout.to_runs(vector), self.layout.to_runs(point)
        # Between its bounds, an entry of the normal is y times that of the row.
        free = (blocks.lower < point) & (point < blocks.upper)
        free |= (blocks.sums(free * 1.0) == 0).repeat(blocks.sizes)
        row = blocks.vector * free
        squares = blocks.sums(row * row)
        return blocks.sums(vector * row) / np.where(squares > 0, squares, 1.0)


def sources_of(
    term_slices: Sequence[TermSlice], size: int
) -> tuple[list[Group], list[Family]] | None:
    """None if a term is neither linear nor has a compiled projection."""
    groups, families, listed, forms = [], [], [], []
    for part in term_slices:
        term = part.term
        if type(term) is Affine or isinstance(term, Polyhedron):
            families.append(Family(part, size))
        elif isinstance(term, Each):
            layout = term._layout(part.shape)
            if layout.blocks is None:
                return None
            groups.append(Group([part], layout.blocks, size, layout))
        elif (
            form := _fixed_form(term) if type(term) is FixedEntries else term._own_block_form()
        ) is None:
            return None
        elif term.on is None and isinstance(term, Box | FixedEntries):
            groups.append(Group([part], Blocks.joined([form], [part.shape]), size))
        else:
            listed.append(part)
            forms.append(form)
    if listed:
        groups.append(Group(listed, Blocks.joined(forms, [part.shape for part in listed]), size))
    return groups, families


def _fixed_form(term: FixedEntries) -> BlockForm:
    lower, upper = np.full(term.mask.size, -np.inf), np.full(term.mask.size, np.inf)
    lower[term.positions] = upper[term.positions] = term.values
    return BlockForm(Kind.SLAB, lower, upper)
