"""The asyncio client: `Client`'s calls, awaited."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from typing import Any, Self

import grpc

from pierra import Problem, Progress, Result
from pierra.methods._base import AbstractMethod
from pierra_client._connection import Attempts, Connection, checked_timeout
from pierra_client._errors import JobNotFoundError, ServiceError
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


class AsyncClient(Connection):
    """`Client` for asyncio, with the same arguments and errors. Use it in one event loop."""

    _grpc = grpc.aio

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connection; jobs go on."""
        if self._channel is not None:
            await self._channel.close()

    async def submit(
        self,
        problem: Problem,
        method: str | AbstractMethod = "auto",
        *,
        workers: int | None = None,
        name: str = "",
        priority: int = 0,
        request_id: str | None = None,
        **options: Any,
    ) -> "AsyncJob":
        """See `Client.submit`."""
        arguments = problem, {"method": method, **options}, workers, name, priority, request_id
        upload = await asyncio.to_thread(Upload, *arguments)
        submit = self._stub().Submit
        job = await self._repeat(lambda: submit(upload.requests(), metadata=self._metadata))
        return AsyncJob(self, job.id)

    async def solve(
        self,
        problem: Problem,
        method: str | AbstractMethod = "auto",
        *,
        progress: Callable[[Progress], object] | None = None,
        timeout: float | None = None,
        **arguments: Any,
    ) -> Result:
        """Submit and wait. A timeout, or cancelling the task, cancels the job."""
        timeout = checked_timeout(timeout)
        job = await self.submit(problem, method, **arguments)
        try:
            async with asyncio.timeout(timeout):
                if progress:
                    async for each in job.watch():
                        progress(each)
                return await job.result()
        except ServiceError:
            raise
        except BaseException:
            with contextlib.suppress(ServiceError):
                await job.cancel()
            raise

    def job(self, job_id: str) -> "AsyncJob":
        """See `Client.job`."""
        return AsyncJob(self, checked_text("job_id", job_id))

    async def jobs(
        self, state: JobState | str | None = None, limit: int | None = None
    ) -> list[JobInfo]:
        """See `Client.jobs`."""
        listing = Listing(state, limit)
        while not listing.complete:
            listing.take(await self._call("ListJobs", listing.request))
        return listing.jobs

    async def status(self) -> ServiceStatus:
        """See `Client.status`."""
        return service_status(await self._call("GetStatus", wire.GetStatusRequest()))

    async def _call(self, name: str, request: Any, attempts: Attempts | None = None) -> Any:
        call = getattr(self._stub(), name)
        return await self._repeat(
            lambda: call(request, timeout=CALL_SECONDS, metadata=self._metadata), attempts
        )

    async def _repeat(self, call: Callable[[], Awaitable], attempts: Attempts | None = None) -> Any:
        attempts = attempts or Attempts(self)
        while True:
            try:
                reply = await call()
            except grpc.RpcError as error:
                await asyncio.sleep(attempts.pause_after(error))
            else:
                attempts.answered()
                return reply

    async def _stream(self, name: str, request: Any, attempts: Attempts) -> AsyncGenerator:
        call = getattr(self._stub(), name)(request, metadata=self._metadata)
        try:
            async for reply in call:
                attempts.answered()
                yield reply
        finally:
            call.cancel()


class AsyncJob:
    """`Job` for asyncio; get one from `AsyncClient.submit` or `AsyncClient.job`."""

    def __init__(self, client: AsyncClient, job_id: str) -> None:
        self._client = client
        self.id = job_id

    def __repr__(self) -> str:
        return f"AsyncJob({self.id!r})"

    async def info(self) -> JobInfo:
        """See `Job.info`."""
        return job_info(await self._client._call("GetJob", wire.GetJobRequest(job_id=self.id)))

    async def watch(self) -> AsyncIterator[Progress]:
        """See `Job.watch`."""
        attempts, rounds = Attempts(self._client), Rounds(self.id)
        while True:
            try:
                async for reply in self._client._stream("Watch", rounds.request, attempts):
                    for progress in rounds.take(reply):
                        yield progress
                return
            except grpc.RpcError as error:
                await asyncio.sleep(attempts.pause_after(error))

    async def result(self, timeout: float | None = None) -> Result:
        """See `Job.result`."""
        attempts, download = Attempts(self._client, timeout), Download(self.id)
        while True:
            request = download.request(attempts.remaining())
            try:
                async for reply in self._client._stream("GetResult", request, attempts):
                    download.take(reply)
                return await asyncio.to_thread(download.result)
            except grpc.RpcError as error:
                if error.code() != grpc.StatusCode.FAILED_PRECONDITION:
                    await asyncio.sleep(attempts.pause_after(error))
                elif attempts.remaining():
                    attempts.answered()
                else:
                    raise not_ended(self.id) from None

    async def cancel(self) -> JobInfo:
        """See `Job.cancel`."""
        return job_info(await self._client._call("Cancel", wire.CancelRequest(job_id=self.id)))

    async def delete(self) -> None:
        """See `Job.delete`."""
        attempts = Attempts(self._client)
        try:
            await self._client._call("Delete", wire.DeleteRequest(job_id=self.id), attempts)
        except JobNotFoundError:
            # A try whose reply was lost may have deleted it.
            if not attempts.failures:
                raise
