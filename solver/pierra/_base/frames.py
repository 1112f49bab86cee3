"""Tables with labelled rows and columns, apart from pandas, which is optional."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pierra._base.arrays import FloatArray, IntArray
from pierra._base.errors import InputError
from pierra._base.labels import Labels
from pierra._base.tables import is_frame

Column: TypeAlias = NDArray[Any] | Labels


@dataclass(frozen=True, eq=False)
class Frame:
    """A matrix of numbers, or a list of columns, with its labels if it has any."""

    cells: FloatArray | list[Column]
    index: Labels | None
    names: Labels | None

    @classmethod
    def of(cls, value: Any) -> "Frame | None":
        """The frame that `shown` gave, or any other of pandas. None for all else."""
        if isinstance(value, Frame | PlainFrame):
            return value if isinstance(value, Frame) else value.frame
        if not is_frame(value):
            return None
        cells: Any
        if len(dtypes := set(value.dtypes)) == 1 and _is_numeric(*dtypes):
            cells = value.to_numpy()
        else:
            cells = [
                column.to_numpy() if _is_numeric(column.dtype) else Labels.of(column, "a column")
                for _, column in value.items()
            ]
        return cls(cells, own_labels(value.index), own_labels(value.columns))

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Frame":
        def column(part: Any) -> Any:
            return Labels.of(part, "a stored column") if isinstance(part, dict) else part

        cells = packed["cells"]
        cells = list(map(column, cells)) if isinstance(cells, list) else cells
        index, names = column(packed["index"]), column(packed["names"])
        # pandas would spread a number, or a short column, over all the labels.
        if isinstance(cells, list):
            (height,), width = set(map(len, cells)), len(cells)
        else:
            height, width = cells.shape
        if any(x is not None and len(x) != n for x, n in ((index, height), (names, width))):
            raise InputError("a stored table does not have the shape of its labels")
        return cls(cells, index, names)

    def packed(self) -> dict[str, Any]:
        """As plain values and arrays of numbers, which can be stored and sent."""
        cells = list(map(packed, self.cells)) if isinstance(self.cells, list) else self.cells
        return {"cells": cells, "index": packed(self.index), "names": packed(self.names)}

    @property
    def columns(self) -> list[Column]:
        return self.cells if isinstance(self.cells, list) else list(self.cells.T)

    def lists(self) -> list[list[Any]]:
        """The columns, as Python's own values."""
        return [column.tolist() for column in self.columns]

    def take(self, rows: Any) -> "Frame":
        cells = [x.take(rows) if isinstance(x, Labels) else x[rows] for x in self.columns]
        return Frame(cells, self.index and self.index.take(rows), self.names)

    def shown(self) -> Any:
        """A frame of pandas or, without that, a dict."""
        try:
            import pandas
        except ImportError:
            return PlainFrame(self)
        index, names = (None if x is None else x.to_pandas() for x in (self.index, self.names))
        if not isinstance(self.cells, list):
            return pandas.DataFrame(self.cells, index, names, copy=False)
        parts = (part.to_pandas() if isinstance(part, Labels) else part for part in self.cells)
        series = (pandas.Series(part, dtype=part.dtype, copy=False) for part in parts)
        table = pandas.DataFrame(dict(enumerate(series)), copy=False)
        table.index = table.index if index is None else index
        table.columns = table.columns if names is None else names
        return table


class PlainFrame(dict[Any, Any]):
    """Columns by name, or a matrix's "rows", "columns" and "values".

    It remembers its frame, so that a service without pandas can send one to a client with it.
    """

    def __init__(self, frame: Frame) -> None:
        rows, names = (None if x is None else x.tolist() for x in (frame.index, frame.names))
        if isinstance(frame.cells, list):
            parts = (part.values() if isinstance(part, Labels) else part for part in frame.cells)
            super().__init__(zip(names or range(len(frame.cells)), parts, strict=True))
        else:
            super().__init__(rows=rows, columns=names, values=frame.cells)
        self.frame = frame


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def packed(value: Any) -> Any:
    return value.packed() if isinstance(value, Labels) else value


def own_labels(index: Any) -> Labels | None:
    """The labels of an index of pandas; None if it only counts from 0."""
    counts = getattr(index, "step", None) == 1 and index.start == 0 and index.name is None
    return None if counts else Labels.of(index, "an index")


def counting(count: int) -> Labels:
    return Labels(np.arange(count), np.arange(count))


def column_numbers(column: Any, what: str) -> tuple[FloatArray, int | None]:
    """A column as floats, with NaN for what is missing, and the first row that holds no number."""
    if hasattr(column, "to_numpy") and getattr(column.dtype, "kind", "O") in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), None
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf" and column.ndim == 1:
        return column.astype(np.float64, copy=False), None
    labels = Labels.of(column, what)
    distinct, wrong = (
        np.full(len(labels.distinct) + 1, np.nan),
        np.zeros(len(labels.distinct) + 1, bool),
    )
    if labels.distinct.dtype.kind in "biuf":
        distinct[:-1] = labels.distinct
    else:
        for k, value in enumerate(labels.distinct):
            try:
                wrong[k] = isinstance(value, str | bytes | np.datetime64 | np.timedelta64)
                distinct[k] = float(value)
            except (TypeError, ValueError, OverflowError):
                wrong[k] = True
    wrong = wrong[labels.codes]
    return distinct[labels.codes], int(wrong.argmax()) if wrong.any() else None


def by_label(value: Any, what: str) -> tuple[Labels, FloatArray] | None:
    """The labels and numbers of a mapping, a series or a table of one number for each label."""
    column: Any
    if isinstance(value, Mapping):
        labels, column = Labels.of(list(value), what), list(value.values())
    elif hasattr(value, "index") and hasattr(value, "factorize"):
        labels, column = Labels.of(value.index, what), value
    elif (frame := Frame.of(value)) is None:
        return None
    elif len(columns := frame.columns) == 2:
        labels, column = Labels.of(columns[0], what), columns[1]
    elif len(columns) == 1:
        labels, column = frame.index or counting(len(columns[0])), columns[0]
    else:
        raise InputError(
            f"{what} has {len(columns)} columns, but needs one of labels and one of numbers"
        )
    numbers, wrong = column_numbers(column, what)
    if (labels.codes < 0).any():
        raise InputError(f"{what} has a number with no label")
    if wrong is not None:
        cell = Labels.of(column, what)[wrong]
        raise InputError(f"{what} of {labels[wrong]!r} must be a number, not {cell!r}")
    return labels, numbers


def matched_rows(wanted: Labels, given: Labels, what: str, part: str) -> IntArray:
    """For each wanted label, its row among those given. `part` is what a label stands for."""
    if (repeat := given.first_repeat()) is not None:
        raise InputError(f"{what} lists {part} {given[repeat]!r} twice")
    rows = wanted.rows_in(given)
    if (missing := np.flatnonzero(rows < 0)).size:
        more = f" and {missing.size - 1:,} more" * (missing.size > 1)
        unused = np.setdiff1d(np.arange(len(given)), rows)
        spare = f"; it has {given[unused[0]]!r}, which is no {part}" if unused.size else ""
        raise InputError(f"{what} has nothing for {part} {wanted[missing[0]]!r}{more}{spare}")
    return rows
