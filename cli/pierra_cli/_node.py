"""`pierra node`: start a Ray head, or join one."""

import argparse
import contextlib
import os
import secrets
import signal
import tempfile
from pathlib import Path
from typing import Any

from pierra import InputError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "node",
        help="start a Ray head, or join one as a worker node",
        description="Run one node of a Ray cluster for `pierra serve --ray-address`. Whoever has "
        "the token can run code on every node, and Ray does not encrypt: use a trusted network.",
    )
    role = parser.add_mutually_exclusive_group()
    role.add_argument("--head", action="store_true", help="start the cluster's head")
    _option(role, "address", "HOST:PORT", "the head to join")
    _option(
        parser,
        "host",
        "HOST",
        "the address by which other nodes reach this one (default: loopback for a head, "
        "otherwise the one that leads to the head)",
    )
    _option(parser, "port", "PORT", "a head's port (default: 6379)", type=int, default=6379)
    _option(parser, "cpus", "N", "room for this many workers (default: one a CPU)", type=int)
    _option(
        parser, "ready-file", "FILE", "exists while the node is up, for a health check", type=Path
    )
    parser.add_argument(
        "--token-file",
        type=Path,
        metavar="FILE",
        default=os.environ.get("RAY_AUTH_TOKEN_PATH"),
        help="the cluster's token, which a head generates if the file is missing "
        "[RAY_AUTH_TOKEN_PATH; or the token itself in RAY_AUTH_TOKEN]",
    )
    parser.set_defaults(run=_run)


def _option(parser: Any, name: str, metavar: str, text: str, **settings: Any) -> None:
    variable = f"PIERRA_NODE_{name.upper().replace('-', '_')}"
    settings["default"] = os.environ.get(variable, settings.get("default"))
    parser.add_argument(f"--{name}", metavar=metavar, help=f"{text} [{variable}]", **settings)


def _run(args: argparse.Namespace) -> int:
    from pierra_workers._node import run_node

    if not args.head and args.address is None:
        raise InputError("give --head to start a cluster, or --address HOST:PORT to join one")
    token = _token(args.token_file, create=args.head)

    def mark(up: bool) -> None:
        if args.ready_file and up:
            args.ready_file.touch()
        elif args.ready_file:
            args.ready_file.unlink(missing_ok=True)

    def announce(up: bool, text: str) -> None:
        mark(up)
        print(text, flush=True)

    mark(False)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, previous)
        stack.callback(mark, False)
        run_node(
            token,
            address=None if args.head else args.address,
            host=args.host,
            port=args.port,
            cpus=args.cpus,
            announce=announce,
        )
    return 0


def _token(path: Path | None, create: bool) -> str:
    if path is None:
        if "RAY_AUTH_TOKEN" not in os.environ:
            raise InputError("a node needs the cluster's token: give --token-file FILE")
        return os.environ["RAY_AUTH_TOKEN"]
    try:
        if create and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            # Linked into place, so that no node reads half a token and none is overwritten.
            with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
                draft.write(secrets.token_hex(32))
                draft.flush()
                os.fsync(draft.fileno())
                os.link(draft.name, path)
        return path.read_text()
    except (OSError, UnicodeError) as error:
        raise InputError(f"the token file {path} cannot be used: {error}") from error
