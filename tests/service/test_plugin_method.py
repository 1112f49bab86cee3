"""The example plug-in method, installed as a user would, on every route that a job can take."""

import ast
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import pierra
from tests.service import plugin
from tests.service.running import Service, wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin_method"
# Each program runs in a process of its own, which finds the method by its entry point alone.
PRELUDE = """
import sys
import numpy as np
import pierra
from pierra import sets
from tests.service.comparing import assert_same_result
from tests.service.plugin import Troubled

upper = Troubled(sets.Halfspace([0.1, 1], 0), "slow", sys.argv[1])
problem = pierra.Problem([upper, sets.Halfspace([0.1, -1], 0)], start=[10, 0])
METHOD = "example-heavy-ball"
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    install = ["install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", *install, "--target", folder, EXAMPLE], check=True)
    return plugin.install(folder)


def run(environment, cue, code):
    program = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), cue]
    variables = os.environ | {"PYTHONPATH": environment["PYTHONPATH"]}
    done = subprocess.run(program, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_it_uses_public_names_only():
    tree = ast.parse((EXAMPLE / "pierra_heavy_ball.py").read_text())
    names = [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names += [*node.module.split("."), *(alias.name for alias in node.names)]
    assert "sum_over_sets" in names
    assert [name for name in names if name.startswith("_")] == []


def test_it_follows_its_formula_in_process_and_on_workers(environment, tmp_path):
    code = """
        from pierra_workers import RayWorkers

        x, velocity = problem.start, 0
        for _ in range(9):
            velocity = 0.9 * velocity - sum(x - each.project(x) for each in problem.sets) / 2
            x = x + velocity
        seen = []
        pierra.solve(problem, METHOD, max_rounds=10, progress=seen.append)
        np.testing.assert_allclose(seen[-1].point, x, atol=1e-12)

        here = pierra.solve(problem, METHOD)
        assert (here.status, here.method) == ("solved", METHOD) and pierra.verify(problem, here)
        with RayWorkers(2) as workers:
            there = pierra.solve(problem, METHOD, workers=workers)
        assert_same_result(there, here)
        print(len(there.workers))
    """
    assert run(environment, tmp_path / "cue", code) == "2"


def test_its_example_runs(environment, tmp_path):
    assert "example-heavy-ball" in run(environment, tmp_path, (EXAMPLE / "compare.py").read_text())


def test_it_runs_through_a_service_and_across_a_restart(environment, tmp_path):
    cue = tmp_path / "cue"
    cue.touch()
    with Service(tmp_path / "data", "--checkpoint-seconds", 0, environment=environment) as service:
        connect = f"import pierra_client; client = pierra_client.Client({service.address!r})\n"
        job = run(environment, cue, connect + "print(client.submit(problem, METHOD).id)")
        wait_until((service.data_dir / "jobs" / job / "checkpoint").exists)
        service.kill()
        cue.unlink()
        service.start()
        same = f"assert_same_result(client.job({job!r}).result(), pierra.solve(problem, METHOD))"
        run(environment, cue, connect + same)
        assert service.events("job resumed", job=job)[0]["round"] > 0
        assert not service.events("checkpoint unusable")


def test_a_method_with_no_kind_is_refused_with_the_way_to_install_it(client):
    class Local(pierra.methods.Averaged):
        pass

    with pytest.raises(pierra.InputError, match=r"Local holds Python code.*pierra\.methods"):
        client.submit(pierra.Problem([pierra.sets.Ball()], start=[2, 0]), Local())


def test_a_step_that_reports_a_point_of_the_wrong_shape_is_named():
    class Misshapen(pierra.methods.AbstractMethod):
        def start(self, context):
            return context.first_point()

        def step(self, context, state):
            return pierra.methods.Report(state.reshape(2, 2), 0.0, 0.0)

    with pytest.raises(pierra.InputError, match="a step of Misshapen must return a Report"):
        pierra.find_point([pierra.sets.Ball()], shape=(2, 2), method=Misshapen())
