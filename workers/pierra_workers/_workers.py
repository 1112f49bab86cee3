"""Where `solve(problem, workers=...)` runs: whole on one worker, or spread over several."""

import contextlib
import math
import numbers
import weakref
from collections.abc import Callable, Iterator
from typing import Self

from pierra import InputError, Problem
from pierra._driver.checkpoints import Checkpoint
from pierra._driver.loop import AbstractRun, Run
from pierra._driver.plan import Plan, plan
from pierra._driver.solve import AbstractWorkers
from pierra._problem.options import Options
from pierra_workers._errors import ClusterLostError
from pierra_workers._lease import Lease, Request
from pierra_workers._pool import WorkerPool, require_count
from pierra_workers._recovery import Placement, RecoveringRun, Recovery, Terms
from pierra_workers._status import PoolStatus
from pierra_workers._team import RemoteTeam
from pierra_workers._whole import WholeRun

# The seconds that one more worker adds to a round of a few exchanges, and for each number carried:
# through shared memory on this machine, and by plain actor calls on a cluster.
_LOCAL_OVERHEAD = (5e-4, 2.5e-9)
_CLUSTER_OVERHEAD = (3e-3, 3e-8)
# Sending this many sets, and their normals back, takes longer than a small job's exchanges.
_MANY_SETS = 200


def useful_workers(planned: Plan, local: bool = False) -> int:
    """The k for which a round is shortest, if it takes work / k + k * overhead."""
    if not planned.divisible:
        return 1
    per_round, per_number = _LOCAL_OVERHEAD if local else _CLUSTER_OVERHEAD
    overhead = per_round + per_number * planned.carried
    return max(1, min(len(planned.shards), int(math.sqrt(planned.round_cost / overhead))))


class PoolWorkers(AbstractWorkers):
    """Workers leased for each solve from a `WorkerPool`, which another process may own.

    Args:
        endpoint: The pool's `endpoint`.
        workers: A ceiling. A named method shares its rounds among that many, where it can. `auto`,
            and with None any method, takes only as many as repay a round's overhead.
        local: The workers are on this machine, where that overhead is small.
        claim: Is told how many workers a job needs and how many it could use, whenever that
            changes, and answers how many it gets. By default it waits for the first number, and
            takes idle ones up to the second.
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
        local: bool = False,
        claim: Callable[[int, int], int] | None = None,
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
        self._local, self._claim, self._label, self._patience = local, claim, label, patience
        self._terms = Terms(endpoint, round_timeout, memory_limit, cancelled, on_recovery)

    @contextlib.contextmanager
    def open_run(
        self, problem: Problem, options: Options, checkpoint: Checkpoint | None = None
    ) -> Iterator[AbstractRun]:
        planned = None if self._workers == 1 else plan(problem, options)
        # Only Pierra's own methods are known to travel once they are prepared.
        chosen = planned.method if planned is not None and planned.automatic else None

        def whole(lease: Lease, saved: Checkpoint | None) -> AbstractRun:
            return WholeRun(lease, problem, options, saved, chosen)

        def begin(lease: Lease, saved: Checkpoint | None) -> AbstractRun:
            if planned is None or (len(lease.members) == 1 and not _keeps_sets_here(planned)):
                return whole(lease, saved)
            return Run(planned, RemoteTeam(lease, planned.shards, options.threads), saved)

        def narrowed() -> Placement:
            return Placement(self._request(1, 1), whole)

        request = Request(1, 1, self._label, self._patience)
        if planned is not None:
            request = self._request(*self._wanted(planned))
        placement = Placement(request, begin, None if chosen is None else narrowed)
        run = RecoveringRun(problem, options, checkpoint, placement, self._terms)
        with contextlib.closing(run):
            yield run

    def _wanted(self, planned: Plan) -> tuple[int, int]:
        """How many workers to wait for, and how many to take if they are idle."""
        count = useful_workers(planned, self._local)
        if self._workers is None:
            return 1, count
        if planned.divisible and not planned.automatic:
            count = len(planned.shards)
        return min(self._workers, count), min(self._workers, count)

    def _request(self, least: int, most: int) -> Request:
        if self._claim is not None:
            least = most = self._claim(least, most)
        return Request(least, most, self._label, self._patience)


def _keeps_sets_here(planned: Plan) -> bool:
    """Whether even one worker is better sent the shards, which own variables, than the problem."""
    return planned.shards is not planned.set_shards and len(planned.problem.sets) > _MANY_SETS


class RayWorkers(PoolWorkers):
    """Ray actors to solve on. Close them, or use `with`; they also end with this process.

    Ray runs in subprocesses, so a Ray that this process uses already is not touched.

    Args:
        workers: How many; None is one a CPU. A job takes as many as repay a round's overhead,
            except that a named method takes all of a given number, if it can share its rounds.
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
            pool.endpoint,
            workers,
            local=address is None,
            round_timeout=round_timeout,
            memory_limit=memory_limit,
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
