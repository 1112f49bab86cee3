"""Each model's answer in its user's terms: as lines to read, and as a table to keep."""

from typing import NamedTuple

import numpy as np

from pierra import Result
from pierra._tables import unlabelled
from pierra.formats._load import Loaded
from pierra_cli._terminal import table

_MOST_ROWS, _MOST_COLUMNS = 40, 10


class Table(NamedTuple):
    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None


def answer_table(result: Result, loaded: Loaded | None) -> Table:
    answer = result.answer
    if (labelled := unlabelled(answer)) is not None:
        labels = [str(label) for label in labelled[1]]
        return Table(labelled[0], labels, labels)
    if answer is None:
        return Table(result.x, loaded.variable_names if loaded else None)
    return Table(np.asarray(answer))


def answer_lines(result: Result, loaded: Loaded | None) -> list[str]:
    return _table_lines(answer_table(result, loaded), result.tol)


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


def _number(value: float, tol: float) -> str:
    """Show no digit that the tolerance leaves open."""
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    return f"{round(float(value), max(0, int(-np.log10(tol)))) + 0:.6g}"
