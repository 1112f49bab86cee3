"""Keeps a Ray node running in a subprocess, so that the caller never becomes a Ray driver.

A driver has its environment, signal handlers and limits changed, can belong to one Ray only, and
is ended by Ray when the head is lost. The subprocess bears all that, and is started again.
"""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from pierra import InputError
from pierra_workers import _guardian
from pierra_workers._ray_logs import LOG_NAME
from pierra_workers._wire import Channel

LOOPBACK = "127.0.0.1"
WRONG_TOKEN = "refuses the token"
_LONGEST_PAUSE_SECONDS = 4.0
# Ray adds about 70 characters to its folder's name, and a socket's path holds 103.
_LONGEST_TEMP_PATH = 12

_RAY_SETTINGS = {
    # Ray then never looks for a routable address; every node is told its own.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_RAY_DEFAULTS = {
    "RAY_worker_niceness": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_event_stats": "0",
    "RAY_ROTATION_MAX_BYTES": str(16 << 20),
    "RAY_ROTATION_BACKUP_COUNT": "1",
    # The head would remember 100,000 of each.
    "RAY_maximum_gcs_destroyed_actor_cached_count": "1000",
    "RAY_maximum_gcs_dead_worker_cached_count": "1000",
    # In a young process glibc returns each round's temporaries and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    # A worker's rounds run in a thread, whose own arena would do so beyond 64 MB regardless.
    "MALLOC_ARENA_MAX": "1",
}


@dataclass(frozen=True)
class NodeSettings:
    """A head if `address` is None, otherwise a node that joins the head at that address."""

    cpus: int | None
    address: str | None = None
    host: str | None = None
    port: int = 0


@dataclass(frozen=True)
class Ended:
    """The last report of each life of the subprocess."""

    cause: str


def split_address(address: str) -> tuple[str, int]:
    host, _, port = str(address).rpartition(":")
    if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"address must be the Ray head's HOST:PORT, not {address!r}")
    return host.strip("[]"), int(port)


def private_environment() -> dict[str, str]:
    """The caller's environment less whatever describes another Ray, with a token of its own."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    return kept | token_environment(secrets.token_hex(32))


def token_environment(token: str) -> dict[str, str]:
    return {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}


class Supervisor:
    """Runs `python -m module` again and again. The module's main calls `Parent().run`."""

    def __init__(self, module: str, environment: dict[str, str], node: NodeSettings, *args: Any):
        short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH
        self.folder = Path(tempfile.mkdtemp(prefix="pierra-", dir=None if short else "/tmp"))
        self.life = self.folder / "r"
        self._module = module
        self._orders = (self.life, node, *args)
        self._environment = _RAY_DEFAULTS | environment | _RAY_SETTINGS
        # Workers on this machine can import whatever the caller can.
        self._environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        if node.address is None:
            self._environment["HOME"] = str(self.life)
        self._stopped = threading.Event()
        self._channel: Channel | None = None

    def reports(self) -> Generator[Any, None, None]:
        """Whatever the subprocess reports, through all its lives, until `stop`."""
        pause = 0.0
        try:
            while not self._stopped.wait(pause):
                pause = min(2 * pause + 0.25, _LONGEST_PAUSE_SECONDS)
                try:
                    with contextlib.closing(self._one_life()) as life:
                        for report in life:
                            pause = pause if isinstance(report, Ended) else 0.0
                            yield report
                except OSError as error:
                    yield Ended(f"Ray could not be started: {error}")
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)

    def stop(self) -> None:
        self._stopped.set()
        if channel := self._channel:
            channel.hang_up()

    def _one_life(self) -> Generator[Any, None, None]:
        shutil.rmtree(self.life, ignore_errors=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        if self.folder.lstat().st_uid != os.getuid():
            raise OSError(f"{self.folder} now belongs to another user")
        self.life.mkdir()
        # A Ray head asks the cloud's metadata servers about itself unless HOME has this file.
        (self.life / "ray_bootstrap_config.yaml").write_text("{}")
        ours, theirs = socket.socketpair()
        python = [sys.executable, "-P"]
        guard = [*python, _guardian.__file__, str(os.getpid()), str(self.folder)]
        with theirs, (self.life / LOG_NAME).open("ab") as log:
            guardian = subprocess.Popen(
                [*guard, *python, "-m", self._module, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        channel = self._channel = Channel(ours)
        report = None
        try:
            channel.send(self._orders)
            while not isinstance(report, Ended) and not self._stopped.is_set():
                yield (report := channel.receive())
        except ConnectionError:
            if not self._stopped.is_set():
                lines = (self.life / LOG_NAME).read_text(errors="replace").strip().splitlines()
                yield Ended(": ".join(["Ray's process ended", *lines[-1:]])[:500])
        finally:
            channel.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                guardian.communicate(timeout=15)
            # In case the guardian itself was killed or stopped.
            _guardian.end_session(guardian.pid)
            guardian.kill()
            guardian.wait()


class Parent:
    """The supervisor as its subprocess sees it. `farewell` runs before the subprocess ends."""

    def __init__(self) -> None:
        self.farewell: Callable[[], None] = lambda: None
        self._channel = Channel(socket.socket(fileno=int(sys.argv[1])))
        self._ending = threading.Lock()

    def report(self, news: Any) -> None:
        self._channel.send(news)

    def run(self, main: Callable[..., str]) -> NoReturn:
        """Run `main(self, folder, node, *args)`, which returns why it cannot go on."""
        orders = self._channel.receive()
        threading.Thread(target=self._end_when_dismissed, daemon=True).start()
        try:
            cause = main(self, *orders)
        except Exception as error:
            cause = str(error) or type(error).__name__
        with contextlib.suppress(ConnectionError):
            self.report(Ended(cause))
        self._end()

    def _end_when_dismissed(self) -> None:
        with contextlib.suppress(ConnectionError):
            self._channel.receive()
        self._end()

    def _end(self) -> NoReturn:
        with self._ending:
            self.farewell()
            # Ray's own shutdown waits for a head that may be gone. The guardian clears up.
            os._exit(0)
