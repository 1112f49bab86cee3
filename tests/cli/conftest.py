import json
import shlex
from typing import NamedTuple

import pytest

from pierra_cli import main

SQUARE_AND_LINE = {
    "nearest_to": [3, 1.5],
    "sets": [
        {"kind": "box", "lower": -1, "upper": 1, "name": "square"},
        {"kind": "hyperplane", "a": [1, 1], "b": 1, "name": "budget"},
    ],
}
CONFLICT = {
    "start": [0, 0],
    "sets": [
        {"kind": "halfspace", "a": [2, 0], "b": 0, "name": "ceiling"},
        {"kind": "box", "lower": [1, "-inf"], "name": "floor"},
        {"kind": "halfspace", "a": [0, 1], "b": 5, "name": "bystander"},
    ],
}
# Two lines at an angle of 1e-4: textbook averaging needs about a billion rounds.
ENDLESS = {
    "start": [1000, 0],
    "sets": [
        {"kind": "hyperplane", "a": [0, 1], "b": 0},
        {"kind": "hyperplane", "a": [1e-4, 1], "b": 0},
    ],
}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def fields(self):
        return json.loads(self.out)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a few problems in it."""
    monkeypatch.chdir(tmp_path)
    for name, problem in (("square", SQUARE_AND_LINE), ("conflict", CONFLICT), ("slow", ENDLESS)):
        (tmp_path / f"{name}.json").write_text(json.dumps(problem))
    (tmp_path / "pair.csv").write_text(";=Gold;Öl\n=Gold;1;1,2\nÖl;1,2;1\n", encoding="utf-16")
    return tmp_path


@pytest.fixture
def run(folder, capsys):
    def run(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return run
