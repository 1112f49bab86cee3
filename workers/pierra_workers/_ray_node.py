"""Starts a Ray node as children of this process. For supervised subprocesses only."""

import contextlib
import ipaddress
import socket
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

import ray
from ray._private.node import Node
from ray._private.parameter import RayParams
from ray._raylet import GcsClient  # type: ignore[attr-defined]
from ray.exceptions import AuthenticationError

from pierra_workers._probe import Probe, handshake
from pierra_workers._ray_logs import keep_pruning
from pierra_workers._supervisor import (
    LOOPBACK,
    WRONG_TOKEN,
    NodeSettings,
    Parent,
    split_address,
)

# Only pieces of messages to other nodes pass through the store, and it spills when full.
_OBJECT_STORE_BYTES = 256 << 20


class _QuietNode(Node):
    def start_api_server(self, **_: Any) -> None:
        """Leave out the dashboard's process, which reports usage and probes cloud metadata."""


class RayNode:
    """A running node with no dashboard, no autoscaler and no Ray Client port."""

    def __init__(self, folder: Path, settings: NodeSettings) -> None:
        try:
            self._node = self._start(folder, settings)
        except AuthenticationError as error:
            raise RuntimeError(
                f"the Ray head at {settings.address} {WRONG_TOKEN}: put the cluster's own in "
                "RAY_AUTH_TOKEN, or in the file that RAY_AUTH_TOKEN_PATH names"
            ) from error
        self.address: str = self._node.gcs_address
        self.host: str = self._node.node_ip_address
        self._head = Probe(split_address(self.address))
        self.sockets = [Path(self._node.raylet_socket_name)]
        """Those without which the node is of no use. A cleaner of old files may take them."""
        threading.Thread(target=keep_pruning, args=[folder], daemon=True).start()

    @staticmethod
    def _start(folder: Path, settings: NodeSettings) -> Node:
        if settings.address is None:
            host = _resolve(settings.host or LOOPBACK)
            if settings.port and not handshake((host, settings.port)):
                raise RuntimeError(f"port {settings.port} of {host} is in use")
            role: dict[str, Any] = {"gcs_server_port": settings.port, "no_monitor": True}
        else:
            head, port = _find_head(settings.address)
            host = _resolve(settings.host) if settings.host else _address_towards(head, port)
            role = {"gcs_address": f"{head}:{port}"}
        parameters = RayParams(
            node_ip_address=host,
            num_cpus=settings.cpus,
            num_gpus=0,
            temp_dir=str(folder),
            object_store_memory=_OBJECT_STORE_BYTES,
            include_log_monitor=False,  # type: ignore[arg-type]
            **role,
        )
        return _QuietNode(parameters, head=settings.address is None, shutdown_at_exit=False)

    def become_driver(self) -> None:
        ray.init(
            address=self.address,
            log_to_driver=False,
            _node_ip_address=self.host,
            _temp_dir=self._node.temp_dir,
        )

    def leave(self) -> None:
        """Sign off, or the head would warn every driver on the cluster of a dead node."""
        if not self._node.head and not self._head.trouble:
            for raylet in self._node.all_processes.get("raylet", []):
                raylet.process.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    raylet.process.wait(1)

    def trouble(self) -> str | None:
        """Why this node is of no more use, or None."""
        for name, _ in self._node.dead_processes():
            return f"Ray's {name} has ended"
        for path in self.sockets:
            if not path.exists():
                return f"{path} has been removed"
        if self._head.trouble:
            return f"the Ray head at {self.address} {self._head.trouble}"
        return None


def _resolve(host: str) -> str:
    try:
        address = socket.gethostbyname(host)
    except OSError as error:
        raise RuntimeError(f"the host {host!r} is unknown: {error}") from error
    # Ray binds all interfaces for any address but this very one.
    return LOOPBACK if ipaddress.ip_address(address).is_loopback else address


def _find_head(address: str) -> tuple[str, int]:
    name, port = split_address(address)
    host = _resolve(name)
    if error := handshake((host, port)):
        raise RuntimeError(f"no Ray head answers at {address}: {error}")
    if host == LOOPBACK:
        # Called by its local name, a head may still serve other machines, which must reach us.
        nodes = GcsClient(address=f"{host}:{port}").get_all_node_info(timeout=30).values()
        host = next((node.node_manager_address for node in nodes if node.is_head_node), host)
    return host, port


def _address_towards(host: str, port: int) -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as route:
        route.connect((host, port))
        return route.getsockname()[0]


def _serve(parent: Parent, folder: Path, settings: NodeSettings) -> str:
    node = RayNode(folder, settings)
    parent.farewell = node.leave
    parent.report(node.address)
    while not (trouble := node.trouble()):
        time.sleep(0.2)
    return trouble


if __name__ == "__main__":
    Parent().run(_serve)
