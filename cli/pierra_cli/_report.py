"""Delivers a result: on the terminal, as JSON, into files, and as an exit code."""

import argparse
import dataclasses
import json
import math
import os
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from pierra import InputError, Result, Status
from pierra._base.tables import unlabelled
from pierra._loading.programs import Loaded
from pierra._plot.figures import EXPLAINED_IN_WORDS, check_picture_path
from pierra.formats._long_tables import require_pyarrow
from pierra.formats._source import format_suffix
from pierra.formats._write import ARRAY_SUFFIXES, write_bytes
from pierra_cli._allocations import allocation_lines, total_value
from pierra_cli._answers import DISCRETE_PRINTERS, answer_fields, answer_lines, write_answer
from pierra_cli._conflict import conflict_lines
from pierra_cli._exit import Exit
from pierra_cli._inputs import input_paths
from pierra_cli._terminal import duration, remark, say, table

_EXITS = {Status.SOLVED: Exit.SOLVED, Status.INFEASIBLE: Exit.INFEASIBLE}
# The solver's messages name Python keywords, for which the command has flags.
_ADVICE = {
    "Raise max_rounds": "Raise --max-rounds",
    "Raise time_limit": "Raise --time-limit",
    "Loosen tol": "Loosen --tol",
    "another seed": "another --seed",
    'method="auto"': "--method auto",
    "Pass this result as warm_start to go on": "A result kept with --output FILE.json can go on "
    "with --warm-start",
}


def add_report_options(parser: argparse.ArgumentParser, *, output: bool = True) -> None:
    group = parser.add_argument_group("the result")
    if output:
        group.add_argument(
            "--output",
            "-o",
            metavar="FILE",
            help=f"write the answer ({' '.join(ARRAY_SUFFIXES)}) or the whole result (.json)",
        )
    group.add_argument("--json", action="store_true", help="print the result's fields as JSON")
    group.add_argument("--plot", metavar="FILE", help="draw the run (.png, .svg or .pdf)")
    group.add_argument("--quiet", "-q", action="store_true", help="show no progress line")


def check_destinations(args: argparse.Namespace) -> None:
    """Refuse before the solve what would fail after it, or would overwrite the input."""
    output = getattr(args, "output", None)
    if output is not None and format_suffix(output) not in (*ARRAY_SUFFIXES, ".json"):
        raise InputError(f"{output}: --output writes {', '.join(ARRAY_SUFFIXES)} or .json")
    if output is not None and format_suffix(output) == ".parquet":
        require_pyarrow(output)
    if args.plot is not None:
        check_picture_path(args.plot)
    for path in (Path(name) for name in (output, args.plot) if name is not None):
        if path.is_dir() or not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(f"{path}: cannot write there; does its folder exist?")
        if path.exists() and any(os.path.exists(x) and path.samefile(x) for x in input_paths(args)):
            raise InputError(f"{path} is the input; write the answer to another file")


def deliver(result: Result, args: argparse.Namespace, loaded: Loaded | None = None) -> Exit:
    try:
        # Files come first: a closed pipe must not cost the answer.
        if args.output is not None:
            _write(result, args.output, loaded)
        if args.plot is not None:
            result.plot(loaded.problem if loaded else None, path=args.plot)
    finally:
        if args.json:
            print(as_json(result))
        else:
            say(*_lines(result, loaded, args.output))
    return exit_code(result)


def exit_code(result: Result) -> Exit:
    return _EXITS.get(result.status, Exit.NO_VERDICT)


def measures(result: Result) -> dict[str, float]:
    """The objective and the distance, where the problem has them."""
    is_program = result.model == "cone-program" and result.answer is not None
    objective = result.answer["objective"] if is_program else result.objective
    found = {"objective": objective, "distance": result.distance}
    return {name: value for name, value in found.items() if value is not None}


def as_json(value: Any) -> str:
    """Strict JSON in ASCII: NaN is null, and an infinity is "inf" or "-inf"."""
    return json.dumps(_plain(value), allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if isinstance(value, Result):
        value = dataclasses.replace(value, answer=answer_fields(value))
    if (labelled := unlabelled(value)) is not None:
        return {"labels": labelled[1], "values": _plain(labelled[0])}
    if isinstance(value, np.ndarray | np.generic):
        is_finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if is_finite else _plain(value.tolist())
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        is_plain = set(map(type, value)) <= {str, int}
        return value if is_plain else [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value.isoformat() if isinstance(value, date) else value


def _write(result: Result, path: str, loaded: Loaded | None) -> None:
    if format_suffix(path) == ".json":
        write_bytes(path, as_json(result).encode() + b"\n")
        return
    if not write_answer(result, loaded, path):
        remark(f"note: there is no answer, so {path} is not written")
        return
    if result.status != Status.SOLVED:
        point = "compromise" if result.status == Status.INFEASIBLE else "best point so far"
        remark(f"note: {path} holds the {point}, which is not a solution")


def _lines(result: Result, loaded: Loaded | None, output: str | None) -> list[str]:
    if result.certificate is not None and result.model not in EXPLAINED_IN_WORDS:
        return [*conflict_lines(result, loaded), "", *_figures(result, loaded)]
    message = result.message
    if result.status == Status.SOLVED and result.model in DISCRETE_PRINTERS:
        message = "Found an answer and checked it exactly."
    if result.status == Status.SOLVED and result.model == "cone-program":
        message = f"Found an optimum, to a relative tolerance of {result.tol:g}."
    if result.status == Status.SOLVED and result.model == "allocation":
        message = f"Found the best shares, to a tolerance of {result.tol:g}."
    # Only an MPS file names the variables of a cone program.
    if loaded and loaded.variable_names and any(n.startswith("primal") for n in result.conflict):
        message += " Without --as, the constraints that conflict are named."
    for keyword, flag in _ADVICE.items():
        message = message.replace(keyword, flag)
    lines = [f"{result.status}: {message}", *_figures(result, loaded)]
    if result.status != Status.SOLVED:
        return lines
    if output and result.model == "allocation":
        lines += ["", *allocation_lines(result, loaded, with_shares=False)]
    return [*lines, "", *([f"Wrote {output}."] if output else answer_lines(result, loaded))]


def _figures(result: Result, loaded: Loaded | None) -> list[str]:
    where = f" on {len(result.workers)} worker{'s' * (len(result.workers) > 1)}"
    # If infeasible, the objective and distance would be mistaken for the size of the conflict.
    shown = {} if result.status == Status.INFEASIBLE else measures(result)
    if result.model == "allocation":
        # Its distance is from value / regularization, which tells its user nothing.
        shown = {} if (value := total_value(result, loaded)) is None else {"value": value}
    rows = [(name, f"{value:.8g}") for name, value in shown.items()]
    if result.model not in (*DISCRETE_PRINTERS, "cone-program"):
        rows.append(("violation", f"{result.violation:.2g}"))
    rows += [
        ("method", result.method + (where if result.workers else "")),
        ("rounds", f"{result.rounds:,} in {duration(result.seconds)}"),
    ]
    return ["  " + line for line in table(rows, "<")]
