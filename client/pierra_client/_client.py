"""The blocking client."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import grpc

from pierra import Problem, Progress, Result
from pierra.methods._base import AbstractMethod
from pierra_client._connection import Attempts, Connection, checked_timeout
from pierra_client._errors import JobFailedError, JobNotFoundError, ServiceError
from pierra_client._info import JobInfo, JobState, ServiceStatus, job_info, service_status
from pierra_client._transfers import (
    CALL_SECONDS,
    Download,
    Listing,
    Rounds,
    Upload,
    not_ended,
)
from pierra_protos import checked_text
from pierra_protos.v1 import service_pb2 as wire


class Client(Connection):
    """A connection to a Pierra service, which threads may share.

    Every call carries on by itself after a lost connection or a restart of the service. Bad input
    raises `pierra.InputError`, as a local solve does; anything else raises a `ServiceError`.
    """

    _grpc = grpc

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection; jobs go on."""
        if self._channel is not None:
            self._channel.close()

    def submit(
        self,
        problem: Problem,
        method: str | AbstractMethod = "auto",
        *,
        workers: int | None = None,
        name: str = "",
        priority: int = 0,
        request_id: str | None = None,
        **options: Any,
    ) -> "Job":
        """Queue a problem. When this returns, the job is on the service's disk.

        Args:
            workers: The most that may share the job. `auto` takes only those that repay their
                overhead. By default the service chooses.
            name: A label for people.
            priority: From -10 to 10; higher runs sooner.
            request_id: Submitting the same again with this id returns the first job. Needed
                only to repeat a submission from another process.
            options: Those of `pierra.solve`.
        """
        upload = Upload(problem, {"method": method, **options}, workers, name, priority, request_id)
        submit = self._stub().Submit
        job = self._repeat(lambda: submit(upload.requests(), metadata=self._metadata))
        return Job(self, job.id)

    def solve(
        self,
        problem: Problem,
        method: str | AbstractMethod = "auto",
        *,
        progress: Callable[[Progress], object] | None = None,
        timeout: float | None = None,
        **arguments: Any,
    ) -> Result:
        """Submit with `arguments` and wait for the result.

        If the wait ends early (`timeout`, Ctrl-C, an error in `progress`) the job is cancelled.
        As in a local solve, Ctrl-C returns the best point so far.
        """
        timeout = checked_timeout(timeout)
        job = self.submit(problem, method, **arguments)
        attempts = Attempts(self, timeout)
        try:
            if progress:
                for each in job._watch(attempts):
                    progress(each)
            return job.result(attempts.remaining())
        except ServiceError:
            raise
        except BaseException as reason:
            with contextlib.suppress(ServiceError):
                job.cancel()
            if isinstance(reason, KeyboardInterrupt):
                with contextlib.suppress(JobFailedError):
                    return job.result()
            raise

    def job(self, job_id: str) -> "Job":
        """The job with this id, whose existence is checked on first use."""
        return Job(self, checked_text("job_id", job_id))

    def jobs(self, state: JobState | str | None = None, limit: int | None = None) -> list[JobInfo]:
        """The jobs that this token may see, newest first."""
        listing = Listing(state, limit)
        while not listing.complete:
            listing.take(self._call("ListJobs", listing.request))
        return listing.jobs

    def status(self) -> ServiceStatus:
        """The service's health, nodes and load."""
        return service_status(self._call("GetStatus", wire.GetStatusRequest()))

    def _call(self, name: str, request: Any, attempts: Attempts | None = None) -> Any:
        call = getattr(self._stub(), name)
        return self._repeat(lambda: call(request, CALL_SECONDS, self._metadata), attempts)

    def _repeat(self, call: Callable[[], Any], attempts: Attempts | None = None) -> Any:
        attempts = attempts or Attempts(self)
        while True:
            try:
                reply = call()
            except grpc.RpcError as error:
                time.sleep(attempts.pause_after(error))
            else:
                attempts.answered()
                return reply

    def _stream(self, name: str, request: Any, attempts: Attempts) -> Iterator[Any]:
        call = getattr(self._stub(), name)(request, metadata=self._metadata)
        try:
            for reply in call:
                attempts.answered()
                yield reply
        finally:
            call.cancel()


class Job:
    """A job on a service; get one from `Client.submit` or `Client.job`."""

    def __init__(self, client: Client, job_id: str) -> None:
        self._client = client
        self.id = job_id

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def info(self) -> JobInfo:
        """The job's state and latest progress."""
        return job_info(self._client._call("GetJob", wire.GetJobRequest(job_id=self.id)))

    def watch(self) -> Iterator[Progress]:
        """The job's rounds from the first, thinned on long jobs, until it ends."""
        return self._watch(Attempts(self._client))

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job to end and fetch its result.

        A job cancelled while it ran gives its best point, with the status `interrupted`.

        Raises:
            TimeoutError: The job has not ended after `timeout` seconds; it goes on.
            pierra.InputError: The solver refused the problem.
            JobFailedError: The job failed, or was cancelled before it had a point.
        """
        attempts, download = Attempts(self._client, timeout), Download(self.id)
        while True:
            request = download.request(attempts.remaining())
            try:
                for reply in self._client._stream("GetResult", request, attempts):
                    download.take(reply)
                return download.result()
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.FAILED_PRECONDITION:
                    time.sleep(attempts.pause_after(error))
                elif attempts.remaining():
                    attempts.answered()
                else:
                    raise not_ended(self.id) from None

    def cancel(self) -> JobInfo:
        """Stop the job and return once it has stopped. One that has ended stays as it is."""
        return job_info(self._client._call("Cancel", wire.CancelRequest(job_id=self.id)))

    def delete(self) -> None:
        """Remove a job that has ended, with its result."""
        attempts = Attempts(self._client)
        try:
            self._client._call("Delete", wire.DeleteRequest(job_id=self.id), attempts)
        except JobNotFoundError:
            # A try whose reply was lost may have deleted it.
            if not attempts.failures:
                raise

    def _watch(self, attempts: Attempts) -> Iterator[Progress]:
        rounds = Rounds(self.id)
        while True:
            try:
                for reply in self._client._stream("Watch", rounds.request, attempts):
                    yield from rounds.take(reply)
                    if not (attempts.remaining() or reply.job.HasField("finished")):
                        raise not_ended(self.id)
                return
            except grpc.RpcError as error:
                time.sleep(attempts.pause_after(error))
