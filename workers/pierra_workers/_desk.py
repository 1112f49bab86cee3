"""What a worker holds for one job, and the requests that work on it."""

import contextlib
import gc
import resource
import sys
from collections.abc import Iterator
from typing import Any

import psutil

from pierra._base.threads import blas_threads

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
        self._process = psutil.Process()
        self._tidy_bytes = self._process.memory_info().rss

    def clear(self) -> None:
        self.shards, self.run = {}, None
        self.undo.close()
        if self._process.memory_info().rss > self._tidy_bytes + _GARBAGE_BYTES:
            gc.collect()
            self._tidy_bytes = self._process.memory_info().rss


def limit_memory(desk: Desk, limit: int) -> None:
    desk.undo.enter_context(memory_ceiling(limit))


@contextlib.contextmanager
def memory_ceiling(limit: int) -> Iterator[None]:
    """Make allocations beyond `limit` more bytes fail. Mapped files do not count. Linux only."""
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if sys.platform == "linux":
        ceiling = psutil.Process().memory_info().data + limit
        if soft == resource.RLIM_INFINITY or ceiling < soft:
            resource.setrlimit(resource.RLIMIT_DATA, (ceiling, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
