"""The ways in which the service says no."""

import errno
import sqlite3

from grpc import StatusCode

# A message travels percent-encoded in gRPC's metadata, which may be refused from 8 KB.
_MAX_MESSAGE_BYTES = 2400


class RefusalError(Exception):
    """Ends a call with a status code; `transient` tells the client to try again by itself."""

    def __init__(self, code: StatusCode, message: str, *, transient: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.transient = transient


class StartupError(RuntimeError):
    """The service cannot start: its port or data folder is taken, say."""


def clipped(message: str) -> str:
    """As much of a message as a status can carry."""
    return message.encode(errors="replace")[:_MAX_MESSAGE_BYTES].decode(errors="ignore")


def is_disk_full(error: Exception) -> bool:
    if isinstance(error, sqlite3.Error):
        return error.sqlite_errorcode == sqlite3.SQLITE_FULL
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
