"""What the tests of the workers share."""

import contextlib
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil

import pierra
from pierra import sets
from tests.service.running import is_running

ROOT = Path(__file__).resolve().parents[2]


def running(processes):
    return list(filter(is_running, processes))


def descendant(ancestor, word):
    """A process below `ancestor` with this word in its command line."""
    for process in running(psutil.Process(ancestor).children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            if any(Path(argument).name == word for argument in process.cmdline()):
                return process
    raise LookupError(word)


@contextlib.contextmanager
def script(source, *arguments, prefix=(), **options):
    """A Python process that we talk to by lines, and that is killed at the end."""
    command = [sys.executable, "-u", "-c", textwrap.dedent(source), *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*prefix, *command], cwd=ROOT, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_same(result, expected):
    assert (result.status, result.rounds) == (expected.status, expected.rounds)
    assert (result.method, result.message) == (expected.method, expected.message)
    assert result.x.tobytes() == expected.x.tobytes()
    assert [news.error for news in result.history] == [news.error for news in expected.history]
    for ours, theirs in zip(result.normals, expected.normals, strict=True):
        assert ours.vector.tobytes() == theirs.vector.tobytes()


def square_and_line(before=lambda: None):
    """Dykstra's corrections decide its answer, (0, 1), so a careless restart gets it wrong."""

    def clip(x):
        before()
        return np.clip(x, -1, 1)

    members = [sets.Custom(clip, convex=True, name="square"), sets.Hyperplane([1, 1], 1)]
    return pierra.Problem(members, nearest_to=[-50, 10])


def close_lines():
    """Textbook averaging needs some 1e9 rounds here."""
    lines = [sets.Hyperplane([0, 1], 0), sets.Hyperplane([-np.sin(1e-4), np.cos(1e-4)], 0)]
    return pierra.Problem(lines, start=[1000, 0])
