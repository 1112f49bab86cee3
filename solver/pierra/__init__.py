"""Find a point, or the nearest point, in an intersection of sets, or prove there is none."""

from pierra import checks, formats, functions, methods, models, sets
from pierra._base import callbacks as _callbacks
from pierra._base.errors import InputError
from pierra._driver.qp import solve_qp
from pierra._driver.solve import find_point, project, solve
from pierra._driver.solve import project_precisely as _project_precisely
from pierra._loading.load import load
from pierra._loading.problem_file import save
from pierra._plot.figures import plot_result as _plot_result
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem
from pierra._problem.result import Progress, Result, Status, WorkerInfo
from pierra._verdict.verify import verify

_callbacks.project_by_solving, _callbacks.plot_result = _project_precisely, _plot_result

__all__ = [
    "Certificate",
    "InputError",
    "Normal",
    "Problem",
    "Progress",
    "Result",
    "Status",
    "WorkerInfo",
    "checks",
    "find_point",
    "formats",
    "functions",
    "load",
    "methods",
    "models",
    "project",
    "save",
    "sets",
    "solve",
    "solve_qp",
    "verify",
]
