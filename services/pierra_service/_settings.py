"""Every setting of the service, described once for flags, environment variables and docs."""

# _setting is dataclasses.field under another name.
# ruff: noqa: RUF009

import ipaddress
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from pierra import InputError

MIB = 2**20
GIB = 2**30


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _setting(default: Any, meaning: str, *, least: float | None = None, **rules: Any) -> Any:
    return field(default=default, metadata={"meaning": meaning, "least": least, **rules})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a service runs; `pierra serve` has a flag and an environment variable for each field."""

    host: str = _setting("127.0.0.1", "address to listen on")
    port: int = _setting(50051, "port to listen on; 0 takes any free one", least=0, most=65535)
    data_dir: Path = _setting(Path("~/.local/share/pierra"), "folder for jobs and results")
    workers: int | None = _setting(
        None, "workers of the private Ray; by default one for each core", least=1
    )
    ray_address: str | None = _setting(None, "HOST:PORT of a Ray cluster to use instead")

    tokens_file: Path | None = _setting(None, "file with a line NAME TOKEN [admin] for each caller")
    insecure: bool = _setting(False, "listen beyond loopback without tokens")
    server_cert: Path | None = _setting(None, "the service's TLS certificate chain (PEM)")
    server_key: Path | None = _setting(None, "its private key (PEM)")
    client_ca: Path | None = _setting(None, "admit only clients certified by this authority (PEM)")

    metrics_port: int | None = _setting(None, "port for Prometheus metrics", least=1, most=65535)
    metrics_host: str = _setting("127.0.0.1", "address for Prometheus metrics")
    log_format: str = _setting("json", "form of the log", choices=("json", "text"))
    log_level: str = _setting(
        "info", "least severity to log", choices=("debug", "info", "warning", "error")
    )

    retention_days: float = _setting(30.0, "days to keep a job after it ends", least=0)
    max_finished_jobs: int = _setting(100_000, "ended jobs to keep; the oldest go first", least=1)
    min_free_bytes: int = _setting(256 * MIB, "disk space that new jobs must leave free", least=0)

    checkpoint_seconds: float = _setting(5.0, "least time between checkpoints", least=0)
    drain_seconds: float = _setting(8.0, "time for running jobs to checkpoint on SIGTERM", least=0)
    slice_seconds: float = _setting(60.0, "time before a job gives way to waiting ones", least=0)
    round_timeout: float = _setting(600.0, "seconds before a silent job counts as hung", least=0.1)
    max_attempts: int = _setting(3, "coordinator crashes in a row that fail a job", least=1)
    max_job_memory: int | None = _setting(
        None, "bytes a job may use in one process; by default half the machine's", least=MIB
    )
    max_running_jobs: int = _setting(16, "jobs that run at once, each with a coordinator", least=1)

    max_problem_bytes: int = _setting(16 * GIB, "size of a submission with its arrays", least=1)
    max_message_bytes: int = _setting(
        64 * MIB, "size of one gRPC message", least=2 * MIB, most=2 * GIB - 1
    )
    max_dimension: int = _setting(100_000_000, "variables of a problem", least=1)
    max_sets: int = _setting(1_000_000, "sets of a problem, nested ones included", least=1)
    max_nesting: int = _setting(16, "depth of sets, lists and mappings within each other", least=1)
    max_threads: int = _setting(cores(), "BLAS threads that a job may ask for", least=1)
    max_queued_jobs: int = _setting(10_000, "jobs waiting to run", least=1)
    max_uploads: int = _setting(32, "submissions under way at once", least=1)
    max_streams: int = _setting(1000, "calls that watch or fetch a result at once", least=1)

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, rules = getattr(self, setting.name), setting.metadata
            name = flag_of(setting.name)
            if value is None:
                continue
            if isinstance(value, Path):
                object.__setattr__(self, setting.name, value.expanduser().absolute())
            if rules["least"] is not None and not value >= rules["least"]:
                raise InputError(f"{name} must be at least {rules['least']}, not {value}.")
            if "most" in rules and value > rules["most"]:
                raise InputError(f"{name} must be at most {rules['most']}, not {value}.")
            if value not in rules.get("choices", [value]):
                raise InputError(f"{name} must be {' or '.join(rules['choices'])}, not {value!r}.")
        if self.workers and self.ray_address:
            raise InputError("--workers sizes a private Ray; it cannot go with --ray-address.")
        if (self.server_cert is None) != (self.server_key is None):
            raise InputError("TLS needs both --server-cert and --server-key.")
        if self.client_ca and not self.server_cert:
            raise InputError("--client-ca needs --server-cert and --server-key.")
        if not (self.on_loopback or self.tokens_file or self.insecure):
            raise InputError(
                f"Other machines can reach {self.host}: give --tokens-file, "
                "or --insecure to let anyone in."
            )

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def job_memory(self) -> int:
        return self.max_job_memory or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def flag_of(setting_name: str) -> str:
    return "--" + setting_name.replace("_", "-")
