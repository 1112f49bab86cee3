import dataclasses

import numpy as np
import pytest
import scipy.optimize

import pierra
from benchmarks.reproduce.cone_programs import published, qp, sdp
from pierra._base.description import build
from pierra.models import cone_program


@pytest.mark.parametrize("name", ["truss1", "theta1", "mcp100"])
def test_sdplib_reaches_the_published_optimum(shared_data, name):
    path, optimum = published(shared_data / "sdplib")[name]
    problem, _ = sdp(path)
    result = pierra.solve(problem)
    assert result.answer["objective"] == pytest.approx(optimum, rel=1e-4)
    assert pierra.verify(problem, result)


@pytest.mark.parametrize(
    ("read", "file"), [(sdp, "sdplib/infp1.dat-s"), (qp, "netlib_infeasible/itest2.mps")]
)
def test_public_infeasible_programs_are_proved_so(shared_data, read, file):
    problem, _ = read(shared_data / file)
    result = pierra.solve(problem)
    assert result.status == "infeasible"
    assert "no x meets" in result.message
    assert pierra.verify(problem, result)


@pytest.mark.parametrize(("name", "optimum"), [("adlittle", 225494.96316), ("share2b", -415.73224)])
def test_the_row_metric_solves_linear_programs_in_few_rounds(shared_data, name, optimum):
    # With one scale for all rows these take a thousand rounds or more.
    result = pierra.solve(qp(shared_data / "netlib" / f"{name}.mps")[0], max_rounds=100)
    assert result.answer["objective"] == pytest.approx(optimum, rel=1e-6)


def planted(seed, quadratic=False):
    """A badly scaled program with every cone, built around a known optimum."""
    rng = np.random.default_rng(seed)
    basis, tail = np.linalg.qr(rng.standard_normal((3, 3)))[0], rng.standard_normal(3)
    matrices = [(basis * values) @ basis.T for values in ([2, 1, 0], [0, 0, 3])]
    s = np.r_[0, 0, 1, 0, 2, np.linalg.norm(tail), tail, matrices[0].ravel()]
    y = np.r_[1, -2, 0, 3, 0, np.linalg.norm(tail), -tail, matrices[1].ravel()]
    A = rng.standard_normal((18, 5)) * np.logspace(-2, 2, 5)
    A[9:] += A[9:].reshape(3, 3, 5).transpose(1, 0, 2).reshape(9, 5)
    x, root = rng.standard_normal(5) / np.logspace(-2, 2, 5), quadratic * A[:2]
    P = root.T @ root
    cones = {"zero": 2, "nonnegative": 3, "second_order": [4], "psd": [3], "P": P}
    c = -A.T @ y - P @ x
    return cone_program(c, A, A @ x + s, **cones), x, x @ P @ x / 2 + c @ x


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_planted_optimum_and_the_promise_on_the_user_s_data(seed, quadratic):
    problem, x, optimum = planted(seed, quadratic)
    result = pierra.solve(problem, tol=1e-9)
    answer, data = result.answer, problem.model
    assert answer["objective"] == pytest.approx(optimum, rel=1e-7)
    assert answer["x"] == pytest.approx(x, rel=1e-4)
    assert data.A @ answer["x"] + answer["s"] == pytest.approx(data.b, abs=1e-7)
    assert data.P @ answer["x"] + answer["y"] @ data.A == pytest.approx(-data.c, abs=1e-5)
    for name in "sy":
        assert np.linalg.eigvalsh(answer[name][9:].reshape(3, 3))[0] > -1e-12
    assert pierra.verify(build("model", "cone-program", data.arguments()).problem(), result)
    assert not pierra.verify(problem, dataclasses.replace(result, x=result.x * (1 + 1e-6)))


@pytest.mark.parametrize("quadratic", [False, True])
def test_a_maximum_with_a_constant_is_reported_as_stated(quadratic, tmp_path):
    problem, x, optimum = planted(0, quadratic)
    data = problem.model
    mirrored = {"c": -data.c, "P": -data.P, "constant": 7, "maximize": True}
    pierra.save(cone_program(**data.arguments() | mirrored), tmp_path / "maximum.json")
    answer = pierra.solve(pierra.load(tmp_path / "maximum.json"), tol=1e-9).answer
    assert answer["objective"] == pytest.approx(7 - optimum, rel=1e-7)
    assert answer["x"] == pytest.approx(x, rel=1e-4)


def test_small_linear_programs_get_the_verdict_of_highs():
    seen = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        c, A, b = (rng.integers(-3, 4, shape) for shape in (3, (6, 3), 6))
        feasible = scipy.optimize.linprog(0 * c, A, b, bounds=(None, None)).success
        peer = scipy.optimize.linprog(c, A, b, bounds=(None, None))
        result = pierra.solve(cone_program(c, A, b, nonnegative=6))
        side = "" if peer.success else "dual" if feasible else "primal"
        seen.add(side)
        assert result.status == ("infeasible" if side else "solved"), seed
        assert all(name.startswith(side) for name in result.conflict), seed
        if peer.success:
            assert result.answer["objective"] == pytest.approx(peer.fun, abs=1e-5, rel=1e-5)
    assert len(seen) == 3


def test_an_unbounded_quadratic_program():
    result = pierra.solve(cone_program([0, -1], [[1, -1]], [0], nonnegative=1, P=np.diag([1, 0])))
    assert result.status == "infeasible"
    assert "unbounded" in result.message


def test_a_conflict_names_the_user_s_rows():
    # x >= 0 and the matrix diag(1, -1 - x) is semidefinite.
    result = pierra.solve(
        cone_program([0], [[-1], [0], [0], [0], [1]], [0, 1, 0, 0, -1], nonnegative=1, psd=[2])
    )
    assert {"primal[0]", "primal[4]", "primal cone"} <= set(result.conflict)


def test_a_general_method_solves_the_same_sets():
    problem = cone_program([1, 1], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], second_order=[3])
    result = pierra.solve(problem, "douglas-rachford")
    assert result.answer["objective"] == pytest.approx(-np.sqrt(2), abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nonnegative": 1}, "2 rows, but the cones take 1"),
        ({"psd": 2}, "psd must be a list"),
        ({"zero": 2, "second_order": [0]}, "at least 1"),
        ({"zero": 2, "P": np.eye(3)}, "P has shape"),
        ({"zero": 2, "P": -np.eye(2)}, "semidefinite"),
        ({"zero": 2, "P": np.eye(2), "maximize": True}, "to maximise, -P must be"),
        ({"zero": 2, "maximize": "yes"}, "true or false"),
        ({"zero": 2, "constant": np.inf}, "constant"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(pierra.InputError, match=message):
        cone_program([1, 1], np.eye(2), [1, 1], **arguments)
