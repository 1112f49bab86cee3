"""The files of one job: its problem, its last two checkpoints and its result.

A problem or result file is the first message of its gRPC stream followed by the payload, so that
it is received and sent without decoding and its arrays can be memory-mapped:

    8 bytes: the message's length | the message | zeros up to a multiple of 64 | the payload
"""

import contextlib
import mmap
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

_LENGTH_BYTES = 8
_ALIGNMENT = 64


@dataclass(frozen=True)
class JobFiles:
    folder: Path

    @property
    def problem(self) -> Path:
        return self.folder / "problem"

    @property
    def result(self) -> Path:
        return self.folder / "result"

    @property
    def checkpoints(self) -> tuple[Path, Path]:
        """The latest, and the one before."""
        return self.folder / "checkpoint", self.folder / "checkpoint.previous"

    def remove_checkpoints(self) -> None:
        for path in self.checkpoints:
            path.unlink(missing_ok=True)

    def keep_only_result(self) -> None:
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                if path != self.result:
                    path.unlink()

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def framed(message: bytes) -> bytes:
    """What a file holds before its payload."""
    head = len(message).to_bytes(_LENGTH_BYTES, "little") + message
    return head + bytes(-len(head) % _ALIGNMENT)


def map_stream(path: Path) -> tuple[bytes, memoryview]:
    """A file's message, and its payload mapped read-only."""
    with path.open("rb") as file:
        message = read_message(file)
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return message, memoryview(content)[file.tell() :]


def read_message(file: BinaryIO) -> bytes:
    """Read the message, and leave `file` at the start of the payload."""
    length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if not 0 < length <= os.fstat(file.fileno()).st_size - _LENGTH_BYTES:
        raise OSError(f"{file.name} is damaged")
    message = file.read(length)
    file.seek(-file.tell() % _ALIGNMENT, os.SEEK_CUR)
    return message


@contextlib.contextmanager
def replacing(path: Path, *, previous: Path | None = None) -> Iterator[BinaryIO]:
    """Write a file that appears whole and durably, or not at all; keep the old as `previous`."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            sync_file(file)
        if previous and path.exists():
            path.replace(previous)
        partial.replace(path)
        sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync_file(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
