"""A plan's shards spread over leased workers, with the loop at the coordinator."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pierra import WorkerInfo
from pierra._base.threads import blas_threads
from pierra._problem.executor import AbstractExecutor, AnyShard, Reply
from pierra_workers._desk import Desk
from pierra_workers._lease import Lease


def balance(costs: Sequence[float], workers: int) -> list[list[int]]:
    """Each worker's shards: the dearest first, to the least loaded (Graham, 1969)."""
    loads = [(0.0, 0, worker) for worker in range(workers)]
    owned: list[list[int]] = [[] for _ in loads]
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        load, count, worker = loads[0]
        heapq.heapreplace(loads, (load + costs[index], count + 1, worker))
        owned[worker].append(index)
    return [sorted(indices) for indices in owned]


class RemoteTeam(AbstractExecutor):
    """Sends each shard to its worker once. After that a round is one exchange a worker."""

    def __init__(self, lease: Lease, shards: Sequence[AnyShard], threads: int) -> None:
        self._lease = lease
        self._count = len(shards)
        self._owned = balance([shard.cost for shard in shards], len(lease.members))
        lease.ship(
            {
                member: (_own, ({index: shards[index] for index in indices}, threads))
                for member, indices in enumerate(self._owned)
            }
        )

    def map(self, operation: Callable[..., Reply], *args: Any) -> list[Reply]:
        return self._in_shard_order(self._lease.ask_all((_map, (operation, args))))

    def each(
        self, operation: Callable[..., Reply], args_per_shard: Sequence[Sequence[Any]]
    ) -> list[Reply]:
        if len(args_per_shard) != self._count:
            raise ValueError(f"{len(args_per_shard)} sets of arguments for {self._count} shards")
        calls = {
            member: (_each, (operation, [args_per_shard[index] for index in indices]))
            for member, indices in enumerate(self._owned)
        }
        return self._in_shard_order(self._lease.ask(calls))

    def workers(self) -> tuple[WorkerInfo, ...]:
        return tuple(
            WorkerInfo(host, pid, len(indices))
            for (host, pid), indices in zip(self._lease.members, self._owned, strict=True)
        )

    def _in_shard_order(self, replies_per_worker: list[list[Any]]) -> list[Any]:
        ordered = [None] * self._count
        for indices, replies in zip(self._owned, replies_per_worker, strict=True):
            for index, reply in zip(indices, replies, strict=True):
                ordered[index] = reply
        return ordered


def _own(desk: Desk, shards: dict[int, AnyShard], threads: int) -> None:
    desk.shards = shards
    desk.undo.enter_context(blas_threads(threads))


def _map(desk: Desk, operation: Callable[..., Any], args: Sequence[Any]) -> list[Any]:
    return _each(desk, operation, [args] * len(desk.shards))


def _each(
    desk: Desk, operation: Callable[..., Any], args_per_shard: Sequence[Sequence[Any]]
) -> list[Any]:
    replies = []
    with np.errstate(all="ignore"):
        for (index, shard), args in zip(desk.shards.items(), args_per_shard, strict=True):
            try:
                replies.append(operation(shard, *args))
            except Exception as error:
                vars(error)["shard_index"] = index
                raise
    return replies
