"""Tables of two columns of names: the edges of a graph, or nodes and their colours."""

import re

from pierra.formats._cells import WORKBOOK_SUFFIXES, read_rows
from pierra.formats._source import Source

_HEADING = re.compile(r"(from|to|source|target|start|end|node|vertex|colou?r)[ _]?[12ab]?", re.I)


def read_pairs(source: Source) -> list[list[int | str]] | None:
    """Return None unless every row but comments has two cells. Whole numbers become integers."""
    delimiter = None
    if source.suffix not in WORKBOOK_SUFFIXES:
        last = source.text.rstrip().rpartition("\n")[2]
        delimiter = next((mark for mark in "\t;," if mark in last), " ")
    rows = [row for row in read_rows(source, delimiter) if not row.joined.startswith(("#", "%"))]
    if not rows or any(len(row.values) != 2 or not all(row.cells) for row in rows):
        return None
    above_numbers = not rows[0].numbers and {row.numbers for row in rows[1:]} == {2}
    if above_numbers or all(map(_HEADING.fullmatch, rows[0].cells)):
        source.note(f"line {rows.pop(0).line} is read as a header")
    return [
        [int(cell) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) else cell for cell in row.cells]
        for row in rows
    ]
