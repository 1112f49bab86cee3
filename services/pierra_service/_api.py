"""The calls of pierra.v1.Solver."""

import asyncio
import bisect
import contextlib
import os
import re
from collections.abc import Awaitable, Callable, Iterator

from grpc import StatusCode

from pierra import InputError
from pierra_protos import CHUNK_BYTES
from pierra_protos.v1 import service_pb2 as wire
from pierra_service._errors import RefusalError
from pierra_service._files import read_message
from pierra_service._logs import log
from pierra_service._rpc import Call
from pierra_service._scheduler import Scheduler
from pierra_service._settings import Settings, flag_of
from pierra_service._store import Store
from pierra_service._uploads import Uploads

_HEARTBEAT_SECONDS = 1.0
_DEFAULT_PAGE, _MAX_PAGE = 100, 200


class Api:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        scheduler: Scheduler,
        uploads: Uploads,
        status: Callable[[], wire.ServiceStatus],
    ) -> None:
        self._settings, self._store, self._scheduler = settings, store, scheduler
        self._uploads, self._status = uploads, status
        self._open = {"max_uploads": 0, "max_streams": 0}

    def calls(self) -> dict[str, Callable[[Call], Awaitable[None]]]:
        return {
            "Submit": self.submit,
            "GetJob": self.get_job,
            "ListJobs": self.list_jobs,
            "Watch": self.watch,
            "GetResult": self.get_result,
            "Cancel": self.cancel,
            "Delete": self.delete,
            "GetStatus": self.get_status,
        }

    async def submit(self, call: Call) -> None:
        with self._place("max_uploads"):
            job_id = await self._uploads.receive(call)
        await call.send(self._find(call, job_id))

    async def get_job(self, call: Call) -> None:
        request = await call.request(wire.GetJobRequest)
        await call.send(self._find(call, request.job_id))

    async def list_jobs(self, call: Call) -> None:
        request = await call.request(wire.ListJobsRequest)
        if not re.fullmatch("[0-9]{0,18}", request.page_token):
            raise InputError("page_token must be the next_page_token of an earlier reply.")
        size = min(request.page_size or _DEFAULT_PAGE, _MAX_PAGE)
        owner = None if call.caller.admin else call.caller.name
        rows = self._store.page(owner, request.state, int(request.page_token or 10**18), size + 1)
        reply = wire.ListJobsResponse()
        for _, stored in rows[:size]:
            live = self._scheduler.live.get(stored.id)
            job = live.job if live else stored
            if request.state in (job.state, wire.Job.STATE_UNSPECIFIED):
                reply.jobs.append(job)
        if len(rows) > size:
            reply.next_page_token = str(rows[size - 1][0])
        await call.send(reply)

    async def watch(self, call: Call) -> None:
        request = await call.request(wire.WatchRequest)
        job, from_round = self._find(call, request.job_id), request.from_round
        live = self._scheduler.live.get(job.id)
        with self._place("max_streams"):
            while True:
                changed = live.changed if live else None
                history = live.history if live else self._store.history(job.id)
                first = bisect.bisect_left(history, from_round, key=lambda each: each.round)
                reply = wire.WatchResponse(progress=history[first:], job=live.job if live else job)
                await call.send(reply)
                if changed is None or reply.job.HasField("finished"):
                    return
                if reply.progress:
                    from_round = reply.progress[-1].round + 1
                await _wait(changed, _HEARTBEAT_SECONDS)

    async def get_result(self, call: Call) -> None:
        request = await call.request(wire.GetResultRequest)
        job = self._find(call, request.job_id)
        with self._place("max_streams"):
            if (live := self._scheduler.live.get(job.id)) and request.wait_seconds > 0:
                await _wait(live.ended, request.wait_seconds)
                job = self._find(call, job.id)
            _require_result(job)
            with self._store.files(job.id).result.open("rb") as file:
                await call.send(await asyncio.to_thread(read_message, file))
                rest = os.fstat(file.fileno()).st_size - file.tell() - request.payload_offset
                if rest < 0:
                    raise InputError("payload_offset is beyond the payload.")
                file.seek(request.payload_offset, os.SEEK_CUR)
                for _ in range(0, rest, CHUNK_BYTES):
                    chunk = await asyncio.to_thread(file.read, CHUNK_BYTES)
                    await call.send(wire.GetResultResponse(chunk=chunk))

    async def cancel(self, call: Call) -> None:
        job = self._find(call, (await call.request(wire.CancelRequest)).job_id)
        if live := self._scheduler.live.get(job.id):
            self._scheduler.cancel(live)
            await live.ended.wait()
            job = live.job
        await call.send(job)

    async def delete(self, call: Call) -> None:
        job = self._find(call, (await call.request(wire.DeleteRequest)).job_id)
        if not job.HasField("finished"):
            raise RefusalError(
                StatusCode.FAILED_PRECONDITION, f"Job {job.id} has not ended; cancel it first."
            )
        await self._scheduler.write(self._store.delete, job.id)
        log.info("job deleted", extra={"job": job.id, "by": call.caller.name})
        await call.send(wire.DeleteResponse())

    async def get_status(self, call: Call) -> None:
        await call.request(wire.GetStatusRequest)
        await call.send(self._status())

    def _find(self, call: Call, job_id: str) -> wire.Job:
        live = self._scheduler.live.get(job_id)
        job = live.job if live else self._store.get(job_id)
        # Another token's job looks the same as none.
        if job is None or not call.caller.may_see(job.owner):
            raise RefusalError(StatusCode.NOT_FOUND, f"There is no job {job_id[:40]!a}.")
        return job

    @contextlib.contextmanager
    def _place(self, limit: str) -> Iterator[None]:
        allowed = getattr(self._settings, limit)
        if self._open[limit] >= allowed:
            raise RefusalError(
                StatusCode.RESOURCE_EXHAUSTED,
                f"The service is busy: it has {allowed} {limit.removeprefix('max_')} open "
                f"({flag_of(limit)}).",
                transient=True,
            )
        self._open[limit] += 1
        try:
            yield
        finally:
            self._open[limit] -= 1


def _require_result(job: wire.Job) -> None:
    if not job.HasField("finished"):
        raise RefusalError(StatusCode.FAILED_PRECONDITION, f"Job {job.id} has not ended.")
    if job.refused:
        raise InputError(job.message)
    if not job.status:
        raise RefusalError(StatusCode.ABORTED, f"Job {job.id} has no result. {job.message}")


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
