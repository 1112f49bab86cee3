"""What a pool says about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WorkerStatus:
    """A ready worker. `job` is the label of the lease that holds it, if it is `busy`."""

    host: str
    pid: int
    busy: bool
    job: str


@dataclass(frozen=True)
class NodeStatus:
    """A reachable Ray node, its CPUs and how many of the pool's workers are ready on it."""

    host: str
    cpus: int
    workers: int


@dataclass(frozen=True)
class PoolStatus:
    """A snapshot of a pool.

    Attributes:
        alive: Whether Ray is up. If not, `message` says why.
        message: Why Ray is down, or why the last worker failed to start.
        capacity: The workers that are ready or starting.
        restarts: How often Ray was lost after it had been up.
    """

    alive: bool = False
    message: str = ""
    capacity: int = 0
    workers: tuple[WorkerStatus, ...] = ()
    nodes: tuple[NodeStatus, ...] = ()
    restarts: int = 0
