"""Receiving a submission: checked at once, streamed to disk, and acknowledged when durable."""

import asyncio
import hashlib
import sqlite3
from collections.abc import AsyncIterator
from typing import BinaryIO

from grpc import StatusCode

from pierra import InputError
from pierra_protos import parse
from pierra_protos.v1.outline_pb2 import SubmissionOutline, SubmitRequestOutline
from pierra_protos.v1.service_pb2 import Job, SubmitRequest
from pierra_service._errors import RefusalError
from pierra_service._files import framed, sync_file, sync_folder
from pierra_service._limits import check_contents, check_outline, require_within
from pierra_service._live import reservation
from pierra_service._rpc import Call
from pierra_service._scheduler import Scheduler
from pierra_service._settings import Settings
from pierra_service._store import Store

# A longer description is checked by the job's coordinator alone, where it delays nobody.
_CHECK_AT_ONCE_BYTES = 2**15


class Uploads:
    def __init__(self, settings: Settings, store: Store, scheduler: Scheduler) -> None:
        self._settings, self._store, self._scheduler = settings, store, scheduler
        self._under_way = 0
        self.known_workers = settings.workers or 0
        """How many the cluster had when it was last seen; 0 if it never was."""

    async def receive(self, call: Call) -> str:
        """Take in the submission of `call`, and return its job's id."""
        first = await call.receive() or b""
        request = parse(SubmitRequestOutline, first)
        if not request.HasField("submission"):
            raise InputError("The first message of Submit must be a submission.")
        outline = request.submission
        check_outline(outline)
        size = len(first) + outline.payload_bytes
        require_within(self._settings, "max_problem_bytes", size, "The submission has {} bytes")
        if len(first) <= _CHECK_AT_ONCE_BYTES:
            whole = parse(SubmitRequest, first)
            check_contents(whole.submission, self._settings)
            first = whole.SerializeToString(deterministic=True)

        # A repeat needs no room, so it is answered even when the queue or the disk is full.
        if earlier := self._store.requested(call.caller.name, outline.request_id):
            digest = hashlib.sha256()
            async for piece in _pieces(call, first, outline.payload_bytes):
                await asyncio.to_thread(digest.update, piece)
            return _same_job(earlier, digest.digest())
        self._require_room(outline, size)
        self._under_way += 1
        try:
            return await self._make_job(call, outline, first)
        finally:
            self._under_way -= 1

    async def _make_job(self, call: Call, outline: SubmissionOutline, first: bytes) -> str:
        job = Job(
            id=self._store.new_id(),
            name=outline.name,
            owner=call.caller.name,
            state=Job.STATE_QUEUED,
            priority=outline.priority,
            workers=outline.workers or None,
        )
        reserved = reservation(outline)
        files, digest = self._store.files(job.id), hashlib.sha256()

        def append(file: BinaryIO, piece: bytes) -> None:
            self._require_disk(len(piece))
            digest.update(piece)
            file.write(piece)

        def seal(file: BinaryIO) -> None:
            sync_file(file)
            sync_folder(files.folder)

        try:
            files.folder.mkdir()
            with files.problem.open("wb") as file:
                async for piece in _pieces(call, first, outline.payload_bytes):
                    await asyncio.to_thread(append, file, piece)
                await asyncio.to_thread(seal, file)
        except BaseException:
            await asyncio.shield(asyncio.to_thread(files.remove))
            raise
        # From here on the job is made whether or not the caller stays to hear of it.
        return await asyncio.shield(
            self._commit(job, outline.request_id, digest.digest(), reserved)
        )

    async def _commit(self, job: Job, request_id: str, fingerprint: bytes, reserved: int) -> str:
        job.submitted.GetCurrentTime()
        try:
            await self._scheduler.accept(job, request_id, fingerprint, reserved)
        except (sqlite3.Error, OSError):
            await asyncio.to_thread(self._store.files(job.id).remove)
            # A repeat of the request may have finished first.
            if earlier := self._store.requested(job.owner, request_id):
                return _same_job(earlier, fingerprint)
            raise
        return job.id

    def _require_room(self, outline: SubmissionOutline, size: int) -> None:
        if 0 < self.known_workers < outline.workers:
            raise InputError(
                f"The job asks for {outline.workers} workers, "
                f"but the service has {self.known_workers}."
            )
        waiting = len(self._scheduler.queue.waiting)
        if waiting + self._under_way >= self._settings.max_queued_jobs:
            raise RefusalError(
                StatusCode.RESOURCE_EXHAUSTED,
                f"The service's queue is full: it holds {self._settings.max_queued_jobs} jobs "
                "(--max-queued-jobs). Try again later.",
            )
        self._require_disk(size)

    def _require_disk(self, size: int) -> None:
        free, reserve = self._store.free_bytes(), self._settings.min_free_bytes
        if free - size < reserve:
            raise RefusalError(
                StatusCode.RESOURCE_EXHAUSTED,
                f"The service's disk is too full for this job: {free:,} bytes are free, and "
                f"{reserve:,} must stay so (--min-free-bytes). Delete jobs or make room.",
            )


async def _pieces(call: Call, first: bytes, payload_bytes: int) -> AsyncIterator[bytes]:
    """The content of the problem file, as it arrives."""
    yield framed(first)
    received = 0
    while (raw := await call.receive()) is not None:
        chunk = parse(SubmitRequestOutline, raw).chunk
        if not chunk:
            raise InputError("Every message after the submission must be a chunk with some bytes.")
        received += len(chunk)
        if received > payload_bytes:
            raise InputError(f"The chunks exceed the payload_bytes announced ({payload_bytes}).")
        yield chunk
    if received < payload_bytes:
        raise InputError(f"The chunks ended after {received} of {payload_bytes} bytes.")


def _same_job(earlier: tuple[str, bytes], fingerprint: bytes) -> str:
    job_id, earlier_fingerprint = earlier
    if fingerprint != earlier_fingerprint:
        raise RefusalError(
            StatusCode.ALREADY_EXISTS,
            f"This request id was used for a different submission, job {job_id}.",
        )
    return job_id
