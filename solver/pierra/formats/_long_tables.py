"""Tables with a header and a row for each record, whose labels stay as they are written."""

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, frozen
from pierra._base.errors import InputError
from pierra._base.frames import Frame
from pierra._base.labels import Labels, as_objects
from pierra._base.long_tables import LongTable, from_arrow
from pierra.formats._source import Source, quoted
from pierra.formats._tables.layout import unescaped
from pierra.formats._tables.numbers import cell_number, decimal_marks, is_missing, reads_either_way
from pierra.formats._tables.workbook import read_sheets

_DELIMITERS = "\t;,|"
# Integers that are written in one way only, and fit 64 bits, so that reading them loses nothing.
_PLAIN_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\0)++")
# Smaller text is read sooner than pyarrow is imported.
_LEAST_BYTES_FOR_ARROW = 1 << 20


def require_pyarrow(path: object) -> Any:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow: pip install 'pierra[tables]'") from None
    return pyarrow


def is_parquet(source: Source) -> bool:
    return source.suffix in (".parquet", ".pq") or source.data[:4] == source.data[-4:] == b"PAR1"


def read_long_table(source: Source) -> "FileTable":
    """Read Parquet, a workbook or delimited text."""
    if is_parquet(source):
        return ParquetTable(source)
    if source.suffix in (".npy", ".npz", ".mat", ".mtx", ".json"):
        raise source.error("a table with named columns is read from CSV, xlsx or Parquet")
    if source.is_archive:
        sheets = read_sheets(source, lambda lines: [row for row in lines if any(row[1])])
        filled = [name for name in sheets if sheets[name]]
        lines, rows = zip(*sheets[source.choose_sheet(filled, "sheet")], strict=True)
        return TextTable(source, *_transposed(source, rows, lines), lines, "")
    return _read_with_arrow(source) or _read_text(source)


def read_by_label(source: Source, key: Any, name: str) -> Frame | None:
    """A number for each label: the columns `key` and `name`, or else the only two.

    None if the file has one column. Two columns need no header.
    """
    table = read_long_table(source)
    names = [table.find(key), table.find(name)]
    if None in names:
        names = [own for own in table.names if own != ""] if len(table.names) > 2 else table.names
        if len(names) == 1:
            return None
        if len(names) != 2:
            raise source.error(f"it needs two columns, or columns named {key!r} and {name!r}")
        names = names[::-1] if names[1] == table.find(key) else names
        if isinstance(table, TextTable) and names[0] and not np.isnan(cell_number(names[1])):
            table, names = table.without_header(), [0, 1]
    return Frame([table.labels(names[0]), table.numbers(names[1])], None, None)


def read_parquet_matrix(source: Source) -> Frame:
    """Its rows are labelled by the index that pandas stored, or by a first column of text."""
    table = ParquetTable(source)
    keys = table.index_names or [x for x in table.names[:1] if isinstance(table.column(x), Labels)]
    if not (names := table.names[len(keys) :]):
        raise source.error("there is no column of numbers")
    levels, index = [table.labels(key) for key in keys], None
    titles = [None if key.startswith("__index_level_") else key for key in keys]
    if len(levels) == 1:
        index = replace(levels[0], name=titles[0])
    elif levels:
        rows = list(zip(*(level.tolist() for level in levels), strict=True))
        index = replace(Labels.of(rows, "the index"), name=titles)
    values = np.column_stack([table.numbers(name) for name in names])
    only_count = names == list(map(str, range(len(names))))
    return Frame(values, index, None if only_count else Labels.of(names, "the columns"))


class FileTable(LongTable):
    def __init__(self, source: Source, columns: dict[Any, Any]) -> None:
        super().__init__(columns)
        self._source = source

    @property
    def _title(self) -> str:
        return self._source.name


class ParquetTable(FileTable):
    """It reads only the columns that are asked for, and from memory, so never from a URL.

    Attributes:
        index_names: The columns that were the index of a frame.
    """

    def __init__(self, source: Source) -> None:
        pyarrow = require_pyarrow(source.name)
        with source.parsed_as("a Parquet file"):
            self._file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(source.data))
            schema = self._file.schema_arrow
            indices = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get(
                "index_columns", ()
            )
        self._read: dict[str, Any] = dict.fromkeys(schema.names)
        super().__init__(source, self._read)
        self.index_names = [name for name in indices if isinstance(name, str)]
        self.names = self.index_names + [x for x in self.names if x not in self.index_names]
        self._room = source.max_bytes

    def column(self, name: Any) -> Any:
        source = self._source
        if self._read[name] is None:
            source.require_room(self._file.metadata.num_rows, "a column")
            with source.parsed_as("a Parquet file"):
                column = self._file.read([name], use_threads=False).column(name)
            self._room -= column.nbytes
            if self._room < 0:
                raise source.too_large("its decompressed contents")
            self._read[name] = from_arrow(column)
        return self._read[name]


class TextTable(FileTable):
    """Cells of text. Each column is a list, or a chunked array of pyarrow."""

    def __init__(
        self,
        source: Source,
        header: Sequence[Any],
        columns: Sequence[Any],
        lines: Sequence[int],
        delimiter: str,
    ) -> None:
        names = [unescaped(name.strip()) if isinstance(name, str) else name for name in header]
        super().__init__(source, dict(zip(names, columns, strict=True)))
        self._header, self._cells, self._lines, self._delimiter = header, columns, lines, delimiter
        self.names = names

    def without_header(self) -> "TextTable":
        """With the first line as a row too, and the columns numbered."""
        columns = [[top, *_listed(x)] for top, x in zip(self._header, self._cells, strict=True)]
        lines = [0, *self._lines]
        return TextTable(self._source, range(len(columns)), columns, lines, self._delimiter)

    def place(self, row: int) -> str:
        return f"line {self._lines[row + 1]}"

    def column(self, name: Any) -> Labels:
        labels = Labels.of(super().column(self._only(name)), name)
        labels = labels._without(labels.distinct == "")
        texts = labels.distinct.tolist()
        joined = "\0".join(texts) + "\0"
        if _PLAIN_INTEGERS.fullmatch(joined):
            return replace(labels, distinct=labels.distinct.astype(np.int64))
        if "'" in joined and len(set(texts := list(map(unescaped, texts)))) == len(texts):
            return replace(labels, distinct=as_objects(texts))
        return labels

    def numbers(self, name: Any) -> FloatArray:
        cells = self._columns[self._only(name)]
        # Semicolons come from the countries where 1.234 may be a whole number.
        if self._source.decimal != "," and self._delimiter != ";":
            try:
                if hasattr(cells, "cast"):
                    return frozen(cells.cast("float64").to_numpy())
                if "_" not in "".join(cells):
                    return frozen(np.array(cells, np.float64))
            except ValueError:
                pass
        spelt = Labels.of(_listed(cells), name)
        return frozen(self._read_numbers(name, spelt)[spelt.codes])

    def _only(self, name: Any) -> Any:
        if self.names.count(name) > 1:
            raise self.error(f"two columns are named {name!r}")
        return name

    def _read_numbers(self, name: Any, spelt: Labels) -> FloatArray:
        """The distinct cells, as people and spreadsheets write numbers."""
        cells = spelt.distinct.tolist()
        marks = {self._source.decimal} if self._source.decimal else decimal_marks(cells)
        doubtful = "" if len(marks) == 1 else ",." if marks or self._delimiter == ";" else ","
        decimal = marks.pop() if len(marks) == 1 else "."
        numbers = np.array([cell_number(cell, decimal) for cell in cells])
        for code, cell in enumerate(cells):
            if np.isnan(numbers[code]) and not is_missing(cell):
                cause = f"{quoted(cell)} is not a number"
            elif any(mark in cell for mark in doubtful) and reads_either_way(cell):
                cause = (
                    f"{quoted(cell)} may be a fraction or a number of thousands; "
                    "say whether '.' or ',' is the decimal mark with decimal (--decimal)"
                )
            else:
                continue
            column = repr(name) if isinstance(name, str) else name + 1
            raise self.error(f"in column {column}, {cause}", int(np.argmax(spelt.codes == code)))
        return numbers


def _listed(cells: Any) -> list[str]:
    return cells.to_pylist() if hasattr(cells, "to_pylist") else list(cells)


def _dialect(first_line: str) -> dict[str, Any]:
    """The delimiter of the header. Spaces after it are padding only if the header has them too."""
    bare = re.sub(r'"[^"]*"', "", first_line)
    delimiter = next((mark for mark in _DELIMITERS if mark in bare), ",")
    return {"delimiter": delimiter, "skipinitialspace": delimiter + " " in bare}


def _read_text(source: Source) -> TextTable:
    text, skipped = source.verbatim, 0
    if declared := re.match(r'"?sep=(.)"?\s*\n', text):
        text, skipped = text[declared.end() :], declared[0].count("\n")
    first = re.search(r"[^\r\n]*\S[^\r\n]*", text)
    if first is None:
        raise source.error("the file is empty")
    dialect = _dialect(first[0])
    if declared:
        dialect["delimiter"] = declared[1]
    reader, rows, lines = csv.reader(io.StringIO(text, newline=""), **dialect), [], []
    with source.parsed_as("a table"):
        for row in filter(any, reader):
            rows.append(tuple(row))
            lines.append(reader.line_num + skipped)
    if not rows:
        raise source.error("the file is empty")
    return TextTable(source, *_transposed(source, rows, lines), lines, dialect["delimiter"])


def _transposed(
    source: Source, rows: Sequence[Sequence[str]], lines: Sequence[int]
) -> tuple[list[str], list[Sequence[str]]]:
    """The header and the columns, without those that are empty from top to bottom."""
    width, widest = len(rows[0]), max(map(len, rows))
    source.require_room(len(rows) * widest, "the table")
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    for column in filter(any, columns[width:]):
        line = lines[next(row for row, cell in enumerate(column) if cell)]
        raise source.error(f"there are more cells than the {width} of line {lines[0]}", line)
    columns = list(filter(any, columns))
    return [column[0] for column in columns], [column[1:] for column in columns]


def _read_with_arrow(source: Source) -> TextTable | None:
    """Many times quicker, for large UTF-8 text with one row on each line. None for any other."""
    data = source.data
    if len(data) < _LEAST_BYTES_FOR_ARROW or source.encoding or b"\0" in data:
        return None
    try:
        import pyarrow
        from pyarrow import csv as arrow_csv

        first = data[: data.index(b"\n")].removeprefix(codecs.BOM_UTF8).decode().rstrip("\r")
        dialect = _dialect(first)
        header = next(csv.reader([first], **dialect))
        names = list(map(str, range(len(header))))
        table = arrow_csv.read_csv(
            pyarrow.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
            arrow_csv.ParseOptions(delimiter=dialect["delimiter"]),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except (ImportError, ValueError, StopIteration, csv.Error):
        return None
    lines = range(1, data.count(b"\n") + (not data.endswith(b"\n")) + 1)
    if dialect["skipinitialspace"] or first.startswith("sep=") or len(lines) != table.num_rows + 1:
        return None
    return TextTable(source, header, table.columns, lines, dialect["delimiter"])
