"""Find a point, or the nearest point, in an intersection of sets, or prove there is none."""

from pierra import formats, functions, methods, models, sets
from pierra._errors import InputError
from pierra._problem import Problem
from pierra._qp import solve_qp
from pierra._result import Certificate, Normal, Progress, Result, Status, WorkerInfo
from pierra._solve import find_point, project, solve
from pierra._verify import verify
from pierra.formats._load import load
from pierra.formats._problem_file import save

__all__ = [
    "Certificate",
    "InputError",
    "Normal",
    "Problem",
    "Progress",
    "Result",
    "Status",
    "WorkerInfo",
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
