from types import SimpleNamespace

import pytest

from pierra._driver import checkpoints


@pytest.mark.parametrize("seconds_to_save", [0.001, 0.1, 30])
def test_checkpoints_take_under_a_twentieth_of_the_time(monkeypatch, seconds_to_save):
    spent = {"rounds": 0.0, "saves": 0.0}

    def save():
        spent["saves"] += seconds_to_save

    monkeypatch.setattr(checkpoints, "time", SimpleNamespace(monotonic=lambda: sum(spent.values())))
    pacer = checkpoints.CheckpointPacer(1.0, 25)
    while spent["rounds"] <= 200 * max(seconds_to_save, 1):
        spent["rounds"] += 0.05
        if pacer.due:
            pacer.pace(save)
    assert 5 * seconds_to_save < spent["saves"] < 0.05 * spent["rounds"]
    assert pacer.seconds == pytest.approx(spent["saves"])
