"""Holds Ctrl-C back until an exchange is over, so that the workers can still give a point."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


class Interrupts:
    def __init__(self, exchanging: Callable[[], bool]) -> None:
        self._exchanging = exchanging
        self.pending = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """A first Ctrl-C during an exchange is raised when the block ends, any other at once."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if not ours:
            yield
            return
        signal.signal(signal.SIGINT, self._hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            pending, self.pending = self.pending, False
            if pending:
                raise KeyboardInterrupt from None

    def _hold(self, *_: object) -> None:
        if self.pending or not self._exchanging():
            raise KeyboardInterrupt
        self.pending = True
