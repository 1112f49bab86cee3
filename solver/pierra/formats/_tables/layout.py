"""Finds the numbers and their labels among the titles, notes and totals of a sheet."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pierra.formats._source import Source, quoted
from pierra.formats._tables.cells import Row, read_rows
from pierra.formats._tables.header import find_header, label_key, with_named_columns
from pierra.formats._tables.numbers import is_missing

# An apostrophe keeps a spreadsheet from running a label as a formula. A cell may also start after
# any separator inside the label, where the spreadsheet's separator is not the file's.
_CELL_START = r"(?:^|(?<=[;,\t\r\n]))"
_FORMULA = r"""(?='*[ "]*[=+\-@])"""
FORMULA_START = re.compile(_CELL_START + _FORMULA)
_FORMULA_ESCAPE = re.compile(_CELL_START + "'" + _FORMULA)
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|mean|average|avg|median|std|sd|stdev|std\.? ?dev\.?|count"
)
_INDEX = re.compile(r"|#|id|no|nr|number|index|row|year|unnamed: 0")
_TICKS = dict.fromkeys(("x", "y", "yes", "\u2713", "\u2714"), 1.0) | {"n": 0.0, "no": 0.0}


@dataclass(frozen=True)
class Grid:
    """A block of numbers and where each came from. `values` is NaN where a cell is missing."""

    source: Source
    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    lines: list[int] | None = None

    def error(self, cause: str, row: int, column: int | None = None) -> Exception:
        place = f"row {_name(self.row_labels, row)}"
        if column is not None:
            place += f", column {_name(self.column_labels, column)}"
        return self.source.error(f"{place}: {cause}", self.lines[row] if self.lines else None)


def read_grid(source: Source, *, square: bool = False, ticks: bool = False) -> Grid:
    """Read a delimited file or a workbook.

    With `square`, expect as many rows as columns. With `ticks`, an x or a yes is 1.
    """
    rows = read_rows(source)
    if ticks and not any(row.numbers for row in rows):
        _read_ticks(rows)
    if not any(row.numbers for row in rows):
        raise source.error("there are no numbers in it")
    if square:
        if (listed := _listed_entries(source, rows)) is not None:
            return listed
        rows = with_named_columns(_without_size(rows))
    header = find_header(rows, square)
    body = _body(source, rows, header, square)
    width = max(len(row.values) for row in body)
    if header and not square:
        like_data = any(re.match(r"[-+.]?\d", x) or is_missing(x) for x in header.cells if x)
        if like_data or len(header.values) == 1 < width:
            source.note(f"line {header.line} is read as a header: {_shown(header)}")
    titles = _titles(header, width, body)
    values = np.full((len(body), max(width, len(titles))), np.nan)
    for target, row in zip(values, body, strict=True):
        target[: len(row.values)] = row.values
    titles += [""] * (values.shape[1] - len(titles))
    label_column, columns = _columns(source, body, values, titles, square)
    grid = Grid(
        source,
        values if len(columns) == values.shape[1] else values[:, columns],
        None if label_column is None else [unescaped(row.cell(label_column)) for row in body],
        [unescaped(titles[j]) for j in columns] if all(titles[j] for j in columns) else None,
        [row.line for row in body],
    )
    for i in np.flatnonzero(np.isnan(grid.values).any(axis=1)):
        cells = body[i].cells
        if header and cells[1:] == header.cells[1:] != []:
            raise source.error("a second table starts here; keep only one", body[i].line)
        for j in np.flatnonzero(np.isnan(grid.values[i])):
            if columns[j] < len(cells) and not is_missing(cells[columns[j]]):
                raise grid.error(f"{quoted(cells[columns[j]])} is not a number", int(i), int(j))
    return grid


def is_summary(label: str) -> bool:
    """Whether a row of this name may only sum up the others."""
    return bool(_SUMMARY.fullmatch(label_key(label)))


def _read_ticks(rows: list[Row]) -> None:
    table = [row for row in rows if len(row.values) > 1]
    labelled = bool(table) and any(word.lower() not in _TICKS for word in table[0].words)
    # A label may itself be x or y.
    for row in table[1:] if labelled else rows:
        start = row.indent + 1 if labelled else 0
        row.values[start:] = [_TICKS.get(cell.lower(), np.nan) for cell in row.cells[start:]]


def _listed_entries(source: Source, rows: list[Row]) -> Grid | None:
    """Read a matrix that gives each entry a line: two labels and a value."""
    entries = [row for row in rows if len(row.values) > 1]
    if entries and not (entries[0].words and entries[0].numbers):
        entries = entries[1:]
    if len(entries) < 2 or any(
        len(row.values) != 3 or np.isnan(row.values).tolist() != [True, True, False]
        for row in entries
    ):
        return None
    if any(is_missing(row.cell(1)) and not row.cell(1).isalpha() for row in entries):
        return None
    lines: dict[str, int] = {}
    for row in entries:
        for cell in row.cells[:2]:
            lines.setdefault(cell, row.line)
    source.require_room(len(lines) ** 2, "the matrix")
    places = {label: at for at, label in enumerate(lines)}
    values = np.full((len(places), len(places)), np.nan)
    for row in entries:
        i, j = places[row.cell(0)], places[row.cell(1)]
        if not np.isnan(values[i, j]) and values[i, j] != row.values[2]:
            raise source.error("this pair was given another value above", row.line)
        values[i, j] = row.values[2]
    labels = [unescaped(label) for label in places]
    values = np.where(np.isnan(values), values.T, values)
    return Grid(source, values, labels, labels, list(lines.values()))


def _without_size(rows: list[Row]) -> list[Row]:
    """Drop a first line that gives the size of the square matrix below it."""
    size, first = len(rows) - 1, rows[0].values.tolist()
    is_size = size > 2 and first in ([size], [size, size])
    return rows[1:] if is_size and max(row.numbers for row in rows[1:]) == size else rows


def _shown(row: Row) -> str:
    return quoted(" ".join(filter(None, row.cells)))


def _name(labels: list[str] | None, index: int) -> str:
    return quoted(labels[index]) if labels else str(index + 1)


def unescaped(cell: str) -> str:
    """A label without the apostrophe that kept it from running as a formula."""
    return _FORMULA_ESCAPE.sub("", cell)


def _body(source: Source, rows: list[Row], header: Row | None, square: bool) -> list[Row]:
    """Keep the rows of the table, without what stands above and below it."""
    named = {label_key(cell) for cell in header.cells if cell} if header else set()
    below = [row for row in rows if header is None or row.line > header.line]
    below = [row for row in below if row.numbers or not row.joined.startswith("# ")]
    if not any(row.numbers for row in below):
        raise source.error("there are no numbers below the header", header.line if header else None)
    fullest = max(below, key=lambda row: row.numbers)
    labelled = bool(fullest.words)
    if square and header and sum(label_key(x.cell(x.indent)) in named for x in below) > 1:
        # The header names the rows, so a short row with another name is a heading or a note.
        known = {x.line for x in below if named & {*map(label_key, x.cells[: x.indent + 2])}}
        end, width = max(known), min(len(header.values), len(fullest.values))
        below = [
            row
            for row in below
            if row.line in known
            or not row.words
            or len(row.values) >= width
            or row.numbers > (row.line > end)
        ]

    def belongs(row: Row) -> bool:
        words = row.words
        if words and label_key(words[0]) in named and len(words) <= max(1, len(fullest.words)):
            return True
        if words and is_summary(words[0]):
            # Among named constraints, "total" may well be one of them.
            return labelled and (square or not _sums_those_above(row, below))
        if not row.numbers:
            if labelled and len(words) == 1 and len(row.values) == len(fullest.values):
                return is_missing(row.cells[-1]) and bool(row.cells[-1].strip("-"))
            # A row of dashes under the header stands for units; a lone dash is a diagonal.
            return not words and len(row.values) - row.indent == 1
        if not labelled:
            return row.numbers > len(words) or len(row.values) == len(fullest.values)
        return len(words) <= len(fullest.words) or len(row.values) == len(fullest.values)

    first = next((at for at, row in enumerate(below) if belongs(row)), 0)
    last = next((at for at in range(len(below))[::-1] if belongs(below[at])), len(below))
    body = below[first : last + 1]
    kept = {row.line for row in body} | {header.line if header else 0}
    # Report skipped lines with digits. In a labelled table of any shape, report all: a lone
    # word may be a row whose value is missing, and no count of rows would reveal that.
    doubtful = r"\d" if square or not labelled else r"."
    skipped = [row for row in rows if row.line not in kept and re.search(doubtful, row.joined)]
    for row in skipped[:5]:
        source.note(f"line {row.line} is not part of the table and is skipped: {_shown(row)}")
    return body


def _sums_those_above(row: Row, rows: list[Row]) -> bool:
    above = [x.values for x in rows if x.line < row.line and len(x.values) == len(row.values)]
    sums = np.nansum(above, axis=0)
    return len(above) > 1 and np.allclose(sums, np.nan_to_num(row.values), rtol=1e-3)


def _titles(header: Row | None, width: int, body: list[Row]) -> list[str]:
    """The header's cells, aligned with the columns of the body."""
    if header is None:
        return []
    titles = header.cells
    # NumPy's savetxt starts its header with a hash.
    titles = titles[1:] if titles[0] == "#" and len(titles) > width else titles
    titles[0] = titles[0].removeprefix("# ")
    # R and printed data frames leave out the corner above the row labels.
    row_labels = [label_key(row.cell(0)) for row in body]
    no_corner = len(titles) == width - 1 and not max(body, key=lambda r: r.numbers).words[1:]
    if titles[0] and (row_labels == [label_key(title) for title in titles] or no_corner):
        first_is_text = all(np.isnan(row.values[0]) for row in body)
        if first_is_text or _are_row_numbers(row_labels):
            return ["", *titles]
    return titles


def _are_row_numbers(labels: list[str]) -> bool:
    return any(labels == [str(start + i) for i in range(len(labels))] for start in (0, 1))


def _columns(
    source: Source, body: list[Row], values: np.ndarray, titles: list[str], square: bool
) -> tuple[int | None, list[int]]:
    """Return the column of row labels, if there is one, and the columns of numbers."""
    numbers = np.count_nonzero(~np.isnan(values), axis=0)
    words: Counter[int] = Counter()
    for row in body:
        cells = row.cells
        gaps = np.flatnonzero(np.isnan(row.values))
        words.update(int(j) for j in gaps if cells[j] and not is_missing(cells[j]))
    used = [j for j, title in enumerate(titles) if numbers[j] or words[j] or title]
    texts = [j for j in used if words[j] > numbers[j]]
    if not used:
        raise source.error("there is no column of numbers", body[0].line)
    first = used[0]
    if not texts and numbers[first] and len(used) > 1:
        under_empty_corner = not titles[first] and all(titles[j] for j in used[1:])
        row_labels = [row.cell(first) for row in body]
        repeats_header = row_labels == [titles[j] for j in used[1:]]
        one_too_many = square and len(used) == len(body) + 1 and _are_row_numbers(row_labels)
        if under_empty_corner or repeats_header or one_too_many:
            texts = [first]
    elif not texts and titles[first] and not numbers[first] and len(used) > len(body):
        used = used[1:]  # The corner has a title, but there are no row labels below it.
    named = {label_key(title) for title in titles if title}

    def matches(j: int) -> int:
        return sum(label_key(row.cell(j)) in named for row in body)

    label_column = max(texts[:4] + texts[-1:], key=matches, default=None)
    columns = sorted(set(used if any(titles) else range(used[0], used[-1] + 1)) - set(texts))
    if len(columns) > 1 and len(body) > 1 and np.all(np.diff(values[:, columns[0]]) == 1):
        title = titles[columns[0]]
        before_labels = label_column is not None and columns[0] < label_column < columns[1]
        names_index = bool(title or before_labels) and _INDEX.fullmatch(label_key(title))
        if before_labels if square else names_index:
            texts.append(columns.pop(0))
    if not columns:
        raise source.error("there is no column of numbers", body[0].line)
    for j in [j for j in texts if j != label_column][:5]:
        source.note(f"column {quoted(titles[j]) if titles[j] else j + 1} is skipped")
    if label_column is not None and not square:
        has_letters = any(char.isalpha() for row in body for char in row.cell(label_column))
        doubtful = label_column > columns[0] or not (has_letters or numbers[label_column])
        if doubtful and not titles[label_column]:
            example = quoted(body[0].cell(label_column))
            source.note(f"column {label_column + 1}, with {example}, is read as labels")
    return label_column, columns
