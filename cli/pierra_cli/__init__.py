"""The `pierra` command."""

from collections.abc import Sequence

from pierra_cli._exit import Exit

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run `pierra` with these arguments and return its exit code."""
    try:
        # The import is slow enough for a Ctrl-C to arrive during it.
        from pierra_cli._main import run
    except KeyboardInterrupt:
        return Exit.NO_VERDICT
    return run(argv)
