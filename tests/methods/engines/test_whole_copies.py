"""`anderson` on many variables, where the shards keep whole copies of their sets' variables."""

import numpy as np
import pytest

import pierra
from benchmarks.instances import blocks
from pierra import Problem
from pierra._driver.solve import drive
from pierra.functions import L1Norm
from pierra.methods._engines.whole_copies import WholeCopies
from pierra.sets import Ball, Box, PSDCone
from tests.methods.engines.polyhedra import assert_resumes_to_the_same_bits, assert_verdict, run_of

SIZE = 6000
RNG = np.random.default_rng(0)
Z = RNG.standard_normal(SIZE)
MOST, FEW = blocks(72, 12, 25), blocks(90, 8, 15)
PROBLEMS = {
    "most variables in a set": MOST,
    "few variables in a set": FEW,
    "weights": Problem(
        MOST.sets, nearest_to=MOST.nearest_to, weights=RNG.uniform(0.2, 5, MOST.shape)
    ),
    "any point": Problem(MOST.sets, start=MOST.nearest_to),
    "any point of few": Problem(FEW.sets, start=FEW.nearest_to),
    "a changing penalty": Problem([Ball(0, 10), Box(-0.1, 1), Ball(0.1, 10)], nearest_to=30 * Z),
    "a function": Problem([L1Norm(), Ball(Z, 40), Box(-1, 1)], start=Z),
}
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def in_the_general_form(monkeypatch):
    monkeypatch.setattr(WholeCopies, "suits", lambda problem: False)


@every_problem
def test_it_takes_the_steps_of_the_general_form(problem, monkeypatch):
    assert WholeCopies.suits(problem)
    result = pierra.solve(problem, "anderson")
    assert_verdict(problem, result, "solved")
    in_the_general_form(monkeypatch)
    general = pierra.solve(problem, "anderson")
    np.testing.assert_allclose(result.x, general.x, rtol=0, atol=1e-5)
    errors = [[progress.error for progress in each.history[:25]] for each in (result, general)]
    np.testing.assert_allclose(*errors, rtol=1e-3, atol=1e-9)


def test_the_nearest_point_of_a_ball_and_an_orthant():
    """On a cone and a ball about its tip, project on the one and then on the other."""
    positive = np.maximum(Z, 0)
    result = pierra.project(Z, [Ball(0, 5), Box(0)], method="anderson")
    np.testing.assert_allclose(result.x, 5 * positive / np.linalg.norm(positive), atol=1e-6)


def test_a_conflict_is_proved():
    problem = Problem([*FEW.sets, Box(upper=-1)], nearest_to=FEW.nearest_to)
    assert_verdict(problem, pierra.solve(problem, "anderson"), "infeasible")


def test_a_warm_start_is_taken_at_once():
    cold = pierra.solve(MOST, "anderson", tol=1e-9)
    assert pierra.solve(MOST, "anderson", warm_start=cold).rounds == 1


@pytest.mark.parametrize("name", ["few variables in a set", "any point", "a changing penalty"])
def test_it_gives_the_same_bits_after_a_checkpoint_and_on_workers(name, ray_workers):
    here = assert_resumes_to_the_same_bits(PROBLEMS[name], "anderson")
    shared = pierra.solve(PROBLEMS[name], "anderson", workers=ray_workers)
    assert len(shared.workers) == 2
    np.testing.assert_array_equal(shared.x, here.x)


def test_a_checkpoint_of_the_general_form_goes_on_in_it(monkeypatch):
    with monkeypatch.context() as before:
        in_the_general_form(before)
        run = run_of(FEW, "anderson")
        run.advance(0)
        checkpoint, expected = run.checkpoint(), drive(run)
    np.testing.assert_array_equal(drive(run_of(FEW, "anderson", checkpoint)).x, expected.x)


def test_variables_in_no_set_stay_exactly_as_they_were():
    z = MOST.nearest_to
    sets = [PSDCone(on=np.s_[:60, :60]), PSDCone(on=np.s_[10:70, 10:70])]
    result = pierra.project(z, sets, weights=np.full(z.shape, 3.0), method="anderson")
    np.testing.assert_array_equal(result.x[70:], z[70:])
