"""Messages between Pierra's own processes: a pickle, with arrays streamed beside it uncopied.

A message is its length, the number of its parts, their lengths, then the parts. Only processes
of one user read it, over sockets in a private folder or over Ray. No client's bytes come here.
"""

import contextlib
import io
import pickle
import socket
import struct
from collections.abc import Callable
from typing import Any, Self

import cloudpickle
import numpy as np

POLL_SECONDS = 0.1
LENGTH = struct.Struct("<Q")
_SMALL_BYTES = 1 << 14
_SOCKET_BUFFER_BYTES = 1 << 22

Encoded = list[memoryview]
Reader = Callable[[memoryview], None]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # NumPy copies a subclass into the pickle itself; a plain view of it is streamed.
        if isinstance(value, np.memmap):
            return np.asarray, (np.asarray(value),)
        return super().reducer_override(value)


def encode(message: Any) -> Encoded:
    """The pieces to write, in order. Large ones are views of the message's own arrays."""
    stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
    _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(message)
    parts = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
    sizes = [part.nbytes for part in parts]
    total = LENGTH.size * (1 + len(parts)) + sum(sizes)
    pieces = []
    gathered = bytearray(struct.pack(f"<{2 + len(parts)}Q", total, len(parts), *sizes))
    for part in parts:
        if part.nbytes <= _SMALL_BYTES:
            gathered += part
        else:
            pieces += [memoryview(gathered), part]
            gathered = bytearray()
    return [piece for piece in (*pieces, memoryview(gathered)) if piece.nbytes]


def read_parts(read_into: Reader) -> list[np.ndarray]:
    """Read one whole message. Each array gets its own memory, so each is freed on its own."""

    def read(size: int) -> np.ndarray:
        part = np.empty(size, np.uint8)
        read_into(part.data)
        return part

    _, count = struct.unpack("<2Q", read(2 * LENGTH.size).data)
    sizes = struct.unpack(f"<{count}Q", read(count * LENGTH.size).data)
    return [read(size) for size in sizes]


def decode(parts: list[np.ndarray]) -> Any:
    return pickle.loads(parts[0].data, buffers=parts[1:])


class Channel:
    """One end of a Unix socket. A lost peer is a ConnectionError.

    `waiting` is called every POLL_SECONDS in which nothing moves, and may raise to give up.
    """

    def __init__(self, end: socket.socket, waiting: Callable[[], None] | None = None) -> None:
        self._socket = end
        self._waiting = waiting or (lambda: None)
        end.settimeout(POLL_SECONDS if waiting else None)
        with contextlib.suppress(OSError):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES)

    @classmethod
    def connect(cls, path: str, waiting: Callable[[], None] | None = None) -> Self:
        end = socket.socket(socket.AF_UNIX)
        try:
            end.connect(path)
        except OSError as error:
            end.close()
            raise ConnectionError(f"nothing listens at {path}") from error
        return cls(end, waiting)

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, message: Any) -> None:
        self.write(encode(message))

    def receive(self) -> Any:
        return decode(read_parts(self.read_into))

    def write(self, pieces: Encoded) -> None:
        for piece in pieces:
            while piece.nbytes:
                try:
                    piece = piece[self._socket.send(piece) :]
                except TimeoutError:
                    self._waiting()

    def read_into(self, space: memoryview) -> None:
        while space.nbytes:
            try:
                count = self._socket.recv_into(space)
            except TimeoutError:
                self._waiting()
                continue
            if not count:
                raise ConnectionError("the other end has closed")
            space = space[count:]

    def hang_up(self) -> None:
        """End the conversation, also for threads blocked in it and for forked copies."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()


def listen(path: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(path)
    except OSError:
        listener.close()
        raise
    listener.listen(128)
    return listener
