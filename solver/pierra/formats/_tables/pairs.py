"""Tables of pairs of names: the edges of a graph, or nodes and their colours."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice, takewhile

import numpy as np

from pierra.formats._source import Source, quoted
from pierra.formats._tables.cells import Row, read_rows
from pierra.formats._tables.header import label_key
from pierra.formats._tables.splitting import HEAD_ROWS

Name = int | str

_HEADING = re.compile(
    r"(from|to|source|target|src|dst|start|end|node|vertex|colou?r|u|v)[ _]?(id|[12ab])?", re.I
)
# Such as "city1, city2" or "team_a, team_b".
_PAIRED_HEADINGS = re.compile(r"(.{3,}?)[ _]?[1a]\0\1[ _]?[2b]", re.I)
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_WHOLE_AS_FLOAT = re.compile(r"\d+\.0+|\d\.\d{6,}e\+\d+")


def read_pairs(source: Source) -> list[list[Name]] | None:
    """Return None if the table is something else. Whole numbers become integers."""
    rows = _rows(source)
    header = rows.pop(0) if len(rows) > 1 and _is_header(rows) else None
    # A data frame's index has no heading.
    start = header.indent if header else 0
    if not rows or (len(rows[0].values) > start + 2 and not _has_attributes(rows, header)):
        return None
    if header is None and len(rows[0].values) <= 2 < max(len(row.values) for row in rows):
        return None
    for row in rows:
        if not (row.cell(start) and row.cell(start + 1)):
            if row is rows[0]:
                return None
            raise source.error("expected two names, as in the lines above", row.line)
        if len(row.values) == start + 3 and row.values[-1] == 0:
            raise source.error("a weight of 0 may mean no edge; delete it or its line", row.line)
    if header is not None:
        source.note(f"line {header.line} is read as a header")
    elif len(rows) > 1 and (_first_names_are_unique(rows) or _may_be_counts(rows)):
        source.note(f"line {rows[0].line} is read as a pair; if it is a header, start it with #")
    if any(len(row.values) > start + 2 for row in rows):
        source.note("all but the two columns of names are ignored")
    pairs = [[_name(cell) for cell in row.cells[start : start + 2]] for row in rows]
    _note_similar(source, dict.fromkeys(x for pair in pairs for x in pair if isinstance(x, str)))
    return pairs


def _note_similar(source: Source, names: Iterable[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        first = spellings.setdefault(label_key(unicodedata.normalize("NFKC", name)), name)
        if first != name:
            source.note(f"{quoted(first)} and {quoted(name)} are taken to be different things")
            return


def _rows(source: Source) -> list[Row]:
    """The rows without comments, and without a title above them."""
    delimiter = None
    if not source.is_archive:
        lines = (line for _, line in source.lines(names=True) if line[0] not in "#%")
        head = [line.partition("{")[0] for line in islice(lines, HEAD_ROWS)]
        sample = "".join(head[len(head) // 2 :])
        delimiter = next((mark for mark in "\t;," if mark in sample), " ")
    rows = [row for row in read_rows(source, delimiter) if not row.joined.startswith(("#", "%"))]
    titles = len(list(takewhile(lambda row: len(row.values) == 1 and row.words, rows)))
    return rows[titles:]


def _is_header(rows: list[Row]) -> bool:
    first = rows[0]
    names = first.cells[first.indent : first.indent + 2]
    if len(names) < 2 or not _first_names_are_unique(rows):
        return False
    if paired := _PAIRED_HEADINGS.fullmatch("\0".join(names)):
        return not any(row.joined.startswith(paired[1]) for row in rows[1:])
    above_numbers = not first.numbers and all(row.numbers == 2 for row in rows[1:])
    above_weights = len(first.words) == 3 and all(len(row.words) == 2 for row in rows[1:])
    plain = not first.indent and (above_weights or (above_numbers and len(first.values) == 2))
    return plain or all(map(_HEADING.fullmatch, names))


def _first_names_are_unique(rows: list[Row]) -> bool:
    names = set(rows[0].cells[rows[0].indent :][:2])
    return all(names.isdisjoint(row.cells[: rows[0].indent + 2]) for row in rows[1:])


def _may_be_counts(rows: list[Row]) -> bool:
    """Some lists begin with the numbers of their vertices and edges."""
    vertices, edges = rows[0].values[:2]
    return edges == len(rows) - 1 and all(vertices >= row.values[:2].max() for row in rows)


def _has_attributes(rows: list[Row], header: Row | None) -> bool:
    """Tell edges with a weight or other attributes from the rows of an adjacency matrix."""
    if header is not None or all(row.cell(2).startswith("{") for row in rows):
        return True
    if any(len(row.values) != 3 or np.isnan(row.values[2]) for row in rows):
        return False
    values = np.array([row.values for row in rows])
    if len(rows) != 3 or np.isnan(values[:, :2]).all():
        return len(rows) > 2 or bool(np.isnan(values[:, :2]).all())
    is_matrix = np.isin(values, (0, 1)).all() or not np.nan_to_num(values.diagonal()).any()
    return not (is_matrix or np.array_equal(values, values.T) or np.isnan(values).any())


def _name(cell: str) -> Name:
    if _WHOLE_AS_FLOAT.fullmatch(cell) and float(cell).is_integer():
        return int(float(cell))
    return int(cell) if _WHOLE.fullmatch(cell) else cell
