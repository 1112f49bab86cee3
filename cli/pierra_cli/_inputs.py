"""The options that say which problem to solve and how, shared by solve, compare and submit."""

import argparse
import json
import os
import re
from collections import defaultdict
from typing import Any

import numpy as np

from pierra import InputError, Normal, Result
from pierra._base.description import Described, build, catalogue, parameters
from pierra._loading.load import load_source, model_of
from pierra._loading.parameters import annotation_of, find_kind, text_parameters
from pierra._loading.programs import Loaded
from pierra._problem.options import Options
from pierra.formats._source import MAX_BYTES, Source
from pierra_cli._numbers import byte_count, count, number

_OPTIONS = ("tol", "max_rounds", "time_limit", "seed", "threads")
_ALIASES = {"k": ["--colors", "--colours"], "regularization": ["--regularisation"]}
_MODEL_ARGUMENT = "argument_"


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    """Add these last: a model's argument gets a flag only if the command has none of its name."""
    group = parser.add_argument_group("the problem")
    group.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="JSON, TOML, MPS, QPS, SDPA, DIMACS, LIBSVM, sudoku, or with --as a CSV, xlsx, "
        "Parquet, NumPy, MATLAB or Matrix Market file; - is standard input",
    )
    group.add_argument(
        "--as",
        dest="model",
        metavar="MODEL",
        help="what the file holds: " + ", ".join(catalogue("model")),
    )
    group.add_argument(
        "--sheet", "--pick", metavar="NAME", help="which sheet, variable or puzzle of several"
    )
    group.add_argument("--encoding", metavar="NAME", help="the code page of legacy text")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument(
        "--max-bytes",
        type=byte_count,
        default=MAX_BYTES,
        metavar="SIZE",
        help="the limit on a file, decompressed (default: 1G)",
    )
    _add_model_arguments(parser)


def add_solve_options(parser: argparse.ArgumentParser, *, method: bool = True) -> Any:
    group = parser.add_argument_group("the solve")
    if method:
        group.add_argument(
            "--method",
            default="auto",
            metavar="NAME[:KEY=VALUE,...]",
            help="a method and its parameters, as in douglas-rachford:alpha=0.8 (default: auto)",
        )
    add = group.add_argument
    add("--tol", type=number, metavar="T", help="the distance allowed to each set (default: 1e-6)")
    add("--max-rounds", type=count, metavar="N", help="stop after this many rounds")
    add("--time-limit", type=number, metavar="SECONDS", help="stop after this long")
    add("--seed", type=count, metavar="N", help="fixes the starts of a nonconvex search")
    add("--warm-start", metavar="FILE", help="start from a result written by --output FILE.json")
    add("--workers", type=count, metavar="N", help="share the work among at most N Ray workers")
    add("--threads", type=count, metavar="N", help="BLAS threads for each process (default: 1)")
    return group


def load_problem(args: argparse.Namespace) -> Loaded:
    source = _open(args)
    given = {
        name.removeprefix(_MODEL_ARGUMENT): text
        for name, text in vars(args).items()
        if name.startswith(_MODEL_ARGUMENT)
    } | dict(map(_assignment, args.assignments))
    if (model := args.model or (model_of(source) if source else None)) is None:
        return load_source(source, None, given)
    cls = find_kind(model, "model", "set")
    texts = text_parameters(cls)
    for name in sorted(given.keys() - parameters(cls).keys()):
        if _MODEL_ARGUMENT + name in args:
            others = ", ".join(_flag(cls, other) for other in list(parameters(cls))[1:])
            takes = f"; it takes {others}" * bool(others)
            raise InputError(f"{cls.kind} has no use for {_model_flags(name)[0]}{takes}")
    arguments = {name: _value(text, name in texts) for name, text in given.items()}
    for name in texts & arguments.keys():
        is_list = re.search(r"Sequence|Iterable|list", annotation_of(parameters(cls)[name]))
        if is_list and isinstance(arguments[name], str):
            arguments[name] = [word.strip() for word in arguments[name].split(",")]
    try:
        return load_source(source, model, arguments)
    except InputError as error:
        if missing := re.fullmatch(r".* needs the argument '(\w+)'", str(error)):
            raise InputError(f"{cls.kind} needs {_flag(cls, missing[1])}") from None
        raise


def input_paths(args: argparse.Namespace) -> list[str]:
    """Every word of the command line that may name a file of the problem."""
    words = [text for name, text in vars(args).items() if name.startswith(_MODEL_ARGUMENT)]
    words += [text.partition("=")[2] for text in getattr(args, "assignments", ())]
    return [word for word in (getattr(args, "file", None), *words) if isinstance(word, str)]


def _open(args: argparse.Namespace) -> Source | None:
    if args.file is None:
        if args.model is None:
            raise InputError("give a FILE, or a model with --as and its arguments")
        return None
    if re.fullmatch(r"[0-9.]{81}", args.file):
        return Source("puzzle.sudoku", contents=args.file.encode())
    options = {name: getattr(args, name) for name in ("sheet", "encoding", "decimal", "max_bytes")}
    return Source("/dev/stdin" if args.file == "-" else args.file, **options)


def _flag(cls: type[Described], name: str) -> str:
    if cls.family == "set":
        return f"--with {name}=VALUE"
    return _model_flags(name)[0]


def _model_flags(name: str) -> list[str]:
    """The flags of a model's argument: its aliases, then its own name."""
    return [*_ALIASES.get(name, ()), "--" + name.replace("_", "-")]


def solve_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `pierra.solve`, checked before any slow work starts."""
    options = {name: value for name in _OPTIONS if (value := getattr(args, name)) is not None}
    if "method" in args:
        options["method"] = parse_method(args.method)
    if args.warm_start is not None:
        options["warm_start"] = _read_result(Source(args.warm_start, max_bytes=args.max_bytes))
    Options(**options)
    return options


def parse_method(text: str) -> Any:
    kind, _, settings = text.partition(":")
    pairs = [_assignment(part) for part in re.split(r",(?=\s*[\w-]+=)", settings) if part]
    arguments = {name: _value(value) for name, value in pairs}
    return build("method", find_kind(kind, "method").kind, arguments)


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the model's arguments",
        "A value is a number, a JSON list or the path of a file. 'pierra list' has the details.",
    )
    group.add_argument(
        "--with",
        dest="assignments",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any argument, also of a set named by --as",
    )
    users = defaultdict(list)
    for kind, cls in catalogue("model").items():
        for name, parameter in parameters(cls).items():
            users[name].append((kind, parameter.default))
    for name, uses in users.items():
        flags = _model_flags(name)
        if flags[-1] in parser._option_string_actions:
            continue
        is_switch = all(isinstance(default, bool) for _, default in uses)
        form: dict[str, Any] = (
            {"action": argparse.BooleanOptionalAction} if is_switch else {"metavar": "V"}
        )
        group.add_argument(
            *flags,
            dest=_MODEL_ARGUMENT + name,
            default=argparse.SUPPRESS,
            help=", ".join(kind for kind, _ in uses),
            **form,
        )


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"expected NAME=VALUE, not {text!r}")
    return name.strip().replace("-", "_"), value


def _value(text: str | bool, is_text: bool = False) -> Any:
    """Read a number, a list or a truth value; anything else stays text, or names a file."""
    if isinstance(text, bool) or (is_text and not text.startswith(("[", "{"))):
        return text
    for parse in (json.loads, float, lambda listed: json.loads(f"[{listed}]"), _floats):
        try:
            return parse(text)
        except InputError:
            raise
        except ValueError:
            continue
    is_list = "," in text and not os.path.exists(text) and not re.search(r"/|\.\w+$", text)
    return [word.strip() for word in text.split(",")] if is_list else text


def _floats(listed: str) -> list[float]:
    if re.fullmatch(r"-?\d+,0\d+", listed):
        raise InputError(f"{listed!r}: after a flag, the decimal mark is a point")
    return [float(word) for word in listed.split(",")]


def _read_result(source: Source) -> Result:
    with source.parsed_as("a result that --json or --output FILE.json wrote"):
        fields = json.loads(source.text)
        normals = tuple(
            Normal(
                item["set_index"],
                np.array(item["vector"], dtype=float),
                np.array(item["point"], dtype=float),
                None if item["rows"] is None else np.array(item["rows"], dtype=np.int64),
            )
            for item in fields["normals"]
        )
        kept = ("status", "message", "violation", "rounds", "projections", "seconds", "method")
        x = np.array(fields["x"], dtype=float)
        return Result(x=x, normals=normals, tol=fields["tol"], **{k: fields[k] for k in kept})
