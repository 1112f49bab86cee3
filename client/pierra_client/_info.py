"""What the service reports about its jobs and itself."""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import Literal

from pierra import Progress, Status
from pierra_protos import decode_progress, decode_status
from pierra_protos.v1 import service_pb2


class JobState(StrEnum):
    """Where a job is in its life. `done` means that it has a result, of whatever status."""

    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class JobInfo:
    """A job at one moment. Times are in UTC."""

    id: str
    name: str
    owner: str
    state: JobState
    priority: int
    workers: int | None
    """As submitted."""
    submitted: datetime
    started: datetime | None
    finished: datetime | None
    progress: Progress | None
    """The latest."""
    status: Status | None
    """The result's, once there is one."""
    message: str
    """The result's message, or why the job failed."""
    recoveries: int
    """How often it carried on after losing a process."""


@dataclass(frozen=True)
class NodeInfo:
    """A machine of the cluster."""

    address: str
    alive: bool
    workers: int


@dataclass(frozen=True)
class ServiceStatus:
    """The service's nodes and load, over the jobs of every token."""

    version: str
    healthy: bool
    uptime: float
    """In seconds."""
    workers: int
    busy_workers: int
    queued_jobs: int
    running_jobs: int
    nodes: tuple[NodeInfo, ...]
    free_disk_bytes: int


def job_info(job: service_pb2.Job) -> JobInfo:
    def moment(name: Literal["started", "finished"]) -> datetime | None:
        return getattr(job, name).ToDatetime(UTC) if job.HasField(name) else None

    return JobInfo(
        id=job.id,
        name=job.name,
        owner=job.owner,
        state=JobState[service_pb2.Job.State.Name(job.state).removeprefix("STATE_")],
        priority=job.priority,
        workers=job.workers or None,
        submitted=job.submitted.ToDatetime(UTC),
        started=moment("started"),
        finished=moment("finished"),
        progress=decode_progress(job.progress) if job.HasField("progress") else None,
        status=decode_status(job.status) if job.status else None,
        message=job.message,
        recoveries=job.recoveries,
    )


def service_status(status: service_pb2.ServiceStatus) -> ServiceStatus:
    return ServiceStatus(
        version=status.version,
        healthy=status.healthy,
        uptime=status.uptime_seconds,
        workers=status.workers,
        busy_workers=status.busy_workers,
        queued_jobs=status.queued_jobs,
        running_jobs=status.running_jobs,
        nodes=tuple(NodeInfo(node.address, node.alive, node.workers) for node in status.nodes),
        free_disk_bytes=status.free_disk_bytes,
    )
