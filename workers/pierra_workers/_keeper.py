"""The keeper: a pool's only Ray driver. It owns the actors and lends them to coordinators.

A lease is a connection. Its holder asks for workers, may ask what became of one, and gives them
back. If the connection drops instead, the workers may be stuck in a projection, and are replaced.
"""

import collections
import contextlib
import select
import socket
import threading
import time
from pathlib import Path
from typing import Any

from pierra_workers._lease import ENDPOINT_NAME, Request
from pierra_workers._ray_node import RayNode
from pierra_workers._roster import Roster, Worker
from pierra_workers._supervisor import NodeSettings, Parent
from pierra_workers._wire import POLL_SECONDS, Channel, listen

_INQUEST_SECONDS = 5.0
_STRAGGLER_SECONDS = 30.0


class Lender:
    """Grants leases whole and in order of arrival, so none starves and none deadlock."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._changed = roster.changed
        self._queue = collections.deque[Channel]()

    def serve(self, listener: socket.socket) -> None:
        while True:
            channel = Channel(listener.accept()[0])
            threading.Thread(target=self._lend, args=[channel], daemon=True).start()

    def _lend(self, channel: Channel) -> None:
        held: list[Worker] = []
        with contextlib.suppress(ConnectionError), contextlib.closing(channel):
            try:
                held = self._grant(channel, channel.receive())
                channel.send([(w.path, w.relay is None, w.node.host, w.pid) for w in held])
                while True:
                    verb, subject = channel.receive()
                    if verb == "explain":
                        channel.send(self._explain(held[subject]))
                    else:
                        self._take_back(held, spoilt=subject)
                        held = []
                        channel.send(None)
            finally:
                self._take_back(held, spoilt=[True] * len(held))

    def _grant(self, channel: Channel, request: Request) -> list[Worker]:
        """Workers for the request; none if the pool has been empty for as long as it will wait."""
        asked = staffed = time.monotonic()
        with self._changed:
            if request.recovering:
                self._queue.appendleft(channel)
            else:
                self._queue.append(channel)
            try:
                while True:
                    now = time.monotonic()
                    if self._queue[0] is channel and (chosen := self._choose(request, now - asked)):
                        for worker in chosen:
                            worker.job = request.label
                        return chosen
                    if any(worker.pid for worker in self._roster.workers):
                        staffed = now
                    elif now - staffed > request.patience:
                        return []
                    self._changed.wait(POLL_SECONDS)
                    if _has_hung_up(channel):
                        raise ConnectionError
            finally:
                self._queue.remove(channel)
                self._changed.notify_all()

    def _choose(self, request: Request, waited: float) -> list[Worker]:
        workers = self._roster.workers
        idle = [worker for worker in workers if worker.pid and worker.job is None]
        starting = sum(not worker.pid for worker in workers) if waited < _STRAGGLER_SECONDS else 0
        busy = 0 if request.recovering else sum(worker.job is not None for worker in workers)
        if len(idle) < request.least and starting + busy:
            return []
        # One from each node in turn, the node with the most to spare first.
        by_node = collections.defaultdict(list)
        for worker in idle:
            by_node[worker.node].append(worker)
        groups = sorted(by_node.values(), key=len, reverse=True)
        turns = sorted(((t, w) for g in groups for t, w in enumerate(g)), key=lambda pair: pair[0])
        return [worker for _, worker in turns[: request.most]]

    def _explain(self, worker: Worker) -> Any:
        with self._changed:
            if not self._changed.wait_for(lambda: worker.end, _INQUEST_SECONDS):
                self._roster.dismiss(worker, f"{worker} broke off the exchange", "crash")
            return worker.end

    def _take_back(self, workers: list[Worker], spoilt: list[bool]) -> None:
        with self._changed:
            for worker, is_spoilt in zip(workers, spoilt, strict=True):
                if is_spoilt:
                    self._roster.dismiss(worker, "its job ended in the middle of an exchange")
                worker.job = None
            self._changed.notify_all()


def _has_hung_up(channel: Channel) -> bool:
    """Whoever waits for a grant says nothing, so anything to read is the end."""
    poll = select.poll()
    poll.register(channel, select.POLLIN)
    return bool(poll.poll(0))


def _keep(
    parent: Parent,
    folder: Path,
    settings: NodeSettings,
    limit: int | None,
    direct: bool,
) -> str:
    node = RayNode(folder, settings)
    parent.farewell = node.leave
    node.become_driver()
    roster = Roster(folder, limit, node.host if direct else None)
    roster.survey()
    listener = listen(str(folder / ENDPOINT_NAME))
    node.sockets.append(folder / ENDPOINT_NAME)
    duties = [
        threading.Thread(target=roster.keep_surveying, daemon=True),
        threading.Thread(target=Lender(roster).serve, args=[listener], daemon=True),
    ]
    for duty in duties:
        duty.start()
    reported = None
    while not (trouble := node.trouble()):
        if not all(duty.is_alive() for duty in duties):
            return "the connection to Ray was lost"
        with roster.changed:
            if roster.status() == reported:
                roster.changed.wait(POLL_SECONDS)
        if (status := roster.status()) != reported:
            parent.report(reported := status)
    return trouble


if __name__ == "__main__":
    Parent().run(_keep)
