"""What a solve gives back."""

import enum
import os
from dataclasses import dataclass, field
from typing import Any

from pierra._base import callbacks
from pierra._base.arrays import FloatArray
from pierra._base.description import summary
from pierra._base.record import Record
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem


class Status(enum.StrEnum):
    """How a solve ended. Only the first two are verdicts, and both are checked on the data."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    ROUND_LIMIT = "round_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    NUMERICAL_ERROR = "numerical_error"


@dataclass(frozen=True)
class Progress(Record, kind="progress"):
    """One round, as the method sees it.

    Attributes:
        violation: The method's estimate of the largest distance to a set.
        error: Its estimate of what must fall to `tol`, optimality included.
        point: The iterate, for problems in two variables only.
    """

    round: int
    violation: float
    error: float
    seconds: float
    point: tuple[float, float] | None = None


@dataclass(frozen=True)
class WorkerInfo(Record, kind="worker"):
    """A worker process that took part, and how many shards it owned."""

    host: str
    pid: int
    shards: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Record, kind="result"):
    """The outcome of a solve.

    Attributes:
        x: The solution; a least-squares compromise if infeasible; otherwise the best point.
        message: What happened and, without a verdict, what to try.
        violation: The largest distance from x to a set.
        distance: The weighted distance from x to `nearest_to`, if there is one.
        objective: The sum of the problem's functions at x, if it has any.
        projections: How many projections the method made, each row counting as a set.
        method: The method's name; for `auto`, followed by the engine that finished.
        workers: The workers that projected; none for a solve in process.
        history: Progress by round, thinned in a long run.
        normals: The multipliers of a nearest point or minimiser. Sets with none are left out.
        conflict: The names of the sets or rows that the certificate involves.
        answer: A model's answer in its own terms, if solved.
        model: The kind of that model.
    """

    x: FloatArray
    status: Status
    message: str
    violation: float
    distance: float | None = None
    objective: float | None = None
    rounds: int
    projections: int
    seconds: float
    method: str
    tol: float
    workers: tuple[WorkerInfo, ...] = ()
    history: tuple[Progress, ...] = ()
    normals: tuple[Normal, ...] = ()
    certificate: Certificate | None = None
    conflict: list[str] = field(default_factory=list)
    answer: Any = None
    model: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", Status(self.status))

    def plot(
        self, problem: Problem | None = None, *, path: str | os.PathLike[str] | None = None
    ) -> Any:
        """A matplotlib figure of the run, saved to `path` if given. `problem` adds its data."""
        return callbacks.plot_result(self, problem, path)

    def __repr__(self) -> str:
        shown = ("x", "violation", "distance", "objective", "rounds", "method", "conflict")
        values = ((name, getattr(self, name)) for name in shown)
        fields = (
            f"{name}={summary(value)}"
            for name, value in values
            if value is not None and (name != "conflict" or value)
        )
        return f"Result({self.status}, {', '.join(fields)})"
