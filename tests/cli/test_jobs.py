"""The commands that talk to a service, against a real one."""

import json
import re

import pytest

from tests.cli.terminal import interrupt_once_shown


@pytest.fixture
def run(run, service_address, monkeypatch):
    monkeypatch.setenv("PIERRA_ADDRESS", service_address)
    return run


def test_a_job_from_submission_to_deletion(run):
    submitted = run("submit pair.csv --as correlation --detach")
    job = submitted.out.strip()
    assert submitted.code == 0
    assert re.search(r"=Gold +Öl\n=Gold +1 +1\n", run(f"watch {job}").out)
    fields = run(f"result {job} --json").fields
    assert fields["distance"] == pytest.approx(0.2 * 2**0.5, abs=1e-5)
    assert re.search(rf"{job} +done +solved .* pair\.csv\n", run("jobs --state done").out)
    assert job in [listed["id"] for listed in run("jobs --json").fields]
    assert run(f"cancel {job}").out == f"Job {job} had ended: done.\n"
    assert run(f"delete {job}").code == 0
    gone = run(f"result {job}")
    assert (gone.code, gone.out) == (2, "")
    assert job in gone.err


def test_a_wrong_id_does_not_spare_the_jobs_after_it(run):
    job = run("submit slow.json --method averaged --time-limit 60 --detach").out.strip()
    early = run(f"delete {job}")
    assert (early.code, "cancel it first" in early.err) == (2, True)
    for command, outcome in (("cancel", "cancelled"), ("delete", "deleted")):
        code, out, err = run(f"{command} absent {job}")
        assert (code, out) == (2, f"Job {job} is {outcome}.\n")
        assert "no job 'absent'" in err


@pytest.mark.parametrize("text", ["ann 0123456789abcdef\n", "\n"])
def test_a_token_file_holds_the_token_alone(run, folder, text):
    (folder / "secret").write_text(text)
    code, _, err = run("status --token-file secret")
    assert (code, err.split(":")[1]) == (2, " secret")
    assert "0123456789abcdef" not in err


def test_submit_waits_and_exits_as_solve_does(run):
    code, out, err = run("submit conflict.json --workers 2 --method douglas-rachford")
    assert code == 3
    assert re.search(r"ceiling +0\.5 +1 above 0\n", out)
    assert "on 2 workers" in out
    assert err.startswith("Submitted job ")


def test_infinite_bounds_survive_a_file_and_the_service(run, folder):
    box = {"kind": "box", "lower": [0, "-inf"], "upper": ["inf", 1]}
    (folder / "box.json").write_text(json.dumps({"sets": [box], "nearest_to": [-3, 5]}))
    assert run("submit box.json --json").fields["x"] == pytest.approx([0, 1], abs=1e-6)


def test_ctrl_c_on_submit_leaves_the_job_and_says_how_to_go_on(run, service_address):
    arguments = ("slow.json", "--method", "averaged", "--time-limit", "120")
    code, out, screen = interrupt_once_shown(
        "rounds/s", "submit", *arguments, "--address", service_address
    )
    assert (code, out) == (4, "")
    watch, cancel = re.findall(r"To \w+: +pierra (.*)\r", screen)
    job = watch.split()[1]
    assert watch == f"watch {job} --address {service_address}"
    running = run(f"result {job}")
    assert running.code == 4
    assert "has not ended" in running.err
    assert run(cancel).out == f"Job {job} is cancelled.\n"
    stopped = run(watch)
    assert stopped.code == 4
    assert stopped.out.startswith("interrupted: ")


def test_status(run):
    code, out, _ = run("status")
    assert code == 0
    assert re.search(r"health +healthy\n(.*\n)*workers +\d of 2 busy", out)
    assert run("status --json").fields["workers"] == 2


def test_solve_on_private_workers(run):
    fields = run("solve square.json --workers 2 --method dykstra --json").fields
    assert fields["x"] == pytest.approx([1, 0], abs=1e-5)
    assert len({worker["pid"] for worker in fields["workers"]}) == 2
