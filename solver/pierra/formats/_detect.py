"""Tells a file's format from its extension or, where that says nothing, from its first lines."""

import re

from pierra._base.errors import InputError
from pierra.formats._source import Source

_BY_SUFFIX = {
    ".json": "problem",
    ".toml": "problem",
    ".mps": "mps",
    ".qps": "mps",
    ".dat-s": "sdpa",
    ".col": "graph",
    ".cnf": "cnf",
    ".svm": "libsvm",
    ".libsvm": "libsvm",
    ".sudoku": "sudoku",
    ".sdk": "sudoku",
} | dict.fromkeys((".xlsx", ".xlsm", ".npy", ".npz", ".mat", ".mtx", ".mm", ".parquet"), "array")
_BY_CONTENT = {
    "array": r"\A%%MatrixMarket",
    "problem": r"\A\s*\{\s*\"",
    "mps": r"^ROWS *$",
    "graph": r"^ *p\s+(edges?|col)\s",
    "cnf": r"^ *p\s+cnf\s",
    "libsvm": r"^[-+]?\d[\d.]*[ \t]+(qid|\d+):[-+.\de]+([ \t]+\d+:| *$)",
    "sudoku": r"^[\d.]{81}\W|(^[| ]*([\d.][ |]*){9}\n([-+ |]*\n)?){9}",
}


def detect_format(source: Source) -> str:
    """One of problem, mps, sdpa, graph, cnf, libsvm and sudoku; or array, for all else."""
    if source.suffix in _BY_SUFFIX:
        return _BY_SUFFIX[source.suffix]
    try:
        head = source.decoded(names=False)[:20_000] + "\n"
    except InputError:
        return "array"
    found = (form for form, mark in _BY_CONTENT.items() if re.search(mark, head, re.MULTILINE))
    return next(found, "array")
