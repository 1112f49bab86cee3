"""The problems that MPS and LIBSVM files stand for."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pierra._problem.problem import Problem
from pierra.formats._libsvm import read_libsvm
from pierra.formats._mps import LinearProgram, read_mps
from pierra.formats._source import Source, quoted
from pierra.models import cone_program
from pierra.sets import AbstractSet, Box, Polyhedron


class Loaded(NamedTuple):
    """A problem, and what its file calls the variables."""

    problem: Problem
    variable_names: list[str] | None = None


def feasible_set(source: Source) -> Loaded:
    """The feasible point of an MPS file nearest the origin."""
    program = _continuous_relaxation(source)
    if program.c.any() or program.Q is not None:
        source.note(
            "the objective is ignored, and the feasible point nearest the origin is sought; "
            "the model cone-program (--as cone-program) optimises it"
        )
    sets: list[AbstractSet] = []
    if program.row_names:
        limits = (program.row_lower, program.row_upper)
        sets.append(Polyhedron(program.A, *limits, row_names=program.row_names, name="rows"))
    sets.append(Box(program.lower, program.upper, name="bounds"))
    return Loaded(Problem(sets, nearest_to=np.zeros(len(program.c))), program.column_names)


def optimum(source: Source) -> Loaded:
    """An MPS file's linear or quadratic program, as a cone program."""
    program = _continuous_relaxation(source)
    rows = sparse.vstack([program.A, sparse.eye_array(len(program.c))], format="csr")
    lower = np.concatenate([program.row_lower, program.lower])
    upper = np.concatenate([program.row_upper, program.upper])
    equal = lower == upper
    has_upper, has_lower = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    problem = cone_program(
        program.c,
        sparse.vstack([rows[equal], rows[has_upper], -rows[has_lower]], format="csr"),
        np.concatenate([upper[equal], upper[has_upper], -lower[has_lower]]),
        zero=int(equal.sum()),
        nonnegative=int(has_upper.sum() + has_lower.sum()),
        P=program.Q,
        constant=program.constant,
        maximize=program.maximize,
    )
    return Loaded(problem, program.column_names)


def separator(source: Source) -> Loaded:
    """The (w, b) of least norm with y(w'x + b) >= 1 at each sample; y is 1 for the larger label."""
    samples = read_libsvm(source)
    classes = np.unique(samples.labels)
    if len(classes) != 2:
        raise source.error(f"a separating hyperplane needs two classes, not {len(classes)}")
    count, features = samples.features.shape
    signs = sparse.diags_array(np.where(samples.labels == classes[1], 1.0, -1.0))
    rows = signs @ sparse.hstack([samples.features, np.ones((count, 1))], format="csr")
    names = [f"sample {i}" for i in range(1, count + 1)]
    margins = Polyhedron(rows, lower=1, row_names=names, name="margins")
    variables = [f"w{j}" for j in range(1, features + 1)] + ["b"]
    return Loaded(Problem([margins], nearest_to=np.zeros(features + 1)), variables)


def _continuous_relaxation(source: Source) -> LinearProgram:
    program = read_mps(source)
    if integers := int(program.integer.sum()):
        source.note(f"{integers} integer variable(s) are treated as continuous")
    if (crossed := program.lower > program.upper).any():
        column = quoted(program.column_names[crossed.argmax()])
        raise source.error(f"the lower bound of column {column} is above its upper bound")
    return program
