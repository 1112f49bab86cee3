"""From the client through a real service and its two workers, and back."""

import csv
import os

import numpy as np
import pandas as pd
import pytest

import pierra
from benchmarks import instances
from pierra import Problem, functions, methods, models, sets
from tests.service.comparing import assert_same_result

SQUARE_AND_LINE = [sets.Box(-1, 1), sets.Hyperplane([1, 1], 1, name="budget")]


def assert_two_workers(result):
    pids = {worker.pid for worker in result.workers if worker.shards}
    assert len(pids - {os.getpid()}) == 2


def test_published_correlation_matrices(client, shared_data):
    folder = shared_data / "correlation"
    checked = 0
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        matrix = np.loadtxt(folder / row["file"], delimiter=",")
        cases = [(None, row["distance"])]
        if row["fixed_pattern_file"]:
            mask = np.loadtxt(folder / row["fixed_pattern_file"], delimiter=",")
            cases.append((mask, row["distance_with_fixed_pattern"]))
        for mask, distance in cases:
            problem = models.nearest_correlation(matrix, fixed=mask)
            result = client.solve(problem, workers=2)
            assert result.status == "solved"
            assert np.linalg.norm(result.answer - matrix) == pytest.approx(
                float(distance), abs=1e-5, rel=1e-5
            )
            assert pierra.verify(problem, result)
            method = result.method.removeprefix("auto:")
            shared = client.solve(problem, workers=2, method=method)
            assert_same_result(shared, pierra.solve(problem, method))
            assert_same_result(shared, client.solve(problem, workers=1, method=method))
            checked += 1
    assert checked == 9


@pytest.mark.parametrize(
    ("make", "method", "most_rounds"),
    [
        pytest.param(lambda: instances.rows(1e5, 1e4), "lbfgs", 50, id="rows"),
        pytest.param(instances.balls, "anderson", 400, id="balls"),
        pytest.param(instances.blocks, "anderson", 60, id="blocks"),
    ],
)
def test_two_workers_share_the_rounds_and_change_nothing(client, make, method, most_rounds):
    problem = make()
    result = client.solve(problem, workers=2)
    assert result.status == "solved"
    assert result.rounds <= most_rounds
    assert pierra.verify(problem, result)
    assert_same_result(result, pierra.solve(problem))

    local = pierra.solve(problem, method)
    shared, whole = (client.solve(problem, workers=count, method=method) for count in (2, 1))
    assert_two_workers(shared)
    assert len(whole.workers) == 1
    assert_same_result(shared, local)
    assert_same_result(whole, local)


def test_infinite_bounds_survive_the_wire(client):
    box = sets.Box([0, -np.inf], [np.inf, 1])
    result = client.solve(Problem([box], nearest_to=[-3, 5]), tol=1e-10)
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-9)


def labelled_correlation():
    labels = ["=A1", "Ünï", "c"]
    matrix = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    return models.nearest_correlation(pd.DataFrame(matrix, index=labels, columns=labels))


def conflict():
    named = [sets.Halfspace([1, 0], 0, name="a"), sets.Polyhedron([[1, 0], [0, 1]], [1, -5])]
    return Problem(named, nearest_to=[3, 3])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: Problem(SQUARE_AND_LINE, nearest_to=[3, 1.5], weights=[1, 4]), {"tol": 1e-9}),
        (lambda: Problem(SQUARE_AND_LINE, nearest_to=[-50, 10]), {"max_rounds": 2}),
        (lambda: Problem(SQUARE_AND_LINE), {"method": methods.Averaged(weights=[1, 3])}),
        (lambda: Problem([sets.Box(1, 2)], shape=()), {}),
        (lambda: Problem([sets.Simplex()], nearest_to=np.sin(np.arange(7e5))), {}),
        (labelled_correlation, {}),
        (conflict, {}),
        (lambda: models.coloring([(0, "b"), ("b", 2)], 2), {"seed": 3}),
    ],
    ids=["weights", "limit", "method", "scalar", "5 MB back", "frame", "infeasible", "dict"],
)
def test_every_field_equals_that_of_a_local_solve(client, make, options):
    problem = make()
    remote, local = client.solve(problem, **options), pierra.solve(problem, **options)
    assert_same_result(remote, local)
    assert remote.x.flags.writeable


RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(30, 40)), RANDOM.normal(size=30)
PAIRS = np.abs(A[:8, :8] + A[:8, :8].T) * (1 - np.eye(8))
KINDS = {
    "lasso": lambda: Problem([functions.LeastSquares(A, B), functions.L1Norm(2.0)]),
    "cone program": lambda: models.cone_program([1], [[-1], [1]], [1, 1], nonnegative=2),
    "metric": lambda: models.nearest_metric(PAIRS),
    "sparse race": lambda: models.sparse_solution(A, A[:, :3].sum(axis=1), 3),
    "complementarity": lambda: models.linear_complementarity(A @ A.T + np.eye(30), B),
    "queens": models.queens,
    "sat": lambda: models.sat([[1, 2, -3], [-1, 3], [2, 3]]),
    "path": lambda: models.hamiltonian_path([((0, 0), (0, 1)), ((0, 1), "end")]),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_functions_models_and_races_end_as_in_a_local_solve(client, make):
    problem = make()
    assert_same_result(client.solve(problem), pierra.solve(problem))
    shared = client.solve(problem, workers=2)
    assert shared.status == "solved"
    assert pierra.verify(problem, shared)


def test_a_remote_result_is_a_warm_start(client):
    problem = instances.balls(20, 10)
    first = client.solve(problem, tol=1e-3)
    assert_same_result(
        client.solve(problem, warm_start=first), pierra.solve(problem, warm_start=first)
    )


@pytest.mark.parametrize("workers", [None, 1, 2])
@pytest.mark.parametrize(
    "options",
    [{"tol": -1}, {"method": "dijkstra"}, {"method": methods.Averaged(weights=[1, 2, 3])}],
    ids=["option", "name", "found when the job starts"],
)
def test_bad_input_raises_what_a_local_solve_raises(client, options, workers):
    problem = Problem(SQUARE_AND_LINE)
    with pytest.raises(pierra.InputError) as local:
        pierra.solve(problem, **options)
    with pytest.raises(pierra.InputError) as remote:
        client.solve(problem, workers=workers, **options)
    assert str(remote.value) == str(local.value)


def test_code_is_never_sent(client):
    problem = Problem([sets.Custom(abs, convex=False, name="mine")], start=[1.0])
    with pytest.raises(pierra.InputError, match=r"'mine'.*plug-in"):
        client.submit(problem)
