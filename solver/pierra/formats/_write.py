"""Writes arrays, with their labels, in the format that a path's extension names."""

import bz2
import csv
import gzip
import io
import lzma
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pierra._base.errors import InputError
from pierra.formats._source import format_suffix
from pierra.formats._tables.layout import FORMULA_START

Labels = Sequence[str] | None

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
ARRAY_SUFFIXES = (*_DELIMITERS, ".xlsx", ".npy", ".npz", ".mat", ".mtx")
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
# Excel's limits on rows and columns.
_SHEET_SHAPE = (1_048_576, 16_384)


def write_array(
    path: str | os.PathLike[str],
    values: np.ndarray,
    row_labels: Labels = None,
    column_labels: Labels = None,
) -> None:
    """Write every digit of `values`. Only CSV, TSV and xlsx have a place for the labels."""
    suffix = format_suffix(path)
    table = values if values.ndim == 2 else values.reshape(len(values) if values.ndim else 1, -1)
    buffer = io.BytesIO()
    if values.dtype == object and suffix not in (*_DELIMITERS, ".xlsx"):
        if any(isinstance(cell, str) for cell in values.flat):
            raise InputError(f"{path}: the answer holds names, so it needs .csv, .tsv or .xlsx")
        values, table = values.astype(np.int64), table.astype(np.int64)
    if suffix in _DELIMITERS:
        buffer.write(_delimited(_rows(table, row_labels, column_labels), _DELIMITERS[suffix]))
    elif suffix == ".xlsx":
        if np.any(np.array(table.shape) >= _SHEET_SHAPE):
            raise InputError(f"{path}: a sheet cannot hold a table of shape {table.shape}")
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
    write_bytes(path, buffer.getvalue())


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


def _rows(table: np.ndarray, row_labels: Labels, column_labels: Labels) -> Iterator[list[Any]]:
    if column_labels:
        yield [""] * bool(row_labels) + list(column_labels)
    # Adding 0 turns -0.0 into 0.0, and True into 1.
    for i, row in enumerate(table if table.dtype == object else table + 0):
        yield ([row_labels[i]] if row_labels else []) + row.tolist()


def _delimited(rows: Iterator[list[Any]], delimiter: str) -> bytes:
    def escaped(cell: Any) -> Any:
        return FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell

    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )
    writer.writerows(map(escaped, row) for row in rows)
    # Excel takes a file without a byte-order mark to be in a legacy code page.
    contents = text.getvalue()
    return contents.encode("ascii" if contents.isascii() else "utf-8-sig", errors="replace")


def _workbook(rows: Iterator[list[Any]]) -> Any:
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
