"""What a checkpoint holds, and the one rule for when to take the next."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._driver.infeasibility_search import InfeasibilitySearch
from pierra._problem.result import Progress
from pierra.methods._distributed import DistributedPoint
from pierra.methods._stall import StallDetector

Saved = TypeVar("Saved")

# Enough points for a smooth plot. A longer history drops every second one.
_LONGEST_HISTORY = 2000


@dataclass
class LoopState(Record, kind="loop", stored_as={"search": "probe", "stall": "headway"}):
    """Everything at the coordinator that decides the rest of a run.

    Attributes:
        best_x: None until a round has been better than the first point.
    """

    best_x: FloatArray | DistributedPoint | None
    search: InfeasibilitySearch
    method_state: Any = None
    started: bool = False
    best_error: float = math.inf
    check_below: float = math.inf  # after a failed test, the error must fall before the next
    stall: StallDetector = field(default_factory=StallDetector)
    stalled: bool = False
    rounds: int = 0
    projections: int = 0
    seconds: float = 0.0
    history: list[Progress] = field(default_factory=list)
    history_stride: int = 1
    latest: Progress | None = None

    def record(self, progress: Progress) -> None:
        self.latest = progress
        if (progress.round - 1) % self.history_stride == 0:
            self.history.append(progress)
            if len(self.history) > _LONGEST_HISTORY:
                self.history, self.history_stride = self.history[::2], 2 * self.history_stride

    def whole_history(self) -> tuple[Progress, ...]:
        if self.latest is None or self.history[-1].round == self.latest.round:
            return tuple(self.history)
        return (*self.history, self.latest)


@dataclass
class Checkpoint(Record, kind="checkpoint"):
    """A run between two rounds. From it, the same plan goes on to the same bits."""

    plan: str
    loop: LoopState
    shards: list[dict[str, Any]]


class CheckpointPacer:
    """Keeps checkpoints to a small share of a run's time, however long each takes.

    Args:
        least_seconds: The least time between two.
        work_per_save: The run works for this many times a checkpoint's duration before the next.
        first_after: The seconds until the first, if not `least_seconds`.
    """

    def __init__(
        self, least_seconds: float, work_per_save: float, first_after: float | None = None
    ) -> None:
        self._least_seconds, self._work_per_save = least_seconds, work_per_save
        self._due_at = time.monotonic() + (least_seconds if first_after is None else first_after)
        self.seconds = 0.0  # spent on checkpoints so far

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due_at

    def pace(self, save: Callable[[], Saved]) -> Saved:
        """Take a checkpoint by `save`, and set the time of the next."""
        began = time.monotonic()
        saved = save()
        ended = time.monotonic()
        self.seconds += ended - began
        self._due_at = ended + max(self._least_seconds, self._work_per_save * (ended - began))
        return saved
