"""Vectors and matrices, from any file that can hold one."""

import io
import re
import struct
import zlib
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pierra._base.labels import label_text
from pierra.formats._long_tables import is_parquet, read_parquet_matrix
from pierra.formats._matrix_market import read_matrix_market
from pierra.formats._source import Readable, Source, opened
from pierra.formats._tables.layout import Grid, read_grid

Array: TypeAlias = np.ndarray | sparse.csr_array

BUNDLE_SUFFIXES = (".npz", ".mat")
# Fixed by MATLAB's version 5 format: the header's length and the tag of a compressed variable.
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
_PLAIN_NUMBERS = re.compile(rb"[-+.\s]*+\d[-+.,\deE\s]*+")
# No pair of whole numbers is written as 1,05 or -0,5.
_ONLY_A_FRACTION = re.compile(rb"^(-?\d+,0\d+|-0,\d+)\r?$", re.MULTILINE)
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_UNSUPPORTED_SUFFIXES = (".xlsb", ".ods", ".numbers", ".h5", ".pkl")


def read_array(file: Readable) -> Array:
    """Read CSV, TSV, xlsx, Parquet, .npy, .npz, .mat or Matrix Market. Sparse stays sparse."""
    return read_labelled(opened(file))[0]


def read_labelled(source: Source) -> tuple[Array, list[str] | None]:
    """Read any array file, with the labels of its rows if it has any."""
    if (array := read_bare(source)) is not None:
        return array, None
    grid = _read_table(source)
    orders = {frozenset(x): x for x in (grid.column_labels, grid.row_labels) if x}
    for names, labels in orders.items():
        other, order = source.label_orders.setdefault(names, (source.name, labels))
        if len(order) == len(labels) == len(names) and order != labels:
            raise source.error(
                f"it has the labels of {other} in another order; "
                "rows and columns count by position, so order them alike"
            )
    return complete(grid), grid.row_labels


def read_bare(source: Source) -> Array | None:
    """Read a file that holds nothing but numbers; return None for any other table."""
    if (array := read_unlabelled(source)) is not None:
        return array
    array = _read_plain_numbers(source)
    if array is None or (array.shape[1] == 2 and _ONLY_A_FRACTION.search(source.data)):
        return None
    return array


def read_any_grid(source: Source, *, square: bool = False, ticks: bool = False) -> Grid:
    """Read any array file as a dense table, with its labels if it has any."""
    array = read_unlabelled(source)
    if array is None:
        return _read_table(source, square=square, ticks=ticks)
    if isinstance(array, sparse.csr_array):
        source.require_room(array.shape[0] * array.shape[1], "the matrix, made dense,")
        array = array.toarray()
    if array.ndim > 2 or not array.size:
        raise source.error(f"expected a matrix, not an array of shape {array.shape}")
    return Grid(source, array.astype(float).reshape(array.shape[0] if array.ndim else 1, -1))


def complete(grid: Grid) -> np.ndarray:
    """The grid's values, none of which may be missing."""
    if (missing := np.isnan(grid.values)).any():
        row, column = np.unravel_index(missing.argmax(), missing.shape)
        raise grid.error("the value is missing", int(row), int(column))
    return grid.values


def read_bundle(source: Source) -> dict[str, Any]:
    """Read every variable of an .npz or .mat file."""
    if source.suffix == ".mat":
        return _read_mat(source)
    source.archive().close()
    with source.parsed_as("an .npz file"), np.load(io.BytesIO(source.data)) as archive:
        if {"format", "shape", "data"} <= set(archive):
            return {"matrix": sparse.load_npz(io.BytesIO(source.data))}
        return dict(archive)


def real_array(source: Source, value: Any) -> Array:
    if getattr(value, "dtype", np.dtype(object)).kind not in "biuf":
        raise source.error(f"it holds {getattr(value, 'dtype', 'other')} data, not real numbers")
    if not sparse.issparse(value):
        return value
    source.require_room(max(value.shape), "a side of the matrix")
    with source.parsed_as("a sparse matrix"):
        if hasattr(value, "check_format"):
            value.check_format()
        return sparse.csr_array(value)


def read_unlabelled(source: Source) -> Array | None:
    """Read a format that has no labels; return None for text tables, workbooks and Parquet."""
    if source.data.startswith(_OLD_OFFICE):
        raise source.error("it is an old .xls workbook or has a password; save it as plain .xlsx")
    # Many programs export delimited text, and some a web page, under the name .xls.
    is_page = source.suffix == ".xls" and b"<" in source.data[:16]
    if source.suffix in _UNSUPPORTED_SUFFIXES or is_page:
        raise source.error(f"such {source.suffix} files are not read; save it as .xlsx or .csv")
    if source.suffix == ".npy" or source.data.startswith(b"\x93NUMPY"):
        with source.parsed_as("an .npy file"):
            return real_array(source, np.lib.format.read_array(io.BytesIO(source.data)))
    if source.suffix == ".npz" or (source.suffix == ".mat" and b"\0" in source.data[:256]):
        variables = read_bundle(source)
        return real_array(source, variables[source.choose_sheet(list(variables), "variable")])
    if source.suffix in (".mtx", ".mm") or source.data[:14].lower() == b"%%matrixmarket":
        return real_array(source, read_matrix_market(source))
    return None


def _read_table(source: Source, *, square: bool = False, ticks: bool = False) -> Grid:
    if not is_parquet(source):
        return read_grid(source, square=square, ticks=ticks)
    frame = read_parquet_matrix(source)
    rows, columns = (
        None if labels is None else list(map(label_text, labels.tolist()))
        for labels in (frame.index, frame.names)
    )
    return Grid(source, np.array(frame.cells), rows, columns)


def _read_plain_numbers(source: Source) -> np.ndarray | None:
    """Let NumPy read a table that holds nothing but numbers, which it does many times faster."""
    if source.decimal == "," or not _PLAIN_NUMBERS.fullmatch(source.data):
        return None
    delimiter = next((mark for mark in "\t," if mark.encode() in source.data), None)
    try:
        return np.loadtxt(io.BytesIO(source.data), delimiter=delimiter, ndmin=2)
    except ValueError:
        return None


def _read_mat(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    if source.data.startswith(b"MATLAB 7.3"):
        raise source.error("MATLAB's version 7.3 is not read; save it with the option '-v7'")
    with source.parsed_as("a MATLAB file"):
        if source.data.startswith(b"MATLAB"):
            _limit_mat(source)
        variables = loadmat(io.BytesIO(source.data), spmatrix=False)
    # The SuiteSparse collection, among others, keeps its arrays as the fields of one struct.
    for name, value in list(variables.items()):
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            fields = variables.pop(name).flat[0]
            variables = {field: fields[field] for field in value.dtype.names} | variables
    return {
        name: value
        for name, value in variables.items()
        if not name.startswith("__") and value.dtype.kind in "biufc"
    }


def _limit_mat(source: Source) -> None:
    """Measure the compressed variables, since SciPy inflates them without a limit."""
    data = memoryview(source.data)
    tag = "<II" if data[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] == b"IM" else ">II"
    at, total = _MAT_HEADER_BYTES, 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(tag, data, at)
        at += 8
        if kind == _MAT_COMPRESSED:
            inflater = zlib.decompressobj()
            for start in range(at, min(at + size, len(data)), 1 << 14):
                total += len(inflater.decompress(data[start : min(start + (1 << 14), at + size)]))
                if total > source.max_bytes:
                    raise source.too_large("its decompressed contents")
        at += size
