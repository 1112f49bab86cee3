"""The three models, checked on the data as given."""

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks import equations
from pierra import models
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore
from pierra.methods import MAP

norm = np.linalg.norm


def answer(problem, **options):
    result = pierra.solve(problem, **options)
    assert result.status == "solved", result.message
    assert pierra.verify(problem, result)
    return result.answer


def planted(M, seed=0):
    """q and a solution."""
    z = np.random.default_rng(seed).standard_normal(M.shape[0])
    return np.maximum(-z, 0) - M @ np.maximum(z, 0), np.maximum(z, 0)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_matrix])
@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 5), (10, 20), (20, 20), (24, 20), (70, 20)])
def test_absolute_value_equations_of_any_shape(m, n, form):
    A, B, c = equations.rectangular_equation(m, n, 0)
    x = answer(models.absolute_value(A if m == 10 else form(A), form(B), c[:, None]))
    assert norm(A @ x + B @ abs(x) - c) <= 1e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_the_residual_on_the_users_data_follows_tol(tol):
    A, B, c = (1e3 * part for part in equations.rectangular_equation(5, 20, 0))
    x = answer(models.absolute_value(A, B, c), method="map", tol=tol)
    assert tol / 100 < norm(A @ x + B @ abs(x) - c) <= tol + 1e-9


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_data_does_not_change_the_answer(scale):
    A, B, c = equations.dominant_equation(20, 0, 0)
    x = answer(models.absolute_value(scale * A, scale * B, scale * c))
    assert norm(A @ x + B @ abs(x) - c) < 1e-6
    M = equations.lcp3(20, 0)[0]
    q, solution = planted(M)
    x = answer(models.linear_complementarity(scale * M, scale * q))
    np.testing.assert_allclose(x, solution, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_rows_and_columns_in_any_units(form):
    rng = np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-4, 4, (2, 30))
    M, method = equations.lcp3(30, 0)[0], MAP(extrapolate=True, identify=True)
    q, solution = planted(M)
    problem = models.linear_complementarity(form(rows[:, None] * M * columns), rows * q)
    np.testing.assert_allclose(answer(problem, method=method) * columns, solution, atol=1e-5)
    A, b, signal = equations.sparse_signal(15, 30, 3, 0, decades=1)
    x = answer(models.sparse_solution(form(rows[:15, None] * A * columns), rows[:15] * b, 3))
    np.testing.assert_allclose(x * columns, signal, atol=1e-5)


def test_lcp1_and_lcp2_have_their_known_solutions():
    x = answer(models.linear_complementarity(*equations.lcp1(2000)), method="map")
    np.testing.assert_allclose(x[[0, 1, 1000]], [(3**0.5 - 1) / 2, 12**0.5 - 3, 0.5], atol=1e-6)
    x = answer(models.linear_complementarity(*equations.lcp2(100)))
    np.testing.assert_allclose(x, np.eye(100)[-1], atol=1e-6)


def hard_problems():
    rng = np.random.default_rng(0)
    root, indefinite = rng.standard_normal((40, 20)), rng.standard_normal((12, 12))
    skew = np.block([[np.zeros((20, 20)), -root.T], [root, np.zeros((40, 40))]])
    string = 400**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(400, 400))
    return {
        "singular semidefinite": (root @ root.T, planted(root @ root.T)[0]),
        "linear program": (skew, planted(skew)[0]),
        "indefinite": (indefinite, planted(indefinite)[0]),
        "obstacle": (string, 10 * np.sin(np.linspace(0, 9, 400))),
        "zero": (np.zeros((2, 2)), np.array([1.0, 0.0])),
    }


@pytest.mark.parametrize(("M", "q"), hard_problems().values(), ids=hard_problems())
def test_complementarity_beyond_the_papers_problems(M, q):
    x = answer(models.linear_complementarity(M, q))
    assert x.min() >= 0
    assert norm(np.minimum(x, M @ x + q)) <= 1e-6


@pytest.mark.parametrize("method", ["auto", "map", "map-ls", "pdmc"])
def test_a_sparse_signal_is_recovered(method):
    A, b, signal = equations.sparse_signal(40, 120, 8, 0)
    x = answer(models.sparse_solution(A, b, 8), method=method)
    np.testing.assert_array_equal(x != 0, signal != 0)
    assert norm(A @ x - b) <= 1e-6


@pytest.mark.parametrize("method", ["map-ls", MAP(identify=True, wait=3)], ids=str)
def test_pieces_of_a_large_sparse_system_are_solved(method):
    rng = np.random.default_rng(0)
    A = sp.random_array((400, 700), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    signal = np.zeros(700)
    signal[:10] = 1 + rng.random(10)
    x = answer(models.sparse_solution(A, A @ signal, 10), method=method)
    np.testing.assert_allclose(x, signal, atol=1e-6)


def test_more_equations_than_unknowns_need_agree_only_to_tol():
    A, b, signal = equations.sparse_signal(30, 10, 3, 0, decades=0)
    problem = models.sparse_solution(A, b.round(8), 3)
    np.testing.assert_allclose(answer(problem), signal, atol=1e-6)
    assert pierra.solve(problem, tol=1e-11, method="map").status == "stalled"


UNSOLVABLE = {
    "x - |x| = 1": models.absolute_value([[1]], [[-1]], [1]),
    "0 = 1": models.absolute_value([[0]], [[0]], [1]),
    "-x - 1 >= 0": models.linear_complementarity([[-1]], [-1]),
    "two entries needed": models.sparse_solution(np.eye(2), [1, 1], 1),
}


@pytest.mark.parametrize("problem", UNSOLVABLE.values(), ids=UNSOLVABLE)
def test_a_problem_with_no_solution_stalls(problem):
    result = pierra.solve(problem)
    assert (result.status, result.answer, result.certificate) == ("stalled", None, None)


def test_the_rounding_of_a_huge_point_excuses_nothing():
    assert not UNSOLVABLE["x - |x| = 1"].model.accepts(np.array([1e18, 0.0]), 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.absolute_value(np.eye(2), np.eye(3), [1, 1]), "but B has shape"),
        (lambda: models.absolute_value(np.eye(2), np.eye(2), [1, 1, 1]), "c has shape"),
        (lambda: models.linear_complementarity(np.ones((2, 3)), [1, 1]), "square"),
        (lambda: models.linear_complementarity(np.eye(2), [1, np.nan]), "q must be finite"),
        (lambda: models.sparse_solution(np.eye(2), [1, 1], -1), "s must be at least 0"),
        (lambda: models.sparse_solution(np.ones((2, 0)), [1, 1], 1), "no entries"),
    ],
)
def test_bad_data(make, message):
    with pytest.raises(pierra.InputError, match=message):
        make()


def raced_problems():
    return [
        models.absolute_value(*equations.rectangular_equation(30, 30, 0)),
        models.linear_complementarity(*hard_problems()["singular semidefinite"]),
        models.sparse_solution(*equations.sparse_signal(8, 20, 3, 3, decades=0)[:2], 3),
    ]


@pytest.mark.parametrize("method", ["auto", "map-ls", MAP(0.9, True, True)], ids=str)
def test_a_stored_run_goes_on_to_the_same_bits(method):
    problem = raced_problems()[0]
    options, checkpoint = Options(method=method, max_rounds=120), None
    while True:
        ready = plan(problem, options)
        run = Run(ready, LocalExecutor(ready.shards), checkpoint)
        for _ in range(3):
            run.advance(0)
        if run.finished:
            break
        checkpoint = restore(*flatten(run.checkpoint()))
    straight = pierra.solve(problem, method=method, max_rounds=120)
    assert run.result().rounds == straight.rounds > 3
    np.testing.assert_array_equal(run.result().x, straight.x)


def assert_same_as_in_process(solve):
    for problem in raced_problems():
        here, there = pierra.solve(problem), solve(problem)
        assert (there.status, there.rounds, there.method) == ("solved", here.rounds, here.method)
        np.testing.assert_array_equal(there.answer, here.answer)


def test_the_same_answers_on_ray(ray_workers):
    assert_same_as_in_process(lambda problem: pierra.solve(problem, workers=ray_workers))


def test_the_same_answers_through_the_service(service_address):
    from pierra_client import Client

    with Client(service_address) as client:
        assert_same_as_in_process(lambda problem: client.solve(problem, workers=2, timeout=200))
