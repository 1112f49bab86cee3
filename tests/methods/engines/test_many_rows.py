import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks import instances
from pierra import sets
from pierra._driver.plan import plan
from pierra._problem.options import Options
from pierra.methods._engines.row_action import relaxation, sweeps
from tests.methods.engines.polyhedra import (
    assert_resumes_to_the_same_bits,
    assert_verdict,
    peer_nearest,
    random_problem,
    run_of,
)


@pytest.fixture(params=["at the coordinator", "at the shards"])
def either_form(request, monkeypatch):
    """Small problems also take the forms meant for large ones."""
    if request.param == "at the shards":
        monkeypatch.setattr(sweeps, "_FEWEST_SHARED_ENTRIES", 1)
        monkeypatch.setattr(relaxation, "_LEAST_SHARED_COST", 0)


@pytest.mark.parametrize("kind", ["plain", "degenerate", "dependent"])
@pytest.mark.parametrize("seed", range(6))
def test_sweeps_find_clarabels_point(kind, seed, either_form):
    problem = random_problem(seed, kind, 400, 40)
    result = pierra.solve(problem, "sweeps")
    assert_verdict(problem, result, "solved")
    assert result.distance == pytest.approx(problem.distance(peer_nearest(problem)), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_relaxation_finds_a_point(seed, either_form):
    problem = random_problem(seed, "plain", 200, 60, nearest=False)
    assert_verdict(problem, pierra.solve(problem, "relaxation"), "solved")


@pytest.mark.parametrize(("method", "nearest"), [("sweeps", True), ("relaxation", False)])
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_between_the_rows_is_proved(method, nearest, seed, either_form):
    problem = random_problem(seed, "plain", 200, 30, gap=0.1, nearest=nearest)
    assert_verdict(problem, pierra.solve(problem, method), "infeasible")


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_sweeps_reach_a_tight_tolerance_in_any_units(unit, either_form):
    A, b, z = instances.rows_data(2000, 200)
    expected = peer_nearest(pierra.Problem([sets.Polyhedron(A, upper=b)], nearest_to=z))
    problem = pierra.Problem([sets.Polyhedron(A, upper=b * unit)], nearest_to=z * unit)
    result = pierra.solve(problem, "sweeps", tol=1e-11 * unit)
    assert result.status == "solved"
    assert result.rounds < 40
    np.testing.assert_allclose(result.x / unit, expected, atol=1e-6)


def test_relaxation_moves_only_the_variables_that_their_bounds_leave_free():
    # x[0] cannot fall, so x[1] alone covers 1.9 times the excess of 1.
    terms = [sets.Polyhedron([[1, 1]], upper=2), sets.Box([0, -5])]
    result = pierra.solve(pierra.Problem(terms, start=[0, 3]), "relaxation")
    np.testing.assert_allclose(result.x, [0, 1.1])


def test_relaxation_names_bounds_that_cross(either_form):
    terms = [
        sets.Polyhedron([[1, 1], [1, -1]], upper=9),
        sets.Box(1, 2, name="box"),
        sets.Halfspace([-2], -6, on=[1], name="high"),
    ]
    result = pierra.solve(pierra.Problem(terms, start=[0, 0]), "relaxation")
    assert (result.status, sorted(result.conflict)) == ("infeasible", ["box", "high"])


def test_auto_sweeps_very_many_rows_and_agrees_with_newton():
    problem = instances.rows(6000, 300, nearest=True)
    result = pierra.solve(problem)
    assert (result.status, result.method) == ("solved", "auto:sweeps")
    np.testing.assert_allclose(result.x, pierra.solve(problem, "newton").x, atol=1e-3)
    assert pierra.solve(problem, warm_start=result).rounds <= 2


def test_auto_sweeps_a_wide_matrix_whose_factor_would_fill():
    rng = np.random.default_rng(0)
    A = sp.random_array((6000, 12000), density=5e-4, rng=rng, data_sampler=rng.standard_normal)
    b = A @ rng.standard_normal(12000)
    problem = pierra.Problem([sets.Polyhedron(A, b, b)], nearest_to=np.zeros(12000))
    result = pierra.solve(problem)
    assert (result.status, result.method) == ("solved", "auto:sweeps")
    shortest = sp.linalg.lsqr(A, b, atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(result.x, shortest, atol=1e-4)


def test_the_coordinator_holds_about_as_many_rows_as_there_are_variables():
    run = run_of(instances.rows(60_000, 500, nearest=True), "sweeps")
    while run.advance(0) and not run.finished:
        assert run.checkpoint().loop.method_state.rows.ids.size <= 5 * 500
    assert run.result().status == "solved"


@pytest.mark.parametrize("nearest", [True, False])
def test_very_many_rows_with_a_conflict_name_it(nearest):
    A, b, z = instances.rows_data(5500, 100)
    terms = [
        sets.Polyhedron(A, upper=b + 100),
        sets.Halfspace([1, 1], 0, on=[3, 4], name="low"),
        sets.Box(1, on=[3, 4], name="high"),
    ]
    problem = pierra.Problem(terms, **{"nearest_to" if nearest else "start": z})
    result = pierra.solve(problem)
    assert_verdict(problem, result, "infeasible")
    assert sorted(result.conflict) == ["high", "low"]


def test_an_impossible_zero_row_among_shared_rows_is_named():
    rows = sets.Polyhedron([[1, 1], [0, 0]], upper=[0, -1e-9], row_names=["sum", "void"])
    result = pierra.project([1, 2], [rows], method="sweeps")
    assert (result.status, result.conflict) == ("infeasible", ["void"])


def test_any_point_of_very_many_rows_is_the_same_whole_and_spread(ray_workers):
    problem = instances.rows(1e5, 1e4)
    assert plan(problem, Options()).divisible
    whole, spread = pierra.solve(problem), pierra.solve(problem, workers=ray_workers)
    assert (whole.status, whole.method) == ("solved", "auto:lbfgs")
    assert whole.rounds == spread.rounds <= 50
    np.testing.assert_array_equal(whole.x, spread.x)


@pytest.mark.parametrize(("method", "nearest"), [("sweeps", True), ("relaxation", False)])
def test_checkpoints_resume_to_the_same_bits(method, nearest, either_form):
    problem = random_problem(0, "plain", 200, 60, nearest=nearest)
    assert assert_resumes_to_the_same_bits(problem, method).status == "solved"


def test_sharded_sweeps_give_the_same_bits_on_workers(ray_workers):
    A, b, z = instances.rows_data(60_000, 1000)
    boxed = pierra.Problem([sets.Polyhedron(A, upper=b + 1), sets.Box(-3, 3)], nearest_to=z)
    for problem in (boxed, instances.metric(120)):
        here = pierra.solve(problem)
        there = pierra.solve(problem, "sweeps", workers=ray_workers)
        assert_verdict(problem, there, "solved")
        assert (here.method, there.rounds, len(there.workers)) == ("auto:sweeps", here.rounds, 2)
        np.testing.assert_array_equal(there.x, here.x)


def test_a_large_working_set_leaves_the_coordinator(ray_workers):
    A, b, z = instances.rows_data(30_000, 40_000)
    terms = [sets.Polyhedron(A, upper=b - 2), sets.Box(-3, 3)]
    weights = np.random.default_rng(1).uniform(0.5, 2, z.size)
    problem = pierra.Problem(terms, nearest_to=z, weights=weights)
    run = run_of(problem, "sweeps")
    while run.advance(0) and not run.finished:
        held = run.checkpoint().loop.method_state.rows.ids.size
    here, there = run.result(), pierra.solve(problem, "sweeps", workers=ray_workers)
    assert held == 0
    assert_verdict(problem, there, "solved")
    assert (len(there.workers), there.rounds) == (2, here.rounds)
    np.testing.assert_array_equal(there.x, here.x)
    assert pierra.solve(problem, "sweeps", warm_start=there).rounds <= 2
