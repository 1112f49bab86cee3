import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks.reproduce import shqp as paper
from pierra import methods, sets

NAMES = ["shqp", "shqp-sweep", "shqp-farthest", "shqp-two-step"]


def test_example_7_1_gives_the_paper_s_points():
    points, merits = zip(*paper.example_points(), strict=True)
    assert np.array(points) == pytest.approx(np.array([[0, 1, 0], [-6, 0, 0], [-6, 0, -6]]))
    assert merits == pytest.approx((1.9, 12, 0))


def test_two_discs_take_8_rounds_against_900():
    assert 850 <= paper.rounds(paper.discs(), "averaged") <= 950
    for name in ("shqp", "shqp-sweep", "shqp-two-step"):
        assert paper.rounds(paper.discs(), name) <= 8
    result = pierra.solve(paper.discs(), "shqp", tol=1e-10)
    assert result.x == pytest.approx([0, np.sqrt(1 - 0.99**2)], abs=1e-8)


def test_mass_projection_is_quadratic_on_spheres():
    result = pierra.solve(paper.spheres(), "shqp", tol=1e-10)
    errors = [news.violation for news in result.history]
    assert result.status == "solved"
    assert len(errors) == 5
    assert all(after <= before**2 + 1e-14 for before, after in itertools.pairwise(errors))


def test_kept_cuts_and_memory_end_the_zigzag_in_a_wedge():
    assert paper.rounds(paper.wedge(), "shqp") == paper.rounds(paper.wedge(), "shqp-farthest") == 3
    textbook = pierra.solve(paper.wedge(), methods.SHQP(keep_cuts=False), max_rounds=30)
    assert textbook.violation > 1e-2


def test_relaxation_limits_the_gain_of_a_step():
    rounds = [paper.rounds(paper.wedge(), methods.FarthestSHQP(5, tau)) for tau in (0.01, 0.1)]
    assert rounds == [11, 20]


@pytest.mark.parametrize("safeguard", ["average", "backtrack", "drop"])
def test_a_safeguard_undoes_a_step_that_raises_the_merit(safeguard):
    # Near the line of centres the two tangents meet far away.
    problem = pierra.Problem([sets.Sphere([0.5, 0]), sets.Sphere([-0.5, 0])], start=[0.1, 1e-2])
    guarded = pierra.solve(problem, methods.SHQP(safeguard=safeguard))
    start, trial, fallback = (np.array(news.point) for news in guarded.history[:3])
    mean = np.mean([circle.project(start) for circle in problem.sets], axis=0)
    expected = {"average": (trial + mean) / 2, "backtrack": (trial + start) / 2, "drop": mean}
    assert guarded.history[1].violation > 10 * guarded.history[0].violation
    assert fallback == pytest.approx(expected[safeguard])
    assert guarded.status == "solved"
    assert np.abs(guarded.x) == pytest.approx([0, np.sqrt(0.75)], abs=1e-5)


def test_disjoint_cuts_of_nonconvex_sets_prove_nothing():
    circles = [sets.Sphere([0.5, 0]), sets.Sphere([-0.5, 0])]
    assert pierra.find_point(circles, [0.0, 0.0], method="shqp").status == "stalled"
    # Here old halfspaces exclude each other in nearly every round, and are dropped.
    result = pierra.solve(paper.spheres(), methods.SHQP(memory=5, safeguard="none"), max_rounds=9)
    assert result.status == "round_limit"
    assert result.violation < result.history[0].violation / 10


@pytest.mark.parametrize("name", NAMES)
def test_disjoint_convex_sets_get_a_certificate(name):
    problem = pierra.Problem([sets.Ball([2, 0]), sets.Ball([-2, 0])], start=[0.3, 1])
    result = pierra.solve(problem, name)
    assert result.status == "infeasible"
    assert pierra.verify(problem, result)


def mixed_sets():
    rng = np.random.default_rng(0)
    A = sp.random_array((30, 6), density=0.6, rng=rng, data_sampler=rng.standard_normal)
    return [
        sets.Polyhedron(A, -0.4, 0.3, on=[7, 1, 2, 3, 4, 5]),
        sets.Ball(0.1, 1),
        sets.Hyperplane([1, 1], 0.2, on=[0, 6]),
        sets.Quadric(np.diag([1, 9, 4]), r=-0.1, on=[0, 1, 2]),
    ]


@pytest.mark.parametrize("name", NAMES[:3])
def test_rows_and_sets_on_some_variables(name):
    problem = pierra.Problem(mixed_sets(), start=np.arange(8.0))
    result = pierra.solve(problem, name, max_rounds=100)
    assert pierra.verify(problem, result)


def test_nearest_point():
    problem = pierra.Problem(mixed_sets(), nearest_to=np.arange(8.0) - 3)
    result = pierra.solve(problem, "shqp", tol=1e-9)
    assert (result.status, result.method) == ("solved", "shqp")
    assert result.x == pytest.approx(pierra.solve(problem, "anderson", tol=1e-10).x, abs=1e-7)


def test_refusals_name_a_method_that_can():
    with pytest.raises(pierra.InputError, match="not the nearest; use 'shqp'"):
        pierra.project([3, 3], [sets.Ball()], method="shqp-sweep")
    with pytest.raises(pierra.InputError, match="two sets, not 3; use 'shqp-sweep'"):
        pierra.find_point([sets.Ball()] * 3, [3, 3], method="shqp-two-step")
    with pytest.raises(pierra.InputError, match="did you mean 'backtrack'"):
        methods.SHQP(safeguard="backtracking")
