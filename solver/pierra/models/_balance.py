"""The nearest matrix with given row and column totals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import (
    ROUNDING,
    FloatArray,
    Matrix,
    all_finite,
    as_floats,
    as_mask,
    as_matrix,
    frozen,
)
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._base.frames import Frame, by_label, column_numbers, counting, matched_rows, packed
from pierra._base.labels import Labels
from pierra._problem.normals import Certificate
from pierra._problem.problem import Problem
from pierra.models._balance_bounds import PARTS, EntryBounds
from pierra.models._base import AbstractModel
from pierra.models._named_blocks import NamedBlocks, name_of
from pierra.sets import AbstractSet, Box, Hyperplane, Polyhedron, Simplex

# Totals whose sums differ by less can be met to the default tolerance, as 0.33333333 for a third.
_NEGLIGIBLE_GAP = 1e-7
# The place of the columns' totals among the problem's sets.
_COLUMNS = 1


def balance(
    matrix: Any,
    row_totals: Any = 1.0,
    column_totals: Any = 1.0,
    *,
    lower: Any = 0.0,
    upper: Any = math.inf,
    zeros: Any = None,
    row_labels: Any = None,
    column_labels: Any = None,
) -> Problem:
    """The matrix with these totals that is nearest in least squares; doubly stochastic by default.

    Args:
        matrix: Dense or sparse. A pandas frame gives a frame as `result.answer`. A sparse matrix
            gives a CSR array, in which only the stored entries may differ from zero.
        row_totals, column_totals: One number for all, or one for each. A series or a mapping is
            matched by label. Both must add up to the same.
        lower, upper: Bounds on the entries: numbers, or matrices of the same shape.
        zeros: A mask of the entries that must be zero whatever their bounds, or True for those
            that are zero in the matrix.
        row_labels, column_labels: For a matrix that has none.
    """
    labels = {"row_labels": row_labels, "column_labels": column_labels}
    return Balance(
        matrix, row_totals, column_totals, lower=lower, upper=upper, zeros=zeros, **labels
    ).problem()


class Balance(AbstractModel, kind="balance"):
    """The nearest matrix with given row and column totals; doubly stochastic by default."""

    def __init__(
        self,
        matrix: Any,
        row_totals: Any = 1.0,
        column_totals: Any = 1.0,
        *,
        lower: Any = 0.0,
        upper: Any = math.inf,
        zeros: Any = None,
        row_labels: Any = None,
        column_labels: Any = None,
    ) -> None:
        given = [row_labels, column_labels]
        if (frame := Frame.of(matrix)) is not None:
            matrix, own = _numbers_of(frame, "matrix"), [frame.index, frame.names]
            if own == [None, None]:
                # A frame that only counts its rows and columns still gives a frame.
                own = list(map(counting, matrix.shape))
            given = [
                ours if theirs is None else theirs for theirs, ours in zip(given, own, strict=True)
            ]
        self._labels = [
            None if labels is None else Labels.of(labels, f"{part}_labels")
            for part, labels in zip(PARTS, given, strict=True)
        ]
        self.row_labels, self.column_labels = self._labels
        self.matrix: Matrix = (
            as_matrix(matrix, "matrix") if sp.issparse(matrix) else as_floats(matrix, "matrix")
        )
        shape = self.matrix.shape
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"matrix must have rows and columns, but has shape {shape}")
        for part, labels, count in zip(PARTS, self._labels, shape, strict=True):
            if labels is not None and len(labels) != count:
                raise InputError(f"{part}_labels has {len(labels)} labels for {count} {part}s")
        self.row_totals = self._checked_totals(row_totals, 0)
        self.column_totals = self._checked_totals(column_totals, 1)
        self.lower, self.upper = self._aligned(lower, "lower"), self._aligned(upper, "upper")
        self.zeros = zeros if zeros is None else self._aligned(zeros, "zeros")
        self._require_equal_sums()

    def arguments(self) -> dict[str, Any]:
        return {name: packed(value) for name, value in super().arguments().items()}

    def __repr__(self) -> str:
        return f"Balance({summary(self.matrix)})"

    def formulate(self) -> Problem:
        bounds = self._bounds()
        bounds.require_room()
        is_sparse = sp.issparse(self.matrix)
        if is_sparse and not self.matrix.nnz:
            raise InputError("matrix has no stored entry, so there is nothing to balance")
        # A simplex holds the default bounds, which leaves two sets and nothing to copy.
        is_simplex = not bounds.lower.any()

        def adding_up(totals: FloatArray, upper: Any = math.inf) -> AbstractSet:
            return Simplex(totals, upper=upper) if is_simplex else Hyperplane(1.0, totals)

        sets: list[AbstractSet]
        if is_sparse:
            filled = np.flatnonzero(np.diff(self.matrix.indptr))
            rows = adding_up(self.row_totals[filled], bounds.upper)
            layout = {"offsets": self.matrix.indptr[filled], "numbers": filled}
            sets = [
                NamedBlocks(rows, name="row", labels=self.row_labels, **layout),
                self._column_sums(),
            ]
        else:
            rows, columns = adding_up(self.row_totals, bounds.upper), adding_up(self.column_totals)
            sets = [
                NamedBlocks(rows, 1, name="row", labels=self.row_labels),
                NamedBlocks(columns, 0, name="column", labels=self.column_labels),
            ]
        if not is_simplex:
            sets.append(Box(bounds.lower, bounds.upper, name="bounds"))
        return Problem(sets, nearest_to=self.matrix.data if is_sparse else self.matrix)

    def explain(self, certificate: Certificate) -> str:
        multipliers = np.zeros(self.matrix.shape[1])
        for normal in certificate.normals:
            if normal.set_index == _COLUMNS and normal.rows is not None:
                multipliers[normal.rows] = normal.vector
            elif normal.set_index == _COLUMNS:
                # A simplex's normal is its multiplier, less something where an entry is at 0.
                multipliers = normal.vector.max(axis=0)
        return self._bounds().bottleneck(multipliers)

    def decode(self, x: FloatArray) -> Any:
        x = self._bounds().clipped(x)
        if sp.issparse(self.matrix):
            pattern = self.matrix.indices.copy(), self.matrix.indptr.copy()
            return sp.csr_array((x, *pattern), shape=self.matrix.shape)
        return x if self._labels == [None, None] else Frame(x, *self._labels).shown()

    def _bounds(self) -> EntryBounds:
        totals = self.row_totals, self.column_totals
        return EntryBounds(self.matrix, self.lower, self.upper, self.zeros, totals, self._labels)

    def _column_sums(self) -> Polyhedron:
        matrix, count = self.matrix, self.matrix.shape[1]
        starts = np.arange(matrix.nnz + 1, dtype=matrix.indptr.dtype)
        sums = sp.csc_array((np.ones(matrix.nnz), matrix.indices, starts), (count, matrix.nnz))
        names = None
        if self.column_labels is not None:
            names = [name_of("column", self.column_labels, k) for k in range(count)]
        totals = self.column_totals
        return Polyhedron(sums, totals, totals, row_names=names, name="column")

    def _checked_totals(self, totals: Any, axis: int) -> FloatArray:
        part, labels, count = PARTS[axis], self._labels[axis], self.matrix.shape[axis]
        what = f"{part}_totals"
        if (given := by_label(totals, what)) is None:
            values = as_floats(totals, what)
        else:
            # A series beside a matrix with no labels counts by position, as NumPy would have it.
            by_position = labels is None and not isinstance(totals, Mapping)
            values = given[1][slice(None) if by_position else self._matched(given[0], axis, what)]
        if (values.size != count and values.ndim) or values.squeeze().ndim > 1:
            raise InputError(f"{what} has shape {values.shape}, but there are {count} {part}s")
        values = np.broadcast_to(values.ravel(), count)
        if not (finite := np.isfinite(values)).all():
            first = int(finite.argmin())
            raise InputError(f"{what} is {values[first]} for {name_of(part, labels, first)}")
        return frozen(values)

    def _matched(self, given: Labels, axis: int, what: str) -> Any:
        """For each row or column of the matrix, its place among the given labels."""
        part, count = PARTS[axis], self.matrix.shape[axis]
        own, listed = self._labels[axis] or counting(count), given.tolist()
        if listed == own.tolist():
            return slice(None)
        if listed == list(range(count)) and (own.rows_in(given) < 0).all():
            return slice(None)
        if (repeat := own.first_repeat()) is not None:
            raise InputError(f"{what} cannot be matched, since two {part}s are {own[repeat]!r}")
        places = matched_rows(own, given, what, part)
        if (spare := np.setdiff1d(np.arange(len(given)), places)).size:
            raise InputError(f"{what} has {given[spare[0]]!r}, which is no {part} of the matrix")
        return places

    def _aligned(self, value: Any, what: str) -> Any:
        """A number, or a matrix in the order of ours."""
        if (frame := Frame.of(value)) is not None:
            value = _numbers_of(frame, what, infinite=True)
            for axis, labels in enumerate((frame.index, frame.names)):
                if labels is not None and self._labels[axis] is not None:
                    value = value[(slice(None),) * axis + (self._matched(labels, axis, what),)]
        if sp.issparse(value):
            value = as_matrix(value, what)
        else:
            value = (
                as_mask(value, what) if what == "zeros" else as_floats(value, what, infinite=True)
            )
        if value.shape not in ((), self.matrix.shape):
            raise InputError(
                f"{what} has shape {value.shape}, but matrix has shape {self.matrix.shape}"
            )
        return value if value.shape else value.item()

    def _require_equal_sums(self) -> None:
        totals = self.row_totals, self.column_totals
        rows, columns = map(math.fsum, totals)
        size = sum(float(np.abs(part).sum()) for part in totals)
        if abs(rows - columns) > max(ROUNDING * size, _NEGLIGIBLE_GAP * min(size, 1.0)):
            are_defaults = all((part == 1).all() for part in totals)
            advice = (
                "; a matrix that is not square needs row_totals or column_totals" * are_defaults
            )
            raise InputError(
                f"the row totals add up to {rows:.15g} and the column totals to {columns:.15g}, "
                f"but both are the sum of all entries{advice}"
            )


def _numbers_of(frame: Frame, what: str, infinite: bool = False) -> FloatArray:
    """The cells as a matrix. A fault is named by its labels."""

    def place(row: int, column: int) -> str:
        return f"{name_of('row', frame.index, row)}, {name_of('column', frame.names, column)}"

    cells = frame.cells
    if isinstance(cells, list):
        columns = [column_numbers(column, what) for column in cells]
        for column, (_, row) in enumerate(columns):
            if row is not None:
                advice = "; if the first column holds labels, make it the index" * (not column)
                cell = cells[column][row]
                raise InputError(
                    f"{what} has {cell!r} at {place(row, column)}, not a number{advice}"
                )
        cells = np.column_stack([numbers for numbers, _ in columns])
    cells = cells.astype(np.float64, copy=False)
    if (
        not all_finite(cells)
        and (wrong := np.isnan(cells) if infinite else ~np.isfinite(cells)).any()
    ):
        row, column = divmod(int(wrong.argmax()), cells.shape[1])
        raise InputError(f"{what} is {cells[row, column]} at {place(row, column)}")
    return cells
