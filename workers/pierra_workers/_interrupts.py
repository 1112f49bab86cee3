"""Holds Ctrl-C back until an exchange is over, so that the workers can still give a point."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Interrupts:
    def __init__(self) -> None:
        self.pending = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Raise a first Ctrl-C when the block ends, and a second at once."""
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
        if self.pending:
            raise KeyboardInterrupt
        self.pending = True
