"""A job that has not ended, as the service holds it in memory."""

import asyncio
from collections.abc import Sequence

from pierra_protos import parse
from pierra_protos.v1.outline_pb2 import SubmissionOutline
from pierra_protos.v1.problem_pb2 import Options, Progress
from pierra_protos.v1.service_pb2 import Job
from pierra_service._coordinators import Coordinator
from pierra_service._queue import Ticket

_MAX_HISTORY = 1000
# Longer options are read by the job's coordinator alone, where they delay nobody.
_SHORT_OPTIONS_BYTES = 2**15


def reservation(submission: SubmissionOutline) -> int:
    """The workers that a job starts with. Its coordinator then claims what its plan can use."""
    if len(submission.options) > _SHORT_OPTIONS_BYTES:
        return 1
    named = parse(Options, submission.options).method.kind not in ("", "auto")
    return max(1, submission.workers) if named else 1


class LiveJob:
    def __init__(self, job: Job, reserved: int = 1) -> None:
        self.job = job
        self.ticket = Ticket(job.id, job.priority, wanted=reserved)
        self.history: list[Progress] = []
        self.coordinator: Coordinator | None = None
        self.cancelled = False
        self.kill_timer: asyncio.TimerHandle | None = None
        self.crashes = 0
        """Coordinators lost since the job last saved a later round than `saved_round`."""
        self.saved_round = 0
        self.turn = asyncio.Event()
        self.ended = asyncio.Event()
        self.changed = asyncio.Event()
        """Set at the next change, and then replaced."""

    def announce(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()

    def record(self, rounds: Sequence[Progress]) -> None:
        """Add to the history, leaving out rounds that are run again after a roll-back."""
        for progress in rounds:
            if not self.history or progress.round > self.history[-1].round:
                self.history.append(progress)
                self.job.progress.CopyFrom(progress)
        if len(self.history) > _MAX_HISTORY:
            self.history[1:-1] = self.history[2:-1:2]
        self.announce()
