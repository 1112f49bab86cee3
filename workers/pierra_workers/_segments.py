"""Shared memory for a round's vectors: one copy to send, none to receive.

A segment is an anonymous file whose descriptor is passed to the one peer, so nobody else can open
it and nothing outlives the two processes. Its first byte says that the receiver still refers to
it. A segment is reused only after that, so whoever keeps a received array keeps its values too.
"""

import itertools
import mmap
import os
import weakref
from collections.abc import Sequence

import numpy as np

_LEAST_BYTES = 1 << 15
_MOST_BYTES = 1 << 26
_SLOTS = 6
_ALIGNMENT = 64
_FREE, _HELD = 0, 1


def _offsets(sizes: Sequence[int]) -> list[int]:
    padded = (size + -size % _ALIGNMENT for size in sizes)
    return list(itertools.accumulate(padded, initial=_ALIGNMENT))


class Outbox:
    def __init__(self) -> None:
        self._segments: dict[int, mmap.mmap] = {}

    def place(self, parts: Sequence[memoryview]) -> tuple[int, list[int]] | None:
        """The slot that now holds the parts, with its descriptor if it is new; None if none can."""
        offsets = _offsets([part.nbytes for part in parts])
        size = offsets[-1]
        if not (_LEAST_BYTES <= size <= _MOST_BYTES and hasattr(os, "memfd_create")):
            return None
        free = [slot for slot, segment in self._segments.items() if segment[0] == _FREE]
        descriptors = []
        if roomy := [slot for slot in free if len(self._segments[slot]) >= size]:
            slot = roomy[0]
        elif (slot := free[0] if free else len(self._segments)) < _SLOTS:
            descriptors.append(os.memfd_create("pierra"))
            # Pages cost nothing until they are written, so leave room to grow.
            os.ftruncate(descriptors[0], 2 * size)
            self._segments[slot] = mmap.mmap(descriptors[0], 0)
        else:
            return None
        segment = self._segments[slot]
        segment[0] = _HELD
        for offset, part in zip(offsets, parts, strict=False):
            segment[offset : offset + part.nbytes] = part
        return slot, descriptors


class Inbox:
    def __init__(self) -> None:
        self._segments: dict[int, mmap.mmap] = {}

    def parts(self, slot: int, sizes: Sequence[int], descriptors: list[int]) -> list[np.ndarray]:
        if descriptors:
            self._segments[slot] = mmap.mmap(descriptors[0], 0)
        segment = self._segments[slot]
        whole = np.frombuffer(segment, np.uint8)
        weakref.finalize(whole, _release, segment, os.getpid()).atexit = False
        return [whole[at : at + size] for at, size in zip(_offsets(sizes), sizes, strict=False)]


def _release(segment: mmap.mmap, receiver: int) -> None:
    # A fork of the receiver shares the segment, but has no say over it.
    if os.getpid() == receiver:
        segment[0] = _FREE
