"""Parses the command line, runs a command and turns its errors into exit codes."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pierra import InputError
from pierra._base.description import hint
from pierra.formats import FileWarning
from pierra_cli import _catalogue, _jobs, _local, _node, _serve
from pierra_cli._exit import Exit
from pierra_cli._terminal import remark

# Flags that users try when they mean --as.
_MISTAKEN_FOR_AS = ("--model", "--type", "--kind", "--format")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break once a new option shares it.
        super().__init__(allow_abbrev=False, **settings)
        # argparse would take -1e-3, -inf and -1,2 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in unknown if word.startswith("--")]:
            known = self._option_string_actions
            advice = hint(
                "--as" if flags[0] in _MISTAKEN_FOR_AS and "--as" in known else flags[0], known
            )
            self.error(f"unknown option {flags[0]}" + f"; {advice}" * advice.endswith("?"))
        return parsed, unknown


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"pierra {version('pierra')}")
        parser.exit()


def run(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            _show_warnings_as_notes()
            args = _parser().parse_args(argv)
            code = int(args.run(args))
            sys.stdout.flush()
            return code
    except BrokenPipeError:
        # The reader closed the pipe, as `head` does. This keeps the flush at exit from failing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILURE
    except (InputError, OSError, RuntimeError, MemoryError) as error:
        remark(f"pierra: {str(error) or 'out of memory'}")
        return Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILURE
    except KeyboardInterrupt:
        remark("pierra: interrupted")
        return Exit.NO_VERDICT


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pierra",
        description="Find a point, or the nearest point, in an intersection of sets, or prove "
        "that there is none.",
        epilog="Exit codes: 0 solved, 1 failure of the system, 2 bad input, 3 infeasible, "
        "4 stopped without a verdict.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")

    def without_command(args: argparse.Namespace) -> Exit:
        parser.print_help()
        return Exit.BAD_INPUT

    parser.set_defaults(run=without_command)
    subparsers = parser.add_subparsers(metavar="COMMAND")
    for module in (_local, _jobs, _serve, _node, _catalogue):
        module.register(subparsers)
    return parser


def _show_warnings_as_notes() -> None:
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category in (FileWarning, UserWarning):
            remark(f"note: {message}")
        else:
            show_others(message, category, *where, **more)

    warnings.showwarning = show
    warnings.simplefilter("always", FileWarning)
