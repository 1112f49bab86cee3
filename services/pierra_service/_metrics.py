"""What the service tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)
_CALL_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30, 300)
_JOB_SECONDS = (0.01, 0.05, 0.25, 1, 5, 30, 120, 600, 3600, 21600)

HEALTHY = Gauge("pierra_healthy", "1 while jobs can run", registry=REGISTRY)
QUEUED = Gauge("pierra_queued_jobs", "Jobs waiting to run", registry=REGISTRY)
RUNNING = Gauge("pierra_running_jobs", "Jobs running", registry=REGISTRY)
WORKERS = Gauge("pierra_workers", "Workers in the cluster", registry=REGISTRY)
BUSY_WORKERS = Gauge("pierra_busy_workers", "Workers that jobs hold", registry=REGISTRY)
FREE_DISK = Gauge("pierra_free_disk_bytes", "Free space at the data folder", registry=REGISTRY)
SUBMITTED = Counter("pierra_submitted_jobs", "Jobs accepted", registry=REGISTRY)
FINISHED = Counter("pierra_finished_jobs", "Jobs ended", ["state"], registry=REGISTRY)
ROUNDS = Counter("pierra_rounds", "Rounds completed", registry=REGISTRY)
CHECKPOINTS = Counter("pierra_checkpoints", "Checkpoints written", registry=REGISTRY)
RECOVERIES = Counter("pierra_recoveries", "Losses that jobs survived", ["lost"], registry=REGISTRY)
CALLS = Histogram(
    "pierra_call_seconds",
    "Duration of gRPC calls",
    ["call", "code"],
    buckets=_CALL_SECONDS,
    registry=REGISTRY,
)
QUEUE_SECONDS = Histogram(
    "pierra_queue_seconds", "From submission to start", buckets=_JOB_SECONDS, registry=REGISTRY
)
JOB_SECONDS = Histogram(
    "pierra_job_seconds", "From submission to end", buckets=_JOB_SECONDS, registry=REGISTRY
)
