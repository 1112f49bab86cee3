"""A job that runs whole on one worker: the loop and every shard live there."""

import dataclasses

from pierra import Problem, Progress, Result, Status, WorkerInfo
from pierra._driver.checkpoints import Checkpoint
from pierra._driver.loop import AbstractRun, Run
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods._base import AbstractMethod
from pierra_workers._desk import Desk
from pierra_workers._lease import Lease


class WholeRun(AbstractRun):
    def __init__(
        self,
        lease: Lease,
        problem: Problem,
        options: Options,
        checkpoint: Checkpoint | None,
        method: AbstractMethod | None = None,
    ) -> None:
        self._lease = lease
        self._finished = False
        (self._shards,) = lease.ship({0: (_begin, (problem, options, checkpoint, method))})

    @property
    def finished(self) -> bool:
        return self._finished

    def advance(self, seconds: float) -> list[Progress]:
        ((news, self._finished),) = self._lease.ask({0: (_advance, (seconds,))}, seconds)
        return news

    def checkpoint(self) -> Checkpoint:
        return self._lease.ask_all((_checkpoint, ()))[0]

    def result(self, stop: Status | None = None) -> Result:
        (result,) = self._lease.ask_all((_result, (stop,)))
        self._finished = True
        worker = WorkerInfo(*self._lease.members[0], self._shards)
        return dataclasses.replace(result, workers=(worker,))


def _begin(
    desk: Desk,
    problem: Problem,
    options: Options,
    checkpoint: Checkpoint | None,
    method: AbstractMethod | None,
) -> int:
    planned = plan(problem, options, method)
    desk.run = Run(planned, LocalExecutor(planned.shards), checkpoint)
    return len(planned.shards)


def _advance(desk: Desk, seconds: float) -> tuple[list[Progress], bool]:
    return desk.run.advance(seconds), desk.run.finished


def _checkpoint(desk: Desk) -> Checkpoint:
    return desk.run.checkpoint()


def _result(desk: Desk, stop: Status | None) -> Result:
    return desk.run.result(stop)
