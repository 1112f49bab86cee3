"""Ray workers for Pierra: actors that own shards, their placement, and recovery from faults."""

from pierra_workers._errors import ClusterLostError, JobFailedError
from pierra_workers._status import NodeStatus, PoolStatus, WorkerStatus
from pierra_workers._workers import RayWorkers

__all__ = [
    "ClusterLostError",
    "JobFailedError",
    "NodeStatus",
    "PoolStatus",
    "RayWorkers",
    "WorkerStatus",
]
