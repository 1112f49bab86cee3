"""Ray workers for Pierra: actors that own shards, their placement, and recovery from faults."""

from pierra_workers._errors import ClusterLostError, JobCancelledError, JobFailedError
from pierra_workers._node import run_node
from pierra_workers._pool import WorkerPool
from pierra_workers._recovery import Recovery
from pierra_workers._status import NodeStatus, PoolStatus, WorkerStatus
from pierra_workers._workers import PoolWorkers, RayWorkers

__all__ = [
    "ClusterLostError",
    "JobCancelledError",
    "JobFailedError",
    "NodeStatus",
    "PoolStatus",
    "PoolWorkers",
    "RayWorkers",
    "Recovery",
    "WorkerPool",
    "WorkerStatus",
    "run_node",
]
