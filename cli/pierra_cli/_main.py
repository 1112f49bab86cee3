"""Parses the command line, runs a command and turns its errors into exit codes."""

import argparse
import importlib
import importlib.util
import sys
from collections.abc import Sequence

from pierra import InputError
from pierra_cli._exit import Exit

_COMMANDS = ("_serve", "_node")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pierra")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        if importlib.util.find_spec(f"pierra_cli.{name}"):
            importlib.import_module(f"pierra_cli.{name}").register(subparsers)
    args = parser.parse_args(argv)
    try:
        return args.run(args)
    except InputError as error:
        print(f"pierra: {error}", file=sys.stderr)
        return Exit.BAD_INPUT
    except (OSError, RuntimeError) as error:
        print(f"pierra: {error}", file=sys.stderr)
        return Exit.FAILURE
    except KeyboardInterrupt:
        return Exit.NO_VERDICT
