"""From a file to a Problem."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pierra._base.description import Described, catalogue, parameters
from pierra._base.errors import InputError
from pierra._loading.arguments import build_from_files
from pierra._loading.parameters import find_kind, text_parameters
from pierra._loading.problem_file import DOCUMENT, read_problem_file
from pierra._loading.programs import Loaded, feasible_set, optimum, separator
from pierra._problem.problem import Problem
from pierra.formats._arrays import BUNDLE_SUFFIXES, read_bundle
from pierra.formats._detect import detect_format
from pierra.formats._sdpa import read_sdpa
from pierra.formats._source import MAX_BYTES, Source, quoted
from pierra.models._cone_program import from_sdpa

_MODELS_BY_FORMAT = {"graph": "coloring", "cnf": "sat", "sudoku": "sudoku"}
_ADVICE_BY_SUFFIX = {".lp": "export the program as MPS"} | dict.fromkeys(
    (".yaml", ".yml"), "write the problem as JSON or TOML"
)
# By format and model, the files that take no further arguments.
_WHOLE_PROBLEMS: dict[tuple[str, str | None], Callable[[Source], Loaded]] = {
    ("mps", None): feasible_set,
    ("mps", "cone-program"): optimum,
    ("libsvm", None): separator,
    ("sdpa", None): lambda source: Loaded(from_sdpa(read_sdpa(source))),
    ("sdpa", "cone-program"): lambda source: Loaded(from_sdpa(read_sdpa(source))),
}


def load(
    path: str | os.PathLike[str],
    model: str | None = None,
    *,
    sheet: str | int | None = None,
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
        model: What a bare matrix or graph is, such as "correlation". "cone-program" optimises
            an MPS file's objective. With the kind of a set, such as "affine", the problem is to
            find that set's point nearest the origin.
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
    model = find_kind(model, "model", "set").kind if model else _MODELS_BY_FORMAT.get(form)
    if (form, model) in (*_WHOLE_PROBLEMS, ("problem", None)):
        if arguments:
            raise source.error(f"it is a whole problem, so {min(arguments)!r} has no place")
        if form == "problem":
            return Loaded(read_problem_file(source, bundle))
        return _WHOLE_PROBLEMS[form, model](source)
    if form in ("problem", "mps", "sdpa", "libsvm"):
        raise source.error(f"it is a whole problem, which cannot be read as {model!r}")
    if model is None:
        if advice := _ADVICE_BY_SUFFIX.get(source.suffix):
            raise source.error(f"{source.suffix} files are not read; {advice}")
        kinds = ", ".join(catalogue("model"))
        raise source.error(f"say what it holds with --as MODEL (in Python, model=): {kinds}")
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
