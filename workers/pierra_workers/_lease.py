"""A coordinator's hold on some workers, and the exchanges with them."""

import contextlib
import math
import os
import select
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import cloudpickle

from pierra import InputError
from pierra_workers._desk import MissingModuleError
from pierra_workers._errors import ClusterLostError, JobCancelledError, WorkerLostError
from pierra_workers._wire import POLL_SECONDS, Channel, Encoded, encode

ENDPOINT_NAME = "keeper"
_CANCEL_GRACE_SECONDS = 0.5
_KEEPER_SECONDS = 15.0

Call = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass(frozen=True)
class Request:
    """Wait for `least` workers (or all that exist), then take up to `most`.

    One that is `recovering` goes first, and does not wait for other jobs to end.
    """

    least: int
    most: int
    label: str = ""
    patience: float = 120.0
    recovering: bool = False


class Lease:
    """Workers that are ours until `close`. Whatever breaks an exchange is a WorkerLostError."""

    def __init__(
        self,
        endpoint: str,
        request: Request,
        cancelled: Callable[[], bool] = lambda: False,
        timeout: float | None = None,
    ) -> None:
        self._cancelled = cancelled
        self._timeout = math.inf if timeout is None else timeout
        self._deadline = self._keeper_deadline = self._cancel_deadline = math.inf
        self._links: dict[int, Channel] = {}
        self._keeper, granted = self._obtain(endpoint, request)
        self._paths = [path for path, _, _, _ in granted]
        self._direct = [direct for _, direct, _, _ in granted]
        self.members: list[tuple[str, int]] = [(host, pid) for _, _, host, pid in granted]
        # A worker that owes a reply, or ran out of memory, is not fit for another job.
        self._spoilt = [False] * len(granted)
        self.busy_seconds = 0.0  # spent in exchanges so far

    @property
    def intact(self) -> bool:
        return not any(self._spoilt)

    def ask_all(self, call: Call) -> list[Any]:
        """Make the same call on every worker, encoding it once."""
        return self._exchange(dict.fromkeys(range(len(self.members)), encode(call)))

    def ask(self, calls: Mapping[int, Call], allowance: float = 0.0) -> list[Any]:
        """Make calls on some workers at once. They may take `allowance` seconds longer."""
        return self._exchange({member: encode(call) for member, call in calls.items()}, allowance)

    def ship(self, calls: Mapping[int, Call]) -> list[Any]:
        """`ask` with a user's objects. A module that a worker cannot import is sent along."""
        by_value: list[Any] = []
        try:
            while True:
                try:
                    messages = {member: encode(call) for member, call in calls.items()}
                except MemoryError:
                    raise
                except Exception as error:
                    raise InputError(f"a set cannot be sent to workers: {error}") from error
                try:
                    return self._exchange(messages, lasting=True)
                except MissingModuleError as error:
                    module = sys.modules.get(error.args[0])
                    if module is None or module in by_value:
                        raise InputError(f"the workers lack the module {error}") from None
                    cloudpickle.register_pickle_by_value(module)
                    by_value.append(module)
        finally:
            for module in by_value:
                with contextlib.suppress(ValueError):
                    cloudpickle.unregister_pickle_by_value(module)

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        self._cancelled = lambda: False
        with contextlib.suppress(ConnectionError), contextlib.closing(self._keeper):
            self._ask_keeper(("release", self._spoilt))

    def _obtain(self, endpoint: str, request: Request) -> tuple[Channel, list[Any]]:
        deadline = None
        while True:
            try:
                with contextlib.ExitStack() as failure:
                    keeper = Channel.connect(endpoint, self._waiting_for_keeper)
                    failure.callback(keeper.close)
                    deadline = None
                    keeper.send(request)
                    if not (granted := keeper.receive()):
                        raise ClusterLostError(f"no worker came within {request.patience:g} s")
                    failure.pop_all()
                    return keeper, granted
            except ConnectionError:
                deadline = deadline or time.monotonic() + request.patience
            if not os.path.isdir(os.path.dirname(os.path.dirname(endpoint))):
                raise ClusterLostError("the workers have been closed")
            if time.monotonic() > deadline:
                raise ClusterLostError(f"Ray has been down for {request.patience:g} s")
            self._waiting_for_keeper()
            time.sleep(POLL_SECONDS)

    def _exchange(
        self, messages: Mapping[int, Encoded], allowance: float = 0.0, lasting: bool = False
    ) -> list[Any]:
        began = time.monotonic()
        self._deadline = began + self._timeout + allowance
        self._cancel_deadline = math.inf
        owed, poll, replies = {}, select.poll(), {}
        try:
            for member, message in messages.items():
                self._spoilt[member] = True
                if member not in self._links:
                    self._links[member] = Channel.connect(self._paths[member], self._waiting)
                link = self._links[member]
                link.send_parts(message, shared=self._direct[member] and not lasting)
                owed[link.fileno()] = member
                poll.register(link, select.POLLIN)
            while owed:
                ready = poll.poll(1000 * POLL_SECONDS)
                if not ready:
                    self._waiting()
                for descriptor, _ in ready:
                    poll.unregister(descriptor)
                    member = owed.pop(descriptor)
                    replies[member] = self._links[member].receive()
                    self._spoilt[member] = False
        except ConnectionError:
            self._explain(member)
        self.busy_seconds += time.monotonic() - began
        if failed := [member for member in messages if replies[member][1] is not None]:
            # In process it is the first shard's failure that would be seen.
            member = min(failed, key=lambda m: getattr(replies[m][1], "shard_index", -1))
            self._raise_failure(member, *replies[member])
        return [replies[member][0] for member in messages]

    def _raise_failure(self, member: int, trace: str, error: Exception) -> NoReturn:
        if isinstance(error, MemoryError):
            self._spoilt[member] = True
            cause = f"{self._name(member)} ran out of memory: {error}".removesuffix(": ")
            raise WorkerLostError(cause, "memory")
        raise error from RuntimeError(f"in {self._name(member)}:\n{trace}")

    def _explain(self, member: int) -> NoReturn:
        try:
            cause, fault = self._ask_keeper(("explain", member))
        except ConnectionError:
            cause, fault = "the connection to Ray was lost", None
        raise WorkerLostError(cause, fault) from None

    def _ask_keeper(self, question: tuple[str, Any]) -> Any:
        self._keeper_deadline = time.monotonic() + _KEEPER_SECONDS
        self._keeper.send(question)
        return self._keeper.receive()

    def _waiting_for_keeper(self) -> None:
        if self._cancelled():
            raise JobCancelledError("cancelled while waiting for workers")
        if time.monotonic() > self._keeper_deadline:
            raise ConnectionError("the keeper does not answer")

    def _waiting(self) -> None:
        now = time.monotonic()
        if self._cancel_deadline == math.inf and self._cancelled():
            self._cancel_deadline = now + _CANCEL_GRACE_SECONDS
        if now > self._cancel_deadline:
            raise JobCancelledError("cancelled in the middle of a round")
        if now > self._deadline:
            name = self._name(self._spoilt.index(True))
            raise WorkerLostError(f"{name} hung: no reply within {self._timeout:g} s", "hang")

    def _name(self, member: int) -> str:
        host, pid = self.members[member]
        return f"worker {pid} on {host}"
