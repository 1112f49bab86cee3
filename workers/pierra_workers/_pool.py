"""Warm Ray workers that any process of this user on this machine can lease."""

import dataclasses
import logging
import numbers
import os
import threading
from typing import Self

from pierra import InputError
from pierra_workers._errors import ClusterLostError
from pierra_workers._lease import ENDPOINT_NAME
from pierra_workers._status import PoolStatus
from pierra_workers._supervisor import (
    Ended,
    NodeSettings,
    Supervisor,
    private_environment,
    split_address,
)

_log = logging.getLogger("pierra.workers")
_log.addHandler(logging.NullHandler())


def require_count(name: str, count: object) -> None:
    whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
    if count is not None and not (whole and int(count) >= 1):  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number of at least 1, not {count!r}")


class WorkerPool:
    """Keeps Ray workers warm, for `PoolWorkers(pool.endpoint)` in this or another process.

    It starts in the background, replaces lost workers, and restarts or rejoins a lost Ray.
    Nothing that it started outlives this process.

    Args:
        workers: How many. None is one a CPU, and follows a cluster's nodes as they come and go.
        address: HOST:PORT of a Ray head, whose token is in RAY_AUTH_TOKEN or the file
            RAY_AUTH_TOKEN_PATH. None starts a private Ray on loopback.
        direct: Reach workers on this machine by Unix sockets and shared memory. If false, every
            exchange is a plain actor call, as it always is for other machines.
    """

    def __init__(
        self, workers: int | None = None, *, address: str | None = None, direct: bool = True
    ) -> None:
        require_count("workers", workers)
        limit = None if workers is None else int(workers)
        if address is None:
            node, environment = NodeSettings(cpus=limit), private_environment()
        else:
            split_address(address)
            # A driver needs a node on its own machine. Ours offers no CPU.
            node, environment = NodeSettings(cpus=0, address=address), dict(os.environ)
        self._supervisor = Supervisor("pierra_workers._keeper", environment, node, limit, direct)
        self.endpoint = str(self._supervisor.life / ENDPOINT_NAME)
        self._status = PoolStatus(message="Ray is starting")
        self._failed_starts = 0
        self._changed = threading.Condition()
        self._owner = os.getpid()
        self._thread = threading.Thread(target=self._follow, name="pierra-pool", daemon=True)
        self._thread.start()

    def status(self) -> PoolStatus:
        """The latest news. It never waits for Ray."""
        return self._status

    def wait_ready(self, timeout: float = 180.0) -> None:
        """Wait until Ray is up and no worker is still starting.

        Raises:
            ClusterLostError: Ray could not be started or joined, or the time ran out.
        """

        def ready() -> bool:
            return self._status.alive and len(self._status.workers) == self._status.capacity

        with self._changed:
            self._changed.wait_for(lambda: ready() or self._failed_starts, timeout)
            if not ready():
                raise ClusterLostError(self._status.message or "the workers did not start in time")

    def close(self) -> None:
        """End the workers and every process that the pool started."""
        if os.getpid() == self._owner:
            self._supervisor.stop()
            if threading.current_thread() is not self._thread:
                self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _follow(self) -> None:
        for report in self._supervisor.reports():
            self._note(report)
        self._note(Ended("the pool is closed"), closing=True)

    def _note(self, report: PoolStatus | Ended, closing: bool = False) -> None:
        with self._changed:
            before = self._status
            if isinstance(report, Ended):
                self._failed_starts += closing or not before.alive
                restarts = before.restarts + (before.alive and not closing)
                self._status = PoolStatus(message=report.cause, restarts=restarts)
            else:
                self._failed_starts = 0
                self._status = dataclasses.replace(report, restarts=before.restarts)
            self._changed.notify_all()
        if self._status.message not in ("", before.message) and not closing:
            _log.warning("%s", self._status.message)
