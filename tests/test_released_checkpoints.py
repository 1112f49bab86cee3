"""Checkpoints that the first release (ef74ad9) stored go on as they did there.

`checkpoints_1.json.xz` holds at least one for each method that takes more than a round, with its
problem and with the point that the release reached five rounds later. Never make it again.
"""

import json
import lzma
from pathlib import Path

import numpy as np
import pytest

from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import restore

STORED = json.loads(lzma.decompress(Path(__file__).with_name("checkpoints_1.json.xz").read_bytes()))


def unpacked(entry):
    arrays = [
        np.frombuffer(bytes.fromhex(data), dtype).reshape(shape).copy()
        for dtype, shape, data in entry["arrays"]
    ]
    return restore(entry["tree"], arrays)


@pytest.mark.parametrize(
    "stored", STORED["checkpoints"], ids=lambda stored: f"{stored['method']}, {stored['problem']}"
)
def test_it_resumes(stored):
    problem = unpacked(STORED["problems"][stored["problem"]])
    checkpoint, expected = unpacked(stored["checkpoint"]), stored["five rounds later"]
    planned = plan(problem, Options(stored["method"], max_rounds=checkpoint.loop.rounds + 5))
    result = drive(Run(planned, LocalExecutor(planned.shards), checkpoint))
    assert result.history[0] == checkpoint.loop.history[0]  # with its clock: not a fresh start
    assert result.status == expected["status"]
    np.testing.assert_allclose(result.x.ravel(), expected["x"], rtol=0, atol=1e-6)
