"""The Python client of the Pierra service."""

from pierra_client._async_client import AsyncClient, AsyncJob
from pierra_client._client import Client, Job
from pierra_client._errors import (
    AccessDeniedError,
    JobFailedError,
    JobNotFoundError,
    ServiceError,
    ServiceUnavailableError,
)
from pierra_client._info import JobInfo, JobState, NodeInfo, ServiceStatus

__all__ = [
    "AccessDeniedError",
    "AsyncClient",
    "AsyncJob",
    "Client",
    "Job",
    "JobFailedError",
    "JobInfo",
    "JobNotFoundError",
    "JobState",
    "NodeInfo",
    "ServiceError",
    "ServiceStatus",
    "ServiceUnavailableError",
]
