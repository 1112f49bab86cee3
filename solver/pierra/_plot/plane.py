"""The sets and the path of the iterates, for a problem in two variables."""

from collections.abc import Iterator
from functools import singledispatch
from itertools import islice
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.term import AbstractTerm
from pierra._problem.problem import Problem
from pierra._problem.result import Result
from pierra.sets import AbstractSet, Preimage
from pierra.sets._rows import AbstractRows

# Each region's name, and its distance from every point of the grid.
Regions = Iterator[tuple[str, FloatArray]]

# Along each axis. Every set is projected on once for each point of the grid.
_GRID_POINTS = 160
# Matplotlib's colours repeat after ten, and one family of rows must not use them all up.
_MOST_SETS, _MOST_SEPARATE_ROWS = 9, 6


def draw_plane(axes: Any, result: Result, problem: Problem | None) -> None:
    from matplotlib.patches import Patch

    given = (problem.start, problem.nearest_to) if problem else ()
    first = [point.ravel() for point in given if point is not None]
    rounds = [progress.point for progress in result.history if progress.point is not None]
    path = np.array([*first, *rounds, result.x.ravel()])
    grid = _view(path, problem)
    xs, ys, handles = grid[..., 0], grid[..., 1], []
    if problem is not None:
        # A set counts as met within half a cell's diagonal, so that a curve shows too.
        reach = 0.7 * (xs[0, 1] - xs[0, 0])
        shapes = islice(_regions(problem, grid.reshape(-1, 2)), _MOST_SETS)
        for index, (name, distances) in enumerate(shapes):
            finite = np.minimum(distances, 1e300).reshape(grid.shape[:2])
            # A curve or a point covers almost no area, so it is drawn opaque.
            thin = np.mean(distances <= reach / 100) < 0.005
            color, alpha = f"C{index}", 0.9 if thin else 0.22
            if distances.min() < reach:
                axes.contourf(xs, ys, finite, levels=[-1, reach], colors=color, alpha=alpha)
            handles.append(Patch(color=color, alpha=alpha, linewidth=0, label=name))
    handles += axes.plot(*path.T, ".-", color="0.2", linewidth=0.8, markersize=4, label="iterates")
    if first:
        label = "start" if problem and problem.nearest_to is None else "given point"
        handles += axes.plot(*path[0], "o", color="black", markerfacecolor="white", label=label)
    label = {"solved": "answer", "infeasible": "compromise"}.get(result.status, "best point")
    handles += axes.plot(
        *path[-1], "*", color="gold", markeredgecolor="k", markersize=14, label=label
    )
    axes.set(xlim=xs[0, [0, -1]], ylim=ys[[0, -1], 0], aspect="equal")
    axes.set_title("The path of the iterates")
    labels: list[Any] = [handle.get_label() for handle in handles]
    axes.legend(handles, [label[:30] for label in labels], fontsize=8)


def _view(path: FloatArray, problem: Problem | None) -> FloatArray:
    """A square grid around the path, less its outliers, and the nearest point of each set."""
    start, end = path[0], path[-1]
    lengths = np.linalg.norm(path - end, axis=1)
    points = [*path[lengths <= 3 * max(lengths[0], np.median(lengths))], start, end]
    for term in problem.sets[:_MOST_SETS] if problem else ():
        if isinstance(term, AbstractSet) and term._has_closed_form:
            points += [
                term.project(p.reshape(problem.shape)).ravel() for p in (start, end) if problem
            ]
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    half = 0.9 * (high - low).max() or max(1.0, 1e-3 * norm(end))
    steps = np.linspace(-half, half, _GRID_POINTS)
    return np.stack(np.meshgrid(steps, steps), axis=-1) + (low + high) / 2


def _regions(problem: Problem, points: FloatArray) -> Regions:
    for index, term in enumerate(problem.sets):
        own = points.reshape(-1, *problem.shape) if term.on is None else points[:, term.on]
        yield from _distances(term, problem.name_of(index), own)


@singledispatch
def _distances(term: AbstractTerm, name: str, points: FloatArray) -> Regions:
    """The regions to draw for a term. A function has none."""
    yield from ()


@_distances.register
def _to_set(term: AbstractSet, name: str, points: FloatArray) -> Regions:
    yield name, np.array([norm(x - term.nearest_point(x)) for x in points])


@_distances.register
def _to_rows(term: AbstractRows, name: str, points: FloatArray) -> Regions:
    rows = term.take()
    gaps = (np.abs(rows.excess(x.ravel())) for x in points)
    if term.row_count > _MOST_SEPARATE_ROWS:
        yield name, np.array([gap.max() for gap in gaps])
    else:
        for row, distances in enumerate(np.array(list(gaps)).T):
            yield term.row_name(row) or f"{name}[{row}]", distances


@_distances.register
def _to_preimage(term: Preimage, name: str, points: FloatArray) -> Regions:
    """The distance to a separating halfspace: |r|^2 / |A'r|, with r the residual of Ax."""
    residuals = (image - term.target.nearest_point(image) for image in map(term.image, points))
    yield name, np.array([norm(r) ** 2 / max(norm(term.pull_back(r)), 1e-150) for r in residuals])
