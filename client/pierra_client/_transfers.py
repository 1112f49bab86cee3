"""The requests of each call and what is kept of its replies, apart from how they are carried."""

import dataclasses
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from pierra import InputError, Problem, Progress, Result
from pierra._base.description import hint
from pierra._problem.options import Options
from pierra_client._errors import ServiceError
from pierra_client._info import JobInfo, JobState, job_info
from pierra_protos import Decoder, Encoder, checked_text, decode_progress
from pierra_protos.v1 import service_pb2 as wire

CALL_SECONDS = 30.0
_PAGE_SIZE = 200


class Upload:
    """A submission that can be sent any number of times, and makes one job."""

    def __init__(
        self,
        problem: Problem,
        options: dict[str, Any],
        workers: int | None,
        name: str,
        priority: int,
        request_id: str | None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Expected a Problem, not {type(problem).__name__}.")
        known = [field.name for field in dataclasses.fields(Options)]
        if unknown := sorted(options.keys() - known):
            advice = "use job.watch()" if unknown[0] == "progress" else hint(unknown[0], known)
            raise InputError(f"A job has no option {unknown[0]!r}; {advice}")
        self._first = wire.SubmitRequest()
        submission = self._first.submission
        submission.name = checked_text("name", name)
        submission.request_id = checked_text("request_id", request_id or uuid.uuid4().hex)
        submission.priority = _checked_integer("priority", priority, -10, 10)
        if workers is not None:
            submission.workers = _checked_integer("workers", workers, 1, 1_000_000)
        encoder = Encoder()
        encoder.options(Options(**options), submission.options)
        encoder.problem(problem, submission.problem)
        self._payload = encoder.payload
        submission.payload_bytes = self._payload.size

    def requests(self) -> Iterator[wire.SubmitRequest]:
        yield self._first
        for chunk in self._payload.chunks():
            yield wire.SubmitRequest(chunk=chunk)


class Download:
    """A result as it arrives; after a lost connection only the rest is asked for."""

    def __init__(self, job_id: str) -> None:
        self._job_id = job_id
        self._outcome: wire.Outcome | None = None
        self._payload = memoryview(b"")
        self._received = 0

    def request(self, remaining: float) -> wire.GetResultRequest:
        return wire.GetResultRequest(
            job_id=self._job_id,
            wait_seconds=min(remaining, CALL_SECONDS),
            payload_offset=self._received,
        )

    def take(self, reply: wire.GetResultResponse) -> None:
        if not reply.HasField("outcome"):
            chunk = reply.chunk
            self._payload[self._received : self._received + len(chunk)] = chunk
            self._received += len(chunk)
        elif self._outcome is None:
            self._outcome = reply.outcome
            self._payload = np.empty(reply.outcome.payload_bytes, np.uint8).data

    def result(self) -> Result:
        if self._outcome is None or self._received != len(self._payload):
            raise ServiceError(f"The result of job {self._job_id} arrived incomplete.")
        return Decoder(self._payload).result(self._outcome.result)


class Rounds:
    """A job's progress as it arrives; after a lost connection it goes on from the next round."""

    def __init__(self, job_id: str) -> None:
        self.request = wire.WatchRequest(job_id=job_id)

    def take(self, reply: wire.WatchResponse) -> list[Progress]:
        if reply.progress:
            self.request.from_round = reply.progress[-1].round + 1
        return [decode_progress(progress) for progress in reply.progress]


class Listing:
    """The pages of a list of jobs."""

    def __init__(self, state: JobState | str | None, limit: int | None) -> None:
        if state is not None and state not in list(JobState):
            raise InputError(f"state must be one of {', '.join(JobState)}, not {state!r}.")
        self._limit = 2**63 if limit is None else _checked_integer("limit", limit, 0, 2**63)
        self.request = wire.ListJobsRequest(page_size=min(self._limit, _PAGE_SIZE))
        if state is not None:
            self.request.state = wire.Job.State.Value(f"STATE_{state.upper()}")
        self.jobs: list[JobInfo] = []
        self.complete = self._limit == 0

    def take(self, reply: wire.ListJobsResponse) -> None:
        self.jobs += map(job_info, reply.jobs[: self._limit - len(self.jobs)])
        self.request.page_token = reply.next_page_token
        self.complete = not reply.next_page_token or len(self.jobs) == self._limit


def not_ended(job_id: str) -> TimeoutError:
    return TimeoutError(f"Job {job_id} has not ended in the time given.")


def _checked_integer(what: str, value: Any, least: int, most: int) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (whole and least <= value <= most):
        raise InputError(f"{what} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)
