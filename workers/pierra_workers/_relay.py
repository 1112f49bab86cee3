"""Stands in for a worker on another machine: the same socket, served by plain actor calls."""

import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import ray

from pierra_workers._wire import LENGTH, Channel, listen

# Neither this process nor the object store ever holds more of a request than this.
_PIECE_BYTES = 16 << 20


class Relay:
    def __init__(self, path: str, actor: Any, failed: Callable[[Exception], None]) -> None:
        self._actor = actor
        self._failed = failed
        self._listener = listen(path)
        self._channel: Channel | None = None
        self._closed = False
        threading.Thread(target=self._serve, daemon=True).start()

    def close(self) -> None:
        """Hang up on the coordinator at once, even if a call to the actor never returns."""
        self._closed = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        if channel := self._channel:
            channel.hang_up()

    def _serve(self) -> None:
        try:
            while not self._closed:
                channel = self._channel = Channel(self._listener.accept()[0])
                with contextlib.suppress(ConnectionError), contextlib.closing(channel):
                    while not self._closed:
                        self._forward(channel)
                ray.get(self._actor.forget.remote())
        except Exception as error:
            self._failed(error)

    def _forward(self, channel: Channel) -> None:
        header = bytearray(LENGTH.size)
        channel.read_into(memoryview(header))
        (remaining,) = LENGTH.unpack(header)
        while True:
            count = min(remaining, _PIECE_BYTES)
            piece = np.empty(len(header) + count, np.uint8)
            piece.data[: len(header)] = header
            channel.read_into(piece.data[len(header) :])
            header, remaining = bytearray(), remaining - count
            if not remaining:
                break
            ray.get(self._actor.take.remote(piece))
        channel.write([ray.get(self._actor.answer.remote(piece)).data])
