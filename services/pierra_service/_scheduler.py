"""Sees each job through: from the queue to a coordinator, again if need be, and into the store."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from pierra import InputError
from pierra_protos import parse
from pierra_protos.v1.outline_pb2 import SubmitRequestOutline
from pierra_protos.v1.service_pb2 import Job, WatchResponse
from pierra_service import _metrics
from pierra_service._coordinators import Coordinator, Coordinators
from pierra_service._files import map_stream
from pierra_service._live import LiveJob, reservation
from pierra_service._logs import log
from pierra_service._queue import Queue
from pierra_service._settings import Settings
from pierra_service._store import Store

# A cancelled job has this long to hand over its best point and free its workers.
_CANCEL_SECONDS = 1.5
# How long a job that is cancelled off its workers may take to give its checkpoint's point.
_SALVAGE_SECONDS = 20.0
# Giving way means setting up again, which may take at most a twentieth of a job's time.
_SLICE_PER_SETUP = 20
_ENDINGS = {
    "done": Job.STATE_DONE,
    "cancelled": Job.STATE_CANCELLED,
    "refused": Job.STATE_FAILED,
    "failed": Job.STATE_FAILED,
}
_INTERRUPTIONS = {"paused", "too few workers", "cluster lost", "coordinator lost"}
_CANCELLED = {"event": "cancelled"}  # With no result, or it would have a status.

T = TypeVar("T")
Event = dict[str, Any]


class Scheduler:
    """Lives in the event loop. A job is shown as accepted or ended only once that is on disk."""

    def __init__(self, settings: Settings, store: Store, coordinators: Coordinators) -> None:
        self._settings, self._store, self._coordinators = settings, store, coordinators
        self.queue = Queue(settings.max_running_jobs)
        self.live: dict[str, LiveJob] = {}
        self._writer = ThreadPoolExecutor(1, "store")
        self._tasks: set[asyncio.Task] = set()
        self._salvaging = asyncio.Lock()
        self._draining = False

    def resume(self) -> None:
        """Queue the jobs that the last service left unfinished."""
        for job in self._store.unfinished():
            if job.state == Job.STATE_RUNNING:
                self._count_recovery(job, "service", "the service stopped without draining")
                self._record_state(job, Job.STATE_QUEUED)
            self.live[job.id] = LiveJob(job, self._stored_reservation(job))
            self._start(self.live[job.id])

    async def accept(self, job: Job, request_id: str, fingerprint: bytes, reserved: int) -> None:
        live = self.live[job.id] = LiveJob(job, reserved)
        try:
            await self.write(self._store.add, job, request_id, fingerprint)
        except Exception:
            del self.live[job.id]
            raise
        _metrics.SUBMITTED.inc()
        log.info("job accepted", extra={"job": job.id, "label": job.name, "owner": job.owner})
        self._start(live)

    def cancel(self, live: LiveJob) -> None:
        if live.cancelled:
            return
        live.cancelled = True
        live.turn.set()
        if live.coordinator:
            live.coordinator.order("cancel")
            loop = asyncio.get_running_loop()
            live.kill_timer = loop.call_later(_CANCEL_SECONDS, live.coordinator.kill)

    def dispatch(self) -> None:
        """Start the jobs that can start, and pause those that must give way."""
        if self._draining:
            return
        for ticket in self.queue.admit():
            self.live[ticket.job_id].turn.set()
        for ticket in self.queue.displace(time.time()):
            if coordinator := self.live[ticket.job_id].coordinator:
                coordinator.order("pause")

    async def drain(self) -> None:
        """Let the running jobs checkpoint; all unfinished jobs stay on disk for the next start."""
        self._draining = True
        for live in self.live.values():
            if live.coordinator:
                live.coordinator.order("pause")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._settings.drain_seconds):
                while len(self.live) > len(self.queue.waiting):
                    await asyncio.sleep(0.02)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._writer.shutdown()

    def write(self, change: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """Change the store, in order and outside the event loop."""
        return asyncio.get_running_loop().run_in_executor(self._writer, change, *arguments)

    def _stored_reservation(self, job: Job) -> int:
        if job.workers > 1:
            # A damaged file is for the job's coordinator to report.
            with contextlib.suppress(OSError, InputError):
                request, _ = map_stream(self._store.files(job.id).problem)
                return reservation(parse(SubmitRequestOutline, request).submission)
        return 1

    def _start(self, live: LiveJob) -> None:
        task = asyncio.create_task(self._see_through(live))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _see_through(self, live: LiveJob) -> None:
        arrival = live.job.submitted.ToMicroseconds() / 1e6
        while True:
            event = await self._take_turn(live, arrival)
            kind = event["event"]
            if kind in _INTERRUPTIONS and live.cancelled:
                event = _CANCELLED
            elif kind == "coordinator lost" and live.crashes >= self._settings.max_attempts:
                cause = f"It crashed its coordinator {live.crashes} times ({event['cause']})."
                event = {"event": "failed", "message": cause}
            if event == _CANCELLED:
                event = await self._salvage(live)
            if event["event"] in _ENDINGS:
                return await self._finish(live, event)
            if kind == "paused":
                log.info("job paused", extra={"job": live.job.id})
                arrival = time.time()
            elif kind != "too few workers":
                self._count_recovery(live.job, kind.removesuffix(" lost"), event["cause"])
            self._record_state(live.job, Job.STATE_QUEUED)
            live.announce()

    async def _take_turn(self, live: LiveJob, arrival: float) -> Event:
        """Wait for workers and run the job until it ends or is interrupted."""
        self.queue.join(live.ticket, arrival)
        try:
            self.dispatch()
            await live.turn.wait()
            live.turn.clear()
            if live.cancelled:
                return _CANCELLED
            event = await self._run(live)
            if event["event"] == "cluster lost":
                await asyncio.sleep(1)  # Or it may be tried again hundreds of times a second.
            return event
        except Exception:
            log.exception("job abandoned", extra={"job": live.job.id})
            return {"event": "failed", "message": "The service failed; its log has the cause."}
        finally:
            self.queue.leave(live.ticket)
            self.dispatch()

    async def _salvage(self, live: LiveJob) -> Event:
        """Have the checkpoint of a cancelled job made into its result. That takes no worker."""
        if any(path.exists() for path in self._store.files(live.job.id).checkpoints):
            with contextlib.suppress(Exception):
                # One at a time, since these coordinators are outside the queue's count.
                async with self._salvaging, asyncio.timeout(_SALVAGE_SECONDS):
                    event = await self._run(live)
                if event["event"] == "cancelled":
                    return event
        return _CANCELLED

    def _note_start(self, live: LiveJob, coordinator: Coordinator) -> None:
        job = live.job
        if not job.HasField("started"):
            job.started.GetCurrentTime()
            _metrics.QUEUE_SECONDS.observe(time.time() - job.submitted.ToMicroseconds() / 1e6)
        self._record_state(job, Job.STATE_RUNNING)
        live.announce()
        log.info("job started", extra={"job": job.id, "coordinator": coordinator.pid})

    async def _run(self, live: LiveJob) -> Event:
        """Hand the job to a coordinator, and return its last event about it."""
        try:
            coordinator = live.coordinator = self._coordinators.take()
        except OSError as error:
            # Out of processes or file descriptors, say: no fault of this job.
            return {"event": "cluster lost", "cause": f"cannot start a coordinator: {error}"}
        folder = self._store.files(live.job.id).folder
        coordinator.order("run", folder=folder, cancelled=live.cancelled)
        if not live.cancelled:
            self._note_start(live, coordinator)
        event = None
        try:
            event = await self._follow(live, coordinator)
        finally:
            live.coordinator = None
            if live.kill_timer:
                live.kill_timer.cancel()
            # After a failure the process may be in any state.
            if event and event["event"] != "failed" and coordinator.is_reusable():
                self._coordinators.put_back(coordinator)
            else:
                fate = await coordinator.close()
        live.crashes += event is None
        return event or {"event": "coordinator lost", "cause": fate}

    async def _follow(self, live: LiveJob, coordinator: Coordinator) -> Event | None:
        """Handle a coordinator's events up to its last about this job; None if it dies first."""
        await asyncio.shield(coordinator.ready)
        # It reports every second while it waits for workers, whose own hangs it detects.
        patience = 2 * self._settings.round_timeout + 2
        while True:
            try:
                async with asyncio.timeout(patience):
                    event = await coordinator.next_event()
            except TimeoutError:
                cause = f"It hung: its coordinator was silent for {patience:g} s (--round-timeout)."
                return {"event": "failed", "message": cause}
            if event is None or event["event"] in _ENDINGS.keys() | _INTERRUPTIONS:
                return event
            self._handle(live, coordinator, event)

    def _handle(self, live: LiveJob, coordinator: Coordinator, event: Event) -> None:
        match event["event"]:
            case "progress":
                before = live.job.progress.round
                live.record(WatchResponse.FromString(bytes.fromhex(event["rounds"])).progress)
                # After a restart, a job may be behind the round that the store last heard of.
                _metrics.ROUNDS.inc(max(live.job.progress.round - before, 0))
            case "claim":
                granted = self.queue.resize(live.ticket, event["least"], event["most"])
                coordinator.order("grant", workers=granted)
                if granted:  # Otherwise those behind it must not pass while it returns to the line.
                    self.dispatch()
            case "set up":  # Said again by a job that could not give way.
                length = max(self._settings.slice_seconds, _SLICE_PER_SETUP * event["seconds"])
                live.ticket.slice_ends, live.ticket.leaving = time.time() + length, False
            case "checkpoint":
                _metrics.CHECKPOINTS.inc()
                if event["round"] > live.saved_round:
                    live.saved_round, live.crashes = event["round"], 0
            case "recovery":
                self._count_recovery(live.job, "worker", event["cause"])
            case "released" if live.kill_timer:
                live.kill_timer.cancel()

    async def _finish(self, live: LiveJob, event: Event) -> None:
        job = Job()
        job.CopyFrom(live.job)
        job.state, job.refused = _ENDINGS[event["event"]], event["event"] == "refused"
        job.status = event.get("status", 0)
        job.message = event.get("message", "It was cancelled.")
        job.finished.GetCurrentTime()
        while True:
            try:
                await self.write(self._store.finish, job, live.history)
                break
            except sqlite3.Error as error:
                log.error("cannot record the job's end", extra={"job": job.id, "cause": error})
                await asyncio.sleep(2)
        live.job = job
        del self.live[job.id]
        live.ended.set()
        live.announce()
        state = Job.State.Name(job.state).removeprefix("STATE_").lower()
        _metrics.FINISHED.labels(state).inc()
        _metrics.JOB_SECONDS.observe(time.time() - job.submitted.ToMicroseconds() / 1e6)
        log.info("job ended", extra={"job": job.id, "state": state, "detail": job.message})
        await asyncio.to_thread(self._store.files(job.id).keep_only_result)

    def _record_state(self, job: Job, state: Job.State.ValueType) -> None:
        """Queued or running: a restart treats both alike, so nothing waits for this write."""
        job.state = state
        self._writer.submit(self._store.update, Job.FromString(job.SerializeToString()))

    def _count_recovery(self, job: Job, lost: str, cause: str) -> None:
        job.recoveries += 1
        _metrics.RECOVERIES.labels(lost).inc()
        log.warning("job recovering", extra={"job": job.id, "lost": lost, "cause": cause})
