"""The `pierra` command."""

from pierra_cli._main import main

__all__ = ["main"]
