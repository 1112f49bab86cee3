"""The worker: a Ray actor that holds one job's state and runs requests on it.

A request is `(function, args)`, run as `function(desk, *args)`. It comes over a Unix socket from
a coordinator on the same machine, and otherwise in pieces, as plain actor calls.
"""

import collections
import contextlib
import importlib.metadata
import mmap
import os
import socket
import threading
import traceback

import cloudpickle
import numpy as np

from pierra_workers._desk import Desk, MissingModuleError
from pierra_workers._wire import Channel, Encoded, decode, encode, frame, listen, read_parts


class PierraWorker:
    def __init__(self) -> None:
        self._desk = Desk()
        self._listener: socket.socket | None = None
        self._pieces = collections.deque[memoryview]()

    def open(self, path: str | None) -> tuple[int, str, bool]:
        """Our process id and version, and whether we can be reached at `path`."""
        if path is not None:
            # The folder is absent in another container, and closed to another user.
            with contextlib.suppress(OSError):
                self._listener = listen(path)
        return os.getpid(), importlib.metadata.version("pierra"), self._listener is not None

    def live(self) -> None:
        """Never returns, so that the caller hears of our death at once."""
        if self._listener is None:
            threading.Event().wait()
            return
        while True:
            channel = Channel(self._listener.accept()[0])
            with contextlib.suppress(ConnectionError), contextlib.closing(channel):
                while True:
                    reply = self._answer(channel.receive_parts())
                    channel.send_parts(reply, shared=bool(self._desk.shards))
                    del reply  # It may refer to the request, whose memory is wanted again.
            self.forget()

    def take(self, piece: np.ndarray) -> None:
        """Copy a piece of a request out of Ray's object store."""
        # Unlike the heap, a mapping goes back to the system as soon as the piece has been read.
        copy = mmap.mmap(-1, piece.nbytes, flags=mmap.MAP_PRIVATE)
        copy.write(piece.data)
        self._pieces.append(memoryview(copy))

    def answer(self, last_piece: np.ndarray) -> np.ndarray:
        self._pieces.append(last_piece.data)
        reply = self._answer(read_parts(self._read_pieces))
        return np.concatenate([np.frombuffer(piece, np.uint8) for piece in frame(reply)])

    def forget(self) -> None:
        self._pieces.clear()
        self._desk.clear()

    def _read_pieces(self, space: memoryview) -> None:
        while space.nbytes:
            piece = self._pieces.popleft()
            count = min(space.nbytes, piece.nbytes)
            space[:count] = piece[:count]
            space = space[count:]
            if count < piece.nbytes:
                self._pieces.appendleft(piece[count:])

    def _answer(self, parts: list[np.ndarray]) -> Encoded:
        try:
            try:
                function, args = decode(parts)
            except ModuleNotFoundError as error:
                raise MissingModuleError(error.name) from error
            return encode((function(self._desk, *args), None))
        except BaseException as error:
            return _encode_failure(error)


def _encode_failure(error: BaseException) -> Encoded:
    """The exception as itself where it survives pickling, else its text."""
    trace = "".join(traceback.format_exception(error))
    if isinstance(error, Exception):
        with contextlib.suppress(Exception):
            return encode((trace, cloudpickle.loads(cloudpickle.dumps(error))))
    return encode((trace, RuntimeError(f"{type(error).__name__}: {error}")))
