"""The service's side of its coordinators: warm processes that run one job at a time.

Orders and events are lines of JSON on a socket pair; `_coordinator.py` is the other side.
"""

import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import sys
from dataclasses import asdict
from typing import Any

import psutil

from pierra_service._settings import GIB, MIB, Settings

# Memory that a large job leaves behind is only sure to come back when its process ends.
_RETIRE_ABOVE_BYTES = GIB // 2


class Coordinator:
    def __init__(self, settings: Settings, endpoint: str) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "pierra_service._coordinator", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=sys.stderr,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the service, which then drains.
            )
        self.pid = self._process.pid
        self._events = asyncio.StreamReader(limit=16 * MIB)
        self.order("configure", settings=asdict(settings), endpoint=endpoint)
        self.ready = asyncio.create_task(self._connect())

    def order(self, order: str, **details: Any) -> None:
        # Orders are few and short, so the socket's buffer always has room.
        with contextlib.suppress(OSError):
            self._socket.sendall(
                json.dumps({"order": order, **details}, default=str).encode() + b"\n"
            )

    async def next_event(self) -> dict[str, Any] | None:
        """None once the process has ended."""
        with contextlib.suppress(ConnectionError):
            if (line := await self._events.readline()).endswith(b"\n"):
                return json.loads(line)
        return None

    def is_reusable(self) -> bool:
        try:
            alive = self._process.poll() is None
            return alive and psutil.Process(self.pid).memory_info().rss < _RETIRE_ABOVE_BYTES
        except psutil.Error:
            return False

    def kill(self) -> None:
        """Its workers are freed too: the pool sees their lease drop."""
        self._process.kill()
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    async def close(self) -> str:
        """End the process, and say how it ended."""
        self.kill()
        (await self.ready).close()
        code = await asyncio.to_thread(self._process.wait)
        return f"exit code {code}" if code >= 0 else f"signal {-code}: {signal.strsignal(-code)}"

    async def _connect(self) -> asyncio.BaseTransport:
        transport, _ = await asyncio.get_running_loop().create_unix_connection(
            lambda: asyncio.StreamReaderProtocol(self._events), sock=self._socket
        )
        await self.next_event()
        return transport


class Coordinators:
    """Keeps enough coordinators started that no job waits for Python's imports."""

    def __init__(self, settings: Settings, endpoint: str) -> None:
        self._settings, self._endpoint = settings, endpoint
        self._idle: list[Coordinator] = []

    @property
    def warm(self) -> bool:
        return all(coordinator.ready.done() for coordinator in self._idle)

    def take(self) -> Coordinator:
        return self._idle.pop() if self._idle else Coordinator(self._settings, self._endpoint)

    def put_back(self, coordinator: Coordinator) -> None:
        self._idle.append(coordinator)

    async def keep_idle(self, count: int) -> None:
        """Replace the dead and the bloated, and start more if fewer than `count` are idle."""
        spent = [coordinator for coordinator in self._idle if not coordinator.is_reusable()]
        self._idle = [coordinator for coordinator in self._idle if coordinator not in spent]
        while len(self._idle) < count:
            self._idle.insert(0, Coordinator(self._settings, self._endpoint))
        for coordinator in spent:
            await coordinator.close()

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop().close()
