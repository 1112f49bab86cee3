"""Hold BLAS to a stated number of threads, since its rounding depends on that number."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The limit is the whole process's: of solves that overlap, the first sets it."""
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _controller().limit(limits=count, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


@functools.cache
def _controller() -> Any:
    # scipy brings a BLAS of its own, which must be loaded to be found.
    import scipy.linalg  # noqa: F401

    was_set = "KMP_DUPLICATE_LIB_OK" in os.environ
    from threadpoolctl import ThreadpoolController

    if not was_set:  # that import sets it, and a solve must leave the environment alone
        os.environ.pop("KMP_DUPLICATE_LIB_OK", None)
    return ThreadpoolController()
