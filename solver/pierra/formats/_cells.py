"""Splits delimited text and workbooks into rows of cells."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pierra.formats._numbers import cell_number, decimal_marks, reads_either_way
from pierra.formats._source import Source, quoted

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
# The objects that hold a row take as much memory as this many numbers.
_ROW_OVERHEAD = 32
_DELIMITERS = "\t;,|"
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?.*')
_QUOTED_OR_BARE_WORD = re.compile(r'"([^"]*)"|(\S+)')
_RULE = re.compile(r"[-=:+|\0 ]*[-=]{3}[-=:+|\0 ]*")


@dataclass
class Row:
    """The cells of a line, with their values: NaN where a cell is no number."""

    line: int
    # One string for the whole row takes a tenth of the memory of a list of cells.
    joined: str
    values: np.ndarray

    @property
    def cells(self) -> list[str]:
        return self.joined.split("\0")

    def cell(self, column: int) -> str:
        return self.joined.split("\0", column + 1)[column] if column < len(self.values) else ""

    @property
    def numbers(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))


def read_rows(source: Source, delimiter: str | None = None) -> list[Row]:
    """Return the rows that are not blank, each up to its last cell that is not."""
    if source.suffix in WORKBOOK_SUFFIXES or source.data.startswith(b"PK\x03\x04"):
        return _workbook_rows(source)
    text = source.text
    if declared := _SEPARATOR_LINE.match(text):
        text = text[declared.end() :]
    with source.parsed_as("a table"):
        delimiter = declared[1] if declared else delimiter or _delimiter(source)
        return _rows(source, _split(text, delimiter), delimiter)


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            words = _QUOTED_OR_BARE_WORD.findall(line) if '"' in line else None
            yield number, line.split() if words is None else [a or b for a, b in words]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, cells
        start = reader.line_num + 1


def _delimiter(source: Source) -> str:
    """Choose the delimiter that turns most of the first lines' text into numbers."""
    sample = "\n".join(line[:500] for _, line in islice(source.lines(names=True), 60))

    def score(delimiter: str) -> int:
        rows = [cells for _, cells in _split(sample, delimiter) if len(cells) > 1]
        if delimiter == " " and len(rows) == 1 and sample.count("\n") > 1:
            return 0  # Only the title of a single column has spaces.
        cells = [cell.strip() for row in rows for cell in row]
        return sum(len(cell) for cell in cells if not math.isnan(cell_number(cell)))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    if source.decimal == "," and '"' not in sample:
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    if not scores[best] and "\n" not in sample and any(mark in sample for mark in scores):
        return max(scores, key=sample.count)
    # Labels such as "Fund 2" give spaces a few numbers in any table.
    return " " if score(" ") > 2 * scores[best] else best


def _rows(source: Source, lines: Iterable[tuple[int, list[str]]], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    width = 0
    for line, cells in lines:
        joined = "\0".join(cell.strip() for cell in cells).rstrip("\0")
        if joined and not _RULE.fullmatch(joined):
            rows.append(Row(line, joined, np.empty(0)))
            width = max(width, joined.count("\0") + 1)
            source.require_room(len(rows) * (width + _ROW_OVERHEAD), "the table", line)
    decimal = source.decimal or _decimal_mark(source, rows, delimiter)
    for row in rows:
        row.values = _values(row, decimal)
    return rows


def _decimal_mark(source: Source, rows: list[Row], delimiter: str) -> str:
    # Semicolons come from the countries where 1.234 may be a whole number.
    doubtful = ",." if delimiter == ";" else ","
    if not any(mark in row.joined for row in rows for mark in doubtful):
        return "."
    marks = decimal_marks(cell for row in rows for cell in row.cells)
    if len(marks) == 1:
        return marks.pop()
    for row in rows:
        for cell in row.cells:
            if reads_either_way(cell) and (marks or any(mark in cell for mark in doubtful)):
                raise source.error(
                    f"{quoted(cell)} may be a fraction or a number of thousands; "
                    "say whether '.' or ',' is the decimal mark with decimal (--decimal)",
                    row.line,
                )
    return "."


def _values(row: Row, decimal: str) -> np.ndarray:
    cells = row.cells
    # Python's own reading of a number serves where it cannot differ from a person's.
    if "_" in row.joined.partition("\0")[2] or (decimal == "," and "." in row.joined):
        return np.array([cell_number(cell, decimal) for cell in cells])
    values = [cell_number(cells[0], decimal)]
    for cell in cells[1:]:
        try:
            values.append(float(cell.replace(decimal, ".")) if cell else math.nan)
        except ValueError:
            values.append(cell_number(cell, decimal))
    return np.array(values)


def _workbook_rows(source: Source) -> list[Row]:
    import openpyxl

    source.archive().close()
    with source.parsed_as("a workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        names = [sheet.title for sheet in book.worksheets]
        if source.sheet is not None:
            names = [source.choose_sheet(names, "sheet")]
        else:
            names = [name for name in names if book[name].sheet_state == "visible"]
        sheets = {name: _rows(source, _sheet_cells(source, book[name]), "") for name in names}
    counts = {name: sum(row.numbers for row in rows) for name, rows in sheets.items()}
    # A sheet of notes holds a number or two at most.
    tables = [name for name, count in counts.items() if count > 2] or [
        max(counts, key=counts.__getitem__, default="")
    ]
    return sheets.get(source.choose_sheet(tables, "sheet"), [])


def _sheet_cells(source: Source, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    # Some writers declare a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    scanned = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        scanned += len(values) + 1
        source.require_room(scanned, "the sheet", line)
        yield line, [_as_text(value) for value in values]


def _as_text(value: object) -> str:
    text = "" if value is None else unicodedata.normalize("NFC", str(value))
    # A stored number is never in doubt, so it is spelt in a way that cannot be.
    return text + "0" if isinstance(value, float) and reads_either_way(text) else text
