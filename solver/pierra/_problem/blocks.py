"""Blocks: groups of sets in the one form that every product-space method uses, Kx in C.

K takes x to the block's coordinates: a copy of each set's own variables, or one number for each
unit row. For each set K K' = I, so its projection is x - K'(Kx - P(Kx)), and its normals, like
any state that a method keeps for it, are vectors in these coordinates. A Preimage has |K| <= 1.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray, all_finite
from pierra._base.term import AbstractFunction
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra.sets._preimage import Preimage

# Below this many entries, loading compiled code would take longer than it saves.
SMALLEST_COMPILED = 100_000


class AbstractBlock(ABC):
    """Sets that are projected on together.

    Attributes:
        members: How many sets it holds; each has `width` coordinates.
    """

    members: int
    width: int

    def __init__(self, term_slices: Sequence[TermSlice]) -> None:
        self.term_slices = term_slices
        self.holds_sets = not isinstance(term_slices[0].term, AbstractFunction)

    @abstractmethod
    def forward(self, x: FloatArray) -> FloatArray:
        """Kx."""

    @abstractmethod
    def add_adjoint(self, total: FloatArray, vector: FloatArray) -> None:
        """total += K'vector."""

    @abstractmethod
    def prox(self, point: FloatArray, step: float) -> FloatArray:
        """Each member's projection, or proximal map with this step."""

    @abstractmethod
    def add_coverage(self, total: FloatArray) -> None:
        """total += the entries of a diagonal matrix that is no smaller than K'K."""

    @abstractmethod
    def normals(self, point: FloatArray, vector: FloatArray) -> Iterator[Normal]:
        """Normals in the block's coordinates, as a result holds them."""

    @abstractmethod
    def add_normals(self, vector: FloatArray, by_set: dict[int, list[Normal]]) -> None:
        """The reverse: vector += this block's share of a result's normals."""

    def add_gradient(self, total: FloatArray, x: FloatArray) -> tuple[float, float]:
        """total += the sum of x - P(x). Gives the sum and the largest of the squared distances."""
        point = self.forward(x)
        excess = point - self.prox(point, 1.0)
        self.add_adjoint(total, excess)
        squares = self.member_squares(excess)
        return float(squares.sum()), float(squares.max(initial=0.0))

    def member_squares(self, vector: FloatArray) -> FloatArray:
        """The squared norm of each member's part."""
        if self.width == 1:
            return vector * vector
        parts = vector.reshape(self.members, self.width)
        return np.vecdot(parts, parts)


class TermBlock(AbstractBlock):
    """Terms of one class and shape, projected as a batch where the class can."""

    def __init__(self, term_slices: Sequence[TermSlice]) -> None:
        super().__init__(term_slices)
        first = term_slices[0]
        self.members, self.width = len(term_slices), math.prod(first.shape)
        self._stack_shape = (self.members, *first.shape)
        self._indices: IntArray | None = None
        if first.term.on is not None:
            self._indices = np.concatenate(
                [term_slice.term.on.ravel() for term_slice in term_slices]
            )
        terms = [term_slice.term for term_slice in term_slices]
        self._batch = first.term.batch(terms, first.shape) if len(terms) > 1 else None

    def forward(self, x: FloatArray) -> FloatArray:
        if self._indices is not None:
            return x[self._indices]
        copies = np.empty((self.members, self.width))
        copies[:] = x
        return copies.ravel()

    def add_adjoint(self, total: FloatArray, vector: FloatArray) -> None:
        if self._indices is not None:
            np.add.at(total, self._indices, vector)
        elif self.members == 1:
            total += vector
        else:
            total += vector.reshape(self.members, self.width).sum(axis=0)

    def prox(self, point: FloatArray, step: float) -> FloatArray:
        stack = point.reshape(self._stack_shape)
        if self.members == 1:
            return self.term_slices[0].prox(stack[0], step).ravel()
        if self._batch is not None:
            try:
                result = self._batch(stack, step).ravel()
                if all_finite(result):
                    return result
            except np.linalg.LinAlgError:
                pass  # Projecting one by one will name the set that fails.
        pairs = zip(self.term_slices, stack, strict=True)
        return np.concatenate([term_slice.prox(part, step).ravel() for term_slice, part in pairs])

    def add_coverage(self, total: FloatArray) -> None:
        self.add_adjoint(total, np.ones(self.members * self.width))

    def normals(self, point: FloatArray, vector: FloatArray) -> Iterator[Normal]:
        points, vectors = point.reshape(self._stack_shape), vector.reshape(self._stack_shape)
        for k in np.flatnonzero((self.member_squares(vector) > 0) | (not self.holds_sets)).tolist():
            yield Normal(self.term_slices[k].index, vectors[k].copy(), points[k].copy())

    def add_normals(self, vector: FloatArray, by_set: dict[int, list[Normal]]) -> None:
        for term_slice, part in zip(
            self.term_slices, vector.reshape(self.members, -1), strict=True
        ):
            for normal in by_set.get(term_slice.index, ()):
                part += normal.vector.ravel()


class RowBlock(AbstractBlock):
    """A family of rows, scaled to unit length without copying the matrix."""

    width = 1

    def __init__(self, term_slice: TermSlice) -> None:
        super().__init__([term_slice])
        self._term_slice = term_slice
        self.members = term_slice.members
        rows = term_slice.rows.take()
        self.matrix, self._transpose = rows.matrix, _transposed(rows.matrix)
        self.scales = 1 / np.where(rows.norms > 0, rows.norms, 1.0)
        self.lower, self.upper = rows.lower * self.scales, rows.upper * self.scales
        # A zero row that excludes 0 can never hold, so a tiny bound must not pass for a small miss.
        zero = np.flatnonzero(rows.norms == 0)
        self.lower[zero], self.upper[zero] = np.sign(self.lower[zero]), np.sign(self.upper[zero])
        self._compiled = sp.issparse(self.matrix) and self.matrix.nnz >= SMALLEST_COMPILED

    def forward(self, x: FloatArray) -> FloatArray:
        return (self.matrix @ self._term_slice.own(x).ravel()) * self.scales

    def add_adjoint(self, total: FloatArray, vector: FloatArray) -> None:
        self._term_slice.add_to(total, self._transpose @ (vector * self.scales))

    def prox(self, point: FloatArray, step: float) -> FloatArray:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def add_gradient(self, total: FloatArray, x: FloatArray) -> tuple[float, float]:
        if not self._compiled:
            return super().add_gradient(total, x)
        gradient, squares, worst = self._gradient(self._term_slice.own(x).ravel())
        self._term_slice.add_to(total, gradient)
        return squares, worst

    @functools.cached_property
    def _gradient(self) -> Callable[[FloatArray], tuple[FloatArray, float, float]]:
        from pierra.kernels._rows import RowGradient

        return RowGradient(self.matrix, self.scales, self.lower, self.upper)

    def add_coverage(self, total: FloatArray) -> None:
        sizes = abs(self.matrix)
        row_sums = sizes @ np.ones(sizes.shape[1])
        self._term_slice.add_to(total, sizes.T @ (row_sums * self.scales * self.scales))

    def normals(self, point: FloatArray, vector: FloatArray) -> Iterator[Normal]:
        rows = np.flatnonzero(vector)
        if rows.size:
            scales, first = self.scales[rows], self._term_slice.first_row
            yield Normal(
                self._term_slice.index, vector[rows] * scales, point[rows] / scales, rows + first
            )

    def add_normals(self, vector: FloatArray, by_set: dict[int, list[Normal]]) -> None:
        for normal in by_set.get(self._term_slice.index, ()):
            assert normal.rows is not None
            rows = normal.rows - self._term_slice.first_row
            mine = (rows >= 0) & (rows < self.members)
            vector[rows[mine]] += normal.vector[mine] / self.scales[rows[mine]]


class PreimageBlock(AbstractBlock):
    """One set behind a linear map, with the map scaled to norm 1."""

    members = 1

    def __init__(self, term_slice: TermSlice) -> None:
        super().__init__([term_slice])
        self._term_slice, self._set = term_slice, cast(Preimage, term_slice.term)
        self.width = self._set.A.shape[0]
        self._stretch = np.ravel(self._set.stretch)

    def forward(self, x: FloatArray) -> FloatArray:
        return self._set.image(self._term_slice.own(x)).ravel() / self._stretch

    def add_adjoint(self, total: FloatArray, vector: FloatArray) -> None:
        self._term_slice.add_to(total, self._set.pull_back(vector / self._stretch))

    def prox(self, point: FloatArray, step: float) -> FloatArray:
        image = (point * self._stretch).reshape(self._set.image_shape)
        return point - (image - self._term_slice.prox(image)).ravel() / self._stretch

    def add_coverage(self, total: FloatArray) -> None:
        self._term_slice.add_to(total, np.ones(self._term_slice.shape))

    def normals(self, point: FloatArray, vector: FloatArray) -> Iterator[Normal]:
        if vector.any():
            shape, stretch = self._set.image_shape, self._set.stretch
            yield Normal(
                self._term_slice.index,
                vector.reshape(shape) / stretch,
                point.reshape(shape) * stretch,
            )

    def add_normals(self, vector: FloatArray, by_set: dict[int, list[Normal]]) -> None:
        for normal in by_set.get(self._term_slice.index, ()):
            vector += normal.vector.ravel() * self._stretch


def blocks_of(term_slices: Sequence[TermSlice]) -> list[AbstractBlock]:
    blocks: list[AbstractBlock] = []
    alike: dict[object, list[TermSlice]] = {}
    for term_slice in term_slices:
        if term_slice.term._by_rows:
            blocks.append(RowBlock(term_slice))
        elif not term_slice.term._projects_directly:
            blocks.append(PreimageBlock(term_slice))
        else:
            key = (type(term_slice.term), term_slice.shape, term_slice.term.on is None)
            alike.setdefault(key, []).append(term_slice)
    return blocks + [TermBlock(group) for group in alike.values()]


def _transposed(matrix: sp.csr_array | FloatArray) -> sp.csc_array | FloatArray:
    if isinstance(matrix, np.ndarray):
        return matrix.T
    # `matrix.T` would copy entries that are a view of a larger matrix.
    transpose = sp.csc_array(matrix.shape[::-1])
    transpose.data, transpose.indices, transpose.indptr = matrix.data, matrix.indices, matrix.indptr
    return transpose
