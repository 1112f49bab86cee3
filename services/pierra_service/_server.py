"""The service's life: start its parts, keep them in step with the cluster, drain on a signal."""

import asyncio
import contextlib
import signal
import sqlite3
import time
from importlib.metadata import version

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from pierra import InputError
from pierra_protos.v1.service_pb2 import ServiceStatus
from pierra_service import _metrics
from pierra_service._api import Api
from pierra_service._coordinators import Coordinators
from pierra_service._errors import StartupError
from pierra_service._logs import configure_logging, log
from pierra_service._rpc import SERVICE, handlers
from pierra_service._scheduler import Scheduler
from pierra_service._security import Tokens, tls_credentials
from pierra_service._settings import Settings, cores
from pierra_service._store import Store
from pierra_service._uploads import Uploads
from pierra_workers._pool import WorkerPool

_TICK_SECONDS = 0.1
_EXPIRY_SECONDS = 2.0
# How long the status goes on showing a node that has gone.
_LOST_NODE_SECONDS = 600.0
# Beyond the streams and uploads, so that those never crowd out a cancel or a status call.
_SPARE_CALLS = 1000
_SERVER_OPTIONS = {
    # Otherwise a second service could bind the same port and take half the calls.
    "grpc.so_reuseport": 0,
    "grpc.keepalive_time_ms": 30_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.keepalive_permit_without_calls": 1,
    "grpc.http2.min_ping_interval_without_data_ms": 5000,
    "grpc.http2.max_pings_without_data": 0,
}


def serve(settings: Settings) -> None:
    """Run the service until SIGTERM or SIGINT."""
    configure_logging(settings)
    asyncio.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    tokens, stop = Tokens(settings.tokens_file), asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    loop.add_signal_handler(signal.SIGINT, stop.set)
    loop.add_signal_handler(signal.SIGHUP, _reload, tokens)
    with contextlib.closing(Store(settings.data_dir)) as store:
        server, address = _bind(settings)
        _serve_metrics(settings)
        workers = None if settings.ray_address else settings.workers or cores()
        with WorkerPool(workers, address=settings.ray_address) as pool:
            await _Service(settings, store, pool, workers or 0).run(server, address, tokens, stop)
    log.info("stopped")


class _Service:
    def __init__(self, settings: Settings, store: Store, pool: WorkerPool, workers: int) -> None:
        self._settings, self._store, self._pool = settings, store, pool
        self._coordinators = Coordinators(settings, pool.endpoint)
        self._scheduler = Scheduler(settings, store, self._coordinators)
        self._uploads = Uploads(settings, store, self._scheduler)
        self._uploads.known_workers = workers
        self._health = health.aio.HealthServicer()
        self._healthy: bool | None = None
        self._last_seen: dict[str, float] = {}
        self._version, self._began = version("pierra"), time.monotonic()

    async def run(
        self, server: grpc.aio.Server, address: str, tokens: Tokens, stop: asyncio.Event
    ) -> None:
        api = Api(self._settings, self._store, self._scheduler, self._uploads, self._status)
        server.add_generic_rpc_handlers([handlers(api.calls(), tokens)])
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        names = SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME
        reflection.enable_server_reflection(names, server)
        self._scheduler.resume()
        await self._follow_cluster()
        await server.start()
        log.info("listening", extra={"address": address, "version": self._version})
        chores = [asyncio.create_task(chore) for chore in (self._expire(), self._greet(address))]
        try:
            while not stop.is_set():
                await self._follow_cluster()
                await asyncio.sleep(_TICK_SECONDS)
        finally:
            log.info("draining", extra={"running": len(self._scheduler.queue.running)})
            for chore in chores:
                chore.cancel()
            await self._health.enter_graceful_shutdown()
            await server.stop(grace=0.2)
            await self._scheduler.drain()
            await self._coordinators.close()

    async def _follow_cluster(self) -> None:
        cluster, queue = self._pool.status(), self._scheduler.queue
        queue.capacity = cluster.capacity
        self._uploads.known_workers = cluster.capacity or self._uploads.known_workers
        self._scheduler.dispatch()
        now = time.monotonic()
        seen = self._last_seen | {node.host: now for node in cluster.nodes}
        self._last_seen = {host: at for host, at in seen.items() if now - at < _LOST_NODE_SECONDS}
        healthy = cluster.alive and cluster.capacity > 0
        if healthy != self._healthy:
            self._healthy = healthy
            state = health_pb2.HealthCheckResponse.SERVING if healthy else "NOT_SERVING"
            for name in ("", SERVICE.full_name):
                await self._health.set(name, state)
            details = {"workers": cluster.capacity, "cause": cluster.message}
            log.info("workers are up" if healthy else "waiting for workers", extra=details)
        wanted = min(self._uploads.known_workers, self._settings.max_running_jobs)
        try:
            await self._coordinators.keep_idle(wanted - len(queue.running))
        except OSError as error:
            log.error("cannot start a coordinator", extra={"cause": error})
        _metrics.HEALTHY.set(healthy)
        _metrics.WORKERS.set(queue.capacity)
        _metrics.BUSY_WORKERS.set(queue.busy)
        _metrics.QUEUED.set(len(queue.waiting))
        _metrics.RUNNING.set(len(queue.running))

    async def _greet(self, address: str) -> None:
        def is_warm() -> bool:
            cluster = self._pool.status()
            return self._coordinators.warm and len(cluster.workers) >= cluster.capacity

        while not (self._healthy and is_warm()):
            await asyncio.sleep(_TICK_SECONDS / 2)
        workers = self._scheduler.queue.capacity
        print(f"Pierra is serving on {address} with {workers} workers", flush=True)

    async def _expire(self) -> None:
        store, write = self._store, self._scheduler.write
        limits = self._settings.retention_days * 86400, self._settings.max_finished_jobs
        while True:
            try:
                while expired := await write(store.expire, *limits):
                    log.info("jobs expired", extra={"jobs": expired})
                await write(store.restore_ballast)
                _metrics.FREE_DISK.set(store.free_bytes())
            except (sqlite3.Error, OSError) as error:
                log.error("cannot expire jobs", extra={"cause": error})
            await asyncio.sleep(_EXPIRY_SECONDS)

    def _status(self) -> ServiceStatus:
        queue, nodes = self._scheduler.queue, self._pool.status().nodes
        lost = self._last_seen.keys() - {node.host for node in nodes}
        return ServiceStatus(
            version=self._version,
            healthy=bool(self._healthy),
            uptime_seconds=time.monotonic() - self._began,
            workers=queue.capacity,
            busy_workers=queue.busy,
            queued_jobs=len(queue.waiting),
            running_jobs=len(queue.running),
            nodes=[
                *(
                    ServiceStatus.Node(address=node.host, alive=True, workers=node.workers)
                    for node in nodes
                ),
                *(ServiceStatus.Node(address=host) for host in sorted(lost)),
            ],
            free_disk_bytes=self._store.free_bytes(),
        )


def _bind(settings: Settings) -> tuple[grpc.aio.Server, str]:
    credentials = tls_credentials(settings)
    options = _SERVER_OPTIONS | {"grpc.max_receive_message_length": settings.max_message_bytes}
    server = grpc.aio.server(
        options=list(options.items()),
        maximum_concurrent_rpcs=settings.max_streams + settings.max_uploads + _SPARE_CALLS,
    )
    host = f"[{settings.host.strip('[]')}]" if ":" in settings.host else settings.host
    target = f"{host}:{settings.port}"
    try:
        if credentials:
            port = server.add_secure_port(target, credentials)
        else:
            port = server.add_insecure_port(target)
    except RuntimeError:
        raise StartupError(f"Cannot listen on {target}: is the port in use?") from None
    if not settings.on_loopback and not settings.tokens_file:
        log.warning("anyone who can reach the port can use the service")
    elif not settings.on_loopback and not credentials:
        log.warning("tokens travel unencrypted: give --server-cert, or end TLS in a proxy")
    return server, f"{host}:{port}"


def _serve_metrics(settings: Settings) -> None:
    host, port = settings.metrics_host, settings.metrics_port
    try:
        if port:
            prometheus_client.start_http_server(port, host, _metrics.REGISTRY)
    except OSError as error:
        raise StartupError(f"Cannot serve metrics on {host}:{port}: {error.strerror}.") from None


def _reload(tokens: Tokens) -> None:
    try:
        tokens.reload()
        log.info("tokens reloaded")
    except InputError as error:
        log.error("tokens kept as they were", extra={"cause": error})
