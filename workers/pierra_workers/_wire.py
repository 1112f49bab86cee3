"""Messages between Pierra's own processes: a pickle, with arrays streamed beside it uncopied.

A message is a header (the bytes that follow its first field, the number of parts, a slot), the
parts' lengths, and then the parts, unless they lie in that slot of shared memory. Only processes
of one user read it, over sockets in a private folder or over Ray. No client's bytes come here.
"""

import contextlib
import functools
import io
import os
import pickle
import socket
import struct
from collections.abc import Callable, Sequence
from typing import Any, Self

import cloudpickle
import numpy as np

from pierra_workers._segments import Inbox, Outbox

POLL_SECONDS = 0.1
LENGTH = struct.Struct("<Q")
_HEADER = struct.Struct("<QQq")
_STREAMED = -1
_DESCRIPTOR = struct.Struct("i")
_DESCRIPTOR_SPACE = socket.CMSG_SPACE(_DESCRIPTOR.size)
_SMALL_BYTES = 1 << 14
# Copying a message of this size costs less than a system call for each of its parts.
_ONE_READ_BYTES = 1 << 16
_SOCKET_BUFFER_BYTES = 1 << 22

Encoded = list[memoryview]
Reader = Callable[[memoryview], object]


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # NumPy copies a subclass into the pickle itself; a plain view of it is streamed.
        if isinstance(value, np.memmap):
            return np.asarray, (np.asarray(value),)
        # NumPy would unpickle a copy of the dtype, on which `add.at` is 30 times slower.
        if isinstance(value, np.dtype) and value.kind in "biuf" and value.metadata is None:
            return np.dtype, (value.str,)
        return super().reducer_override(value)


def encode(message: Any) -> Encoded:
    """The pickle, then views of the message's own arrays."""
    stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
    _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(message)
    return [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]


def frame(parts: Encoded, slot: int = _STREAMED) -> list[memoryview]:
    """The pieces to write, in order. Small parts are gathered, to save system calls."""
    lengths = struct.pack(f"<{len(parts)}Q", *(part.nbytes for part in parts))
    streamed = parts if slot == _STREAMED else []
    total = _HEADER.size - LENGTH.size + len(lengths) + sum(part.nbytes for part in streamed)
    pieces = []
    gathered = bytearray(_HEADER.pack(total, len(parts), slot) + lengths)
    for part in streamed:
        if part.nbytes <= _SMALL_BYTES:
            gathered += part
        else:
            pieces += [memoryview(gathered), part]
            gathered = bytearray()
    return [piece for piece in (*pieces, memoryview(gathered)) if piece.nbytes]


def read_parts(
    read_into: Reader, shared: Callable[[int, tuple[int, ...]], list[np.ndarray]] | None = None
) -> list[np.ndarray]:
    """Read one whole message. Each streamed array gets its own memory, and is freed on its own."""

    def read(size: int) -> np.ndarray:
        part = np.empty(size, np.uint8)
        read_into(part.data)
        return part

    total, count, slot = _HEADER.unpack(read(_HEADER.size).data)
    if total <= _ONE_READ_BYTES:
        read_into = io.BytesIO(read(LENGTH.size + total - _HEADER.size).data).readinto
    sizes = struct.unpack(f"<{count}Q", read(count * LENGTH.size).data)
    return shared(slot, sizes) if shared and slot != _STREAMED else [read(size) for size in sizes]


def decode(parts: list[np.ndarray]) -> Any:
    return pickle.loads(parts[0].data, buffers=parts[1:])


class Channel:
    """One end of a Unix socket. A lost peer is a ConnectionError.

    `waiting` is called every POLL_SECONDS in which nothing moves, and may raise to give up.
    """

    def __init__(self, end: socket.socket, waiting: Callable[[], None] | None = None) -> None:
        self._socket = end
        self._waiting = waiting or (lambda: None)
        self._outbox, self._inbox = Outbox(), Inbox()
        self._arrived: list[int] = []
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
        self.send_parts(encode(message))

    def receive(self) -> Any:
        return decode(self.receive_parts())

    def send_parts(self, parts: Encoded, shared: bool = False) -> None:
        """`shared` allows shared memory, which suits what the receiver will soon drop."""
        slot, descriptors = (shared and self._outbox.place(parts)) or (_STREAMED, [])
        try:
            self.write(frame(parts, slot), descriptors)
        finally:
            _close_all(descriptors)

    def receive_parts(self) -> list[np.ndarray]:
        try:
            shared = functools.partial(self._inbox.parts, descriptors=self._arrived)
            return read_parts(self.read_into, shared)
        finally:
            _close_all(self._arrived)

    def write(self, pieces: list[memoryview], descriptors: Sequence[int] = ()) -> None:
        for piece in pieces:
            while piece.nbytes:
                try:
                    if descriptors:
                        count = socket.send_fds(self._socket, [piece], descriptors)
                    else:
                        count = self._socket.send(piece)
                    piece, descriptors = piece[count:], ()
                except TimeoutError:
                    self._waiting()

    def read_into(self, space: memoryview) -> None:
        while space.nbytes:
            try:
                count, extras, _, _ = self._socket.recvmsg_into([space], _DESCRIPTOR_SPACE)
            except TimeoutError:
                self._waiting()
                continue
            if not count:
                raise ConnectionError("the other end has closed")
            self._arrived += [_DESCRIPTOR.unpack(data)[0] for _, _, data in extras]
            space = space[count:]

    def hang_up(self) -> None:
        """End the conversation, also for threads blocked in it and for forked copies."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()
        self._outbox, self._inbox = Outbox(), Inbox()


def _close_all(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


def listen(path: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(path)
    except OSError:
        listener.close()
        raise
    listener.listen(128)
    return listener
