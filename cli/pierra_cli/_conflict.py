"""A proof of infeasibility, as an explanation."""

import math

import numpy as np

from pierra import Result
from pierra._loading.programs import Loaded
from pierra.sets import Box, Halfspace, Hyperplane, Polyhedron
from pierra_cli._terminal import table

# About a screenful of constraints, and as many of a box's bounds as fit on one line.
_MOST_CONSTRAINTS = 25
_MOST_BOUNDS = 4


def conflict_lines(result: Result, loaded: Loaded | None) -> list[str]:
    assert result.certificate is not None
    shifts = sorted(result.certificate.shifts.items(), key=lambda item: -item[1])
    if any(math.isinf(shift) for _, shift in shifts):
        return [f"{result.status}: {result.message}"]
    details = _details(result, loaded) if loaded else {}
    rows = [("constraint", "distance", "at the compromise" if details else "")]
    rows += [(name, f"{shift:.4g}", details.get(name, "")) for name, shift in shifts]
    lines = [
        f"{result.status}: These {len(shifts)} constraints cannot all hold. They would be "
        "satisfiable if each were relaxed by:",
        "",
        *("  " + line for line in table(rows[: _MOST_CONSTRAINTS + 1], "<><")),
    ]
    if len(shifts) > _MOST_CONSTRAINTS:
        lines.append(f"  and {len(shifts) - _MOST_CONSTRAINTS:,} more by less; --json lists all")
    return lines


def _details(result: Result, loaded: Loaded) -> dict[str, str]:
    """Say in the user's own units how far each linear constraint is missed."""
    assert result.certificate is not None
    problem, details = loaded.problem, {}
    for normal in result.certificate.normals:
        term = problem.sets[normal.set_index]
        name = problem.name_of(normal.set_index)
        places = np.arange(problem.size).reshape(problem.shape) if term.on is None else term.on
        x = result.x.ravel()[places]
        if isinstance(term, Polyhedron) and term.row_names and normal.rows is not None:
            values = term.A @ x.ravel()
            for row, bound in zip(normal.rows, normal.point, strict=True):
                details[term.row_names[row]] = _missed(values[row], bound)
        elif isinstance(term, Halfspace | Hyperplane):
            details[name] = _missed(float(np.vdot(term.a, x)), term.b)
        elif isinstance(term, Box):
            x, nearest = x.ravel(), term.nearest_point(x).ravel()
            gaps = np.abs(x - nearest)
            missed = np.argsort(-gaps, kind="stable")[: np.sum(gaps > 1e-6 * gaps.max())]
            parts = [
                f"{_variable(loaded, places.flat[j])} is {_missed(x[j], nearest[j])}"
                for j in missed[:_MOST_BOUNDS]
            ]
            more = f"; and {len(missed) - _MOST_BOUNDS:,} more" * (len(missed) > _MOST_BOUNDS)
            details[name] = "; ".join(parts) + more
    return details


def _missed(value: float, bound: float) -> str:
    return f"{abs(value - bound):.4g} {'above' if value > bound else 'below'} {bound + 0:.8g}"


def _variable(loaded: Loaded, index: int) -> str:
    if loaded.variable_names:
        return loaded.variable_names[index]
    return f"x[{', '.join(map(str, np.unravel_index(index, loaded.problem.shape)))}]"
