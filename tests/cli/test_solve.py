import json
import re
import subprocess
import sys

import numpy as np
import pytest

import pierra
from pierra.formats._source import Source
from pierra.formats._tables.layout import read_grid
from tests.cli.terminal import interrupt_once_shown


def test_solve_prints_the_answer_and_is_quiet_in_a_pipe(run):
    code, out, err = run("solve square.json --tol 1e-9")
    assert (code, err) == (0, "")
    assert out.startswith("solved: ")
    assert "distance   2.5\n" in out
    assert [float(word) for word in out.split("x = ")[1].split()] == pytest.approx([1, 0], abs=1e-8)


def test_json_is_strict_and_holds_every_field(run):
    outcome = run("solve conflict.json --json")
    fields = json.loads(outcome.out, parse_constant=pytest.fail)
    assert outcome.code == 3
    assert fields.keys() == pierra.Result.__dataclass_fields__.keys()
    assert (fields["status"], sorted(fields["conflict"])) == ("infeasible", ["ceiling", "floor"])
    assert fields["certificate"]["gap"] == pytest.approx(1, rel=1e-4)


def test_a_conflict_is_explained_in_the_units_of_its_constraints(run):
    code, out, _ = run("solve conflict.json")
    assert code == 3
    assert re.search(r"ceiling +0\.5 +1 above 0\n", out)
    assert re.search(r"floor +0\.5 +x\[0\] is 0\.5 below 1\n", out)
    assert "bystander" not in out


def test_a_limit_gives_no_verdict_and_names_the_flag_to_raise(run, folder):
    code, out, err = run("solve slow.json --method averaged --max-rounds 1e1 --output x.csv")
    assert code == 4
    assert "after 10 rounds" in out
    assert "Raise --max-rounds, or use --method auto" in out
    assert "not a solution" in err
    assert np.loadtxt(folder / "x.csv").shape == (2,)


def test_method_parameters_reach_the_method(run):
    method = pierra.methods.DouglasRachford(alpha=0.8, penalty=2)
    expected = pierra.solve(pierra.load("square.json"), method).rounds
    line = "solve square.json --json --method douglas-rachford"
    assert run(f"{line}:alpha=0.8,penalty=2").fields["rounds"] == expected
    assert run(line).fields["rounds"] != expected


def test_a_kept_result_is_a_warm_start(run):
    cold = run("solve square.json --method dykstra --json --output first.json").fields
    warm = run("solve square.json --method dykstra --json --warm-start first.json").fields
    assert warm["status"] == "solved"
    assert warm["rounds"] < cold["rounds"] / 4


@pytest.mark.parametrize("output", ["out.csv", "out.xlsx"])
def test_labels_come_back_on_the_screen_and_in_the_output(run, output):
    line = "solve --min-eigenvalue 1e-3 pair.csv --as correlation"
    assert re.search(r"=Gold +Öl\n=Gold +1 +0\.999\nÖl +0\.999 +1\n", run(line).out)
    assert run(f"{line} --json --output {output}").fields["answer"]["labels"] == ["=Gold", "Öl"]
    written = read_grid(Source(output), square=True)
    assert written.row_labels == written.column_labels == ["=Gold", "Öl"]
    assert written.values == pytest.approx(np.array([[1, 0.999], [0.999, 1]]))


def test_a_mask_and_weights_come_from_files_or_the_command_line(run, folder):
    G = np.array([[1, 0.9, 0.2], [0.9, 1, 0.9], [0.2, 0.9, 1]])
    mask = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    np.savetxt(folder / "g.txt", G)
    np.savetxt(folder / "mask.csv", mask, delimiter=",")
    fields = run("solve g.txt --as correlation --fixed mask.csv --weights 1,2,3 --json").fields
    expected = pierra.solve(pierra.models.nearest_correlation(G, mask, [1, 2, 3]))
    assert fields["answer"] == expected.answer.tolist()
    assert fields["answer"][0][1] == 0.9


def test_what_an_mps_file_loses_is_said_and_its_names_are_kept(run, folder):
    (folder / "plan.mps").write_text(
        "NAME\nROWS\n N cost\n G demand\nCOLUMNS\n m 'MARKER' 'INTORG'\n chairs cost 1 demand 1\n"
        " m 'MARKER' 'INTEND'\n tables demand 2\nRHS\n demand 5\nENDATA\n"
    )
    code, out, err = run("solve plan.mps --tol 1e-9")
    assert code == 0
    assert re.search(r"chairs +1\ntables +2\n", out)
    assert "objective is ignored" in err
    assert "1 integer variable(s) are treated as continuous" in err


def test_no_control_code_reaches_the_terminal(run, folder):
    name = "\x1b]0;owned\x07\r\n\x9b2J\u202e"
    conflict = (folder / "conflict.json").read_text()
    (folder / "named.json").write_text(conflict.replace('"floor"', json.dumps(name)))
    (folder / "named.csv").write_text(f'"{name}",1,0\nb,0,1', encoding="utf-8")
    for line in (
        "solve named.json",
        "solve named.json --json",
        "solve named.json --max-rounds 1",
        "solve named.csv --as correlation",
        "solve '\x1b]0;owned\x07'",
    ):
        _, out, err = run(line)
        assert "owned" in out + err or "--max-rounds" in line
        assert (out + err).replace("\n", "").isprintable(), line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.json", "absent.json: cannot read it"),
        ("solve", "give a FILE"),
        ("solve pair.csv", "--as MODEL"),
        ("solve pair.csv --as corelation", "did you mean 'correlation'"),
        ("solve pair.csv --as correlation --min-eigenvalue 2", "at most 1"),
        ("solve pair.csv --as correlation --with floor=2", "no argument 'floor'"),
        ("solve pair.csv --as correlation --fixed absent.csv", "fixed .*absent.csv"),
        ("solve pair.csv --as correlation --output ./pair.csv", "is the input"),
        ("solve square.json --min-eigenvalue 0.1", "whole problem"),
        ("solve square.json --tool 1", "did you mean '--tol'"),
        ("solve square.json --tol 0", "tol must be above 0"),
        ("solve square.json --max-rounds 1.5", "--max-rounds"),
        ("solve square.json --method dijkstra", "did you mean 'dykstra'"),
        ("solve square.json --method douglas-rachford:alfa=1", "did you mean 'alpha'"),
        ("solve square.json --output absent/x.csv", "cannot write there"),
        ("solve square.json --output x.docx", "--output writes"),
        ("solve square.json --plot x.docx", "picture's name"),
        ("solve square.json --max-bytes 10", "limit of 10 bytes"),
        ("solve square.json --warm-start square.json", "cannot read it as a result"),
        ("submit square.json --detach --output x.csv", "pierra result"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(run, line, message):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert re.fullmatch(f"pierra: .*{message}.*\n", err)


def test_compare_shows_each_method_or_its_reason(run):
    line = "compare square.json --method dykstra --method averaged --method auto"
    expected = pierra.solve(pierra.load("square.json"), "dykstra")
    code, out, _ = run(line)
    assert code == 0
    assert re.search(
        rf"dykstra +solved +{expected.rounds} +{expected.projections} +[\d.]+ m?s", out
    )
    assert re.search(r"averaged +refused +.*affine", out)
    fields = run(f"{line} --json").fields
    assert (list(fields["results"]), list(fields["refused"])) == (["dykstra", "auto"], ["averaged"])


def test_list_shows_a_signature(run):
    assert "box(lower=-inf, upper=inf, name=None, on=None)" in run("list sets").out


def test_a_terminal_shows_progress_and_ctrl_c_gives_the_best_point(folder):
    code, out, screen = interrupt_once_shown(
        "rounds/s", "solve", "slow.json", "--method", "averaged"
    )
    assert code == 4
    assert out.startswith("interrupted: ")
    assert re.search(r"\rround [\d,]+  violation \S+  [\d,.]+ rounds/s  [\d.]+ m?s", screen)
    assert re.search(r"\r +\r$", screen)


def test_a_piped_problem_is_solved_without_the_heavy_packages(folder):
    script = (
        "import sys, pierra_cli; pierra_cli.main(['solve', '-']);"
        "print({'grpc', 'ray', 'numba', 'matplotlib', 'pandas', 'openpyxl'} & set(sys.modules))"
    )
    problem = (folder / "square.json").read_text()
    out = subprocess.check_output([sys.executable, "-c", script], input=problem, text=True)
    assert out.startswith("solved: ")
    assert out.endswith("set()\n")
