"""Sudoku puzzles, one to a line or typed as grids."""

import re

import numpy as np

from pierra.formats._source import Readable, Source, opened

_BLANKS = ".0_*?xX\u00b7"
_CELLS = re.compile(f"[1-9{_BLANKS}-]")
_RULE = re.compile(r"[-+=|\s\u2500-\u257f]*")
_DECORATION = re.compile(r"[\s|+!,;:\[\]\"'\u2500-\u257f]")
_WHOLE_PUZZLE = re.compile(rf"(?:\w{{1,40}}[,;\s])??[\s\"']*([1-9{_BLANKS}-]{{81}})(?![0-9.])")


def read_sudokus(file: Readable) -> list[np.ndarray]:
    """Read every 9 by 9 puzzle of a file, as integer arrays with 0 for an empty cell."""
    source = opened(file)
    puzzles: list[list[str]] = []
    grid: list[str] = []
    line = 0
    for line, text in enumerate(source.decoded(names=False).rstrip("\n").split("\n"), 1):
        # An id may stand before a one-line puzzle, and its rating or solution after it.
        if not grid and (whole := _WHOLE_PUZZLE.match(text)):
            puzzles.append(list(whole[1]))
            continue
        cells = _cells(source, text, line, in_grid=bool(grid))
        if len(cells) not in (0, 9, 81) or len(grid) + len(cells) > 81:
            raise source.error(
                f"found {len(cells)} cells; a row has 9 and a puzzle 81 (. or 0 if empty)", line
            )
        grid += cells
        if len(grid) == 81:
            puzzles.append(grid)
            grid = []
    if grid:
        raise source.error(f"the last puzzle ends after {len(grid) // 9} of its 9 rows", line)
    if not puzzles:
        raise source.error("there is no puzzle: expected 81 cells on a line, or 9 rows of 9")
    return [
        np.array([int(cell) if cell.isdigit() else 0 for cell in cells]).reshape(9, 9)
        for cells in puzzles
    ]


def _cells(source: Source, text: str, line: int, *, in_grid: bool) -> list[str]:
    for delimiter in ",;\t":
        fields = [field.strip(' "') or "." for field in text.split(delimiter)]
        if len(fields) == 9 and all(_CELLS.fullmatch(field) for field in fields):
            return fields
    cells = _DECORATION.sub("", text)
    # Dashes draw rules, but exactly nine of them are an empty row.
    if text.lstrip().startswith("#") or (_RULE.fullmatch(text) and cells != "-" * 9):
        return []
    if stray := _CELLS.sub("", cells):
        if in_grid:
            raise source.error(f"{stray[0]!r} is neither a digit nor an empty cell", line)
        if len(cells) - len(stray) > 40:  # half a puzzle's cells are too many for a title
            raise source.error(f"{stray[0]!r} has no place in a puzzle", line)
        return []  # A title, such as "Grid 01".
    return list(cells)
