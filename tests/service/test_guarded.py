"""A service with tokens, mutual TLS, tight limits and short patience."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import threading
from pathlib import Path

import grpc
import numpy as np
import psutil
import pytest

import pierra
from benchmarks import instances
from pierra import InputError, Problem, sets
from pierra_client import (
    AccessDeniedError,
    Client,
    JobFailedError,
    JobNotFoundError,
    ServiceUnavailableError,
)
from pierra_protos.v1 import service_pb2 as wire
from pierra_service import Settings
from pierra_service._security import tls_credentials
from tests.service import plugin
from tests.service.certificates import self_signed
from tests.service.comparing import assert_same_result
from tests.service.plugin import TroubledJob
from tests.service.running import Service, wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin_set"
SMALL = instances.balls(5, 3)
TOKENS = {name: secrets.token_urlsafe() for name in ("ann", "bob", "root")}
LIMITS = """--max-sets 20 --max-dimension 1000 --max-problem-bytes 8M --max-message-bytes 2M
    --max-queued-jobs 3 --max-uploads 1 --max-streams 1 --slice-seconds 0.2 --round-timeout 2"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "tokens").write_text("ann {ann}\nbob {bob}\nroot {root} admin\n".format(**TOKENS))
    (cert, key), (client_cert, client_key) = (self_signed(folder, n) for n in ("server", "client"))
    install = "-m pip install --quiet --no-index --no-deps --no-build-isolation --target"
    subprocess.run([sys.executable, *install.split(), folder, EXAMPLE], check=True)
    flags = [
        *("--server-cert", cert, "--server-key", key, "--client-ca", client_cert),
        *("--tokens-file", folder / "tokens", "--log-level", "debug", *LIMITS.split()),
    ]
    with Service(folder / "data", *flags, environment=plugin.install(folder)) as service:
        service.tls = {"tls_ca": cert, "tls_cert": client_cert, "tls_key": client_key}
        yield service


@pytest.fixture
def connect(service):
    with contextlib.ExitStack() as stack:

        def connect(name="root", **changes):
            arguments = {"token": TOKENS[name], **service.tls, **changes}
            return stack.enter_context(Client(service.address, **arguments))

        yield connect
        admin = connect()
        for info in admin.jobs():
            admin.job(info.id).cancel()
            admin.job(info.id).delete()


def test_every_call_needs_a_known_token_and_none_is_logged(service, connect):
    job_id = connect("ann").submit(SMALL).id
    wrong = TOKENS["ann"][:-1]
    for token in (None, wrong):
        client = connect(token=token)
        job = client.job(job_id)
        calls = [client.status, client.jobs, job.info, job.result, job.cancel, job.delete]
        for call in (*calls, job.watch().__next__, lambda c=client: c.submit(SMALL)):
            with pytest.raises(AccessDeniedError):
                call()
    assert service.events("access denied", call="Submit")
    assert not any(token[:-1] in service.log() for token in TOKENS.values())


def test_a_token_sees_its_own_jobs_and_an_admin_sees_all(connect):
    ann, bob, root = map(connect, TOKENS)
    anns, bobs = (client.submit(SMALL, request_id="the same") for client in (ann, bob))
    assert [info.id for info in ann.jobs()] == [anns.id]
    assert [(i.id, i.owner) for i in root.jobs()] == [(bobs.id, "bob"), (anns.id, "ann")]
    seen_by_bob = bob.job(anns.id)
    for call in ("info", "result", "cancel", "delete"):
        with pytest.raises(JobNotFoundError):
            getattr(seen_by_bob, call)()
    with pytest.raises(JobNotFoundError):
        next(seen_by_bob.watch())
    assert root.job(anns.id).result().status == "solved"


def test_sighup_revokes_a_token_unless_the_file_is_faulty(service, connect):
    path = service.data_dir.parent / "tokens"
    original = path.read_text()

    def reload(text, event):
        before = len(service.events(event))
        path.write_text(text)
        service.process.send_signal(signal.SIGHUP)
        wait_until(lambda: len(service.events(event)) > before)

    reload("nonsense", "tokens kept as they were")
    assert connect("ann").jobs() == []
    reload(original.split("\n", 1)[1], "tokens reloaded")
    with pytest.raises(AccessDeniedError):
        connect("ann").jobs()
    reload(original, "tokens reloaded")


def test_mutual_tls_admits_only_certified_clients(connect, tmp_path):
    stranger_cert, stranger_key = self_signed(tmp_path, "stranger")
    for changes in (
        {"tls_ca": None, "tls_cert": None, "tls_key": None},
        {"tls_cert": None, "tls_key": None},
        {"tls_cert": stranger_cert, "tls_key": stranger_key},
        {"tls_ca": stranger_cert},
    ):
        with pytest.raises(ServiceUnavailableError, match="TLS"):
            connect(retry_seconds=0.1, **changes).status()


def test_a_key_that_is_not_the_certificates_is_named(tmp_path):
    (cert, _), (_, key) = self_signed(tmp_path, "one"), self_signed(tmp_path, "other")
    with pytest.raises(InputError, match="the certificate's"):
        tls_credentials(Settings(server_cert=cert, server_key=key))


def test_the_example_plug_in_with_a_client_set_up_by_the_environment(service, connect):
    variables = {"address": service.address, "token": TOKENS["ann"], **service.tls}
    environment = os.environ | {f"PIERRA_{k.upper()}": str(v) for k, v in variables.items()}
    installed = [str(service.data_dir.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment["PYTHONPATH"] = os.pathsep.join(installed)
    run = subprocess.run(
        [sys.executable, EXAMPLE / "fit_curve.py"], env=environment, capture_output=True, text=True
    )
    # Pooling the two pairs that fall, and clipping to [0, 1], gives the nearest rising curve.
    assert run.stdout.splitlines()[-1:] == ["0.00 0.15 0.15 0.50 0.80 0.80 1.00"], run.stderr


def test_nothing_listens_beyond_loopback(service):
    processes = [psutil.Process(service.process.pid), *service.descendants()]
    sockets = [each for process in processes for each in process.net_connections()]
    hosts = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (instances.balls(21, 2), "--max-sets"),
        (Problem([sets.Ball()], shape=1001), "--max-dimension"),
        (Problem([sets.Polyhedron(np.ones((1100, 1000)), upper=1)]), "--max-problem-bytes"),
        (Problem([sets.Ball(name="x" * 2**21)], shape=1), "--max-message-bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_problem_beyond_a_limit(connect, problem, limit):
    with pytest.raises(InputError, match=limit):
        connect().submit(problem)
    assert connect().jobs() == []


def test_a_job_may_not_take_every_core_by_its_threads(connect):
    with pytest.raises(InputError, match=r"asks for 4,096 threads.*--max-threads"):
        connect().submit(SMALL, threads=4096)
    assert connect().solve(SMALL, threads=1).status == "solved"


def test_a_full_queue_refuses_new_jobs_but_answers_a_repeat(connect, tmp_path):
    client = connect()
    TroubledJob(tmp_path / "cue").submit(client, workers=2, priority=10)
    queued = [client.submit(SMALL, request_id=str(number)) for number in range(3)]
    with pytest.raises(ServiceUnavailableError, match="queue is full"):
        client.submit(SMALL)
    assert client.submit(SMALL, request_id="0").id == queued[0].id
    queued[0].cancel()
    assert client.submit(SMALL).info().state == "queued"


def test_open_streams_and_uploads_are_bounded_and_never_block_cancel(service, connect, tmp_path):
    client, impatient = connect(), connect(retry_seconds=0)
    job = TroubledJob(tmp_path / "cue").submit(client).job
    watching = job.watch()
    next(watching)
    with pytest.raises(ServiceUnavailableError, match="--max-streams"):
        impatient.job(job.id).result()

    release = threading.Event()

    def stalling():
        yield wire.SubmitRequest(submission={"problem": {}, "payload_bytes": 8})
        release.wait()

    upload = client._stub().Submit.future(stalling(), metadata=client._metadata)
    try:
        wait_until(lambda: len(list(service.data_dir.glob("jobs/*"))) == 2)
        with pytest.raises(ServiceUnavailableError, match="--max-uploads"):
            impatient.submit(SMALL)
        assert job.cancel().state == "cancelled"
    finally:
        threading.Timer(0.2, release.set).start()
    assert client.solve(SMALL).status == "solved"
    assert upload.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert len(list(service.data_dir.glob("jobs/*"))) == 2


def test_wide_and_narrow_jobs_give_way_to_each_other_and_lose_nothing(service, connect, tmp_path):
    client = connect()
    wide = TroubledJob(tmp_path / "wide").submit(client, workers=2)
    narrow = TroubledJob(tmp_path / "narrow").submit(client, workers=1)
    wait_until(narrow.round)
    paused_at = wide.round()
    wait_until(lambda: wide.round() > paused_at)
    assert client.solve(SMALL).status == "solved"
    for troubled in (wide, narrow):
        troubled.cue.unlink()
    for troubled in (wide, narrow):
        assert_same_result(troubled.job.result(), troubled.undisturbed())
        assert service.events("job resumed", job=troubled.job.id)


def test_a_job_cancelled_after_it_gave_way_keeps_its_best_point(connect, tmp_path):
    client = connect()
    first = TroubledJob(tmp_path / "first").submit(client, workers=2)
    second = TroubledJob(tmp_path / "second", "hang").submit(client, workers=2)
    wait_until(second.troubled_pids)
    reached = first.round()
    assert first.job.cancel().state == "cancelled"
    result = first.job.result()
    assert (result.status, result.rounds) == ("interrupted", reached)
    local = pierra.solve(first.problem, max_rounds=reached, **first.options)
    np.testing.assert_array_equal(result.x, local.x)


def test_jobs_that_hang_fail_with_that_cause_even_while_others_wait(connect, tmp_path):
    client = connect()
    late = TroubledJob(tmp_path / "late", "hang").in_round(12).submit(client, workers=1)
    early = TroubledJob(tmp_path / "early", "hang", "constructor").submit(client)
    # Were the first to give way to this one between its tries, it would begin its count anew.
    waiting = client.submit(SMALL)
    for troubled, cause, tries in (late, "2 s", 2), (early, "coordinator was silent", 1):
        with pytest.raises(JobFailedError, match=cause):
            troubled.job.result()
        assert len(troubled.troubled_pids()) == tries
    assert waiting.result().status == "solved"
    assert len(client.solve(SMALL, "dykstra", workers=2).workers) == 2
