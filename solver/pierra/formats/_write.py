"""Writes arrays and tables, with their labels, in the format that a path's extension names."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pierra._base.errors import InputError
from pierra._base.frames import Column, Frame
from pierra._base.labels import Labels, as_objects, as_plain, label_text
from pierra.formats._long_tables import require_pyarrow
from pierra.formats._source import format_suffix
from pierra.formats._tables.layout import FORMULA_START

Names = Sequence[str] | None

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
TABLE_SUFFIXES = (*_DELIMITERS, ".xlsx", ".parquet")
ARRAY_SUFFIXES = (*TABLE_SUFFIXES, ".npy", ".npz", ".mat", ".mtx")
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
# Excel's limits on rows and columns.
_SHEET_SHAPE = (1_048_576, 16_384)
# A table becomes Python's own values, which are many times larger, this many cells at a time.
_CELLS_AT_ONCE = 1 << 18


def write_array(
    path: str | os.PathLike[str],
    values: np.ndarray,
    row_labels: Names = None,
    column_labels: Names = None,
) -> None:
    """Write every digit of `values`. Only the `TABLE_SUFFIXES` have a place for the labels."""
    suffix = format_suffix(path)
    table = values if values.ndim == 2 else values.reshape(len(values) if values.ndim else 1, -1)
    buffer = io.BytesIO()
    if suffix == ".parquet":
        names = column_labels or (["x"] if values.ndim < 2 else None)
        labels = (Labels.of(x, "labels") if x else None for x in (row_labels, names))
        cells: Any = [Labels.of(x, "a column") for x in table.T] if table.dtype == object else table
        return write_frame(path, Frame(cells, *labels))
    if values.dtype == object and suffix not in TABLE_SUFFIXES:
        if any(isinstance(cell, str) for cell in values.flat):
            raise InputError(f"{path}: the answer holds names, so it needs .csv, .tsv or .xlsx")
        values, table = values.astype(np.int64), table.astype(np.int64)
    if suffix in _DELIMITERS:
        rows = (map(_escaped, row) for row in _rows(table, row_labels, column_labels))
        buffer.write(_delimited(rows, _DELIMITERS[suffix]))
    elif suffix == ".xlsx":
        _require_room_in_sheet(path, table.shape)
        _workbook(_rows(table, row_labels, column_labels)).save(buffer)
    elif suffix == ".npy":
        np.save(buffer, values)
    elif suffix == ".npz":
        np.savez(buffer, x=values)
    elif suffix in (".mat", ".mtx"):
        from scipy.io import mmwrite, savemat

        if suffix == ".mat":
            savemat(buffer, {"x": values}, oned_as="column")
        else:
            mmwrite(buffer, table)
    else:
        raise InputError(f"{path}: the extension must be one of {', '.join(ARRAY_SUFFIXES)}")
    return write_bytes(path, buffer.getvalue())


def write_frame(path: str | os.PathLike[str], frame: Frame) -> None:
    """Write a table with its labels, in one of the `TABLE_SUFFIXES`."""
    suffix, buffer = format_suffix(path), io.BytesIO()
    if suffix == ".parquet":
        pyarrow = require_pyarrow(path)
        pyarrow.parquet.write_table(_arrow_table(pyarrow, frame), buffer)
    elif suffix == ".xlsx":
        _require_room_in_sheet(path, (len(frame.columns[0]), len(frame.columns)))
        _workbook(_frame_rows(*_as_cells(frame, _as_cell))).save(buffer)
    else:
        header, columns = _as_cells(frame, lambda label: _escaped(_as_cell(label)))
        quick = _delimited_by_arrow(header, columns, _DELIMITERS[suffix])
        buffer.write(quick or _delimited(_frame_rows(header, columns), _DELIMITERS[suffix]))
    write_bytes(path, buffer.getvalue())


def write_sparse(path: str | os.PathLike[str], matrix: Any) -> None:
    """Write the stored entries alone. A table gets a row for each, with places counted from 0."""
    from scipy.io import mmwrite, savemat

    suffix, buffer = format_suffix(path), io.BytesIO()
    if suffix in TABLE_SUFFIXES:
        entries, names = matrix.tocoo(), Labels.of(["row", "column", "value"], "the columns")
        return write_frame(path, Frame([*entries.coords, entries.data], None, names))
    if suffix == ".npz":
        sparse.save_npz(buffer, matrix, compressed=False)
    elif suffix == ".mat":
        savemat(buffer, {"x": matrix})
    elif suffix == ".mtx":
        mmwrite(buffer, matrix, symmetry="general")
    else:
        raise InputError(f"{path}: the answer is sparse, so write .npz, .mtx, .mat or a table")
    return write_bytes(path, buffer.getvalue())


def write_bytes(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file in one step, so that a failed write leaves the old one whole."""
    if compress := _COMPRESSORS.get(Path(path).suffix.lower()):
        data = compress(data)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(data)
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _rows(table: np.ndarray, row_labels: Names, column_labels: Names) -> Iterator[list[Any]]:
    if column_labels:
        yield [""] * bool(row_labels) + list(column_labels)
    # Adding 0 turns -0.0 into 0.0, and True into 1.
    for i, row in enumerate(table if table.dtype == object else table + 0):
        yield ([row_labels[i]] if row_labels else []) + row.tolist()


def _with_index(frame: Frame) -> tuple[list[Any], list[Column]]:
    """The header and the columns, of which the labels of the rows are the first."""
    columns = frame.columns
    header = list(range(len(columns))) if frame.names is None else frame.names.tolist()
    if frame.index is None:
        return header, columns
    corner = frame.index.name if isinstance(frame.index.name, str) else ""
    return [corner, *header], [frame.index, *columns]


def _as_cells(frame: Frame, as_cell: Callable[[Any], Any]) -> tuple[list[Any], list[Column]]:
    """`as_cell` is applied to each distinct label once."""
    header, columns = _with_index(frame)
    return list(map(as_cell, header)), [_relabelled(column, as_cell) for column in columns]


def _delimited_by_arrow(header: list[Any], columns: list[Column], delimiter: str) -> bytes | None:
    """Several times quicker for a large table. None without pyarrow, or for mixed labels."""
    if len(columns) * len(columns[0]) <= _CELLS_AT_ONCE:
        return None
    try:
        import pyarrow
        from pyarrow import csv as arrow_csv

        arrays = [
            pyarrow.array(x.distinct).take(x.codes) if isinstance(x, Labels) else x for x in columns
        ]
        table, buffer = pyarrow.table(arrays, names=list(map(str, header))), io.BytesIO()
        arrow_csv.write_csv(table, buffer, arrow_csv.WriteOptions(delimiter=delimiter))
    except (ImportError, ValueError, TypeError, OverflowError):
        return None
    contents = buffer.getvalue()
    return contents if contents.isascii() else codecs.BOM_UTF8 + contents


def _frame_rows(header: list[Any], columns: list[Column]) -> Iterator[Sequence[Any]]:
    step = max(1, _CELLS_AT_ONCE // len(columns))
    parts = (
        Frame(columns, None, None).take(slice(start, start + step)).lists()
        for start in range(0, len(columns[0]), step)
    )
    rows = itertools.chain.from_iterable(zip(*part, strict=True) for part in parts)
    return itertools.chain([header], rows)


def _relabelled(column: Column, as_cell: Callable[[Any], Any]) -> Column:
    if not isinstance(column, Labels) or column.distinct.dtype.kind in "iuf":
        return column
    return Labels(as_objects(list(map(as_cell, as_plain(column.distinct)))), column.codes)


def _arrow_table(pyarrow: Any, frame: Frame) -> Any:
    """By way of pandas if that can be, since it notes the index and the types of the labels."""
    if not isinstance(shown := frame.shown(), dict):
        with contextlib.suppress(pyarrow.ArrowException, ValueError):
            return pyarrow.Table.from_pandas(shown, nthreads=1)

    def values(column: Column) -> Any:
        if not isinstance(column, Labels):
            return column
        return (
            _relabelled(column, label_text) if column.distinct.dtype == object else column
        ).values()  # type: ignore[union-attr]

    header, columns = _with_index(frame)
    return pyarrow.table(list(map(values, columns)), names=list(map(label_text, header)))


def _require_room_in_sheet(path: object, shape: tuple[int, ...]) -> None:
    if np.any(np.array(shape) >= _SHEET_SHAPE):
        raise InputError(f"{path}: a sheet cannot hold a table of shape {shape}")


def _as_cell(label: Any) -> Any:
    return label if type(label) in (int, float) else label_text(label)


def _escaped(cell: Any) -> Any:
    return FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell


def _delimited(rows: Iterable[Iterable[Any]], delimiter: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    writer.writerows(rows)
    # Excel takes a file without a byte-order mark to be in a legacy code page.
    contents = text.getvalue()
    return contents.encode("ascii" if contents.isascii() else "utf-8-sig", errors="replace")


def _workbook(rows: Iterable[Iterable[Any]]) -> Any:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("answer")

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value))
            text.data_type = "s"  # Never a formula, whatever it starts with.
            return text
        # openpyxl would keep only 16 of a double's 17 digits.
        number = WriteOnlyCell(sheet, repr(value))
        number.data_type = "n" if np.isfinite(value) else "s"
        return number

    for row in rows:
        sheet.append([cell(value) for value in row])
    return book
