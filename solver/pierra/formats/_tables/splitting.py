"""Splits text into cells: at a delimiter, at spaces, or between brackets."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

from pierra.formats._source import Source
from pierra.formats._tables.numbers import cell_number

Lines = Iterable[tuple[int, list[str]]]

_DELIMITERS = "\t;,|"
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?.*')
_QUOTED_OR_BARE_WORD = re.compile(r'"([^"]*)"|(\S+)')
_LITERAL = re.compile(r"\s*+(?:[\w.]+\()?(\[(?:[-+\d.,;eE\s\[\]]|inf|nan)*\])\)?;?\s*")
_PAIRS_OR_FRACTIONS = re.compile(r"\s*+(?:-?\d++(?:,\d++)?+%?+ *+(?:\n\s*+|\Z))++")
_NO_PAIR = re.compile(r",0\d|^-0,|^-?\d+%? *$", re.MULTILINE)
# Titles and headers stand within this many rows of the top.
HEAD_ROWS = 60
# In words. It bounds the search for labels with spaces in a table that is split at spaces.
_LONGEST_LABEL = 8


def split_text(source: Source, text: str, delimiter: str | None) -> tuple[Lines, str]:
    """Return the cells of each line with its number, and the delimiter that parted them."""
    if literal := _LITERAL.fullmatch(text):
        return _bracketed(text, *literal.span(1)), ""
    if declared := _SEPARATOR_LINE.match(text):
        text, delimiter = text[declared.end() :], declared[1]
    if delimiter is None:
        delimiter = _delimiter(text, source.decimal)
        if delimiter == ",":
            _refuse_ambiguous_commas(source, text)
    if delimiter == " ":
        return _with_phrases(text), delimiter
    if delimiter == "," and text.rstrip().endswith(";"):
        # Empty columns, added by a spreadsheet whose own separator is the semicolon.
        text = "\n".join(line.rstrip(";") for line in text.split("\n"))
    return _split(text, delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(_lines(text), 1):
            line = line.replace(" |", " ")
            words = _QUOTED_OR_BARE_WORD.findall(line) if '"' in line else None
            yield number, line.split() if words is None else [a or b for a, b in words]
        return
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        yield start, cells
        start = reader.line_num + 1


def _is_number(cell: str) -> bool:
    return not math.isnan(cell_number(cell))


def _delimiter(text: str, decimal: str | None) -> str:
    """Choose the delimiter that turns most of the first lines' text into numbers."""
    lines = filter(None, map(str.rstrip, _lines(text)))
    sample = "\n".join(line[:500] for line in islice(lines, HEAD_ROWS))

    def score(delimiter: str) -> int:
        rows = [cells for _, cells in _split(sample, delimiter) if len(cells) > 1]
        if delimiter == " " and len(rows) == 1 and sample.count("\n") > 1:
            return 0  # Only the title of a single column has spaces.
        return sum(len(cell.strip()) for row in rows for cell in row if _is_number(cell))

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    if decimal == "," and '"' not in sample:
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    last = sample.rpartition("\n")[2]
    if not scores[best] and (mark := max(scores, key=sample.count)) in last:
        # A table of ticks has no numbers, but the same delimiters in every line.
        regular = {line.count(mark) for line in sample.split("\n")} == {max(2, last.count(mark))}
        if regular or not (_is_number(last) or ("\n" in sample and score(" "))):
            return mark
    # Splitting at spaces finds numbers in labels such as "Fund 2", so it must win clearly.
    cells = (cell for _, row in _split(sample, best) for cell in row if not _is_number(cell))
    if scores[best] and all(sum(map(_is_number, cell.split())) < 2 for cell in cells):
        return best
    return " " if score(" ") > 2 * scores[best] else best


def _refuse_ambiguous_commas(source: Source, text: str) -> None:
    """Refuse lines such as 1,5 where something shows that they may be one column of fractions."""
    first = re.match(r"\s*(.*)", text)
    assert first is not None
    start = first.end() if "," not in first[1] and not _is_number(first[1]) else 0
    if source.decimal or not _PAIRS_OR_FRACTIONS.fullmatch(text, start):
        return
    # Two columns would have two titles.
    if doubt := (re.compile(",") if start else _NO_PAIR).search(text, start):
        raise source.error(
            "the commas may be decimal marks, or may part two columns with a title or a value "
            "missing; say whether '.' or ',' is the decimal mark with decimal (--decimal)",
            text.count("\n", 0, doubt.start()) + 1,
        )


def _bracketed(text: str, start: int, end: int) -> Lines:
    """The rows of an array as Python, NumPy, JSON or MATLAB writes it."""
    nested = text.count("[") > 1
    row = re.compile(r"[^\[\];]+" if nested or ";" in text[start:end] else r"[^\[\]\n]+")
    line, counted = 1, 0
    for match in row.finditer(text, start, end):
        line += text.count("\n", counted, match.start())
        counted = match.start()
        yield line, match[0].replace(",", " ").split()


def _with_phrases(text: str) -> Lines:
    """Split at spaces, but not inside a title, a comment or a label that the header repeats."""
    head = [cells for _, cells in islice(_split(text, " "), HEAD_ROWS)]
    numbers = [sum(map(_is_number, cells[-HEAD_ROWS:])) * (cells[:1] != ["#"]) for cells in head]
    top = next((at for at, count in enumerate(numbers) if 2 * count >= max(numbers)), 0)
    headers = {pair for cells in head[:top] for pair in pairwise(cells)}
    labels: set[tuple[str, ...]] = set()
    widest = 0
    for _, cells in islice(_split(text, " "), top, None):
        length = 1
        while length < _LONGEST_LABEL and tuple(cells[length - 1 : length + 1]) in headers:
            length += 1
        if length > 1:
            labels.add(tuple(cells[:length]))
        widest = max(widest, len(cells) - length + 1)
    for number, cells in _split(text, " "):
        cells = _joined(cells, labels) if labels else cells
        is_remark = len(cells) > 1 and cells[0] == "#" and cells[1].endswith(":")
        is_title = number <= top and len(cells) > widest + 1
        yield number, [" ".join(cells)] if is_remark or is_title else cells


def _joined(words: list[str], phrases: set[tuple[str, ...]]) -> list[str]:
    cells, at = [], 0
    while at < len(words):
        lengths = range(_LONGEST_LABEL, 1, -1)
        length = next((n for n in lengths if tuple(words[at : at + n]) in phrases), 1)
        cells.append(" ".join(words[at : at + length]))
        at += length
    return cells
