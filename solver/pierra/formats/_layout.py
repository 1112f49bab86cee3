"""Finds the numbers and their labels among the titles, notes and totals of a sheet."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pierra.formats._cells import Row, read_rows
from pierra.formats._numbers import is_missing
from pierra.formats._source import Source, quoted

# Titles and headers stand within this many rows of the top.
_HEAD = 60
# An apostrophe keeps a spreadsheet from running a label as a formula. A cell may also start after
# any separator inside the label, where the spreadsheet's separator is not the file's.
_CELL_START = r"(?:^|(?<=[;,\t\r\n]))"
_FORMULA = r"""(?='*[ "]*[=+\-@])"""
FORMULA_START = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)
_SUMMARY = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|mean|average|avg|median|std|sd|stdev|std\.? ?dev\.?|count"
)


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


def label_key(label: str) -> str:
    """Reduce a label to what its spellings share. R writes "Real estate" as "Real.estate"."""
    return re.sub(r"[\s._]+", " ", label).strip().casefold()


def read_grid(source: Source, *, square: bool = False) -> Grid:
    """Read a delimited file or a workbook. With `square`, expect as many rows as columns."""
    rows = read_rows(source)
    if not any(row.numbers for row in rows):
        raise source.error("there are no numbers in it")
    header = _repeated_header(rows) or _numeric_header(rows, square) or _text_header(rows)
    body = _body(source, rows, header, square)
    width = max(len(row.values) for row in body)
    titles = _titles(header, width, body)
    values = np.full((len(body), max(width, len(titles))), np.nan)
    for target, row in zip(values, body, strict=True):
        target[: len(row.values)] = row.values
    titles += [""] * (values.shape[1] - len(titles))
    label_column, columns = _columns(source, body, values, titles, square)
    grid = Grid(
        source,
        values if len(columns) == values.shape[1] else values[:, columns],
        None if label_column is None else [_label(row.cell(label_column)) for row in body],
        [_label(titles[j]) for j in columns] if all(titles[j] for j in columns) else None,
        [row.line for row in body],
    )
    for i in np.flatnonzero(np.isnan(grid.values).any(axis=1)):
        cells = body[i].cells
        for j in np.flatnonzero(np.isnan(grid.values[i])):
            if columns[j] < len(cells) and not is_missing(cells[columns[j]]):
                raise grid.error(f"{quoted(cells[columns[j]])} is not a number", int(i), int(j))
    return grid


def _name(labels: list[str] | None, index: int) -> str:
    return quoted(labels[index]) if labels else str(index + 1)


def _label(cell: str) -> str:
    return _GUARD.sub("", cell)


def _words(row: Row) -> list[str]:
    cells = row.cells
    return [cells[j] for j in np.flatnonzero(np.isnan(row.values)) if not is_missing(cells[j])]


def _margin(row: Row) -> int:
    return len(row.joined) - len(row.joined.lstrip("\0"))


def _repeated_header(rows: list[Row]) -> Row | None:
    """Recognise a header that runs down the side too, even if most of its labels are numbers."""
    for at, row in enumerate(rows[:_HEAD]):
        below, labels = rows[at + 1 :], row.cells[1:]
        if len(labels) > 1 and [other.cell(0) for other in below[: len(labels)]] == labels:
            return row if any(word != row.cell(0) for word in _words(row)) else None
    return None


def _numeric_header(rows: list[Row], square: bool) -> Row | None:
    """Recognise a header of numbers: a data frame's default one, years, maturities or codes."""
    for at, row in enumerate(rows[:_HEAD]):
        below = rows[at + 1 :]
        if row.numbers < 2 or not below:
            continue
        start = len(row.values) - row.numbers
        numbers = row.values[start:]
        counts = numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
        if start == 0:
            as_wide = len(below) == len(numbers) == max(len(other.values) for other in below)
            return row if square and counts and as_wide else None
        corner = row.cell(start - 1)
        if np.isnan(numbers).any() or (corner and is_missing(corner)):
            return None
        side = [other.cell(start - 1) for other in below]
        if counts and not corner and side == [str(i + int(numbers[0])) for i in range(len(side))]:
            return row
        if side[: len(numbers)] != row.cells[start:] or len(set(numbers)) < len(numbers):
            return None
        # A bare symmetric matrix also repeats its first row down its side.
        blank_diagonal = all(is_missing(other.cell(start + i)) for i, other in enumerate(below))
        ordered = all(a < b for a, b in pairwise(numbers))
        like_labels = numbers.max() > 1 and (ordered or bool(np.all(numbers % 1 == 0)))
        return row if like_labels and (counts or not blank_diagonal) else None
    return None


def _text_header(rows: list[Row]) -> Row | None:
    """Of the rows of words above the numbers, take the one that best names the columns."""
    most = max(row.numbers for row in rows)
    fullest = next(at for at, row in enumerate(rows) if row.numbers == most)
    above = rows[: min(fullest, _HEAD)]
    words = [[label_key(word) for word in _words(row)] for row in above]
    candidates = [
        at
        for at, row in enumerate(above)
        if len(words[at]) > row.numbers and sum(map(bool, row.cells)) >= most - 1
    ]
    if not candidates:
        return None
    side = {label_key(word) for row in rows[candidates[0] + 1 :] for word in _words(row)[:3]}
    if len(candidates) > 1:
        side = {label_key(word) for row in rows if row.numbers for word in _words(row)[:3]}
    return above[max(candidates, key=lambda at: (len(side & {*words[at]}), len({*words[at]}), at))]


def _body(source: Source, rows: list[Row], header: Row | None, square: bool) -> list[Row]:
    """Keep the rows of the table, without what stands above and below it."""
    named = {label_key(cell) for cell in header.cells if cell} if header else set()
    below = [row for row in rows if header is None or row.line > header.line]
    below = [row for row in below if row.numbers or not row.joined.startswith("# ")]
    if not any(row.numbers for row in below):
        raise source.error("there are no numbers below the header", header.line if header else None)
    fullest = max(below, key=lambda row: row.numbers)
    labelled = bool(_words(fullest))

    def belongs(row: Row) -> bool:
        words = _words(row)
        if words and label_key(words[0]) in named and len(words) <= max(1, len(_words(fullest))):
            return True
        if words and _SUMMARY.fullmatch(label_key(words[0])):
            # Among named constraints, "total" may well be one of them.
            return labelled and not square and not _sums_those_above(row, below)
        if not row.numbers:
            # A row of dashes under the header stands for units; a lone dash is a diagonal.
            return not words and len(row.values) - _margin(row) == 1
        if not labelled:
            return row.numbers > len(words) or len(row.values) == len(fullest.values)
        return len(words) <= len(_words(fullest)) or len(row.values) == len(fullest.values)

    first = next((at for at, row in enumerate(below) if belongs(row)), 0)
    last = next((at for at in range(len(below))[::-1] if belongs(below[at])), len(below))
    body = below[first : last + 1]
    kept = {row.line for row in body} | {header.line if header else 0}
    skipped = [row for row in rows if row.line not in kept and re.search(r"\d", row.joined)]
    for row in skipped[:5]:
        text = quoted(" ".join(filter(None, row.cells)))
        source.note(f"line {row.line} is not part of the table and is skipped: {text}")
    return body


def _sums_those_above(row: Row, rows: list[Row]) -> bool:
    above = [x.values for x in rows if x.line < row.line and len(x.values) == len(row.values)]
    sums = np.nansum(above, axis=0)
    return len(above) > 1 and np.allclose(sums, np.nan_to_num(row.values), rtol=1e-3)


def _titles(header: Row | None, width: int, body: list[Row]) -> list[str]:
    if header is None:
        return []
    titles = header.cells
    # NumPy's savetxt starts its header with a hash.
    titles = titles[1:] if titles[0] == "#" and len(titles) > width else titles
    titles[0] = titles[0].removeprefix("# ")
    # R and printed data frames leave out the corner above the row labels.
    side = [label_key(row.cell(0)) for row in body]
    no_corner = len(titles) == width - 1 and not _words(max(body, key=lambda r: r.numbers))[1:]
    if titles[0] and (side == [label_key(title) for title in titles] or no_corner):
        first_is_text = all(np.isnan(row.values[0]) for row in body)
        if first_is_text or side in (_counting(0, len(side)), _counting(1, len(side))):
            return ["", *titles]
    return titles


def _counting(start: int, count: int) -> list[str]:
    return [str(start + i) for i in range(count)]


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
    if not texts and numbers[first] and any(titles) and len(used) > 1:
        under_empty_corner = not titles[first] and all(titles[j] for j in used[1:])
        side = [row.cell(first) for row in body]
        repeats_header = side == [titles[j] for j in used[1:]]
        one_too_many = square and len(used) == len(body) + 1 and side == _counting(1, len(side))
        if under_empty_corner or repeats_header or one_too_many:
            texts = [first]
    elif not texts and titles[first] and not numbers[first] and len(used) > len(body):
        used = used[1:]  # A corner's title above no labels.
    named = {label_key(title) for title in titles if title}

    def matches(j: int) -> int:
        return sum(label_key(row.cell(j)) in named for row in body)

    label_column = max(texts[:4] + texts[-1:], key=matches, default=None)
    columns = [j for j in range(used[0], used[-1] + 1) if j not in texts]
    if any(titles):
        columns = [j for j in columns if j in used]
    if label_column is not None and columns:
        side_keys = {label_key(row.cell(label_column)) for row in body}
        key = label_key(titles[columns[-1]])
        if square and _SUMMARY.fullmatch(key) and key not in side_keys:
            texts.append(columns.pop())
    if not columns:
        raise source.error("there is no column of numbers", body[0].line)
    for j in [j for j in texts if j != label_column][:5]:
        source.note(f"column {quoted(titles[j]) if titles[j] else j + 1} is skipped")
    return label_column, columns
