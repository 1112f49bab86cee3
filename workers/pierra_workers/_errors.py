"""How work on Ray workers can fail."""

from typing import Literal

Fault = Literal["crash", "hang", "memory"]


class JobFailedError(RuntimeError):
    """The job crashes, hangs or exhausts its workers. Running it again will not help."""

    def __init__(self, message: str, kind: Fault = "crash") -> None:
        super().__init__(message)
        self.kind = kind


class ClusterLostError(RuntimeError):
    """No worker could be had, through no fault of the job."""


class JobCancelledError(RuntimeError):
    """The job was cancelled while it waited for workers, so it has no last point."""


class WorkerLostError(Exception):
    """A round broke off. `fault` is None where a whole node or Ray was lost."""

    def __init__(self, cause: str, fault: Fault | None = None) -> None:
        super().__init__(cause)
        self.fault = fault
