"""A run that outlives its workers: on any loss, every shard goes back to one checkpoint."""

import collections
import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pierra import Problem, Progress, Result, Status
from pierra._base.arrays import FloatArray
from pierra._driver.checkpoints import Checkpoint, CheckpointPacer
from pierra._driver.loop import AbstractRun
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods._distributed import DistributedPoint
from pierra_workers._desk import limit_memory
from pierra_workers._errors import (
    Fault,
    JobCancelledError,
    JobFailedError,
    WorkerLostError,
)
from pierra_workers._interrupts import Interrupts
from pierra_workers._lease import Lease, Request

Value = TypeVar("Value")

# Attempts that may end the same way without a new round between them. None is the loss of a node
# or of Ray: seldom the job's doing, but one that outgrows a container may end it every time.
_ATTEMPTS: dict[Fault | None, int] = {"crash": 3, "hang": 2, "memory": 2, None: 10}
# The least seconds between checkpoints, and how many times a checkpoint's own duration.
_OWN_PACE = (1.5, 40)
_PACE_BESIDE_CALLER = (30.0, 200)
# With this many variables a checkpoint may take a tenth of a second, so the first waits longer.
_MANY_VARIABLES, _LATE_FIRST_SECONDS = 50_000, 5.0
# Workers are idle if they worked for less than this share of a spell,
_IDLE_SHARE = 0.05
# which lasts these seconds, and so many times the job's set-up that moving it costs little.
_SPELL = (2.0, 20)


@dataclass(frozen=True)
class Recovery:
    """A job went back to `round` and goes on with this many `workers`."""

    cause: str
    round: int
    workers: int


@dataclass(frozen=True)
class Terms:
    """What `PoolWorkers` was told about every job."""

    endpoint: str
    round_timeout: float | None
    memory_limit: int | None
    cancelled: Callable[[], bool] | None
    on_recovery: Callable[[Recovery], object] | None


@dataclass(frozen=True)
class Placement:
    """The workers that a job asks for, and how it is set up on them from a checkpoint.

    Attributes:
        when_idle: Where it goes once its method leaves those workers idle, if it may go.
    """

    request: Request
    begin: Callable[[Lease, Checkpoint | None], AbstractRun]
    when_idle: Callable[[], "Placement"] | None = None


class RecoveringRun(AbstractRun):
    """Leases workers at its first use, and again after a loss."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        checkpoint: Checkpoint | None,
        placement: Placement,
        terms: Terms,
    ) -> None:
        self._problem, self._options, self._saved = problem, options, checkpoint
        self._placement, self._request, self._terms = placement, placement.request, terms
        self._spell_seconds = self._spell_began = self._busy_before = 0.0
        self._lease: Lease | None = None
        self._run: AbstractRun | None = None
        self._result: Result | None = None
        self._interrupts = Interrupts(lambda: self._lease is not None and not self._lease.intact)
        self._pacer = CheckpointPacer(*_OWN_PACE)
        self._reported = self._reported_at_loss = self._saved_round()
        self._losses = collections.Counter[Fault | None]()
        self._cause: str | None = None

    @property
    def finished(self) -> bool:
        return self._result is not None

    def advance(self, seconds: float) -> list[Progress]:
        if self._result is not None:
            return []
        try:
            news = self._persist(lambda run: self._advance(run, seconds))
        except JobCancelledError:
            if not self._reported:
                raise
            self._result = self._abandon(Status.INTERRUPTED)
            return []
        # Rounds that are run again after a roll-back have been reported.
        news = [progress for progress in news if progress.round > self._reported]
        self._reported = news[-1].round if news else self._reported
        return news

    def checkpoint(self) -> Checkpoint:
        # A caller that takes checkpoints leaves little need for more.
        self._pacer = CheckpointPacer(*_PACE_BESIDE_CALLER)
        return self._persist(self._save)

    def result(self, stop: Status | None = None) -> Result:
        if self._result is None and self._run is not None and self._lease and self._lease.intact:
            try:
                self._result = self._run.result(stop)
            except (WorkerLostError, JobCancelledError):
                self.close()
        if self._result is None:
            self._result = self._abandon(stop or Status.INTERRUPTED)
        return self._result

    def close(self) -> None:
        lease, self._lease, self._run = self._lease, None, None
        if lease is not None:
            lease.close()

    def _advance(self, run: AbstractRun, seconds: float) -> list[Progress]:
        if self._pacer.due:
            self._save(run)
        news = run.advance(seconds)
        if run.finished:
            self._result = run.result()
        elif (move := self._placement.when_idle) is not None and self._was_idle():
            self._save(run)
            self.close()
            self._placement, self._cause = move(), None
            self._request = self._placement.request
        return news

    def _was_idle(self) -> bool:
        """Whether a spell has just ended in which the coordinator did nearly all the work."""
        now = time.monotonic()
        if self._lease is None or (length := now - self._spell_began) < self._spell_seconds:
            return False
        busy = self._lease.busy_seconds - self._busy_before
        self._spell_began, self._busy_before = now, self._lease.busy_seconds
        return busy < _IDLE_SHARE * length

    def _save(self, run: AbstractRun) -> Checkpoint:
        self._saved = self._pacer.pace(run.checkpoint)
        return self._saved

    def _persist(self, action: Callable[[AbstractRun], Value]) -> Value:
        with self._interrupts.held():
            while True:
                try:
                    return action(self._run or self._start())
                except WorkerLostError as loss:
                    self.close()
                    self._count(loss)

    def _start(self) -> AbstractRun:
        terms = self._terms
        lease = Lease(terms.endpoint, self._request, self._stopping, terms.round_timeout)
        self._lease = lease
        if not self._request.recovering:
            count = len(lease.members)
            self._request = dataclasses.replace(
                self._request, least=count, most=count, recovering=True
            )
        if terms.memory_limit is not None:
            lease.ask_all((limit_memory, (terms.memory_limit,)))
        began = time.monotonic()
        self._run = self._placement.begin(lease, self._saved)
        self._spell_began, self._busy_before = time.monotonic(), lease.busy_seconds
        self._spell_seconds = max(_SPELL[0], _SPELL[1] * (self._spell_began - began))
        late = self._problem.size >= _MANY_VARIABLES
        self._pacer = CheckpointPacer(*_OWN_PACE, _LATE_FIRST_SECONDS if late else None)
        if self._cause is not None and terms.on_recovery is not None:
            terms.on_recovery(Recovery(self._cause, self._saved_round(), len(lease.members)))
        return self._run

    def _count(self, loss: WorkerLostError) -> None:
        if self._reported > self._reported_at_loss:
            self._losses.clear()
        self._reported_at_loss, self._cause = self._reported, str(loss)
        self._losses[loss.fault] += 1
        if (times := self._losses[loss.fault]) < _ATTEMPTS[loss.fault]:
            return
        message = f"the job broke off {times} times after round {self._reported}; last, {loss}"
        raise JobFailedError(message, loss.fault or "crash") from None

    def _stopping(self) -> bool:
        cancelled = self._terms.cancelled
        return self._interrupts.pending or (cancelled is not None and cancelled())

    def _saved_round(self) -> int:
        return self._saved.loop.rounds if self._saved else 0

    def _as_array(self, point: FloatArray | DistributedPoint | None) -> FloatArray | None:
        """A point that the workers held takes one pass over the data to compute again here."""
        if not isinstance(point, DistributedPoint):
            return point
        planned = plan(self._problem, self._options)
        if (structure := planned.method._separable) is None:
            return None
        return point.gather(structure, LocalExecutor(planned.shards))

    def _abandon(self, status: Status) -> Result:
        """The last checkpoint's point, when no worker is left to ask for a later one."""
        self.close()
        problem, options = self._problem, self._options
        loop = self._saved.loop if self._saved else None
        points = (
            self._as_array(loop.best_x) if loop else None,
            options.warm_start and options.warm_start.x,
            problem.nearest_to,
            problem.start,
            np.zeros(problem.size),
        )
        x = np.array(next(point for point in points if point is not None), np.float64).ravel()
        return Result(
            x=x.reshape(problem.shape),
            status=status,
            message=f"Stopped. x is the best point as of round {self._saved_round()}, and has not "
            "been checked against the sets.",
            violation=math.nan,
            distance=problem.distance(x),
            objective=None,
            rounds=self._saved_round(),
            projections=loop.projections if loop else 0,
            seconds=loop.seconds if loop else 0.0,
            method=options.method_object().kind,
            tol=options.tol,
            history=tuple(loop.history) if loop else (),
            model=problem.model.kind if problem.model else None,
        )
