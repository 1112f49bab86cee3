"""Symmetric matrices with labels: correlations, distances, and the masks and weights on them."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from pierra.formats._arrays import complete, read_any_grid
from pierra.formats._source import Source, quoted
from pierra.formats._tables.header import label_key
from pierra.formats._tables.layout import Grid

# Mirrored entries may differ by the rounding of the program that computed them.
_ROUNDING = 1e-7
# What stands beside or below a matrix in a report. SPSS gives such rows no label at all.
_STATISTIC = re.compile(
    r"|m|n|sd|se|std|stdev|std ?dev(iation)?|standard deviation|sum|summe|gesamt|count|median"
    r"|(grand )?totals?|(mean|average|avg)( .*)?|obs(ervations)?|weights?|min|max"
    r"|((exp|expected|annual|annuali[sz]ed) )?(returns?|vol|volatility|risk)"
)


def read_correlations(source: Source) -> Grid:
    grid = _read_symmetric(source, diagonal=1.0)
    diagonal = grid.values.diagonal()
    if np.all(diagonal == 100):
        source.note("the diagonal is 100, so the entries are read as percentages")
        return replace(grid, values=grid.values / 100)
    if (off := np.abs(diagonal - 1) > 0.01).any():  # more than rounding to two decimals
        i = int(off.argmax())
        advice = (
            "If these are covariances, divide each by its two standard deviations first"
            if np.all(diagonal > 0)
            else "A triangle must include its diagonal, or have labels"
        )
        cause = f"the diagonal entry is {diagonal[i]:g}, where a correlation matrix has 1"
        raise grid.error(f"{cause}. {advice}", i, i)
    return grid


def read_distances(source: Source) -> Grid:
    grid = _read_symmetric(source, diagonal=0.0)
    diagonal = grid.values.diagonal()
    if diagonal.any():
        i = int(np.flatnonzero(diagonal)[0])
        raise grid.error(f"the distance from a point to itself is {diagonal[i]:g}, not 0", i, i)
    return grid


def read_adjacency(source: Source) -> Grid:
    """An empty cell is no edge."""
    grid = _made_square(read_any_grid(source, square=True, ticks=True))
    return replace(grid, values=np.nan_to_num(grid.values))


def read_companion(source: Source, matrix: Grid, *, mask: bool) -> np.ndarray:
    """Read a mask or weights for `matrix`, as a vector or a matrix in the order of its labels."""
    grid = read_any_grid(source, square=True, ticks=mask)
    if mask:
        return _mask(grid, matrix)
    if 1 in grid.values.shape:
        values = complete(grid).ravel()
        labels = grid.row_labels if grid.values.shape[1] == 1 else grid.column_labels
    else:
        grid = _mirrored(_made_square(grid), diagonal=1.0)
        values, labels = grid.values, grid.row_labels
    return _aligned(source, values, labels, matrix)


def _mask(grid: Grid, matrix: Grid) -> np.ndarray:
    """An empty cell is 0, and so is each row and column that a labelled mask leaves out."""
    if (other := ~np.isin(np.nan_to_num(grid.values), (0, 1))).any():
        i, j = np.argwhere(other)[0]
        cause = f"a mask holds 1 for an entry to keep and 0 otherwise, not {grid.values[i, j]:g}"
        raise grid.error(cause, i, j)
    grid = _made_square(grid)
    filled = np.nan_to_num(np.fmax(grid.values, grid.values.T))
    values, labels = np.where(np.isnan(grid.values), filled, grid.values), grid.row_labels
    if labels and matrix.row_labels and (named := set(labels)) < set(matrix.row_labels):
        labels = labels + [label for label in matrix.row_labels if label not in named]
        values = np.pad(values, (0, len(labels) - len(values)))
    return _aligned(grid.source, values, labels, matrix)


def _aligned(
    source: Source, values: np.ndarray, labels: list[str] | None, matrix: Grid
) -> np.ndarray:
    if len(values) != len(matrix.values):
        raise source.error(
            f"it has {len(values)} rows that are not blank, "
            f"but {matrix.source.name} has {len(matrix.values)}"
        )
    if labels is None or matrix.row_labels is None:
        return values
    order = _order(matrix.row_labels, labels)
    if order is None:
        raise source.error(f"its labels are not those of {matrix.source.name}")
    return values[order] if values.ndim == 1 else values[np.ix_(order, order)]


def _read_symmetric(source: Source, diagonal: float) -> Grid:
    return _mirrored(_made_square(read_any_grid(source, square=True)), diagonal)


def _order(wanted: list[str], given: list[str]) -> list[int] | None:
    """Find each wanted label among the given ones, if both name the same things."""
    for spell in (str, label_key):
        ours, theirs = [spell(label) for label in wanted], [spell(label) for label in given]
        if ours == theirs:
            return list(range(len(ours)))
        places = {key: at for at, key in enumerate(theirs)}
        if len(places) == len(theirs) == len(ours) and places.keys() == set(ours):
            return [places[key] for key in ours]
    return None


def _made_square(grid: Grid) -> Grid:
    """Give rows and columns the same labels in the same order."""
    grid = _with_diagonal(grid)
    if len(set(grid.values.shape)) > 1:
        grid = _without_statistics(grid)
    rows, columns = grid.row_labels, grid.column_labels
    height, width = grid.values.shape
    if height != width:
        lone = set(rows or []) ^ set(columns or []) if rows and columns else set()
        hint = f" ({quoted(min(lone))} is only on one side)" if lone else ""
        raise grid.source.error(
            f"the matrix must be square, but it has {height} rows and {width} columns{hint}",
            grid.lines[-1] if grid.lines else None,
        )
    labels = rows or columns
    values = grid.values
    if rows and columns:
        if (order := _order(rows, columns)) is not None:
            values = values[:, order]
        else:
            labels = _paired_by_position(grid, rows, columns)
    if labels and (repeated := Counter(labels).most_common(1)[0])[1] > 1:
        raise grid.error(
            f"the label {quoted(repeated[0])} is used twice", labels.index(repeated[0])
        )
    return replace(grid, values=values, row_labels=labels, column_labels=labels)


def _without_statistics(grid: Grid) -> Grid:
    """Drop the means, volatilities and totals around a matrix, if that makes it square."""

    def kept(labels: list[str] | None, others: list[str] | None, count: int) -> list[int]:
        named = set(map(label_key, others or ()))
        keys = [label_key(re.sub(r"\(.*\)|[%:]", "", label)) for label in labels or ()]
        extra = {at for at, key in enumerate(keys) if _STATISTIC.fullmatch(key)}
        return [
            at for at in range(count) if at not in extra or label_key((labels or [])[at]) in named
        ]

    def picked(items: list[Any] | None, places: list[int]) -> list[Any] | None:
        return items and [items[at] for at in places]

    rows = kept(grid.row_labels, grid.column_labels, len(grid.values))
    columns = kept(grid.column_labels, grid.row_labels, grid.values.shape[1])
    labels = picked(grid.row_labels, rows), picked(grid.column_labels, columns)
    values = grid.values[np.ix_(rows, columns)]
    inner = _with_diagonal(Grid(grid.source, values, *labels, picked(grid.lines, rows)))
    if len(set(inner.values.shape)) > 1 or len(inner.values) < 2:
        return grid
    for place in sorted(set(range(len(grid.values))) - set(rows))[:5]:
        line = grid.lines[place] if grid.lines else place + 1
        name = (grid.row_labels or [])[place]
        shown = f": {quoted(name)}" if name else ""
        grid.source.note(f"line {line} is not part of the table and is skipped{shown}")
    for label in sorted(set(grid.column_labels or ()) - set(labels[1] or ())):
        grid.source.note(f"column {quoted(label)} is skipped")
    return inner


def _paired_by_position(grid: Grid, rows: list[str], columns: list[str]) -> list[str]:
    """Accept two spellings of the labels, unless a label stands at two different places."""
    places = {label_key(label): j for j, label in enumerate(columns)}
    for i, label in enumerate(rows):
        if places.get(label_key(label), i) != i:
            raise grid.error("the rows and columns differ both in their labels and in order", i)
    if all(label.isdigit() for label in rows):
        return columns
    i = next(i for i, label in enumerate(rows) if places.get(label_key(label)) != i)
    grid.source.note(
        f"row {quoted(rows[i])} and column {quoted(columns[i])} are taken to be the same thing"
    )
    return [row or column for row, column in zip(rows, columns, strict=True)]


def _with_diagonal(grid: Grid) -> Grid:
    """Restore the row and column that a labelled triangle without its diagonal leaves out."""
    rows, columns = grid.row_labels, grid.column_labels
    if not rows or not columns or rows == columns:
        return grid
    for labels in (columns[:1] + rows, rows, rows[:1] + columns, columns):
        lower = rows in (labels, labels[1:]) and columns in (labels, labels[:-1])
        upper = rows in (labels, labels[:-1]) and columns in (labels, labels[1:])
        if not (lower or upper) or len(set(labels)) < len(labels):
            continue
        values = np.full((len(labels), len(labels)), np.nan)
        top, left = labels.index(rows[0]), labels.index(columns[0])
        values[top : top + len(rows), left : left + len(columns)] = grid.values
        if np.isnan(values.diagonal()).all():
            lines = grid.lines and grid.lines[:top] + grid.lines + grid.lines[-1:]
            return Grid(grid.source, values, labels, labels, lines)
    return grid


def _mirrored(grid: Grid, diagonal: float) -> Grid:
    """Fill an empty triangle and an empty diagonal; refuse any other gap, and asymmetry."""
    values = grid.values.copy()
    above = np.triu(np.ones(values.shape, dtype=bool), 1)
    if len(values) > 2 and np.array_equal(np.isnan(values), above[::-1]):
        # Typed with spaces, an upper triangle's rows all start in the first column.
        values = np.array([np.roll(row, i) for i, row in enumerate(values)])
    for triangle in (above, above.T):
        if np.isnan(values[triangle]).all():
            # A gap in the other triangle is to be reported where it is, not at its mirror image.
            values[triangle] = np.nan_to_num(values.T[triangle], posinf=0, neginf=0)
            break
    if np.isnan(values.diagonal()).all():
        np.fill_diagonal(values, diagonal)
    grid = replace(grid, values=values)
    complete(grid)
    if np.isinf(values).any():
        raise grid.error("the value is infinite", *np.argwhere(np.isinf(values))[0])
    differs = np.abs(values - values.T) > _ROUNDING * np.maximum(np.abs(values), 1e-3)
    if differs.any():
        i, j = np.argwhere((differs | differs.T) & above.T)[0]
        where = f" on line {grid.lines[j]}" if grid.lines else ""
        zeros = not values[above].any() or not values[above.T].any()
        raise grid.error(
            f"the matrix is not symmetric: {values[i, j]:.10g} here, but {values[j, i]:.10g} at "
            f"its mirror image{where}. "
            + (
                "To give one triangle, leave the other empty, not 0" if zeros else "Make them equal"
            ),
            i,
            j,
        )
    return replace(grid, values=values / 2 + values.T / 2)
