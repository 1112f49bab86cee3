"""A service, behind plain TLS, whose data folder is a small file system of its own."""

import errno
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks import instances
from pierra import Problem, sets
from pierra_client import Client, ServiceUnavailableError
from tests.service import plugin
from tests.service.certificates import self_signed
from tests.service.comparing import assert_same_result
from tests.service.plugin import TroubledJob
from tests.service.running import Service, wait_until

SMALL = instances.balls(5, 3)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder, disk = tmp_path_factory.mktemp("secrets"), tmp_path_factory.mktemp("disk")
    mount = 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"'
    launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(disk)]
    if subprocess.run(["env", *launcher, "true"], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace")
    cert, key = self_signed(folder, "server")
    flags = [
        *("--workers", 1, "--min-free-bytes", "1M", "--max-finished-jobs", 3),
        *("--checkpoint-seconds", 0, "--slice-seconds", 0),
        *("--server-cert", cert, "--server-key", key),
    ]
    with Service(disk, *flags, environment=plugin.install(folder), launcher=launcher) as service:
        service.cert = cert
        service.disk = Path(f"/proc/{service.process.pid}/root{disk}")
        yield service


@pytest.fixture
def client(service):
    with Client(service.address, tls_ca=service.cert) as client:
        yield client


def test_a_full_disk_refuses_new_jobs_and_harms_no_old_one(service, client, tmp_path):
    with pytest.raises(ServiceUnavailableError, match="disk is too full"):
        client.submit(Problem([sets.Ball()], start=np.ones(2**21)))
    old, doomed = client.submit(SMALL), client.submit(SMALL)
    before = old.result()
    running = TroubledJob(tmp_path / "cue").submit(client)
    wait_until(running.round)
    waiting = client.submit(SMALL)

    def fill():
        with pytest.raises(OSError, match=f"Errno {errno.ENOSPC}"), filler.open("ab") as file:
            file.write(bytes(2**24))

    filler = service.disk / "filler"
    fill()
    with pytest.raises(ServiceUnavailableError, match="disk is too full"):
        client.submit(SMALL)
    wait_until(lambda: service.events("checkpoint not written", job=running.job.id))
    # Without a checkpoint, giving way to the waiting job would cost this one its rounds.
    wait_until(lambda: service.events("job cannot give way") or service.events("job paused"))
    assert not service.events("job paused")
    assert_same_result(old.result(), before)
    doomed.delete()
    fill()
    running.cue.unlink()
    wait_until(lambda: service.events("result waits for disk space", job=running.job.id))

    filler.unlink()
    assert_same_result(running.job.result(), running.undisturbed())
    assert_same_result(waiting.result(), before)
    assert_same_result(client.solve(SMALL), before)


def test_old_jobs_expire_with_their_files(service, client):
    jobs = [client.submit(SMALL) for _ in range(5)]
    kept = {job.id for job in jobs[2:]}
    wait_until(lambda: {path.name for path in service.disk.glob("jobs/*")} == kept)
    assert {info.id for info in client.jobs()} == kept
