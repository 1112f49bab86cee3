"""`pierra list` and `pierra schema`: what a problem can be made of."""

import argparse
import inspect
import json
from typing import Any

from pierra._base.description import catalogue, parameters
from pierra._loading.schema import problem_schema
from pierra_cli._exit import Exit
from pierra_cli._terminal import say

_FAMILIES = ("models", "sets", "methods")


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser("list", help="list the models, sets or methods")
    parser.add_argument("family", nargs="?", choices=_FAMILIES, default="models")
    parser.set_defaults(run=_list)
    parser = subparsers.add_parser("schema", help="print the JSON Schema of a problem file")
    parser.set_defaults(run=_schema)


def _list(args: argparse.Namespace) -> Exit:
    for kind, cls in catalogue(args.family.removesuffix("s")).items():
        arguments = (
            name if value.default is value.empty else f"{name}={value.default!r}"
            for name, value in parameters(cls).items()
        )
        summary = (inspect.getdoc(cls) or "").partition("\n\n")[0]
        say(f"{kind}({', '.join(arguments)})", *(f"    {line}" for line in summary.splitlines()))
    return Exit.SOLVED


def _schema(args: argparse.Namespace) -> Exit:
    print(json.dumps(problem_schema(), indent=1))
    return Exit.SOLVED
