"""What is encoded comes back the same; whatever else arrives ends in an InputError."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as numpy_strategies
from scipy import sparse

import pierra
from benchmarks import instances
from pierra import InputError
from pierra._base.description import catalogue, parameters
from pierra._problem.options import Options
from pierra_client._transfers import Upload
from pierra_protos import CHUNK_BYTES, Decoder, Encoder
from pierra_protos._arrays import get_sparse
from pierra_protos.v1 import outline_pb2
from pierra_protos.v1 import problem_pb2 as wire
from pierra_protos.v1.service_pb2 import Submission, SubmitRequest
from pierra_service import Settings
from pierra_service._limits import decode_within_limits
from tests.service.comparing import assert_identical
from tests.sets.test_set_contract import PORTABLE

TIGHT = Settings(max_dimension=1000, max_job_memory=2**20)

DTYPES = st.sampled_from(["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?", "c16"])
SHAPES = numpy_strategies.array_shapes(min_dims=0, min_side=0, max_side=3)
ARRAYS = numpy_strategies.arrays(DTYPES, SHAPES)
KEYS = st.integers(-(2**63), 2**63 - 1) | st.text()
PLAIN = st.recursive(
    st.none() | st.booleans() | st.floats() | KEYS | ARRAYS,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner),
    max_leaves=6,
)


def there_and_back(value):
    encoder, message = Encoder(), wire.Value()
    encoder.value(value, message)
    chunks = list(encoder.payload.chunks())
    assert all(len(chunk) <= CHUNK_BYTES for chunk in chunks)
    assert sum(map(len, chunks)) == encoder.payload.size
    arrived = wire.Value.FromString(message.SerializeToString())
    return Decoder(memoryview(b"".join(chunks))).value(arrived)


def decode(request, payload=b""):
    return decode_within_limits(request, memoryview(payload), TIGHT)


@given(PLAIN)
def test_plain_values_come_back_the_same(value):
    assert_identical(there_and_back(value), value)


def test_large_and_awkward_arrays_come_back_the_same():
    grid = np.arange(360_000.0).reshape(600, 600)
    value = {
        1: [grid.T, grid[::2, 1::3], np.ones(9001, bool), np.broadcast_to(-0.0, (70, 70))],
        "many": [np.full(1000, number) for number in range(200)] + [np.zeros((0, 3))],
        "sparse": sparse.random_array((300, 200), density=0.1, format="csr", rng=0),
        "frame": pd.DataFrame(np.eye(2), index=[3, "b"], columns=[3, "b"]),
    }
    assert_identical(there_and_back(value), value)
    assert np.array_equal(there_and_back(grid.astype(">f8")), grid)


@pytest.mark.parametrize("case", PORTABLE.values(), ids=PORTABLE)
def test_every_set_comes_back_the_same(case):
    the_set, shape, _ = case
    problem = pierra.Problem([the_set], shape=shape)
    (request,) = Upload(problem, {}, None, "", 0, None).requests()
    assert_identical(decode(request.SerializeToString())[0], problem)


def test_a_warm_start_may_come_from_a_later_release():
    problem = instances.balls(2, 2)
    (request,) = Upload(problem, {"warm_start": pierra.solve(problem)}, None, "", 0, "").requests()
    request.submission.options.warm_start.MergeFromString(b"\xf8\x07\x01")
    assert decode(request.SerializeToString())[1].warm_start.status == "solved"


def test_the_outline_has_the_fields_of_a_submission():
    def numbers(kind):
        return {field.name: field.number for field in kind.DESCRIPTOR.fields}

    assert numbers(outline_pb2.SubmissionOutline) == numbers(Submission)
    assert numbers(outline_pb2.SubmitRequestOutline) == numbers(SubmitRequest)


INDICES = st.lists(st.integers(-2, 4) | st.sampled_from([-(2**31), 2**31 - 1]), max_size=4)


@settings(max_examples=300)
@given(st.data(), st.integers(0, 3), INDICES)
def test_a_sparse_matrix_is_accepted_only_if_scipy_finds_it_sound(data, columns, indices):
    middle = data.draw(INDICES)
    starts = data.draw(st.sampled_from([middle, [0, *middle, len(indices)]]))
    message = wire.SparseMatrix(
        rows=max(len(starts) - 1, 0),
        columns=columns,
        row_starts={"type": "TYPE_INT32", "shape": [len(starts)], "values": starts},
        column_indices={"type": "TYPE_INT32", "shape": [len(indices)], "values": indices},
        entries={"shape": [len(indices)], "values": [1] * len(indices)},
    )
    with contextlib.suppress(InputError):
        matrix = get_sparse(message, memoryview(b""))
        matrix.check_format(full_check=True)
        assert starts == sorted(starts)
        assert matrix.toarray().sum() == len(indices)


def sound_submissions():
    rows = instances.rows(80, 30, nearest=True)
    for problem, options in (
        (rows, {"warm_start": pierra.solve(rows, "dykstra", max_rounds=2)}),
        (instances.blocks(4, 2, 2), {"method": pierra.methods.Averaged(weights=[1, 2])}),
        (instances.correlation(3), {"max_rounds": 5, "time_limit": 2}),
    ):
        first, *chunks = Upload(problem, options, 2, "name", 1, "id").requests()
        yield first.SerializeToString(deterministic=True), b"".join(part.chunk for part in chunks)


@pytest.fixture(scope="module")
def sound():
    return list(sound_submissions())


@settings(max_examples=600)
@given(st.data())
def test_a_damaged_submission_is_decoded_or_refused(sound, data):
    request, payload = map(bytearray, data.draw(st.sampled_from(sound)))
    damaged = data.draw(st.sampled_from([request, payload or request]))
    for _ in range(data.draw(st.integers(1, 3))):
        damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(InputError):
        problem, options, _ = decode(bytes(request), bytes(payload))
        assert problem.size <= TIGHT.max_dimension
        assert isinstance(options, Options)


def as_value(plain):
    Encoder().value(plain, message := wire.Value())
    return message


LENGTHS = st.integers(0, 4) | st.sampled_from([10**6, 10**12, 2**63 - 1])
RAW_ARRAYS = st.builds(
    wire.Array,
    type=st.integers(0, 13),
    shape=st.lists(LENGTHS, max_size=3),
    values=st.lists(st.floats(), max_size=4),
    data=st.none() | st.binary(max_size=8),
    offset=st.none() | LENGTHS,
)
LIKELY = st.sampled_from([0.5, np.eye(2), np.ones(2), [[0, 1]], sparse.csr_array(np.eye(2))])
VALUES = (LENGTHS | LIKELY | PLAIN).map(as_value) | st.builds(wire.Value, array=RAW_ARRAYS)


@st.composite
def descriptions(draw, family):
    kind, cls = draw(st.sampled_from(list(catalogue(family).items())))
    names = [
        name
        for name, parameter in parameters(cls).items()
        if parameter.default is parameter.empty or draw(st.integers(0, 3)) == 3
    ]
    return wire.Description(kind=kind, arguments={name: draw(VALUES) for name in names})


@settings(max_examples=600)
@given(
    st.builds(wire.Problem, model=descriptions("model"))
    | st.builds(
        wire.Problem,
        sets=st.lists(descriptions("set"), min_size=1, max_size=1),
        shape=st.lists(st.integers(1, 2), max_size=2),
    )
    | st.builds(wire.Problem, start=RAW_ARRAYS, shape=st.lists(LENGTHS, max_size=2)),
    st.none() | descriptions("method"),
)
def test_any_kind_with_any_arguments_is_built_within_the_limits_or_refused(problem, method):
    request = SubmitRequest(submission={"problem": problem, "options": {"method": method}})
    with contextlib.suppress(InputError):
        assert decode(request.SerializeToString())[0].size <= TIGHT.max_dimension
