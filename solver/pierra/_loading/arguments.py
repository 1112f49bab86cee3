"""Builds a set or a model whose arguments are, in part, files."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pierra._base.description import Described, build, parameters
from pierra._base.errors import InputError
from pierra._loading.balance import read_balance
from pierra.formats._arrays import read_any_grid, read_array, read_labelled, read_unlabelled
from pierra.formats._detect import detect_format
from pierra.formats._dimacs import read_cnf, read_graph
from pierra.formats._source import Source
from pierra.formats._sudoku import read_sudokus
from pierra.formats._symmetric import (
    read_adjacency,
    read_companion,
    read_correlations,
    read_distances,
)
from pierra.formats._tables.cells import read_rows
from pierra.formats._tables.layout import Grid
from pierra.formats._tables.pairs import read_pairs
from pierra.models._allocation import with_files_read

Arguments = dict[str, Any]


def build_from_files(cls: type[Described], arguments: Mapping[str, Any]) -> Any:
    """Construct `cls`, reading each Source argument as the kind of data that `cls` expects."""
    values = dict(arguments)
    first = next(iter(parameters(cls)), "")
    if cls.family == "model" and cls.kind in _READERS_OF_ALL:
        values = _READERS_OF_ALL[cls.kind](values)
    if cls.family == "model" and cls.kind in _READERS and isinstance(values.get(first), Source):
        source = values.pop(first)
        values = _READERS[cls.kind](source, first, values)
    matrix = values.get(first)
    if isinstance(matrix, Source) and "row_names" in parameters(cls).keys() - values.keys():
        values[first], labels = read_labelled(matrix)
        if labels and len(set(labels) - {""}) == len(labels):
            values["row_names"] = labels
    return build(cls.family, cls.kind, {k: read_argument(k, v) for k, v in values.items()})


def read_argument(name: str, value: Any) -> Any:
    """Read a Source as an array. One row or column is a vector, unless `name` is upper case."""
    if not isinstance(value, Source):
        return value
    if value.suffix == ".json":
        with value.parsed_as("JSON"):
            return json.loads(value.text)
    if name == "precoloring" and (pairs := read_pairs(value)) is not None:
        return pairs
    array = read_array(value)
    if array.ndim == 2 and 1 in array.shape and not name.isupper() and value.suffix != ".npy":
        return (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    return array


def _labelled_matrix(read: Callable[[Source], Grid]) -> Callable[..., Arguments]:
    def arguments(source: Source, first: str, given: Arguments) -> Arguments:
        matrix = read(source)
        companions = {
            name: read_companion(given[name], matrix, mask=name == "fixed")
            for name in ("fixed", "weights")
            if isinstance(given.get(name), Source)
        }
        return {first: matrix.values, "labels": matrix.row_labels} | given | companions

    return arguments


def _graph(source: Source, first: str, given: Arguments) -> Arguments:
    """A DIMACS file, a list of edges or an adjacency matrix, whose rows count from 1."""
    matrix, labels = None, None
    if detect_format(source) == "graph":
        graph = read_graph(source)
        shape = (graph.vertices, graph.vertices)
        matrix = sparse.csr_array((np.ones(len(graph.edges)), graph.edges.T), shape=shape)
    elif (matrix := read_unlabelled(source)) is None:
        if (edges := read_pairs(source)) is not None:
            return {first: edges} | given
        grid = read_adjacency(source)
        matrix, labels = sparse.csr_array(grid.values), grid.row_labels
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return {first: matrix} | given
    return {first: matrix, "nodes": labels or range(1, matrix.shape[0] + 1)} | given


def _formula(source: Source, first: str, given: Arguments) -> Arguments:
    formula = read_cnf(source)
    return {first: formula.clauses, "variables": formula.variables} | given


def _puzzle(source: Source, first: str, given: Arguments) -> Arguments:
    try:
        puzzles = read_sudokus(source)
    except InputError as text_error:
        # A workbook, or a grid of another size.
        try:
            return {first: _puzzle_grid(source)} | given
        except InputError as table_error:
            raise (table_error if source.is_archive else text_error) from None
    if source.sheet is None and len(puzzles) > 1:
        source.note(
            f"this is the first of its {len(puzzles)} puzzles; sheet (--pick) takes another"
        )
    number = (
        int(source.sheet) if source.sheet and source.sheet.isdecimal() else int(not source.sheet)
    )
    if not 1 <= number <= len(puzzles):
        raise source.error(f"its puzzles are numbered from 1 to {len(puzzles)}")
    return {first: puzzles[number - 1]} | given


def _puzzle_grid(source: Source) -> np.ndarray:
    rows = read_rows(source) if source.is_archive else []
    extent = max((max(row.line, len(row.values)) for row in rows), default=0)
    if 4 < extent <= 9 and not any(row.words for row in rows):
        # A puzzle in a sheet's corner keeps its empty rows and columns.
        cells = np.zeros((9, 9))
        for row in rows:
            cells[row.line - 1, : len(row.values)] = row.values
        if len(rows) > 4:
            return np.nan_to_num(cells)
    cells = np.nan_to_num(read_any_grid(source).values)
    if cells.shape not in ((4, 4), (9, 9), (16, 16), (25, 25)):
        height, width = cells.shape
        raise source.error(
            f"its digits fill {height} rows and {width} columns; write 0 in the empty cells"
        )
    return cells


# The models in which any argument may be a table with labels.
_READERS_OF_ALL: dict[str, Callable[[Arguments], Arguments]] = {
    "allocation": with_files_read,
    "balance": read_balance,
}
# The models whose first argument is more than a bare array.
_READERS: dict[str, Callable[[Source, str, Arguments], Arguments]] = {
    "correlation": _labelled_matrix(read_correlations),
    "metric": _labelled_matrix(read_distances),
    "coloring": _graph,
    "hamiltonian": _graph,
    "sat": _formula,
    "sudoku": _puzzle,
}
