"""From a file to a Problem."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pierra._description import Described, catalogue, parameters
from pierra._errors import InputError
from pierra._problem import Problem
from pierra.formats._arguments import build_from_files
from pierra.formats._arrays import BUNDLE_SUFFIXES, read_bundle
from pierra.formats._detect import detect_format
from pierra.formats._libsvm import read_libsvm
from pierra.formats._mps import read_mps
from pierra.formats._parameters import find_kind, text_parameters
from pierra.formats._problem_file import DOCUMENT, read_problem_file
from pierra.formats._source import MAX_BYTES, Source, quoted
from pierra.sets import AbstractSet, Box, Polyhedron

_MODELS_BY_FORMAT = {"graph": "coloring", "cnf": "sat", "sudoku": "sudoku"}


class Loaded(NamedTuple):
    """A problem, and what its file calls the variables."""

    problem: Problem
    variable_names: list[str] | None = None


def load(
    path: str | os.PathLike[str],
    model: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
    **arguments: Any,
) -> Problem:
    """Read a problem from a file, compressed or not. What is ignored comes as a `FileWarning`.

    Args:
        path: A problem file (JSON, TOML, or what `save` wrote); MPS or QPS, which gives its
            feasible set with the origin as the point to project; SDPA, DIMACS, LIBSVM or sudoku
            text; or an array, with `model`.
        model: What a bare matrix or graph is, such as "correlation". With the kind of a set, such
            as "affine", the problem is to find that set's point nearest the origin.
        sheet: Which sheet of a workbook, variable of an .npz or .mat file, or puzzle of a list.
        encoding: The code page of text that is not Unicode.
        decimal: "." or ",", for a table whose numbers read both ways, as 1,234 does.
        max_bytes: The most that a file, decompressed, or an array that it declares may take.
        arguments: The model's other arguments. An array may be given as the path of a file.
    """
    source = Source(path, sheet=sheet, encoding=encoding, decimal=decimal, max_bytes=max_bytes)
    return load_source(source, model, arguments).problem


def model_of(source: Source) -> str | None:
    """The model that a file's format stands for, if it stands for one."""
    return _MODELS_BY_FORMAT.get(detect_format(source))


def load_source(source: Source | None, model: str | None, arguments: dict[str, Any]) -> Loaded:
    """With no source, the arguments are all of the model's data."""
    if source is None:
        cls = find_kind(model, "model", "set")
        return _built(cls, _with_files(cls, arguments, Source))
    bundle = read_bundle(source) if source.suffix in BUNDLE_SUFFIXES else {}
    form = "problem" if DOCUMENT in bundle else detect_format(source)
    if model is None and form in ("problem", "mps", "libsvm"):
        if arguments:
            raise source.error(f"it is a whole problem, so {min(arguments)!r} has no place")
        if form == "problem":
            return Loaded(read_problem_file(source, bundle))
        return _feasible_set(source) if form == "mps" else _separator(source)
    if form == "problem":
        raise source.error("it is a whole problem, so it takes no model (--as)")
    if (model := model or _MODELS_BY_FORMAT.get(form)) is None:
        raise source.error(
            "say what it holds with --as MODEL (in Python, model=): "
            + ", ".join(catalogue("model"))
        )
    cls = find_kind(model, "model", "set")
    data = _data_in_file(cls, source, bundle)
    if twice := data.keys() & arguments.keys():
        raise source.error(f"it gives {min(twice)!r}, so that argument has no place")
    return _built(cls, data | _with_files(cls, arguments, source.beside))


def _built(cls: type[Described], arguments: dict[str, Any]) -> Loaded:
    built = build_from_files(cls, arguments)
    if cls.family == "model":
        return Loaded(built.problem())
    return Loaded(Problem([built], nearest_to=np.zeros(Problem([built]).shape)))


def _data_in_file(cls: type[Described], source: Source, bundle: dict[str, Any]) -> dict[str, Any]:
    """The file gives the first argument, or all those that its variables are named for."""
    names = list(parameters(cls))
    if source.sheet is not None or names[0] not in bundle:
        return {names[0]: source}
    if unused := [name for name in bundle if name not in names]:
        source.note(f"{cls.kind!r} has no use for {', '.join(map(quoted, unused))}")
    return {name: source.with_sheet(name) for name in names if name in bundle}


def _with_files(
    cls: type[Described], arguments: dict[str, Any], open_file: Callable[[Any], Source]
) -> dict[str, Any]:
    takes_data = parameters(cls).keys() - text_parameters(cls)
    opened = {}
    for name, value in arguments.items():
        if isinstance(value, os.PathLike) or (isinstance(value, str) and name in takes_data):
            try:
                opened[name] = open_file(value)
            except InputError as error:
                raise InputError(f"{name} is neither a value nor a usable file: {error}") from None
    return arguments | opened


def _feasible_set(source: Source) -> Loaded:
    program = read_mps(source)
    if program.c.any() or program.Q is not None:
        source.note(
            "the objective is ignored: the problem is the feasible point nearest the origin"
        )
    if integers := int(program.integer.sum()):
        source.note(f"{integers} integer variable(s) are treated as continuous")
    if (crossed := program.lower > program.upper).any():
        column = quoted(program.column_names[crossed.argmax()])
        raise source.error(f"the lower bound of column {column} is above its upper bound")
    sets: list[AbstractSet] = []
    if program.row_names:
        limits = (program.row_lower, program.row_upper)
        sets.append(Polyhedron(program.A, *limits, row_names=program.row_names, name="rows"))
    sets.append(Box(program.lower, program.upper, name="bounds"))
    return Loaded(Problem(sets, nearest_to=np.zeros(len(program.c))), program.column_names)


def _separator(source: Source) -> Loaded:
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
