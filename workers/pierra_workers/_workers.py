"""Where `solve(problem, workers=...)` runs: whole on one worker, or spread over several."""

import contextlib
import math
import numbers
import weakref
from collections.abc import Callable, Iterator
from typing import Self

from pierra import InputError, Problem
from pierra._driver.loop import AbstractRun, Checkpoint, Run
from pierra._driver.plan import Plan, plan
from pierra._driver.solve import AbstractWorkers
from pierra._problem.options import Options
from pierra_workers._errors import ClusterLostError
from pierra_workers._lease import Lease, Request
from pierra_workers._pool import WorkerPool, require_count
from pierra_workers._recovery import RecoveringRun, Recovery, Terms
from pierra_workers._status import PoolStatus
from pierra_workers._team import RemoteTeam
from pierra_workers._whole import WholeRun

# What one more worker adds to a round, at about the cost of a plain actor call.
_SECONDS_PER_WORKER = 3e-3
_SECONDS_PER_VARIABLE = 3e-8


def useful_workers(planned: Plan) -> int:
    """The k for which a round is shortest, if it takes work / k + k * overhead."""
    if not planned.divisible:
        return 1
    overhead = _SECONDS_PER_WORKER + _SECONDS_PER_VARIABLE * planned.problem.size
    return max(1, min(len(planned.shards), int(math.sqrt(planned.round_cost / overhead))))


class PoolWorkers(AbstractWorkers):
    """Workers leased for each solve from a `WorkerPool`, which another process may own.

    Args:
        endpoint: The pool's `endpoint`.
        workers: How many share a round, where the method allows it. With None, a job too small
            to repay a round's overhead runs whole on one.
        claim: With `workers=None`, is told how many workers a job could use, and answers how
            many it gets. By default it gets those that are idle.
        label: What the pool's status calls the job.
        round_timeout: The seconds after which a silent worker counts as hung.
        memory_limit: The bytes that a job may allocate in each worker (Linux).
        cancelled: Polled during waits. Once it is true, workers that do not reply within half a
            second are replaced.
        on_recovery: Called after each roll-back.
        patience: The seconds to wait for a pool that is down or has no worker.
    """

    def __init__(
        self,
        endpoint: str,
        workers: int | None = None,
        *,
        claim: Callable[[int], int] | None = None,
        label: str = "",
        round_timeout: float | None = None,
        memory_limit: int | None = None,
        cancelled: Callable[[], bool] | None = None,
        on_recovery: Callable[[Recovery], object] | None = None,
        patience: float = 120.0,
    ) -> None:
        require_count("workers", workers)
        _require_limits(round_timeout, memory_limit)
        self._workers = None if workers is None else int(workers)
        self._claim, self._label, self._patience = claim, label, patience
        self._terms = Terms(endpoint, round_timeout, memory_limit, cancelled, on_recovery)

    @contextlib.contextmanager
    def open_run(
        self, problem: Problem, options: Options, checkpoint: Checkpoint | None = None
    ) -> Iterator[AbstractRun]:
        planned = None if self._workers == 1 else plan(problem, options)
        least, most = (1, 1) if planned is None else self._wanted(planned)

        def begin(lease: Lease, saved: Checkpoint | None) -> AbstractRun:
            if planned is None or len(lease.members) == 1:
                return WholeRun(lease, problem, options, saved)
            return Run(planned, RemoteTeam(lease, planned.shards, options.threads), saved)

        request = Request(least, most, self._label, self._patience)
        run = RecoveringRun(problem, options, checkpoint, begin, request, self._terms)
        with contextlib.closing(run):
            yield run

    def _wanted(self, planned: Plan) -> tuple[int, int]:
        """How many workers to wait for, and how many to take if they are idle."""
        if self._workers is not None:
            count = min(self._workers, len(planned.shards)) if planned.divisible else 1
        elif (count := useful_workers(planned)) > 1:
            if self._claim is None:
                return 1, count
            count = max(1, min(count, self._claim(count)))
        return count, count


class RayWorkers(PoolWorkers):
    """Ray actors to solve on. Close them, or use `with`; they also end with this process.

    Ray runs in subprocesses, so a Ray that this process uses already is not touched.

    Args:
        workers: How many. They all share a round where the method allows it. None is one a CPU,
            of which each job takes as many as repay a round's overhead.
        address: HOST:PORT of a Ray head to join, whose token is in RAY_AUTH_TOKEN or the file
            RAY_AUTH_TOKEN_PATH. None starts a private Ray that listens on loopback only.
        round_timeout: The seconds after which a silent worker counts as hung.
        memory_limit: The bytes that a job may allocate in each worker (Linux).

    Raises:
        InputError: The cluster has no room for so many workers.
        ClusterLostError: Ray could not be started or joined.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        address: str | None = None,
        round_timeout: float | None = None,
        memory_limit: int | None = None,
    ) -> None:
        _require_limits(round_timeout, memory_limit)
        self._pool = pool = WorkerPool(workers, address=address)
        self._close = weakref.finalize(self, pool.close)
        try:
            pool.wait_ready()
            status = pool.status()
            if status.capacity < (workers or 1):
                if status.message:
                    raise ClusterLostError(status.message)
                raise InputError(
                    f"workers={workers}, but the cluster at {address} has room for "
                    f"{status.capacity}"
                )
        except BaseException:
            self.close()
            raise
        super().__init__(
            pool.endpoint, workers, round_timeout=round_timeout, memory_limit=memory_limit
        )

    def status(self) -> PoolStatus:
        """The workers and nodes as they are now."""
        return self._pool.status()

    def close(self) -> None:
        """End the workers and every process that was started for them."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _require_limits(round_timeout: object, memory_limit: object) -> None:
    require_count("memory_limit", memory_limit)
    if round_timeout is not None and not (
        isinstance(round_timeout, numbers.Real) and float(round_timeout) > 0
    ):
        raise InputError(f"round_timeout must be a positive number, not {round_timeout!r}")
