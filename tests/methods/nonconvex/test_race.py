"""A race ends, ends honestly, and has the same winner wherever it runs."""

import subprocess
import sys
import time

import networkx as nx
import numpy as np
import pytest

import pierra
from benchmarks.reproduce._starts import context_of
from pierra import models, sets
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore
from pierra.methods import AbstractMethod, DivideAndConcur, Race, Report
from pierra.methods._nonconvex.multistart import _luby
from pierra.methods._nonconvex.search import Recurrence
from pierra_client import Client


def trapped_descent():
    """From the start, descent ends between 0 and the line; only a random start finds (2, -1)."""
    both = [sets.Alphabet([-1, 0, 2]), sets.Hyperplane([3, 5], 1)]
    return pierra.Problem(both, start=[0, 0])


class OutsidersCyclic(AbstractMethod):
    """Cyclic projections, written with public names only."""

    def start(self, context):
        return {"x": context.first_point()}

    def step(self, context, state):
        longest = 0.0
        for index in range(len(context.problem.sets)):
            before, state["x"] = state["x"], context.project(index, state["x"])
            longest = max(longest, np.linalg.norm(state["x"] - before))
        return Report(state["x"], longest, longest)


class OutsidersAveraged(OutsidersCyclic):
    """Averaged projections that count their steps in each group's memory."""

    def start(self, context):
        return {"x": context.first_point(), "steps": 0}

    def step(self, context, state):
        def excess(group, point, steps):
            assert group.memory.get("steps", 0) == steps  # no other start has touched it
            group.memory["steps"] = steps + 1
            return point - group.project(point)

        x = state["x"]
        total, _, longest = context.sum_over_sets(excess, x, state["steps"])
        state.update(x=x - total / context.set_count, steps=state["steps"] + 1)
        return Report(x, longest, longest)


CASES = {
    "own sets": (trapped_descent, Race(["lbfgs", "averaged"], starts=500)),
    "design": (lambda: models.two_core_hadamard(19), Race("douglas-rachford", head_start=0)),
    "tuples as nodes": (lambda: models.coloring(nx.grid_2d_graph(3, 4), ["red", "blue"]), "auto"),
    "no solution": (lambda: models.queens(3), Race(DivideAndConcur(), starts=9, restart_after=9)),
}
each_case = pytest.mark.parametrize(("make", "method"), CASES.values(), ids=CASES)


def assert_same(result, problem, method):
    local = pierra.solve(problem, method, seed=3)
    for field in ("status", "rounds", "projections", "method", "x", "answer"):
        np.testing.assert_equal(getattr(result, field), getattr(local, field))


@each_case
def test_the_same_winner_on_workers(ray_workers, make, method):
    result = pierra.solve(make(), method, seed=3, workers=ray_workers)
    assert len(result.workers) == 2
    assert_same(result, make(), method)


@each_case
def test_the_same_winner_through_the_service(service_address, make, method):
    with Client(service_address) as client:
        assert_same(client.solve(make(), method=method, seed=3, workers=2), make(), method)


def resumed_after_every_round(make, method):
    checkpoint = None
    while True:
        planned = plan(make(), Options(method, seed=3))
        run = Run(planned, LocalExecutor(planned.shards), checkpoint)
        run.advance(0)
        if run.finished:
            return drive(run)
        checkpoint = restore(*flatten(run.checkpoint()))


@each_case
def test_the_same_winner_when_resumed_after_every_round(make, method):
    assert_same(resumed_after_every_round(make, method), make(), method)


@pytest.mark.parametrize("outsider", [OutsidersCyclic, OutsidersAveraged])
def test_a_method_made_of_public_names_races(ray_workers, outsider):
    assert pierra.solve(trapped_descent(), Race([outsider()], 1, starts=1)).status == "stalled"
    race = Race([outsider()], starts=500)
    result = pierra.solve(trapped_descent(), race, seed=3, workers=ray_workers)
    assert (result.status, result.method) == ("solved", f"race:{outsider.__name__}")
    assert result.x == pytest.approx([2, -1], abs=1e-5)
    assert_same(result, trapped_descent(), race)
    assert_same(resumed_after_every_round(trapped_descent, race), trapped_descent(), race)


def test_restarts_get_out_of_a_false_fixed_point():
    alone = pierra.solve(trapped_descent(), Race("averaged", lanes=1, starts=1))
    assert alone.status == "stalled"
    assert alone.projections < 2 * 500  # seen as a fixed point, not waited out
    for method in (CASES["own sets"][1], "auto"):
        result = pierra.solve(trapped_descent(), method)
        assert result.x == pytest.approx([2, -1], abs=1e-5)
        assert "only membership" in result.message


def test_a_cycle_is_told_from_a_wander():
    def repeats(points):
        watch = Recurrence()
        return any(watch.repeats(Report(x, 1, 1), k) for k, x in enumerate(points, 1))

    points = np.random.default_rng(0).normal(size=(700, 3))
    assert not repeats(points)
    assert repeats([*points[:40], *np.tile(points[40:57], (20, 1))])


def test_luby_sequence():
    assert [_luby(k) for k in range(1, 16)] == [1, 1, 2, 1, 1, 2, 4, 1, 1, 2, 1, 1, 2, 4, 8]


def test_disjoint_sets_stall_and_are_never_called_infeasible():
    problem = pierra.Problem([sets.Alphabet([0, 1]), sets.Box(3, 4)], shape=1)
    result = pierra.solve(problem)
    assert (result.status, result.certificate) == ("stalled", None)
    assert "Most violated" in result.message
    assert pierra.solve(problem, max_rounds=2).status == "round_limit"


def test_a_slow_projection_does_not_carry_a_round_far_past_the_time_limit():
    calls = []

    def slowly(x):
        calls.append(time.sleep(0.05))
        return np.round(x)

    apart = [sets.Custom(slowly), sets.Box(0.2, 0.4)]
    result = pierra.find_point(apart, [5], method=Race("averaged"), time_limit=0.1)
    assert result.status == "time_limit"
    assert len(calls) < 8  # a whole first round has about 30


@pytest.mark.parametrize("letters", [[0, 1], [0.5, 1]], ids=["compiled", "not compiled"])
def test_a_round_is_sized_for_the_loop_that_runs_it(letters):
    problem = pierra.Problem([sets.Alphabet(letters), sets.Binary(0, 0), sets.Binary(1)], shape=3)
    context = context_of(problem, method := DivideAndConcur())
    assert (method.iteration_cost(context, 0) < 1e-5) == (letters == [0, 1])


def test_an_easy_problem_costs_one_run():
    both = [sets.Sphere([0, 0], 1), sets.Sphere([1, 0], 1)]
    raced, alone = (pierra.find_point(both, [1, 1], method=name) for name in ("auto", "lbfgs"))
    assert raced.projections == alone.projections
    np.testing.assert_array_equal(raced.x, alone.x)


@pytest.mark.parametrize("side", [1, -1])
def test_the_answer_stays_near_the_point(side):
    arc = [sets.Sphere([0, 0], 1), sets.Halfspace([1, 0], 0.5)]
    result = pierra.project([3, side], arc)
    assert result.x == pytest.approx([0.5, side * np.sqrt(0.75)], abs=1e-4)


def test_seeds_matter_and_a_warm_start_is_tried_first():
    first, again, other = (pierra.solve(models.queens(12), seed=seed) for seed in (1, 1, 2))
    assert first.answer == again.answer != other.answer
    warm = pierra.solve(models.queens(12), seed=2, warm_start=first)
    assert (warm.answer, warm.rounds) == (first.answer, 1)


def test_a_start_that_overflows_is_replaced_but_a_broken_set_is_named():
    circle = sets.Custom(lambda x: x / np.linalg.norm(x))  # NaN at the origin
    assert np.linalg.norm(pierra.find_point([circle], [0, 0]).x) == pytest.approx(1)
    result = pierra.find_point([sets.Custom(lambda x: x * np.nan, name="broken")], [0, 0])
    assert result.status == "numerical_error"
    assert "'broken'" in result.message


def test_matrix_completion_and_phase_retrieval_by_auto():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 15))
    seen = sets.FixedEntries(rng.random(matrix.shape) < 0.6, matrix)
    np.testing.assert_allclose(pierra.find_point([sets.Rank(2), seen]).x, matrix, atol=1e-4)

    image = np.pad(rng.random((5, 6)), (0, 10))
    sizes, support = abs(np.fft.fftn(image)), sets.Box(0, np.where(image > 0, np.inf, 0))
    found = pierra.find_point([sets.FourierMagnitude(sizes), support]).x[:5, :6]
    assert min(abs(twin - image[:5, :6]).max() for twin in (found, found[::-1, ::-1])) < 1e-3


@pytest.mark.parametrize("as_set", [sets.Affine, lambda A, b: sets.Polyhedron(A, b, b)])
def test_binary_solutions_of_equations_by_auto(as_set):
    rng = np.random.default_rng(0)
    A = rng.integers(-5, 6, (8, 14))
    b = A @ rng.integers(0, 2, 14)
    x = pierra.find_point([sets.Binary(), as_set(A, b)]).x
    assert set(x) <= {0, 1}
    np.testing.assert_array_equal(A @ x, b)


def test_a_tiny_search_does_not_load_numba():
    code = """if True:
        import sys, pierra
        problem = pierra.models.coloring([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)], 3)
        assert pierra.solve(problem).status == "solved" and "numba" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Race([]), "is empty"),
        (lambda: Race([3]), "names or methods"),
        (lambda: Race("avaraged"), "did you mean 'averaged'"),
        (lambda: Race(lanes=0), "lanes must be at least 1"),
        (lambda: pierra.solve(models.queens(4), Race("auto")), "cannot itself be a race"),
        (lambda: pierra.project([1], [sets.Box(2, 3)], method="race"), "not the nearest"),
    ],
)
def test_bad_races_are_refused(call, cause):
    with pytest.raises(pierra.InputError, match=cause):
        call()
