"""The keeper's actors: placed over the nodes, watched, and replaced when they are lost."""

import collections
import contextlib
import functools
import importlib.metadata
import itertools
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, OutOfMemoryError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pierra_workers._actor import PierraWorker
from pierra_workers._errors import Fault
from pierra_workers._probe import Probe, handshake
from pierra_workers._relay import Relay
from pierra_workers._status import NodeStatus, PoolStatus, WorkerStatus

_START_SECONDS = 120.0
_SURVEY_SECONDS = 0.5
_LONGEST_REST_SECONDS = 60.0


@dataclass(eq=False)
class Node:
    id: str
    host: str
    cpus: int
    probe: Probe
    failed_starts: int = 0
    rests_until: float = 0.0


@dataclass(eq=False)
class Worker:
    node: Node
    path: str
    actor: Any = None
    relay: Relay | None = None
    pid: int = 0  # Known once it is ready.
    job: str | None = None
    end: tuple[str, Fault | None] | None = None

    def __str__(self) -> str:
        return f"worker {self.pid} on {self.node.host}"


class Roster:
    """Keeps `limit` workers, or one a CPU. `changed` guards all state and announces changes."""

    def __init__(self, folder: Path, limit: int | None, direct_host: str | None) -> None:
        self.changed = threading.Condition()
        self.workers: list[Worker] = []
        self._nodes: dict[str, Node] = {}
        self._paths = (str(folder / f"w{number}") for number in itertools.count())
        self._limit = limit
        self._direct_host = direct_host
        self._actor_class: Any = ray.remote(PierraWorker)
        self._complaint = ""

    def status(self) -> PoolStatus:
        with self.changed:
            ready = [worker for worker in self.workers if worker.pid]
            counts = collections.Counter(worker.node for worker in ready)
            return PoolStatus(
                alive=True,
                message=self._complaint,
                capacity=len(self.workers),
                workers=tuple(
                    WorkerStatus(w.node.host, w.pid, w.job is not None, w.job or "") for w in ready
                ),
                nodes=tuple(
                    NodeStatus(node.host, node.cpus, counts[node])
                    for node in self._nodes.values()
                    if not node.probe.trouble
                ),
            )

    def survey(self) -> None:
        """Take note of nodes that came, left or fell silent."""
        alive = {
            node["NodeID"]: node
            for node in ray.nodes()
            if node["Alive"] and node["Resources"].get("CPU", 0) >= 1
        }
        with self.changed:
            for key in self._nodes.keys() - alive.keys():
                self._nodes.pop(key).probe.stop()
            for key in alive.keys() - self._nodes.keys():
                host, port = alive[key]["NodeManagerAddress"], alive[key]["NodeManagerPort"]
                cpus = int(alive[key]["Resources"]["CPU"])
                self._nodes[key] = Node(key, host, cpus, Probe((host, port)))
            for worker in list(self.workers):
                node = worker.node
                if trouble := node.probe.trouble if node.id in alive else "has left":
                    self.dismiss(worker, f"the node {node.host} {trouble}")
            self._fill()

    def keep_surveying(self) -> None:
        while True:
            time.sleep(_SURVEY_SECONDS)
            self.survey()

    def dismiss(self, worker: Worker, cause: str, fault: Fault | None = None) -> None:
        """End a worker, whatever it is doing, and start another where there is room."""
        with self.changed:
            if worker.end:
                return
            worker.end = (cause, fault)
            self.workers.remove(worker)
            if worker.relay:
                worker.relay.close()
            # Ray may keep the caller waiting on a node that is out of reach.
            threading.Thread(target=_kill, args=[worker], daemon=True).start()
            self._fill()

    def _fill(self) -> None:
        counts = collections.Counter(worker.node for worker in self.workers)
        now = time.monotonic()
        usable = [n for n in self._nodes.values() if not n.probe.trouble and n.rests_until <= now]
        while self._limit is None or len(self.workers) < self._limit:
            roomy = [node for node in usable if counts[node] < node.cpus]
            if not roomy:
                break
            node = min(roomy, key=lambda node: counts[node])
            counts[node] += 1
            self.workers.append(worker := Worker(node, next(self._paths)))
            threading.Thread(target=self._attend, args=[worker], daemon=True).start()
        self.changed.notify_all()

    def _attend(self, worker: Worker) -> None:
        try:
            self._start(worker)
        except Exception as error:
            self._note_failed_start(worker, error)
        else:
            try:
                ray.get(worker.actor.live.remote())
            except Exception as error:
                self._note_death(worker, error)
        # It may have been dismissed before it had an actor to kill.
        _kill(worker)

    def _start(self, worker: Worker) -> None:
        worker.actor = self._actor_class.options(
            num_cpus=1,
            max_concurrency=2,  # `live` takes one thread for good.
            scheduling_strategy=NodeAffinitySchedulingStrategy(worker.node.id, soft=False),
        ).remote()
        path = worker.path if worker.node.host == self._direct_host else None
        pid, version, direct = ray.get(worker.actor.open.remote(path), timeout=_START_SECONDS)
        if version != (ours := importlib.metadata.version("pierra")):
            raise RuntimeError(f"it has Pierra {version}, and this process has {ours}")
        with self.changed:
            if worker.end:
                raise RuntimeError(worker.end[0])
            if not direct:
                failed = functools.partial(self._note_death, worker)
                worker.relay = Relay(worker.path, worker.actor, failed)
            worker.pid, worker.node.failed_starts, self._complaint = pid, 0, ""
            self.changed.notify_all()

    def _note_failed_start(self, worker: Worker, error: Exception) -> None:
        node = worker.node
        timed_out = isinstance(error, GetTimeoutError)
        reason = "Ray gave it no free CPU" if timed_out else str(error).strip().split("\n")[-1]
        with self.changed:
            if worker.end:
                return
            # One failure is retried at once, so that a chance kill does not lower the capacity.
            rest = min(2.0 ** min(node.failed_starts, 10) - 1, _LONGEST_REST_SECONDS)
            node.rests_until = time.monotonic() + (_LONGEST_REST_SECONDS if timed_out else rest)
            node.failed_starts += 1
            self._complaint = f"a worker could not start on {node.host}: {reason[:300]}"
            self.dismiss(worker, self._complaint)

    def _note_death(self, worker: Worker, error: Exception) -> None:
        if worker.end:
            return
        if handshake(worker.node.probe.address):
            worker.node.rests_until = time.monotonic() + 2 * _SURVEY_SECONDS
            self.dismiss(worker, f"the node {worker.node.host} was lost")
        elif isinstance(error, OutOfMemoryError | MemoryError) or "low on memory" in str(error):
            self.dismiss(worker, f"{worker} ran out of memory", "memory")
        else:
            self.dismiss(worker, f"{worker} crashed or was killed", "crash")


def _kill(worker: Worker) -> None:
    Path(worker.path).unlink(missing_ok=True)
    if worker.actor is not None:
        with contextlib.suppress(Exception):
            ray.kill(worker.actor)
