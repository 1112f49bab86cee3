"""Functions that can stand beside the sets of a problem."""

from pierra._term import AbstractFunction

__all__ = ["AbstractFunction"]
