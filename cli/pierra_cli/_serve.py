"""`pierra serve`: a flag and an environment variable for every setting of the service."""

import argparse
import os
import typing
from dataclasses import Field, fields
from typing import Any

from pierra import InputError
from pierra_cli._numbers import byte_count, count
from pierra_service import Settings

_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "serve",
        help="run the service",
        description="Run the service. Each flag --some-name can also be given as the environment "
        "variable PIERRA_SOME_NAME. Sizes may end in K, M, G or T (powers of 1024).",
    )
    for setting in fields(Settings):
        meaning = setting.metadata["meaning"]
        if setting.type is bool:
            parser.add_argument(_flag(setting), action="store_const", const="1", help=meaning)
        else:
            default = "" if setting.default is None else f" (default: {setting.default})"
            metavar = "|".join(setting.metadata.get("choices", ())) or setting.name.split("_")[-1]
            parser.add_argument(_flag(setting), metavar=metavar.upper(), help=meaning + default)
    parser.set_defaults(run=_run)


def settings_from(args: argparse.Namespace) -> Settings:
    values = {}
    for setting in fields(Settings):
        source, text = _flag(setting), getattr(args, setting.name)
        if text is None:
            source = f"PIERRA_{setting.name.upper()}"
            text = os.environ.get(source) or None
        if text is None:
            continue
        try:
            values[setting.name] = _parse(setting, text)
        except (KeyError, ValueError, argparse.ArgumentTypeError):
            meaning = setting.metadata["meaning"]
            raise InputError(f"{source} ({meaning}) cannot be {text!r}.") from None
    return Settings(**values)


def _run(args: argparse.Namespace) -> int:
    # Imported here so that the other commands start without the server's libraries.
    from pierra_service._server import serve

    serve(settings_from(args))
    return 0


def _flag(setting: Field) -> str:
    return "--" + setting.name.replace("_", "-")


def _parse(setting: Field, text: str) -> Any:
    kind: Any = (typing.get_args(setting.type) or [setting.type])[0]
    if kind is bool:
        return _SWITCH[text.lower()]
    if setting.name.endswith(("_bytes", "_memory")):
        return byte_count(text)
    return count(text) if kind is int else kind(text)
