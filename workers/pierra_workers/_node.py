"""A machine's part in a Ray cluster: `pierra node`."""

import contextlib
import os
from collections.abc import Callable

from pierra import InputError
from pierra_workers._errors import ClusterLostError
from pierra_workers._supervisor import (
    WRONG_TOKEN,
    Ended,
    NodeSettings,
    Supervisor,
    split_address,
    token_environment,
)


def run_node(
    token: str,
    *,
    address: str | None = None,
    host: str | None = None,
    port: int = 6379,
    cpus: int | None = None,
    announce: Callable[[bool, str], object] = lambda up, text: None,
) -> None:
    """Run a Ray node until an exception, such as KeyboardInterrupt, ends it and its children.

    A node waits for its head, and joins it again whenever it is lost. A head starts again if one
    of its processes dies.

    Args:
        token: The cluster's secret, the same on every node.
        address: HOST:PORT of the head to join. None starts a head.
        host: The address by which other nodes reach this one. By default a head has loopback,
            and any other node the address that leads to its head.
        port: A head's port.
        cpus: How many workers the node has room for. By default one a CPU.
        announce: Is told of each change: whether the node is up, and a line of text.

    Raises:
        ClusterLostError: A head could not start, or the token was refused.
    """
    if not token.strip():
        raise InputError("the cluster's token is empty")
    if cpus is not None and cpus < 0:
        raise InputError(f"cpus must not be negative, but is {cpus}")
    if not 0 < port < 65536:
        raise InputError(f"port must be between 1 and 65535, not {port}")
    if address is not None:
        split_address(address)
    environment = dict(os.environ) | token_environment(token.strip())
    settings = NodeSettings(cpus=cpus, address=address, host=host, port=port)
    supervisor = Supervisor("pierra_workers._ray_node", environment, settings)
    has_run, previous = False, None
    with contextlib.closing(supervisor.reports()) as reports:
        for report in reports:
            if not isinstance(report, Ended):
                has_run = True
                announce(True, f"{'joined the' if address else 'started a'} Ray head at {report}")
            elif WRONG_TOKEN in report.cause or not (has_run or address):
                raise ClusterLostError(report.cause)
            elif report != previous:
                announce(False, f"{report.cause}; trying again")
            previous = report
