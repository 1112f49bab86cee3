"""The Compose deployment, run on hosts of our own making, through cut links and a lost head."""

import contextlib
import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from pierra_cli import main
from tests.service.running import wait_until
from tests.workers.compose import COMPOSE_FILE, SERVICES, Container, interpolate
from tests.workers.network import Network, tried_to_leave
from tests.workers.support import ROOT, script

_CLIENT = """
    import json, sys, time, pierra
    from pierra_client import Client
    from tests.workers.support import assert_same, close_lines

    problem = pierra.Problem(close_lines().sets, nearest_to=[1000, 1])
    options = {"method": "dykstra", "max_rounds": 500}
    with Client("service:50051", token=sys.argv[1]) as client:
        while client.status().workers != 2:
            time.sleep(0.1)
        job = client.submit(problem, workers=2, **options)
        next(job.watch())
        print("running")
        result = job.result(timeout=120)
        assert_same(result, pierra.solve(problem, **options))
        print(json.dumps([job.info().recoveries, [worker.host for worker in result.workers]]))
"""


@contextlib.contextmanager
def deployed(folder):
    with Network() as network:
        names = ["secrets", "head", "service"] + ["worker"] * SERVICES["worker"]["deploy"][
            "replicas"
        ]
        secrets, head, service, *workers = (Container(network, folder, name) for name in names)
        assert secrets.start().process.wait() == 0
        wait_until(head.start().healthy)
        for container in (*workers, service):
            container.start()
        for container in (*workers, service):
            wait_until(container.healthy, pause=0.5)
        token = (folder / "api-secret" / "tokens").read_text().split()[1]
        yield SimpleNamespace(
            network=network, head=head, service=service, workers=workers, token=token, user=secrets
        )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("compose")) as cluster:
        yield cluster


def solve_through_the_service(cluster, disturb):
    """The client checks the answer against its own. Gives the recoveries and the final hosts."""
    with script(_CLIENT, cluster.token, prefix=cluster.user.host.prefix) as client:
        assert client.stdout.readline() == "running\n", cluster.service.log.read_text()
        disturb()
        line = client.stdout.readline()
        assert line, cluster.service.log.read_text()
        return json.loads(line)


def test_shards_spread_over_nodes_and_nothing_tries_to_leave(cluster):
    recoveries, hosts = solve_through_the_service(cluster, lambda: None)
    assert (recoveries, sorted(hosts)) == (0, [worker.host.address for worker in cluster.workers])
    for container in (cluster.head, cluster.service, *cluster.workers):
        assert not tried_to_leave(container.host)
    listening = cluster.head.host.run("ss", "--tcp", "--listening", "--numeric")
    assert ":6379 " in listening
    assert ":10001 " not in listening
    assert ":8265 " not in listening


def test_a_node_with_another_token_is_refused(cluster):
    outsider = cluster.user
    command = [*outsider.host.prefix, "pierra", "node", "--address", "head:6379"]
    environment = outsider.environment | {"RAY_AUTH_TOKEN": "not the cluster's"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "refuses the token" in done.stderr


def test_work_goes_on_after_a_cut_link_and_the_node_comes_back(cluster):
    survivor, lost = cluster.workers

    def cut():
        cluster.network.cut(lost.host)

    try:
        assert solve_through_the_service(cluster, cut) == [1, [survivor.host.address]]
        wait_until(lambda: not lost.healthy())
    finally:
        cluster.network.mend(lost.host)
    wait_until(lost.healthy)


def test_a_job_survives_kill_9_of_the_head(cluster):
    def kill_and_restart():
        cluster.head.end()
        wait_until(lambda: not cluster.service.healthy())
        cluster.head.start()

    recoveries, _ = solve_through_the_service(cluster, kill_and_restart)
    assert recoveries >= 1


def test_sigterm_ends_a_node_cleanly(cluster):
    node = cluster.workers[0]
    wait_until(node.healthy)
    assert node.end(gently=True) == 0
    assert node.host.run("ls", "/srv/tmp") == ""
    assert node.host.run("ls", "/srv/pierra") == "ray-secret\n"


def test_the_compose_file_fits_the_schema():
    check = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE_FILE]
    done = subprocess.run([sys.executable, *check], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_containers_log_is_bounded():
    assert all("max-size" in service["logging"]["options"] for service in SERVICES.values())


def test_only_the_grpc_port_is_published_and_the_image_is_not_root():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert list(map(interpolate, ports)) == ["127.0.0.1:50051:50051"]
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert [line for line in dockerfile.splitlines() if line.startswith("USER")] == ["USER 10001"]
    for service in SERVICES.values():
        assert all(volume.split(":")[1] in dockerfile for volume in service["volumes"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give --head"),
        (["--head"], "needs the cluster's token"),
        (["--address", "localhost:1", "--token-file", "absent"], "absent cannot be used"),
        (["--address", "localhost", "--token-file", "token"], "HOST:PORT"),
        (["--head", "--token-file", "empty"], "token is empty"),
        (["--head", "--token-file", "token", "--cpus", "-1"], "cpus must not be negative"),
        (["--head", "--token-file", "token", "--port", "70000"], "port must be between"),
    ],
)
def test_node_names_bad_arguments(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAY_AUTH_TOKEN", raising=False)
    monkeypatch.delenv("RAY_AUTH_TOKEN_PATH", raising=False)
    (tmp_path / "token").write_text("secret")
    (tmp_path / "empty").touch()
    assert main(["node", *arguments]) == 2
    assert message in capsys.readouterr().err
