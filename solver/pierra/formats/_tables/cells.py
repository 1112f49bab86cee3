"""Rows of cells with their values, from text or from a workbook."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pierra.formats._source import Source, quoted
from pierra.formats._tables.numbers import cell_number, decimal_marks, is_missing, reads_either_way
from pierra.formats._tables.splitting import split_text
from pierra.formats._tables.workbook import read_sheets

# The objects that hold a row take as much memory as this many numbers.
_ROW_OVERHEAD = 32
# A horizontal line, as under the header of a Markdown table.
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
        """How many cells hold a number."""
        return int(np.count_nonzero(~np.isnan(self.values)))

    @property
    def words(self) -> list[str]:
        """The cells that hold text: neither a number nor a mark for a missing value."""
        cells = self.cells
        return [cells[j] for j in np.flatnonzero(np.isnan(self.values)) if not is_missing(cells[j])]

    @property
    def indent(self) -> int:
        """The number of empty cells before the first that is filled."""
        return len(self.joined) - len(self.joined.lstrip("\0"))

    def with_words(self, words: dict[int, str]) -> "Row":
        """A copy in which the cells of these columns are text."""
        cells, values = self.cells, self.values.copy()
        for column, word in words.items():
            cells[column], values[column] = word, math.nan
        return Row(self.line, "\0".join(cells), values)


def read_rows(source: Source, delimiter: str | None = None) -> list[Row]:
    """Return the rows that are not blank, each up to its last cell that is not."""
    rows = _workbook_rows(source) if source.is_archive else _text_rows(source, None, delimiter)
    if source.sheet is not None and not source.is_archive:
        source.note(f"it is text, which has no sheet {quoted(source.sheet)}; all of it is read")
    lone = [row.joined for row in rows if len(row.values) == 1 and not row.numbers]
    if len(lone) == len(rows) > 1 and re.search(r"[,;\t]", lone[-1]):
        # A spreadsheet that expected another separator has put each line into one cell.
        gaps = np.diff([0, *(row.line for row in rows)])
        text = "".join("\n" * gap + line for gap, line in zip(gaps, lone, strict=True))
        return _text_rows(source, text[1:], None)
    return rows


def _text_rows(source: Source, text: str | None, delimiter: str | None) -> list[Row]:
    with source.parsed_as("a table"):
        return _rows(source, *split_text(source, text or source.text, delimiter))


def _workbook_rows(source: Source) -> list[Row]:
    sheets = read_sheets(source, lambda lines: _rows(source, lines, ""))
    counts = {name: sum(row.numbers for row in rows) for name, rows in sheets.items()}
    # A sheet of notes holds a number or two at most.
    tables = [name for name, count in counts.items() if count > 2] or [
        max(sheets, key=lambda name: (len(sheets[name]), counts[name]), default="")
    ]
    return sheets.get(source.choose_sheet(tables, "sheet"), [])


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
    ambiguous = ",." if delimiter == ";" else ","
    if not any(mark in row.joined for row in rows for mark in ambiguous):
        return "."
    marks = decimal_marks(cell for row in rows for cell in row.cells)
    if len(marks) == 1:
        return marks.pop()
    for row in rows:
        for cell in row.cells:
            if reads_either_way(cell) and (marks or any(mark in cell for mark in ambiguous)):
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
