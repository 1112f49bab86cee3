"""The calls, their status codes, and clients that lose their connection."""

import asyncio
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from grpc import StatusCode
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import pierra
from benchmarks import instances
from pierra import InputError, Problem, sets
from pierra_client import (
    AsyncClient,
    Client,
    JobNotFoundError,
    ServiceUnavailableError,
)
from pierra_protos.v1 import service_pb2 as wire
from pierra_protos.v1.problem_pb2 import Array, Description, Options, SparseMatrix, Value
from pierra_protos.v1.service_pb2_grpc import SolverStub
from tests.service.comparing import assert_same_result
from tests.service.proxy import Proxy
from tests.service.running import free_port
from tests.test_docs import ROOT, code_of

SMALL = instances.balls(5, 3)
LARGE = Problem([sets.Ball()], nearest_to=np.cos(np.arange(5e5)))
# Textbook averaging between lines this close takes hundreds of millions of rounds.
ENDLESS = Problem([sets.Hyperplane([0, 1], 0), sets.Hyperplane([1e-3, 1], 0)], start=[1e3, 0])


@pytest.fixture
def channel(service_address):
    with grpc.insecure_channel(service_address) as channel:
        yield channel


def submit_raw(channel, *parts):
    raw = [part if isinstance(part, bytes) else part.SerializeToString() for part in parts]
    call = channel.stream_unary("/pierra.v1.Solver/Submit", None, wire.Job.FromString)
    return call(iter(raw))


def submission(**fields):
    return wire.SubmitRequest(submission=fields)


def test_a_job_from_submission_to_deletion(client):
    job = client.submit(SMALL, name="Übung'; DROP TABLE jobs; ../..", priority=-1)
    rounds = list(job.watch())
    result, info = client.job(job.id).result(timeout=0), job.info()
    assert rounds == list(job.watch()) == list(result.history)
    assert (info.state, info.status, info.message) == ("done", "solved", result.message)
    assert (info.name, info.priority) == ("Übung'; DROP TABLE jobs; ../..", -1)
    assert info.submitted <= info.started <= info.finished
    assert job.cancel() == info == client.jobs(limit=1)[0]
    job.delete()
    for call in (job.info, job.result, job.cancel, job.delete, lambda: list(job.watch())):
        with pytest.raises(JobNotFoundError):
            call()


def test_an_unfinished_job_is_not_deleted(client):
    job = client.submit(ENDLESS, method="averaged")
    with pytest.raises(InputError, match="cancel it first"):
        job.delete()
    job.cancel()
    job.delete()


def test_a_request_id_makes_one_job_even_when_repeats_race(client):
    request_id = uuid.uuid4().hex
    with ThreadPoolExecutor(4) as pool:
        jobs = pool.map(lambda _: client.submit(LARGE, request_id=request_id), range(4))
    assert {job.id for job in jobs} == {client.submit(LARGE, request_id=request_id).id}
    other = Problem(LARGE.sets, nearest_to=-LARGE.nearest_to)
    with pytest.raises(InputError, match="different submission"):
        client.submit(other, request_id=request_id)


def test_pages_list_every_job_once(client, channel):
    jobs = [client.submit(SMALL) for _ in range(5)]
    for job in jobs:
        job.result()
    listed, request = [], wire.ListJobsRequest(page_size=2)
    while not listed or request.page_token:
        page = SolverStub(channel).ListJobs(request)
        assert len(page.jobs) <= 2
        listed += [job.id for job in page.jobs]
        request.page_token = page.next_page_token
    assert listed == [info.id for info in client.jobs()]
    assert listed[:5] == [job.id for job in reversed(jobs)]
    assert {info.state for info in client.jobs("done")} == {"done"}


def test_status_and_reflection(client, channel):
    status = client.status()
    assert (status.healthy, status.workers) == (True, 2)
    assert [(node.address, node.alive) for node in status.nodes] == [("127.0.0.1", True)]
    services = ProtoReflectionDescriptorDatabase(channel).get_services()
    assert {"pierra.v1.Solver", "grpc.health.v1.Health"} <= set(services)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"workers": 3}, "asks for 3 workers, but the service has 2"),
        ({"workers": 0}, "workers must be"),
        ({"priority": 11}, "priority must be"),
        ({"name": "\x1b[2J"}, "control character"),
        ({"name": "a\u202eb"}, "control character"),
        ({"name": "\udcff"}, "Unicode"),
        ({"name": "x" * 201}, "at most 200"),
    ],
)
def test_bad_arguments_of_submit(client, arguments, cause):
    with pytest.raises(InputError, match=cause):
        client.submit(SMALL, **arguments)


@pytest.mark.parametrize("job_id", ["", "../../lock", "' OR 1=1 --", "\x1b[2J\0"])
def test_an_id_is_only_ever_looked_up(client, job_id):
    with pytest.raises(JobNotFoundError) as error:
        client.job(job_id).result()
    assert str(error.value).isprintable()


def nested(depth):
    value = Value()
    inner = value
    for _ in range(depth):
        inner = inner.list.items.add()
    return value


def with_argument(value, **fields):
    return submission(problem={"sets": [Description(kind="box", arguments={"a": value})]}, **fields)


OVERLAPPING = {"nearest_to": Array(shape=[2], offset=0), "weights": Array(shape=[2], offset=0)}
LATER_FIELD = b"\xf8\x07\x01"  # Number 127, set to 1.
CHUNK = wire.SubmitRequest(chunk=bytes(8))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([], "must be a submission"),
        ([CHUNK], "must be a submission"),
        ([b"\xff\xff"], "malformed"),
        ([submission()], "no problem"),
        ([submission(problem={}, workers=0)], "at least 1"),
        ([submission(problem={"shape": [10**9, 10**9]})], "--max-dimension"),
        ([submission(problem={"start": Array(shape=[10**12])})], "but has 0"),
        ([submission(problem={"start": Array(shape=[10**12], offset=0)})], "but has 0"),
        ([with_argument(Value(array=Array(shape=[0, 10**12])))], "--max-dimension"),
        ([with_argument(Value(sparse=SparseMatrix(columns=10**12)))], "--max-dimension"),
        ([with_argument(nested(20))], "--max-nesting"),
        ([with_argument(Value.FromString(LATER_FIELD))], "does not know"),
        ([submission(problem={}, options=Options.FromString(LATER_FIELD))], "does not know"),
        ([submission(problem={}, payload_bytes=2**60)], "--max-problem-bytes"),
        ([submission(problem=OVERLAPPING, payload_bytes=16)], "overlap"),
        ([submission(problem={}, payload_bytes=16), CHUNK], "ended after 8 of 16"),
        ([submission(problem={}, payload_bytes=4), CHUNK], "exceed"),
        ([submission(problem={}), submission(problem={})], "must be a chunk"),
    ],
)
def test_a_malformed_or_boastful_submission_is_refused_at_once(client, channel, parts, cause):
    latest = [info.id for info in client.jobs(limit=1)]
    with pytest.raises(grpc.RpcError) as error:
        submit_raw(channel, *parts)
    assert error.value.code() == StatusCode.INVALID_ARGUMENT
    assert cause in error.value.details()
    assert [info.id for info in client.jobs(limit=1)] == latest


def test_what_only_the_coordinator_sees_is_refused_as_bad_input_too(client, channel):
    def integers(*values):
        return Array(type="TYPE_INT32", shape=[len(values)], values=values)

    beyond = SparseMatrix(
        rows=1,
        columns=2,
        row_starts=integers(0, 1),
        column_indices=integers(2),
        entries=Array(shape=[1], values=[1]),
    )
    for problem, cause in (
        (
            {"sets": [Description(kind="polyhedron", arguments={"A": Value(sparse=beyond)})]},
            "outside",
        ),
        ({"sets": [Description(kind="os.system")]}, "unknown set"),
        ({"sets": [Description(kind="é" * 10**4)]}, "unknown set"),
        ({"model": Description(kind="queens", arguments={"n": {"integer": 30_000}})}, "memory"),
        ({"sets": [Description(kind="box")] * 10**4, "shape": [10**12]}, "--max-dimension"),
    ):
        job = client.job(submit_raw(channel, submission(problem=problem)).id)
        with pytest.raises(InputError, match=cause):
            job.result()


def test_a_service_that_never_answered():
    with (
        Client(f"127.0.0.1:{free_port()}", retry_seconds=0.1) as client,
        pytest.raises(ServiceUnavailableError, match="pierra serve"),
    ):
        client.status()


def test_a_connection_lost_in_submit_makes_one_job(service_address):
    with Proxy(service_address) as proxy, Client(proxy.address) as client:
        client.status()
        name = uuid.uuid4().hex
        proxy.cut_after = 2_000_000
        # The second try is accepted, but its reply, which holds the name, is lost.
        proxy.cut_on_reply = lambda data: name.encode() in data
        job = client.submit(LARGE, name=name)
        assert proxy.cuts == 2
        assert [info.id for info in client.jobs() if info.name == name] == [job.id]
        assert_same_result(job.result(), pierra.solve(LARGE))


def test_a_connection_lost_in_result_fetches_only_the_rest(service_address, client):
    job = client.submit(LARGE)
    expected = job.result()
    size = 3 * expected.x.nbytes  # x, and a normal with its point
    with Proxy(service_address) as proxy, Client(proxy.address) as distant:
        proxy.cut_after = size * 3 // 4
        assert_same_result(distant.job(job.id).result(), expected)
        assert proxy.cuts == 1
        assert size < proxy.bytes_passed < 1.5 * size


def test_a_connection_lost_in_watch_repeats_no_round(service_address):
    with Proxy(service_address) as proxy, Client(proxy.address) as client:
        job, rounds = client.submit(ENDLESS, method="averaged"), []
        proxy.cut_after = 1000
        for progress in job.watch():
            rounds.append(progress.round)
            if len(rounds) == 1:
                proxy.cut_after = 0
            elif proxy.cuts and len(rounds) == 150:
                job.cancel()
        assert proxy.cuts
        assert rounds[:100] == list(range(1, 101))
        assert rounds == sorted(set(rounds))
        assert rounds[-1] == job.result().rounds


def test_a_client_generated_from_the_proto_alone(service_address, tmp_path):
    page = "\n".join(code_of(ROOT / "docs" / "grpc.md")).replace("localhost:50051", service_address)
    without_pierra = "import sys; sys.modules.update(pierra=None, pierra_client=None)\n"
    (tmp_path / "page.py").write_text(without_pierra + page)
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.splitlines() == ["STATUS_SOLVED [1.0, 0.0]", "100000 1.0"], run.stderr


def test_the_asyncio_client(service_address):
    problems = [SMALL, LARGE, instances.correlation(6)]

    async def session(proxy):
        async with AsyncClient(proxy.address) as client:
            assert (await client.status()).workers == 2
            proxy.cut_after = 1_000_000
            results = await asyncio.gather(*map(client.solve, problems))
            assert proxy.cuts == 1
            for result, problem in zip(results, problems, strict=True):
                assert_same_result(result, pierra.solve(problem))

            job = await client.submit(ENDLESS, method="averaged")
            with pytest.raises(TimeoutError):
                await job.result(timeout=0.05)
            async for progress in job.watch():
                if progress.round == 3:
                    assert (await job.cancel()).state == "cancelled"
            assert (await client.job(job.id).result()).status == "interrupted"
            await job.delete()
            with pytest.raises(JobNotFoundError):
                await job.info()

            with pytest.raises(InputError, match="3 workers"):
                await client.submit(LARGE, workers=3)
            with pytest.raises(TimeoutError):
                await client.solve(ENDLESS, method="averaged", timeout=0.05)
            assert [info.state for info in await client.jobs(limit=1)] == ["cancelled"]

    with Proxy(service_address) as proxy:
        asyncio.run(session(proxy))


def test_a_method_may_follow_the_problem_as_in_a_local_solve(client):
    problem = Problem([sets.Ball(), sets.Box(0, 1)], nearest_to=[3, 4])

    async def solve():
        async with AsyncClient(client.address) as other:
            return await other.solve(problem, "dykstra")

    assert client.solve(problem, "dykstra").method == asyncio.run(solve()).method == "dykstra"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda client, problem: client.submit(problem, timelimit=1), "mean 'time_limit'"),
        (lambda client, problem: client.submit(problem, progress=print), "watch"),
        (lambda client, problem: client.solve(problem, timeout="3"), "timeout must be a number"),
        (lambda client, _: client.job("any").result(float("nan")), "timeout"),
        (lambda *_: Client(50051), "HOST:PORT"),
        (lambda *_: Client("http://localhost:50051"), "HOST:PORT"),
        (lambda *_: Client(retry_seconds="long"), "retry_seconds"),
    ],
)
def test_a_mistaken_call_is_bad_input_and_makes_no_job(client, call, message):
    before = [job.id for job in client.jobs(limit=1)]
    with pytest.raises(InputError, match=message):
        call(client, Problem([sets.Ball()], nearest_to=[3, 4]))
    assert [job.id for job in client.jobs(limit=1)] == before
