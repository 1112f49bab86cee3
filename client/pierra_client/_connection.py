"""Where the service is, how to prove who we are, and when to try a call again."""

import math
import os
import random
import re
import threading
import time
from pathlib import Path
from typing import Any

import grpc
from grpc import StatusCode

from pierra import InputError
from pierra._base.arrays import as_number
from pierra_client._errors import (
    AccessDeniedError,
    JobFailedError,
    JobNotFoundError,
    ServiceError,
    ServiceUnavailableError,
)
from pierra_protos import RETRY_KEY
from pierra_protos.v1.service_pb2 import Job
from pierra_protos.v1.service_pb2_grpc import SolverStub

PemFile = str | os.PathLike[str] | None

_FIRST_CONTACT_SECONDS = 3.0
_JITTER = random.SystemRandom()
_LOOPBACK = re.compile(r"(localhost|127(\.\d+){3}|\[::1\])(:\d+)?")
_CHANNEL_OPTIONS = {
    "grpc.max_receive_message_length": -1,
    # Pings find a connection that died in silence; the service tolerates one every 5 s.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.http2.ping_timeout_ms": 20_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1000,
    "grpc.use_local_subchannel_pool": 1,
    # Our own retries cover whole calls, so gRPC need not keep copies of what it has sent.
    "grpc.enable_retries": 0,
    "grpc.service_config_disable_resolution": 1,
}
_LOST = {
    StatusCode.UNAVAILABLE,
    StatusCode.CANCELLED,
    StatusCode.DEADLINE_EXCEEDED,
    StatusCode.UNKNOWN,
}
_ERRORS: dict[StatusCode, type[Exception]] = {
    StatusCode.INVALID_ARGUMENT: InputError,
    StatusCode.ALREADY_EXISTS: InputError,
    StatusCode.FAILED_PRECONDITION: InputError,
    StatusCode.UNAUTHENTICATED: AccessDeniedError,
    StatusCode.NOT_FOUND: JobNotFoundError,
    StatusCode.ABORTED: JobFailedError,
    StatusCode.RESOURCE_EXHAUSTED: ServiceUnavailableError,
}


class Connection:
    """The constructor and the state that the blocking and the asyncio client share."""

    _grpc: Any

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        tls: bool = False,
        tls_ca: PemFile = None,
        tls_cert: PemFile = None,
        tls_key: PemFile = None,
        retry_seconds: float = 60.0,
    ) -> None:
        """Prepare to call a service; the first call connects.

        Args:
            address: "host:port". By default PIERRA_ADDRESS, or else localhost:50051.
            token: A bearer token. By default PIERRA_TOKEN.
            tls: Encrypt, trusting the usual authorities. Also set by PIERRA_TLS=1.
            tls_ca: Encrypt, trusting the authority in this PEM file. By default PIERRA_TLS_CA.
            tls_cert: Our certificate, for mutual TLS. By default PIERRA_TLS_CERT.
            tls_key: Its private key. By default PIERRA_TLS_KEY.
            retry_seconds: How long a call carries on without a connection. A service that has
                never answered is given up after 3 seconds at most.
        """
        self.address = address or os.environ.get("PIERRA_ADDRESS") or "localhost:50051"
        if not isinstance(self.address, str) or re.match(r"\d+$|https?://", self.address):
            raise InputError(f"The address must be HOST:PORT, not {self.address!r}.")
        token = (token or os.environ.get("PIERRA_TOKEN", "")).strip()
        if not re.fullmatch("[!-~]*", token):
            raise InputError("A token consists of ASCII characters without spaces.")
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        authority = _read_pem(tls_ca, "PIERRA_TLS_CA")
        certificate = _read_pem(tls_cert, "PIERRA_TLS_CERT")
        key = _read_pem(tls_key, "PIERRA_TLS_KEY")
        if (certificate is None) != (key is None):
            raise InputError("Mutual TLS needs both a certificate and its key.")
        tls = tls or os.environ.get("PIERRA_TLS", "").lower() in ("1", "true", "yes")
        self._credentials = None
        if tls or authority or certificate:
            self._credentials = grpc.ssl_channel_credentials(authority, key, certificate)
        self._retry_seconds = _checked_seconds("retry_seconds", retry_seconds)
        self._has_answered = False
        self._channel: Any = None
        self._opening = threading.Lock()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.address!r})"

    def _stub(self) -> SolverStub:
        with self._opening:
            if self._channel is None:
                self._channel = self._open_channel()
                self._solver = SolverStub(self._channel)
                # The service knows a repeated submission by its bytes, so maps need a fixed order.
                self._solver.Submit = self._channel.stream_unary(
                    "/pierra.v1.Solver/Submit",
                    request_serializer=lambda part: part.SerializeToString(deterministic=True),
                    response_deserializer=Job.FromString,
                )
        return self._solver

    def _open_channel(self) -> Any:
        use_proxy = not _LOOPBACK.fullmatch(self.address)
        options = [*_CHANNEL_OPTIONS.items(), ("grpc.enable_http_proxy", int(use_proxy))]
        if self._credentials is None:
            return self._grpc.insecure_channel(self.address, options)
        return self._grpc.secure_channel(self.address, self._credentials, options)


class Attempts:
    """The tries of one call, which may have `timeout` seconds in all."""

    def __init__(self, connection: Connection, timeout: float | None = None) -> None:
        self._connection = connection
        timeout = checked_timeout(timeout)
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._failing_since: float | None = None
        self.failures = 0

    def remaining(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    def answered(self) -> None:
        self._connection._has_answered = True
        self._failing_since = None

    def pause_after(self, error: Any) -> float:
        """Seconds to wait before the next try; raises what `error` means if there is to be none."""
        connection, code, text = self._connection, error.code(), error.details() or ""
        busy = any(key == RETRY_KEY for key, _ in error.trailing_metadata() or ())
        if code not in _LOST:
            connection._has_answered = True
            if code == StatusCode.RESOURCE_EXHAUSTED and "larger than max" in text:
                raise InputError(
                    f"The problem's description is beyond the service's --max-message-bytes: {text}"
                ) from None
            if not busy:
                raise _ERRORS.get(code, ServiceError)(text) from None
        self.failures += 1
        self._failing_since = self._failing_since or time.monotonic()
        waited, patience = time.monotonic() - self._failing_since, connection._retry_seconds
        if not connection._has_answered:
            patience = min(patience, _FIRST_CONTACT_SECONDS)
        if waited >= patience:
            raise ServiceUnavailableError(text if busy else self._explain(text)) from None
        if not self.remaining():
            raise TimeoutError(text if busy else self._explain(text)) from None
        # The jitter keeps clients that lost the service together from returning together.
        return min(0.02 + waited / 4, 1.0, self.remaining()) * _JITTER.uniform(0.5, 1)

    def _explain(self, cause: str) -> str:
        address = self._connection.address
        if self._connection._has_answered:
            return f"Lost the service at {address} ({cause})."
        return (
            f"Cannot reach a service at {address}: is `pierra serve` running there, "
            f"and do both sides agree on TLS? ({cause})"
        )


def checked_timeout(timeout: float | None) -> float | None:
    return None if timeout is None else _checked_seconds("timeout", timeout)


def _checked_seconds(what: str, seconds: float) -> float:
    # A negative time, as from a deadline that has passed, means not to wait.
    return math.inf if seconds == math.inf else max(as_number(seconds, what), 0)


def _read_pem(path: PemFile, variable: str) -> bytes | None:
    path = path or os.environ.get(variable)
    if not path:
        return None
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if b"-----BEGIN" not in content:
        raise InputError(f"{path} is not a PEM file.")
    return content
