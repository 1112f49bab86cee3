"""The sets and the path of the iterates, for a problem in two variables."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._problem.problem import Problem
from pierra._problem.result import Result
from pierra.sets import AbstractSet, Preimage
from pierra.sets._rows import AbstractRows

_GRID_POINTS = 160
_MOST_SETS, _MOST_SEPARATE_ROWS = 9, 6


def draw_plane(axes: Any, result: Result, problem: Problem | None) -> None:
    from matplotlib.patches import Patch

    given = (problem.start, problem.nearest_to) if problem else ()
    first = [point.ravel() for point in given if point is not None]
    rounds = [progress.point for progress in result.history if progress.point is not None]
    path = np.array([*first, *rounds, result.x.ravel()])
    grid = _view(path, problem)
    handles = []
    if problem is not None:
        # A set counts as met within half a cell's diagonal, so that a curve shows too.
        reach = 0.7 * (grid[0, 1, 0] - grid[0, 0, 0])
        shapes = islice(_distances(problem, grid.reshape(-1, 2)), _MOST_SETS)
        for index, (name, distances) in enumerate(shapes):
            field = (
                grid[..., 0],
                grid[..., 1],
                np.minimum(distances, 1e300).reshape(grid.shape[:2]),
            )
            thin = np.mean(distances <= reach / 100) < 0.005
            color, alpha = f"C{index}", 0.9 if thin else 0.22
            if distances.min() < reach:
                axes.contourf(*field, levels=[-1, reach], colors=color, alpha=alpha)
            handles.append(Patch(color=color, alpha=alpha, linewidth=0, label=name))
    handles += axes.plot(*path.T, ".-", color="0.2", linewidth=0.8, markersize=4, label="iterates")
    if first:
        label = "start" if problem and problem.nearest_to is None else "given point"
        handles += axes.plot(*path[0], "o", color="black", markerfacecolor="white", label=label)
    label = {"solved": "answer", "infeasible": "compromise"}.get(result.status, "best point")
    handles += axes.plot(
        *path[-1], "*", color="gold", markeredgecolor="k", markersize=14, label=label
    )
    axes.set(xlim=grid[0, [0, -1], 0], ylim=grid[[0, -1], 0, 1], aspect="equal")
    axes.set_title("The path of the iterates")
    labels: list[Any] = [handle.get_label() for handle in handles]
    axes.legend(handles, [label[:30] for label in labels], fontsize=8)


def _view(path: FloatArray, problem: Problem | None) -> FloatArray:
    """A square grid around the path and the near side of each set, without far trial steps."""
    start, end = path[0], path[-1]
    lengths = np.linalg.norm(path - end, axis=1)
    points = [*path[lengths <= 3 * max(lengths[0], np.median(lengths))], start, end]
    for term in problem.sets[:_MOST_SETS] if problem else ():
        if isinstance(term, AbstractSet) and not isinstance(term, AbstractRows | Preimage):
            points += [
                term.project(p.reshape(problem.shape)).ravel() for p in (start, end) if problem
            ]
    low, high = np.min(points, axis=0), np.max(points, axis=0)
    half = 0.9 * (high - low).max() or max(1.0, 1e-3 * norm(end))
    steps = np.linspace(-half, half, _GRID_POINTS)
    return np.stack(np.meshgrid(steps, steps), axis=-1) + (low + high) / 2


def _distances(problem: Problem, points: FloatArray) -> Iterator[tuple[str, FloatArray]]:
    """Each set's name and its distance from every point; a few rows count one by one."""
    for index, term in enumerate(problem.sets):
        name = problem.name_of(index)
        own = points.reshape(-1, *problem.shape) if term.on is None else points[:, term.on]
        if isinstance(term, AbstractRows):
            rows = term.take()
            gaps = (np.abs(rows.excess(x.ravel())) for x in own)
            if term.row_count > _MOST_SEPARATE_ROWS:
                yield name, np.array([gap.max() for gap in gaps])
                continue
            for row, distances in enumerate(np.array(list(gaps)).T):
                yield term.row_name(row) or f"{name}[{row}]", distances
        elif isinstance(term, Preimage):
            yield name, np.array([_preimage_distance(term, x) for x in own])
        elif isinstance(term, AbstractSet):
            yield name, np.array([norm(x - term.nearest_point(x)) for x in own])


def _preimage_distance(term: Preimage, x: FloatArray) -> float:
    image = term.image(x)
    residual = image - term.target.nearest_point(image)
    return norm(residual) ** 2 / max(norm(term.pull_back(residual)), 1e-150)
