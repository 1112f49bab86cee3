"""Each model's answer in its user's terms: as lines to read, and as a table to keep."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pierra import Result
from pierra._base.frames import Frame, PlainFrame
from pierra._base.labels import label_text
from pierra._base.tables import unlabelled
from pierra._loading.programs import Loaded
from pierra._plot.figures import X_IS_THE_ANSWER
from pierra.formats._source import format_suffix
from pierra.formats._write import TABLE_SUFFIXES, write_array, write_frame, write_sparse
from pierra_cli._allocations import allocation_lines
from pierra_cli._terminal import table

# About what a terminal shows at once.
_MOST_ROWS, _MOST_COLUMNS, _LINE_WIDTH = 40, 10, 79


class Table(NamedTuple):
    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None


def answer_table(result: Result, loaded: Loaded | None) -> Table | None:
    """Return None where there is no answer and x is only a model's internal variable."""
    answer, names = result.answer, loaded.variable_names if loaded else None
    if (labelled := unlabelled(answer)) is not None:
        labels = [str(label) for label in labelled[1]]
        return Table(labelled[0], labels, labels)
    if (frame := Frame.of(answer)) is not None:
        if result.model == "allocation":
            return Table(np.asarray(answer["share"]))
        rows, columns = (
            x and list(map(label_text, x.tolist())) for x in (frame.index, frame.names)
        )
        return Table(np.asarray(frame.cells), rows or None, columns or None)
    if answer is None:
        return Table(result.x, names) if result.model in X_IS_THE_ANSWER else None
    if result.model == "cone-program":
        return Table(answer["x"], names)
    if result.model == "coloring":
        return Table(_cells(answer.items()), None, ["node", "color"])
    if result.model == "hamiltonian":
        return Table(_cells([node] for node in answer))
    return Table(np.asarray(answer))


def write_answer(result: Result, loaded: Loaded | None, path: str) -> bool:
    """Return whether there was anything to write."""
    frame = Frame.of(result.answer) if result.model in ("allocation", "balance") else None
    if sparse.issparse(result.answer):
        write_sparse(path, result.answer)
    elif frame is not None and format_suffix(path) in TABLE_SUFFIXES:
        write_frame(path, frame)
    elif (answer := answer_table(result, loaded)) is not None:
        write_array(path, *answer)
    else:
        return False
    return True


def answer_fields(result: Result) -> Any:
    """The answer in the form that --json gives it."""
    if sparse.issparse(result.answer):
        entries = result.answer.tocoo()
        return {
            "shape": entries.shape,
            "rows": entries.row,
            "columns": entries.col,
            "values": entries.data,
        }
    if result.model not in ("allocation", "balance") or (frame := Frame.of(result.answer)) is None:
        return result.answer
    if result.model == "allocation":
        return dict(zip(result.answer, frame.lists(), strict=True))
    return dict(PlainFrame(frame))


def answer_lines(result: Result, loaded: Loaded | None) -> list[str]:
    if result.model in DISCRETE_PRINTERS:
        return DISCRETE_PRINTERS[result.model](result.answer)
    if result.model == "allocation":
        return allocation_lines(result, loaded, with_shares=True)
    if sparse.issparse(result.answer):
        return _entry_lines(result.answer.tocoo(), result.tol)
    answer = answer_table(result, loaded)
    return [] if answer is None else _table_lines(answer, result.tol)


def _cells(rows: Iterable[Iterable[Any]]) -> np.ndarray:
    cells = [[cell if isinstance(cell, int) else str(cell) for cell in row] for row in rows]
    return np.array(cells, dtype=object)


def _wrapped(words: Iterable[Any], first: str = "", rest: str = "") -> list[str]:
    lines = [first]
    for count, word in enumerate(map(str, words)):
        if count and len(lines[-1]) + len(word) > _LINE_WIDTH:
            lines.append(rest)
        lines[-1] += f"{word} "
    return [line.rstrip() for line in lines]


def _listed(names: list[Any]) -> list[str]:
    """Commas are needed only between names that hold spaces."""
    comma = "," * any(" " in str(name) for name in names)
    return [f"{name}{comma}" for name in names[:-1]] + [str(names[-1])]


def _coloring(colors: dict[Any, Any]) -> list[str]:
    classes = defaultdict(list)
    for node, color in colors.items():
        classes[color].append(node)
    return [
        line
        for color in sorted(classes, key=lambda color: (len(str(color)), str(color)))
        for line in _wrapped(_listed(classes[color]), f"color {color}: ", "    ")
    ]


def _sudoku(grid: np.ndarray) -> list[str]:
    box, width = math.isqrt(len(grid)), len(str(len(grid)))
    rows = [
        " | ".join(" ".join(f"{digit:{width}}" for digit in part) for part in row.reshape(box, box))
        for row in grid
    ]
    rule = "".join("+" if char == "|" else "-" for char in rows[0])
    return [line for i, row in enumerate(rows) for line in [rule] * (i and not i % box) + [row]]


def _queens(columns: list[int]) -> list[str]:
    if len(columns) > _MOST_ROWS:
        return _wrapped(columns, "each row's column, from 0: ")
    return [" ".join(".Q"[j == column] for j in range(len(columns))) for column in columns]


def _signs(matrix: np.ndarray) -> list[str]:
    return [" ".join("-0+"[entry + 1] for entry in row) for row in matrix]


DISCRETE_PRINTERS: dict[str | None, Callable[[Any], list[str]]] = {
    "coloring": _coloring,
    "sudoku": _sudoku,
    "sat": lambda literals: _wrapped([*literals, 0], "v ", "v "),
    "queens": _queens,
    "hamiltonian": lambda nodes: _wrapped(_listed(nodes), "route: ", "    "),
    "knights-tour": lambda board: table(board, ">"),
    "circulant-weighing": _signs,
    "d-optimal": _signs,
    "two-core-hadamard": _signs,
}


def _table_lines(answer: Table, tol: float) -> list[str]:
    values, row_labels, column_labels = answer
    if values.ndim < 2 and values.size <= _MOST_COLUMNS and row_labels is None:
        return ["x = " + "  ".join(_number(value, tol) for value in values.ravel())]
    matrix = values.reshape(len(values), -1)
    shown = matrix[:_MOST_ROWS, :_MOST_COLUMNS]
    rows = [[_number(value, tol) for value in row] for row in shown]
    if row_labels:
        rows = [[label, *row] for label, row in zip(row_labels, rows, strict=False)]
    if column_labels:
        rows.insert(0, [""] * bool(row_labels) + column_labels[:_MOST_COLUMNS])
    lines = table(rows, "<>" if row_labels else ">")
    if shown.size < matrix.size:
        shape = " x ".join(f"{length:,}" for length in values.shape)
        lines.append(f"... the first of {shape} values; --output FILE writes them all.")
    return lines


def _entry_lines(entries: Any, tol: float) -> list[str]:
    shown = zip(*(part[:_MOST_ROWS] for part in (*entries.coords, entries.data)), strict=True)
    rows = [(f"[{row}, {column}]", _number(value, tol)) for row, column, value in shown]
    lines = table([("entry", "value"), *rows], "<>")
    if entries.nnz > _MOST_ROWS:
        lines.append(f"... the first of {entries.nnz:,} entries; --output FILE writes them all.")
    return lines


def _number(value: float, tol: float) -> str:
    """Round to the decimals that the tolerance guarantees."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    return f"{round(float(value), max(0, int(-np.log10(tol)))) + 0:.6g}"
