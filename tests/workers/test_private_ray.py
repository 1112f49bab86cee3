"""A private Ray keeps to loopback, touches nothing of the caller's and leaves nothing behind."""

import ipaddress
import os
import sys
import tempfile
from pathlib import Path

import psutil

from tests.service.running import wait_until
from tests.workers.network import Host, Network, tried_to_leave
from tests.workers.support import running, script

_SOLVE = """
    import os, signal, sys
    import ray  # It has now read its settings, which are those for a network.
    import pierra
    from pierra_workers import RayWorkers
    from tests.workers.support import square_and_line

    before = dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook
    with RayWorkers(2) as workers:
        print(pierra.solve(square_and_line(), "dykstra", workers=workers).status)
        input()
    print(before == (dict(os.environ), signal.getsignal(signal.SIGTERM), sys.excepthook))
    input()
"""


def addresses_of(processes):
    """Every address that the processes listen on, are bound to or talk to."""
    ends = [
        ipaddress.ip_address(end.ip)
        for process in processes
        for connection in process.net_connections("inet")
        for end in (connection.laddr, connection.raddr)
        if end
    ]
    return {str(getattr(end, "ipv4_mapped", None) or end) for end in ends}


def folder_of(processes):
    guardian = next(p.cmdline() for p in processes if "_guardian" in " ".join(p.cmdline()))
    return Path(next(word for word in guardian if "/pierra-" in word and os.path.isdir(word)))


def test_every_socket_is_on_loopback(ray_workers):
    worker = psutil.Process(ray_workers.status().workers[0].pid)
    keeper = worker.parent().parent()
    assert addresses_of([keeper, *keeper.children(recursive=True)]) == {"127.0.0.1"}
    assert Path(ray_workers._pool.endpoint).parents[1].stat().st_mode & 0o777 == 0o700


def test_on_a_networked_host_nothing_is_sent_changed_or_left(tmp_path):
    environment = os.environ | {"HOME": str(tmp_path), "RAY_ADDRESS": "127.0.0.1:1"}
    with Network() as network:
        host = network.add_host()
        with script(_SOLVE, prefix=host.prefix, env=environment) as caller:
            assert caller.stdout.readline() == "solved\n"
            started = psutil.Process(caller.pid).children(recursive=True)
            folder = folder_of(started)
            sockets = host.run("ss", "--tcp", "--udp", "--all", "--numeric", "--no-header")
            bound = {line.split()[4].rpartition(":")[0] for line in sockets.splitlines()}
            assert bound - {"[::ffff:127.0.0.1]"} == {"127.0.0.1"}
            print(file=caller.stdin, flush=True)
            assert caller.stdout.readline() == "True\n"
            assert not running(started)
        assert not folder.exists()
        assert not list(tmp_path.iterdir())
        assert not tried_to_leave(host)
        # The check can fail: one datagram for another network of ours shows.
        stray = "import socket; socket.socket(type=2).sendto(b'', ('10.77.1.1', 9))"
        host.run(sys.executable, "-c", stray)
        assert tried_to_leave(host)


def test_kill_9_of_the_caller_ends_ray_and_a_stuck_worker():
    source = """
        import time, pierra
        from pierra_workers import RayWorkers
        from tests.workers.support import square_and_line
        workers = RayWorkers(1)
        print(workers.status().workers[0].pid)
        pierra.solve(square_and_line(lambda: time.sleep(600)), workers=workers)
    """
    with script(source) as caller:
        worker = psutil.Process(int(caller.stdout.readline()))
        started = psutil.Process(caller.pid).children(recursive=True)
        folder = folder_of(started)
        assert worker in started
    wait_until(lambda: not running(started))
    assert not folder.exists()


def test_the_callers_own_ray_goes_on_and_can_be_joined(tmp_path):
    source = """
        import ray, pierra
        from pierra_workers import RayWorkers
        from tests.workers.support import square_and_line

        address = ray.init(num_cpus=1, include_dashboard=False).address_info["gcs_address"]
        kept = ray.put("kept")
        with RayWorkers(1) as workers:
            print(pierra.solve(square_and_line(), workers=workers).status, len(ray.nodes()))
        with RayWorkers(1, address=address) as workers:
            print(pierra.solve(square_and_line(), workers=workers).status, len(ray.nodes()))
        print(ray.get(ray.remote(lambda text: text.upper()).remote(kept)))
        ray.shutdown()
    """
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    quiet = {
        "HOME": str(tmp_path),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }
    with Network() as network, tempfile.TemporaryDirectory(dir="/tmp") as short:
        environment = os.environ | quiet | {"RAY_TMPDIR": short}
        with script(source, prefix=Host(network).prefix, env=environment) as caller:
            assert caller.stdout.read().split("\n") == ["solved 1", "solved 2", "KEPT", ""]
