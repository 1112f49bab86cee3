"""What a worker holds for one job, and the requests that work on it."""

import contextlib
import gc
import resource
import sys
from typing import Any

import psutil

from pierra._threads import blas_threads

# A collection takes longer than a small job, so it waits until there is something to win.
_GARBAGE_BYTES = 100 << 20


class MissingModuleError(Exception):
    """A request names a module that the worker cannot import."""


class Desk:
    def __init__(self) -> None:
        self.shards: dict[int, Any] = {}
        self.run: Any = None
        self.undo = contextlib.ExitStack()
        with blas_threads(1):
            pass  # Finding the BLAS libraries would otherwise delay the first job.
        self.process = psutil.Process()
        self._tidy_bytes = self.process.memory_info().rss

    def clear(self) -> None:
        self.shards, self.run = {}, None
        self.undo.close()
        if self.process.memory_info().rss > self._tidy_bytes + _GARBAGE_BYTES:
            gc.collect()
            self._tidy_bytes = self.process.memory_info().rss


def limit_memory(desk: Desk, limit: int) -> None:
    """Make allocations fail beyond `limit` more bytes, until the job ends. Linux only."""
    if sys.platform == "linux":
        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        ceiling = desk.process.memory_info().data + limit
        if soft == resource.RLIM_INFINITY or ceiling < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (ceiling, hard))
            desk.undo.callback(resource.setrlimit, resource.RLIMIT_DATA, (soft, hard))
