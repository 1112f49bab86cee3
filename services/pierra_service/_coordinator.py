"""A coordinator: the process that decodes a job, drives its rounds and writes its result.

All that is heavy or can go wrong with one job happens here or in a worker, never in the API.
"""

import contextlib
import gc
import json
import math
import os
import queue
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any

from pierra import InputError, Problem, Progress, Result, Status
from pierra._base.description import catalogue
from pierra._driver.checkpoints import Checkpoint, CheckpointPacer
from pierra._driver.loop import AbstractRun
from pierra._driver.solve import drive
from pierra._problem.options import Options
from pierra_protos import Encoder, encode_progress, encode_status
from pierra_protos.v1.service_pb2 import GetResultResponse, WatchResponse
from pierra_service._checkpoints import load_checkpoint, save_checkpoint
from pierra_service._errors import clipped, is_disk_full
from pierra_service._files import JobFiles, framed, map_stream, replacing
from pierra_service._limits import decode_within_limits
from pierra_service._logs import configure_logging, log
from pierra_service._settings import Settings
from pierra_workers import ClusterLostError, JobFailedError
from pierra_workers._desk import memory_ceiling
from pierra_workers._errors import JobCancelledError
from pierra_workers._recovery import Recovery
from pierra_workers._workers import PoolWorkers

Event = dict[str, Any]

_HEARTBEAT_SECONDS = 0.5
# A job shorter than this is quicker to run again than to store.
_FIRST_SAVE_SECONDS = 1.0
# Checkpoints on disk take at most a twenty-fifth of a job's time.
_WORK_PER_SAVE = 25
# Every round up to 100 is reported, and then one for each further hundredth.
_REPORT_GROWTH = 1.01
_LARGE_JOB_SECONDS = 0.5


class _PausedError(Exception):
    """The job is to stop here and go on later."""


class _TooFewWorkersError(Exception):
    """The job is to wait for more workers than it has now."""


# What can break off a run whatever its checkpoint holds.
_CIRCUMSTANCES = (
    _PausedError,
    _TooFewWorkersError,
    JobCancelledError,
    ClusterLostError,
    JobFailedError,
    MemoryError,
)


class _Link:
    """The socket to the service. When that closes, this process ends."""

    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._socket = socket.socket(fileno=descriptor)
        self._last_sent = 0.0
        self.orders = queue.SimpleQueue[Event]()
        self.cancelled = self.paused = False
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, event: str, **details: Any) -> None:
        self._last_sent = time.monotonic()
        if "message" in details:
            details["message"] = clipped(details["message"])
        with contextlib.suppress(OSError):
            self._socket.sendall(json.dumps({"event": event, **details}).encode() + b"\n")

    def beat(self) -> None:
        """Show that the job is not stuck in this process."""
        if time.monotonic() - self._last_sent > _HEARTBEAT_SECONDS:
            self.send("alive")

    def _listen(self) -> None:
        try:
            for order in map(json.loads, self._socket.makefile("rb")):
                match order["order"]:
                    case "cancel":
                        self.cancelled = True
                    case "pause":
                        self.paused = True
                    case "run":
                        self.cancelled, self.paused = order["cancelled"], False
                        self.orders.put(order)
                    case _:
                        self.orders.put(order)
        finally:
            os._exit(0)


class _Turn:
    """One job, from its files to its result or to the point where it must pause."""

    def __init__(self, link: _Link, settings: Settings, endpoint: str, files: JobFiles) -> None:
        self._link, self._settings, self._endpoint, self._files = link, settings, endpoint, files
        self._id = files.folder.name
        self._began = time.monotonic()
        self._pacer = CheckpointPacer(
            max(settings.checkpoint_seconds, _FIRST_SAVE_SECONDS),
            _WORK_PER_SAVE,
            _FIRST_SAVE_SECONDS,
        )
        self._slices = 0
        self._resumed = self._replaying = False
        self._setup_seconds = 0.0
        self._news: list[Progress] = []
        self._reported_round = 0

    def run(self) -> Event:
        """The last event of this turn."""
        try:
            result = self._solve()
            self._link.send("released")
            if self._pacer.seconds:
                cost = {"seconds": self._pacer.seconds, "of": time.monotonic() - self._began}
                log.info("checkpoint cost", extra={"job": self._id, **cost})
            self._write(result)
        except InputError as error:
            return {"event": "refused", "message": str(error)}
        except JobCancelledError:
            return {"event": "cancelled"}
        except _PausedError:
            return {"event": "paused"}
        except _TooFewWorkersError:
            return {"event": "too few workers"}
        except ClusterLostError as error:
            return {"event": "cluster lost", "cause": str(error)}
        except JobFailedError as error:
            return {"event": "failed", "message": f"It failed: {error}"}
        except MemoryError as error:
            allowed = f"{self._settings.job_memory:,} bytes (--max-job-memory)"
            return {"event": "failed", "message": f"It needs more memory than {allowed}. {error}"}
        except Exception as error:
            log.exception("job raised", extra={"job": self._id})
            return {"event": "failed", "message": f"It raised {type(error).__name__}: {error}"}
        ending = "cancelled" if result.status == Status.INTERRUPTED else "done"
        return {"event": ending, "status": encode_status(result.status), "message": result.message}

    def _solve(self) -> Result:
        job = decode_within_limits(*map_stream(self._files.problem), self._settings)
        if checkpoint := load_checkpoint(self._files):
            self._news += checkpoint.loop.history  # A restarted service has forgotten these rounds.
            try:
                return self._drive(*job, checkpoint)
            except Exception as error:
                if self._slices > 1 or isinstance(error, _CIRCUMSTANCES):
                    raise
                # A later release or plug-in may cut the job up differently: no fault of the job.
                log.warning("checkpoint unusable", extra={"job": self._id, "cause": repr(error)})
                self._files.remove_checkpoints()
        return self._drive(*job, None)

    def _drive(
        self, problem: Problem, options: Options, wanted: int | None, checkpoint: Checkpoint | None
    ) -> Result:
        settings = self._settings
        self._slices, self._resumed = 0, checkpoint is not None
        workers = PoolWorkers(
            self._endpoint,
            # A cancelled job only gives up its checkpoint's point, so it needs no plan or claim.
            1 if self._link.cancelled else wanted,
            local=not settings.ray_address,
            claim=self._claim,
            label=self._id,
            round_timeout=settings.round_timeout if settings.round_timeout < math.inf else None,
            # The default comes from this machine, and says nothing about a cluster's.
            memory_limit=settings.max_job_memory if settings.ray_address else settings.job_memory,
            cancelled=self._while_waiting,
            on_recovery=self._recovered,
        )
        with workers.open_run(problem, options, checkpoint) as run:
            try:
                return drive(run, self._note, lambda: self._between(run))
            finally:
                self._report()

    def _claim(self, least: int, most: int) -> int:
        self._link.send("claim", least=least, most=most)
        if not (granted := self._link.orders.get()["workers"]):
            raise _TooFewWorkersError
        return granted

    def _recovered(self, recovery: Recovery) -> None:
        self._replaying = True
        self._link.send("recovery", cause=recovery.cause)

    def _note(self, progress: Progress) -> None:
        self._news.append(progress)
        self._replaying = False

    def _while_waiting(self) -> bool:
        self._link.beat()
        return self._link.cancelled

    def _between(self, run: AbstractRun) -> bool:
        """Runs between slices of rounds; says whether the job is cancelled."""
        self._report()
        self._slices += 1
        if self._slices == 2:
            self._setup_seconds = time.monotonic() - self._began
            self._link.send("set up", seconds=self._setup_seconds)
        if self._link.cancelled:
            if self._slices == 1 and not self._resumed:
                raise JobCancelledError
        # A new turn counts a job's tries anew, so one that may hang again must show it in this.
        elif self._link.paused and not self._replaying:
            self._give_way(run)
        elif self._slices > 1 and self._pacer.due:
            self._pacer.pace(lambda: self._save(run.checkpoint()))
        return self._while_waiting()

    def _give_way(self, run: AbstractRun) -> None:
        """End the turn, unless a full disk means that its rounds would be lost."""
        if self._slices == 1 or self._save(run.checkpoint()):
            raise _PausedError
        log.warning("job cannot give way", extra={"job": self._id})
        self._link.paused = False
        self._link.send("set up", seconds=self._setup_seconds)

    def _report(self) -> None:
        rounds = WatchResponse()
        for progress in self._news:
            due = progress.round >= self._reported_round * _REPORT_GROWTH
            if due or progress is self._news[-1]:
                rounds.progress.append(encode_progress(progress))
                self._reported_round = progress.round
        self._news.clear()
        if rounds.progress:
            self._link.send("progress", rounds=rounds.SerializeToString().hex())

    def _save(self, checkpoint: Checkpoint) -> bool:
        try:
            save_checkpoint(self._files, checkpoint)
        except OSError as error:
            log.warning("checkpoint not written", extra={"job": self._id, "cause": error})
            return False
        self._link.send("checkpoint", round=checkpoint.loop.rounds)
        return True

    def _write(self, result: Result) -> None:
        """Write the result; on a full disk, wait for room rather than lose it."""
        encoder, response = Encoder(), GetResultResponse()
        encoder.result(result, response.outcome.result)
        response.outcome.payload_bytes = encoder.payload.size
        while True:
            try:
                with replacing(self._files.result) as file:
                    file.write(framed(response.SerializeToString()))
                    return file.writelines(encoder.payload.chunks())
            except OSError as error:
                if not is_disk_full(error):
                    raise
            log.warning("result waits for disk space", extra={"job": self._id})
            time.sleep(1)
            if self._while_waiting():
                raise JobCancelledError


def main(descriptor: int) -> None:
    # A supervisor may signal the whole group; the service decides when we stop.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    link = _Link(descriptor)
    setup = link.orders.get()
    settings = Settings(**setup["settings"])
    configure_logging(settings)
    for family in ("set", "method", "model"):
        catalogue(family)
    gc.freeze()
    link.send("ready")
    while True:
        files = JobFiles(Path(link.orders.get()["folder"]))
        began = time.monotonic()
        with memory_ceiling(settings.job_memory):
            ending = _Turn(link, settings, setup["endpoint"], files).run()
        if time.monotonic() - began > _LARGE_JOB_SECONDS:
            gc.collect()  # A cycle would keep its deleted problem file mapped, and on the disk.
        link.send(**ending)


if __name__ == "__main__":
    main(int(sys.argv[1]))
