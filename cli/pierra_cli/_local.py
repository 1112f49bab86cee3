"""`pierra solve` and `pierra compare`, which need no service."""

import argparse
import contextlib
from typing import Any

import pierra
from pierra import InputError, Result, Status
from pierra._base.description import catalogue
from pierra._plot.figures import plot_comparison
from pierra_cli._exit import Exit
from pierra_cli._inputs import (
    add_problem_options,
    add_solve_options,
    load_problem,
    parse_method,
    solve_options,
)
from pierra_cli._report import (
    add_report_options,
    as_json,
    check_destinations,
    deliver,
    exit_code,
    measures,
)
from pierra_cli._terminal import ProgressLine, duration, say, table

# A textbook method may need days where `auto` needs a second.
_SECONDS_FOR_EACH_METHOD = 10.0
# An untimed first run loads libraries and compiled code, for which a few rounds suffice.
_WARM_UP_SECONDS = 0.1
_COMPARED = (
    "auto",
    "averaged",
    "cyclic",
    "dykstra",
    "cyclic-dykstra",
    "douglas-rachford",
    "aamr",
    "gap",
    "shqp",
)


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "solve",
        help="solve a problem here",
        usage="%(prog)s FILE [options]",
        description="Solve a problem here. Ctrl-C stops and gives the best point so far.",
    )
    add_report_options(parser)
    add_solve_options(parser)
    add_problem_options(parser)
    parser.set_defaults(run=_solve)

    parser = subparsers.add_parser(
        "compare",
        help="run several methods on one problem",
        usage="%(prog)s FILE [options]",
        description="Run several methods on one problem, each for at most "
        f"{_SECONDS_FOR_EACH_METHOD:g} s unless a limit is given.",
    )
    add_report_options(parser, output=False)
    add_solve_options(parser, method=False).add_argument(
        "--method",
        dest="methods",
        action="append",
        metavar="NAME[:KEY=VALUE,...]",
        help=f"a method to run, or all; repeat it (default: {', '.join(_COMPARED)})",
    )
    add_problem_options(parser)
    parser.set_defaults(run=_compare)


def _solve(args: argparse.Namespace) -> Exit:
    check_destinations(args)
    options = solve_options(args)
    loaded = load_problem(args)
    with _workers(args) as workers, ProgressLine(quiet=args.quiet) as line:
        progress = line if line.live else None
        result = pierra.solve(loaded.problem, progress=progress, workers=workers, **options)
    return deliver(result, args, loaded)


def _compare(args: argparse.Namespace) -> Exit:
    check_destinations(args)
    options = solve_options(args)
    if args.max_rounds is None:
        options.setdefault("time_limit", _SECONDS_FOR_EACH_METHOD)
    names = catalogue("method") if args.methods == ["all"] else args.methods or _COMPARED
    methods = {name: parse_method(name) for name in names}
    problem = load_problem(args).problem
    results: dict[str, Result] = {}
    refusals: dict[str, str] = {}
    with _workers(args) as workers:
        for name, method in methods.items():
            try:
                with ProgressLine(quiet=args.quiet, prefix=f"{name}: ") as line:
                    line.show("starting")
                    warm_up: dict[str, Any] = options | {"time_limit": _WARM_UP_SECONDS}
                    result = pierra.solve(problem, method, workers=workers, **warm_up)
                    if result.status != Status.INTERRUPTED:
                        progress = line if line.live else None
                        result = pierra.solve(
                            problem, method, progress=progress, workers=workers, **options
                        )
            except InputError as refusal:
                refusals[name] = str(refusal)
                continue
            results[name] = result
            if result.status == Status.INTERRUPTED:
                break
    if args.plot is not None and results:
        plot_comparison(results, args.plot)
    if args.json:
        print(as_json({"results": results, "refused": refusals}))
    else:
        say(*_comparison(results, refusals))
    return min(map(exit_code, results.values()), default=Exit.BAD_INPUT)


def _comparison(results: dict[str, Result], refusals: dict[str, str]) -> list[str]:
    figures = sorted({name for result in results.values() for name in measures(result)})
    rows = [["method", "status", "rounds", "projections", "time", "violation", *figures]]
    for name, result in results.items():
        counts = (f"{result.rounds:,}", f"{result.projections:,}", duration(result.seconds))
        values = (f"{value:.8g}" for _, value in sorted(measures(result).items()))
        label = result.method if name == "auto" else name
        rows.append([label, result.status, *counts, f"{result.violation:.1e}", *values])
    lines = table(rows + [[name, "refused"] for name in refusals], "<<>")
    reasons = [""] * len(rows) + [f"  {reason}" for reason in refusals.values()]
    return [line + reason for line, reason in zip(lines, reasons, strict=True)]


def _workers(args: argparse.Namespace) -> contextlib.AbstractContextManager[Any]:
    if args.workers is None:
        return contextlib.nullcontext()
    from pierra_workers import RayWorkers

    with ProgressLine(quiet=args.quiet) as line:
        line.show("starting the workers")
        return RayWorkers(args.workers)
