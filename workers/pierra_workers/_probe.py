"""Notices a lost machine in seconds, where Ray takes a minute.

The probe is a TCP handshake. The kernel answers it, so a busy machine is never taken for lost.
"""

import socket
import threading
import time

SILENCE_SECONDS = 8.0
_TIMEOUT_SECONDS = 2.0
_PAUSE_SECONDS = 0.5


def handshake(address: tuple[str, int]) -> OSError | None:
    try:
        socket.create_connection(address, _TIMEOUT_SECONDS).close()
    except OSError as error:
        return error
    return None


class Probe:
    """Watches one port from a thread. `trouble` says what is wrong with it, or is None."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.address = address
        self.trouble: str | None = None
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        silent_since = None
        while not self._stopped.wait(_PAUSE_SECONDS):
            asked = time.monotonic()
            error = handshake(self.address)
            if error is None:
                self.trouble = silent_since = None
            elif isinstance(error, ConnectionRefusedError):
                self.trouble = "has stopped"
            else:
                silent_since = silent_since or asked
                if time.monotonic() - silent_since >= SILENCE_SECONDS:
                    self.trouble = "cannot be reached"
