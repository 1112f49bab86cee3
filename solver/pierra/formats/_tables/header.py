"""Finds the row that names a table's columns."""

import re
from itertools import pairwise

import numpy as np

from pierra.formats._tables.cells import Row
from pierra.formats._tables.numbers import is_missing
from pierra.formats._tables.splitting import HEAD_ROWS

_NUMBERED = re.compile(r"\(?(\d{1,4})(?:[.):]\s*|\s+|$)(.*)", re.DOTALL)


def label_key(label: str) -> str:
    """Reduce a label to what its spellings share. R writes "Real estate" as "Real.estate"."""
    return re.sub(r"[\s._]+", " ", label).strip().casefold()


def find_header(rows: list[Row], square: bool) -> Row | None:
    return _repeated_header(rows) or _numeric_header(rows, square) or _text_header(rows)


def with_named_columns(rows: list[Row]) -> list[Row]:
    """Name the columns of a square table that numbers them after its rows, as journals do."""
    for at, header in enumerate(rows[:HEAD_ROWS]):
        cells = [cell.strip("().") for cell in header.cells]
        start = cells.index("1") if "1" in cells else 0
        count = len(cells) - start
        if not start or count < 2 or cells[start:] != [str(k + 1) for k in range(count)]:
            if header.numbers > 1:
                break
            continue
        # Distances may also run 1, 2, 3, but then follow a number or stand below a header.
        above = {label_key(word) for row in rows[:at] for word in row.words[1:]}
        if header.numbers > count or above & {label_key(x.cell(0)) for x in rows[at:][:3]}:
            break
        below = [row for row in rows[at + 1 :] if row.words]
        numbered: dict[int, str] = {}
        for row in below:
            match = _NUMBERED.fullmatch(" ".join(filter(None, row.cells[: _label_column(row) + 1])))
            if match and match[2] and int(match[1]) == len(numbered) + 1:
                numbered[row.line] = match[2]
        names = numbered or {row.line: row.words[0] for row in below if row.numbers}
        if len(names) < count or any(_label_column(x) >= start for x in below if x.line in names):
            break

        def renamed(row: Row, name: str) -> Row:
            return row.with_words(dict(enumerate([""] * _label_column(row) + [name])))

        header = header.with_words(dict(enumerate(list(names.values())[:count], start)))
        rest = (renamed(x, names[x.line]) if x.line in numbered else x for x in rows[at + 1 :])
        return [*rows[:at], header, *rest]
    return rows


def _label_column(row: Row) -> int:
    """The column of a row's first word."""
    return row.cells.index(row.words[0])


def _repeated_header(rows: list[Row]) -> Row | None:
    """Recognise a header that the first column repeats, even if most of its labels are numbers."""
    for at, row in enumerate(rows[:HEAD_ROWS]):
        below, labels = rows[at + 1 :], row.cells[1:]
        # Names of groups, above the labels, repeat or leave gaps.
        distinct = len(set(labels) - {""}) == len(labels) > 1
        if distinct and [other.cell(0) for other in below[: len(labels)]] == labels:
            return row if any(word != row.cell(0) for word in row.words) else None
    return None


def _numeric_header(rows: list[Row], square: bool) -> Row | None:
    """Recognise a header of numbers: a data frame's default one, years, maturities or codes."""
    for at, row in enumerate(rows[:HEAD_ROWS]):
        below = rows[at + 1 :]
        if row.numbers < 2 or not below:
            continue
        start = len(row.values) - row.numbers
        numbers = row.values[start:]
        counts = numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))
        if start == 0:
            filled = [len(other.values) for other in below if other.numbers or not other.words]
            as_wide = len(filled) == len(numbers) == max(filled, default=0)
            return row if square and counts and as_wide else None
        corner = row.cell(start - 1)
        if np.isnan(numbers).any() or (corner and is_missing(corner)):
            return None
        labels = [other.cell(start - 1) for other in below]
        if (
            counts
            and not corner
            and labels == [str(i + int(numbers[0])) for i in range(len(labels))]
        ):
            return row
        years = bool(np.all(np.diff(numbers) == 1)) and 1900 < numbers[0] < 2100
        has_labels = all(other.words[:1] == [other.cell(start - 1)] for other in below[:HEAD_ROWS])
        if has_labels and not square and (years or not row.words):
            return row
        if labels[: len(numbers)] != row.cells[start:] or len(set(numbers)) < len(numbers):
            return None
        # A bare symmetric matrix also repeats its first row in its first column.
        blank_diagonal = all(is_missing(other.cell(start + i)) for i, other in enumerate(below))
        ordered = all(a < b for a, b in pairwise(numbers))
        like_labels = numbers.max() > 1 and (ordered or bool(np.all(numbers % 1 == 0)))
        like_labels = like_labels or (square and ordered and bool(corner))
        return row if like_labels and (counts or not blank_diagonal) else None
    return None


def _text_header(rows: list[Row]) -> Row | None:
    """Of the rows of words above the numbers, take the one that best names the columns."""
    most = max(row.numbers for row in rows)
    fullest = next(at for at, row in enumerate(rows) if row.numbers == most)
    above = rows[: min(fullest, HEAD_ROWS)]
    words = [[label_key(word) for word in row.words] for row in above]
    candidates = [
        at
        for at, row in enumerate(above)
        if len(words[at]) > row.numbers and sum(map(bool, row.cells)) >= most - 1
    ]
    if not candidates:
        return None
    labels = {label_key(word) for row in rows if row.numbers for word in row.words[:3]}
    if len(candidates) > 1:
        # A row that holds numbers is data with a mistyped cell, unless row labels repeat it.
        starts = {label_key(word) for row in rows if row.numbers for word in row.words[:1]}
        plain = [at for at in candidates if not above[at].numbers or len(starts & {*words[at]}) > 1]
        candidates = plain or candidates
    return above[
        max(candidates, key=lambda at: (len(labels & {*words[at]}), len({*words[at]}), at))
    ]
