"""The files of a matrix to balance: the matrix, its totals and its bounds, each with its labels."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from pierra._base.errors import InputError
from pierra._base.frames import Frame
from pierra._base.labels import Labels, label_text
from pierra.formats._arrays import complete, read_bare
from pierra.formats._long_tables import (
    is_parquet,
    read_by_label,
    read_long_table,
    read_parquet_matrix,
)
from pierra.formats._source import Source
from pierra.formats._tables.layout import is_summary, read_grid
from pierra.formats._tables.numbers import cell_number

_TOTALS = ("row_totals", "column_totals")


def read_balance(given: dict[str, Any]) -> dict[str, Any]:
    """The model's arguments, with the files among them read."""
    files = {
        name: value
        for name, value in given.items()
        if isinstance(value, Source) and value.suffix != ".json"
    }
    read = given | {name: _read_totals(files[name]) for name in _TOTALS if name in files}
    if "matrix" in files:
        read["matrix"] = _read_matrix(files["matrix"], _width(read.get("column_totals")))
    matrix = read.get("matrix")
    own = (matrix.index, matrix.names) if isinstance(matrix, Frame) else (None, None)
    shape = getattr(matrix.cells if isinstance(matrix, Frame) else matrix, "shape", ())
    for name, labels, count in zip(_TOTALS, own, shape, strict=False):
        if isinstance(read.get(name), Frame):
            read[name] = _without_header(read[name], labels, count)
    for name in {"lower", "upper", "zeros"} & files.keys():
        read[name] = _read_matrix(files[name], shape[1:], mask=name == "zeros")
    return read


def _width(totals: Any) -> tuple[int, ...]:
    """How many columns these totals may be for; nothing if one number serves all."""
    if isinstance(totals, Frame):
        values = np.asarray(totals.columns[1])
        return (len(values), len(values) - 1) if values[:1].tolist() == [0] else (len(values),)
    return (len(totals),) if isinstance(totals, list | dict | np.ndarray) else ()


def _read_matrix(source: Source, widths: tuple[int, ...], mask: bool = False) -> Any:
    if is_parquet(source):
        return read_parquet_matrix(source)
    if (array := read_bare(source)) is not None:
        return array
    if frame := _read_tidy(source, widths):
        return frame
    grid = read_grid(source, ticks=mask)
    values = np.nan_to_num(grid.values) if mask else complete(grid)
    rows, columns = (
        Labels.of(x, "labels") if x else None for x in (grid.row_labels, grid.column_labels)
    )
    return Frame(values, rows, columns) if rows or columns else values


def _read_tidy(source: Source, widths: tuple[int, ...]) -> Frame | None:
    """A header, a first column of labels and nothing but numbers. None for any other table.

    Here labels may look like numbers, provided that the rest has one of the expected `widths`.
    """
    try:
        table = read_long_table(source)
        corner, *names = table.names
        rows, columns = table.labels(corner), [table.numbers(name) for name in names]
    except InputError:
        return None  # The reader of untidy tables may do better, or else names the fault.
    if not (rows and columns) or np.isnan(values := np.column_stack(columns)).any():
        return None
    texts = list(map(label_text, rows.tolist()))
    are_numbers = all(map(_is_quantity, texts))
    has_header = not (corner and all(map(_is_quantity, names)))
    # A word above labels that are numbers is no label itself.
    has_header |= are_numbers and not _is_quantity(corner)
    has_labels = not (corner and are_numbers) or len(names) in (widths or [len(rows)])
    if not (has_header and has_labels) or is_summary(texts[-1]):
        return None
    return Frame(values, replace(rows, name=corner or None), Labels.of(names, "labels"))


def _is_quantity(cell: str) -> bool:
    """Whether it is a number, and no code such as 007."""
    return not (math.isnan(cell_number(cell)) or re.match(r"0\d", cell))


def _read_totals(source: Source) -> Any:
    """Labels and numbers in two columns; or one row or column, with or without labels."""
    bare = None if is_parquet(source) else read_bare(source)
    if bare is None or (bare.ndim == 2 and bare.shape[1] == 2 < bare.size):
        try:
            if (listed := read_by_label(source, "label", "total")) is not None:
                return listed
        except InputError:
            if is_parquet(source) or 1 not in read_grid(source).values.shape:
                raise
    totals = _read_matrix(source, (1,)) if bare is None else bare
    if not isinstance(totals, Frame):
        return np.ravel(totals if isinstance(totals, np.ndarray) else totals.toarray())
    values = np.asarray(totals.cells)
    labels = totals.index if values.shape[1] == 1 else totals.names
    return values.ravel() if labels is None else Frame([labels, values.ravel()], None, None)


def _without_header(totals: Frame, labels: Labels | None, count: int) -> Frame:
    """pandas heads a series that has no name with 0, which looks like one more total."""
    listed, values = totals.columns
    assert isinstance(listed, Labels)
    if len(listed) != count + 1 or values[0] != 0:
        return totals
    is_known = labels is not None and listed.take([0]).rows_in(labels)[0] >= 0
    return totals if is_known else totals.take(slice(1, None))
