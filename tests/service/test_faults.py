"""Real processes are killed mid-solve, and the job ends as if nothing had happened."""

import fcntl
import os
import select
import subprocess
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

import pierra
from benchmarks import instances
from pierra_client import Client, JobFailedError
from pierra_protos._arrays import Payload
from pierra_service import _checkpoints, _coordinator
from pierra_service._files import JobFiles
from tests.service import format_1, plugin
from tests.service.comparing import assert_same_result
from tests.service.plugin import TroubledJob
from tests.service.running import SERVE, Service, free_port, is_running, wait_until


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    data_dir, metrics_port = tmp_path_factory.mktemp("data"), free_port()
    format_1.write(data_dir)
    flags = "--checkpoint-seconds 0 --slice-seconds inf --max-job-memory 1G --drain-seconds 50"
    environment = plugin.install(tmp_path_factory.mktemp("plugin"))
    environment["PIERRA_METRICS_PORT"] = str(metrics_port)
    with Service(data_dir, *flags.split(), environment=environment) as service:
        service.metrics_url = f"http://127.0.0.1:{metrics_port}/metrics"
        yield service


@pytest.fixture
def client(service):
    with Client(service.address) as client:
        yield client
        for info in client.jobs("queued") + client.jobs("running"):
            client.job(info.id).cancel()


@pytest.fixture
def slow(tmp_path):
    return TroubledJob(tmp_path / "cue")


def file_of(service, job, name):
    return service.data_dir / "jobs" / job.id / name


def coordinator_of(service, job):
    return psutil.Process(
        wait_until(lambda: service.events("job started", job=job.id))[-1]["coordinator"]
    )


def assert_ends_undisturbed(troubled, recoveries=1):
    troubled.cue.unlink()
    result = troubled.job.result()
    assert result.status == "solved"
    assert_same_result(result, troubled.undisturbed())
    assert troubled.job.info().recoveries == recoveries


def metric(service, name, **labels):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(service.metrics_url) as page:
        families = text_string_to_metric_families(page.read().decode())
    samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def health(service):
    with grpc.insecure_channel(service.address) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    return reply.status == health_pb2.HealthCheckResponse.SERVING


def test_a_store_of_format_1_opens_with_its_results_queue_and_checkpoints(service, client):
    done = client.job(format_1.DONE)
    assert (done.result().x.tolist(), done.info().name) == ([0.25, 4], "old")
    assert [progress.round for progress in done.watch()] == [7]
    np.testing.assert_allclose(client.job(format_1.QUEUED).result().x, [0, 0.5], atol=1e-6)
    paused = client.job(format_1.PAUSED)
    np.testing.assert_allclose(paused.result().x, [0, 1], atol=1e-5)
    assert [event["round"] for event in service.events("job resumed", job=paused.id)] == [20]
    assert not service.events("checkpoint unusable", job=paused.id)
    assert [progress.round for progress in paused.watch()][:30] == list(range(1, 31))


def test_a_second_service_can_take_neither_the_folder_nor_the_port(service, tmp_path):
    port = service.address.split(":")[1]
    for flags, cause in (
        (["--data-dir", service.data_dir, "--port", "0"], "Another service is using"),
        (["--data-dir", tmp_path, "--port", port], "is the port in use?"),
    ):
        second = subprocess.run([*SERVE, *flags], capture_output=True, text=True, timeout=120)
        assert (second.returncode, cause in second.stderr) == (1, True), second.stderr


@pytest.mark.parametrize("workers", [1, 2])
def test_a_killed_worker(service, client, slow, workers):
    before = metric(service, "pierra_recoveries_total", lost="worker")
    slow.submit(client, workers=workers)
    wait_until(file_of(service, slow.job, "checkpoint").exists)
    psutil.Process(slow.troubled_pids()[-1]).kill()
    assert_ends_undisturbed(slow)
    assert metric(service, "pierra_recoveries_total", lost="worker") == before + 1


@pytest.mark.parametrize(
    ("truncated", "resumed_from"),
    [
        ([], ["checkpoint"]),
        (["checkpoint"], ["checkpoint.previous"]),
        (["checkpoint", "checkpoint.previous"], []),
    ],
)
def test_a_killed_coordinator_and_truncated_checkpoints(
    service, client, slow, truncated, resumed_from
):
    job = slow.submit(client, workers=2).job
    wait_until(file_of(service, job, "checkpoint.previous").exists)
    wait_until(file_of(service, job, "checkpoint").exists)
    coordinator = coordinator_of(service, job)
    coordinator.suspend()
    for name in truncated:
        path = file_of(service, job, name)
        os.truncate(path, path.stat().st_size // 2)
    coordinator.kill()
    assert_ends_undisturbed(slow)
    assert [event["file"] for event in service.events("job resumed", job=job.id)] == resumed_from


def test_a_killed_ray_head(service, client, slow):
    slow.submit(client, workers=2)
    wait_until(file_of(service, slow.job, "checkpoint").exists)
    assert health(service)
    (head,) = [process for process in service.descendants() if process.name() == "gcs_server"]
    head.kill()
    wait_until(lambda: not health(service))
    status = client.status()
    assert (status.healthy, [node.alive for node in status.nodes]) == (False, [False])
    meanwhile = client.submit(instances.balls(5, 3))
    wait_until(lambda: health(service))
    assert_ends_undisturbed(slow)
    assert meanwhile.result().status == "solved"


def test_a_service_killed_mid_solve_with_clients_waiting(service, client, slow):
    job = slow.submit(client, workers=2).job
    small = instances.balls(5, 3)
    queued = client.submit(small)
    with ThreadPoolExecutor() as pool:
        watched, awaited = pool.submit(lambda: list(job.watch())), pool.submit(queued.result)
        wait_until(file_of(service, job, "checkpoint").exists)
        service.kill()
        service.start()
        assert_ends_undisturbed(slow)
        assert_same_result(awaited.result(), pierra.solve(small))
        rounds = [progress.round for progress in watched.result()]
    assert rounds == sorted(set(rounds))
    assert (rounds[0], rounds[-1]) == (1, job.result().rounds)
    assert service.events("job resumed", job=job.id)[0]["round"] > 0


def test_a_service_killed_mid_checkpoint_and_mid_upload(service, client, slow, monkeypatch):
    job = slow.submit(client, workers=2).job
    wait_until(file_of(service, job, "checkpoint").exists)
    # A small pipe in place of the next checkpoint's file holds its writer in the middle.
    partial = file_of(service, job, f"checkpoint.{coordinator_of(service, job).pid}.partial")
    wait_until(lambda: not partial.exists())
    os.mkfifo(partial)
    pipe = os.open(partial, os.O_RDONLY | os.O_NONBLOCK)
    fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
    assert select.select([pipe], [], [], 120)[0]
    all_chunks, half_uploads = Payload.chunks, []

    def uploading():
        files = service.data_dir.glob("jobs/*/problem")
        return [path for path in files if path.stat().st_size > 2**20]

    def chunks_until_the_kill(payload):
        monkeypatch.undo()
        for number, chunk in enumerate(all_chunks(payload)):
            if number == 2:
                half_uploads.extend(wait_until(uploading))
                service.kill()
                partial.unlink()
                partial.write_bytes(os.read(pipe, 4096))
                os.close(pipe)
                service.start(wait=False)
            yield chunk

    monkeypatch.setattr(Payload, "chunks", chunks_until_the_kill)
    large = pierra.Problem([pierra.sets.Ball()], nearest_to=np.cos(np.arange(5e5)))
    uploaded = client.submit(large, name="cut short")
    service.wait_ready()
    assert partial.stat().st_size > 0
    assert_ends_undisturbed(slow)
    assert service.events("job resumed", job=job.id, file="checkpoint")
    assert_same_result(uploaded.result(), pierra.solve(large))
    assert [info.id for info in client.jobs() if info.name == "cut short"] == [uploaded.id]
    assert [path.parent.exists() for path in half_uploads] == [False]


def test_sigterm_checkpoints_the_round_reached_and_a_job_outlives_a_checkpoint_that_misfits(
    service, client, slow, tmp_path
):
    slow.submit(client, workers=1)
    upgraded = TroubledJob(tmp_path / "upgraded").submit(client, workers=1)
    wait_until(lambda: upgraded.round() >= 3)
    reached = wait_until(slow.round)
    assert service.stop() == 0
    projections = len(slow.troubled_pids())
    files = JobFiles(service.data_dir / "jobs" / upgraded.job.id)
    checkpoint = _checkpoints.load_checkpoint(files)
    checkpoint.plan = "dykstra on 3 shards"
    _checkpoints.save_checkpoint(files, checkpoint)
    service.start()
    next(upgraded.job.watch())
    assert_ends_undisturbed(upgraded, recoveries=0)
    assert service.events("checkpoint unusable", job=upgraded.job.id)
    assert_ends_undisturbed(slow, recoveries=0)
    (resumed,) = service.events("job resumed", job=slow.job.id)
    assert reached <= resumed["round"] <= projections
    assert next(slow.job.watch()).round == 1


@pytest.mark.parametrize(
    ("trouble", "where", "cause", "tries"),
    [
        ("crash", "projection", "3 times", 3),
        ("crash", "constructor", "crashed its coordinator 3 times .*Killed", 3),
        ("memory", "projection", "memory", 2),
        ("memory", "constructor", "more memory than 1,073,741,824 bytes", 1),
        ("bug", "projection", "NotImplementedError: a bug of the plug-in", 1),
    ],
)
def test_a_harmful_job_fails_alone_with_its_cause(
    client, slow, tmp_path, trouble, where, cause, tries
):
    slow.submit(client, workers=1)
    harmful = TroubledJob(tmp_path / "harm", trouble, where).submit(client, workers=1)
    with pytest.raises(JobFailedError, match=cause):
        harmful.job.result()
    assert harmful.job.info().state == "failed"
    assert 1 <= len(harmful.troubled_pids()) <= tries
    assert_ends_undisturbed(slow, recoveries=0)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_plug_in_that_gives_nan_ends_as_in_a_local_solve(client, tmp_path, workers):
    troubled = TroubledJob(tmp_path / "cue", "nan").submit(client, workers=workers)
    assert troubled.job.result().status == "numerical_error"
    assert_same_result(troubled.job.result(), troubled.undisturbed())


def test_cancel_keeps_the_best_point_and_the_warm_workers(client, slow):
    slow.submit(client, workers=2)
    queued = client.submit(instances.balls(5, 3))
    reached = wait_until(slow.round)
    assert queued.cancel().state == slow.job.cancel().state == "cancelled"
    with pytest.raises(JobFailedError, match="cancelled"):
        queued.result()
    result = slow.job.result()
    assert (result.status, result.rounds >= reached) == ("interrupted", True)
    assert client.status().busy_workers == 0
    following = client.solve(instances.balls(5, 3), "dykstra", workers=2)
    assert {each.pid for each in following.workers} == {each.pid for each in result.workers}


@pytest.mark.parametrize("where", ["projection", "constructor"])
def test_cancel_ends_a_stuck_process_which_never_held_up_the_api(client, tmp_path, where):
    stuck = TroubledJob(tmp_path / "cue", "hang", where).submit(client, workers=1)
    process = psutil.Process(wait_until(stuck.troubled_pids)[0])
    assert client.solve(instances.balls(5, 3)).status == "solved"
    with ThreadPoolExecutor() as pool:
        cancelling = pool.submit(stuck.job.cancel)
        wait_until(lambda: not is_running(process), seconds=2)
    assert (cancelling.result().state, client.status().busy_workers) == ("cancelled", 0)
    assert len(client.solve(instances.balls(5, 3), "dykstra", workers=2).workers) == 2


def test_a_wait_that_ends_early(client, slow):
    with pytest.raises(TimeoutError):
        slow.submit(client).job.result(timeout=0.1)
    assert not slow.job.info().finished

    def press_ctrl_c(progress):
        raise KeyboardInterrupt

    result = client.solve(slow.problem, progress=press_ctrl_c, **slow.options)
    assert result.status == "interrupted"
    with pytest.raises(TimeoutError):
        client.solve(slow.problem, timeout=0.1, **slow.options)
    assert [info.state for info in client.jobs(limit=2)] == ["cancelled"] * 2


def test_priorities_order_the_queue_and_metrics_and_logs_show_it(service, client, slow):
    rounds_before = metric(service, "pierra_rounds_total")
    slow.submit(client, workers=2)
    small = instances.balls(5, 3)
    jobs = [
        client.submit(small, "dykstra", workers=2, priority=priority) for priority in (-5, 0, 5)
    ]
    status = client.status()
    assert (status.running_jobs, status.queued_jobs, status.busy_workers) == (1, 3, 2)
    wait_until(lambda: metric(service, "pierra_queued_jobs") == 3)
    slow.cue.unlink()
    rounds = sum(job.result().rounds for job in [slow.job, *jobs])
    assert sorted(jobs, key=lambda job: job.info().started) == jobs[::-1]
    assert metric(service, "pierra_rounds_total") == rounds_before + rounds
    assert metric(service, "pierra_call_seconds_count", call="Submit", code="OK") >= 4
    for event in ("job accepted", "job started", "job ended"):
        assert len(service.events(event, job=slow.job.id)) == 1


def test_auto_waits_only_for_the_workers_that_it_can_use(client, slow):
    wait_until(slow.submit(client, workers=1).round)
    small, large = instances.balls(5, 3), instances.matching(1e5)
    assert len(client.solve(small, workers=2, timeout=60).workers) == 1
    job = client.submit(large, workers=2)
    wait_until(lambda: job.info().started and job.info().state == "queued")
    behind = client.submit(small)
    assert (client.status().busy_workers, behind.info().state) == (1, "queued")
    assert_ends_undisturbed(slow, recoveries=0)
    assert (len(job.result().workers), job.info().recoveries) == (2, 0)
    assert_same_result(job.result(), pierra.solve(large))


def test_a_sequential_method_frees_the_workers_that_it_cannot_use(client, slow):
    slow.options["method"] = "cyclic-dykstra"
    wait_until(slow.submit(client, workers=2).round)
    assert client.status().busy_workers == 1
    assert client.solve(instances.balls(5, 3), timeout=60).status == "solved"


def stopped_after_a_checkpoint(service, client):
    """A long `dual-newton` job on two workers, and one of them, which is now suspended."""
    problem = instances.matching(2e5, gamma=0.001)
    job = client.submit(problem, workers=2)
    wait_until(lambda: job.info().progress)
    worker = next(p for p in service.descendants() if "PierraWorker" in "".join(p.cmdline()[:1]))
    # A machine that would solve it within a second must come to the first checkpoint too.
    worker.suspend()
    time.sleep(_coordinator._FIRST_SAVE_SECONDS)
    worker.resume()
    wait_until(file_of(service, job, "checkpoint").exists)
    worker.suspend()
    return problem, job, worker


def test_dual_newton_survives_a_killed_worker(service, client):
    problem, job, worker = stopped_after_a_checkpoint(service, client)
    worker.kill()
    result = job.result()
    assert (result.status, result.method, job.info().recoveries) == (
        "solved",
        "auto:dual-newton",
        1,
    )
    assert_same_result(result, pierra.solve(problem))


def test_dual_newton_cancelled_on_a_stuck_worker_gives_its_checkpoints_point(service, client):
    problem, job, _ = stopped_after_a_checkpoint(service, client)
    assert job.cancel().state == "cancelled"
    result = job.result()
    assert (result.status, result.rounds > 0) == ("interrupted", True)
    np.testing.assert_array_equal(result.x, pierra.solve(problem, max_rounds=result.rounds).x)
