"""Small inputs of the kinds that break solvers. Those that need files or workers are with them."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from pierra import InputError, Problem, models
from pierra.sets import (
    Affine,
    Ball,
    Box,
    Custom,
    Halfspace,
    Hyperplane,
    L1Ball,
    Polyhedron,
    PSDCone,
)

NEAREST_METHODS = ["auto", "anderson", "dykstra", "douglas-rachford"]
every_method = pytest.mark.parametrize("method", NEAREST_METHODS)
SQUARE_AND_LINE = [Box(-1, 1), Hyperplane([1, 1], 1)]


def checked(problem, status, **options):
    result = pierra.solve(problem, **options)
    assert result.status == status, result.message
    assert pierra.verify(problem, result)
    return result


def assert_nearest(point, the_sets, expected, **options):
    result = checked(Problem(the_sets, nearest_to=point), "solved", **options)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-5)
    return result


def both_goals(the_sets, point):
    return Problem(the_sets, start=point), Problem(the_sets, nearest_to=point)


@every_method
@pytest.mark.parametrize("large", [1e6, 1e12])
@pytest.mark.parametrize("form", ["sets", "rows", "boxes"])
def test_a_large_variable_does_not_loosen_the_test_on_a_small_one(method, large, form):
    the_sets = {
        "sets": [Hyperplane([1, 0], large), Halfspace([0, -1], -1), Halfspace([0, 1], 0.5)],
        "rows": [Polyhedron([[1, 0], [0, 1], [0, 1]], [large, 1, -np.inf], [large, np.inf, 0.5])],
        "boxes": [Box([large, 1], [large, np.inf]), Box(upper=[np.inf, 0.5])],
    }[form]
    for problem in both_goals(the_sets, [0, 0]):
        result = checked(problem, "infeasible", method=method)
        assert result.certificate.gap == pytest.approx(0.5)
        np.testing.assert_allclose(result.x, [large, 0.75])


@pytest.mark.parametrize("method", [*NEAREST_METHODS, "averaged", "lbfgs"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_projection_that_breaks_is_named(method, bad):
    calls = []

    def project(x):
        calls.append(x)
        return np.full(2, bad) if len(calls) >= 3 else np.clip(x, -1, 1)

    the_sets = [Custom(project, convex=True, name="flaky"), Ball([1.9, 0], 1)]
    result = pierra.find_point(the_sets, start=[-30, 40], method=method)
    assert result.status == "numerical_error"
    assert "'flaky'" in result.message
    assert np.isfinite(result.x).all()


@every_method
@pytest.mark.parametrize("slope", [1e-3, 1e-6, 1e-9])
def test_a_far_solution_is_not_called_infeasible(method, slope):
    the_sets = [Halfspace([-slope, -1], -1), Halfspace([-slope, 1], -1)]
    for problem in both_goals(the_sets, [0, 0]):
        result = pierra.solve(problem, method=method, max_rounds=300)
        assert result.status in ("solved", "round_limit", "stalled")
        if result.status == "solved":
            assert result.x[0] * slope >= 1 - 1e-5


def test_auto_reaches_the_far_solution():
    the_sets = [Halfspace([-1e-3, -1], -1), Halfspace([-1e-3, 1], -1)]
    result = checked(Problem(the_sets, nearest_to=[0, 0]), "solved")
    np.testing.assert_allclose(result.x, [1000, 0], atol=2e-3)


@every_method
@pytest.mark.parametrize("bound", [-1, -1e-9])
def test_zero_rows(method, bound):
    assert_nearest([2, 3], [Polyhedron([[0, 0]], upper=0)], [2, 3], method=method)
    assert_nearest([2, 3], [Halfspace([0, 0], 0)], [2, 3], method=method)
    empty = Polyhedron([[1, 0], [0, 0]], upper=[9, bound], name="plan")
    result = checked(Problem([empty], nearest_to=[2, 3]), "infeasible", method=method)
    assert result.conflict == ["plan[1]"]
    with pytest.raises(InputError, match="'budget' is empty"):
        Halfspace([0, 0], bound, name="budget")


@every_method
@pytest.mark.parametrize(
    "the_sets",
    [
        [Halfspace([1], 2), Halfspace([-1], -2.00001)],
        [Box(upper=2), Box(lower=2.00001)],
        [Ball([1], 1), Ball([3.00001], 1)],
    ],
)
def test_a_small_gap_is_proved(method, the_sets):
    for problem in both_goals(the_sets, [0]):
        result = checked(problem, "infeasible", method=method, tol=1e-8)
        assert result.certificate.gap == pytest.approx(1e-5, rel=1e-6)


@every_method
def test_the_conflict_leaves_out_bystanders(method):
    the_sets = [
        Halfspace([1, 0], 0, name="a"),
        Halfspace([-1, 0], -1, name="b"),
        Halfspace([0, 1], 5, name="c"),
    ]
    for problem in both_goals(the_sets, [3, 9]):
        result = checked(problem, "infeasible", method=method)
        assert result.conflict == ["a", "b"]
        assert result.certificate.shifts == pytest.approx({"a": 0.5, "b": 0.5})


@every_method
def test_the_nearest_point_is_not_just_any_point(method):
    assert_nearest([3, 1.5], SQUARE_AND_LINE, [1, 0], method=method)


@every_method
def test_a_long_rest_is_not_convergence(method):
    assert_nearest([-50, 10], SQUARE_AND_LINE, [0, 1], method=method)


def test_acceleration_survives_equal_residuals():
    for problem in both_goals([Halfspace([1], 0), Halfspace([-1], -1)], [0.3]):
        result = checked(problem, "infeasible", method="anderson")
        assert result.certificate.gap == pytest.approx(1)
        assert result.x == pytest.approx([0.5])


@every_method
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_dependent_equations(method, form):
    A = form([[1, 1, 0], [0, 1, 1], [1, 2, 1]])
    for the_set in (Affine(A, [2, 2, 4]), Polyhedron(A, [2, 2, 4], [2, 2, 4])):
        assert_nearest([0, 0, 0], [the_set], [2 / 3, 4 / 3, 2 / 3], method=method)
    with pytest.raises(InputError, match="is empty"):
        Affine(A, [2, 2, 5])
    rows = Problem([Polyhedron(A, [2, 2, 5], [2, 2, 5])], nearest_to=[0, 0, 0])
    assert len(checked(rows, "infeasible", method=method).conflict) == 3


@every_method
def test_repeated_sparse_indices_add_up(method):
    row = sp.csr_matrix(([1, 1, 1], [1, 0, 0], [0, 3]), shape=(1, 2))
    for the_set in (Affine(row, 5), Polyhedron(row, 5, 5)):
        assert_nearest([0, 0], [the_set], [2, 1], method=method)
    assert row.indices.tolist() == [1, 0, 0]


@pytest.mark.parametrize("method", ["anderson", pierra.methods.Dykstra()])
def test_options_and_inputs_can_be_used_twice(method):
    options = {"max_rounds": 3, "method": method}
    point, normal = np.array([-50.0, 10.0]), np.array([1.0, 1.0])
    problem = Problem([Box(-1, 1), Hyperplane(normal, 1)], nearest_to=point)
    first, second = (pierra.solve(problem, **options) for _ in range(2))
    assert (first.status, first.rounds) == (second.status, second.rounds) == ("round_limit", 3)
    np.testing.assert_array_equal(first.x, second.x)
    assert options == {"max_rounds": 3, "method": method}
    assert (point.tolist(), normal.tolist()) == ([-50, 10], [1, 1])
    assert point.flags.writeable


@every_method
def test_integer_input_gives_floats(method):
    the_sets = [Halfspace(np.array([1, 1]), np.int64(1))]
    assert assert_nearest(np.array([1, 1]), the_sets, [0.5, 0.5], method=method).x.dtype == float


@every_method
def test_infinite_bounds(method):
    assert_nearest([-3, 5], [Box([0, -np.inf], [np.inf, 1])], [0, 1], method=method)


@every_method
@pytest.mark.parametrize(
    ("the_set", "point"), [(PSDCone(), np.diag([3.0, 0, 1])), (L1Ball(1), np.array([0.2, -0.3]))]
)
def test_a_member_comes_back_unchanged(method, the_set, point):
    np.testing.assert_array_equal(the_set.project(point), point)
    np.testing.assert_array_equal(assert_nearest(point, [the_set], point, method=method).x, point)


@every_method
@pytest.mark.parametrize("floor", [1e-3, 1e-9])
def test_an_eigenvalue_floor_lets_cholesky_succeed(method, floor):
    problem = models.nearest_correlation([[1, 1.2], [1.2, 1]], min_eigenvalue=floor)
    answer = checked(problem, "solved", method=method).answer
    assert answer[0, 1] == answer[1, 0] == pytest.approx(1 - floor, abs=1e-6)
    assert answer.diagonal().tolist() == [1, 1]
    assert np.linalg.cholesky(answer)[1, 1] > 0


@every_method
def test_a_singular_nearest_correlation(method):
    result = checked(models.nearest_correlation([[1, 1.2], [1.2, 1]]), "solved", method=method)
    np.testing.assert_allclose(result.answer, np.ones((2, 2)), atol=1e-6)
    assert result.distance == pytest.approx(0.2 * np.sqrt(2), abs=2e-6)


@every_method
def test_the_clock_changes_nothing(method):
    def run(pause):
        def project(x):
            time.sleep(pause)
            return np.clip(x, -1, 1)

        the_sets = [Custom(project, convex=True), Hyperplane([1, 1], 1)]
        return pierra.project([-50, 10], the_sets, method=method)

    quick, slow = run(0), run(0.001)
    assert quick.rounds == slow.rounds
    np.testing.assert_array_equal(quick.x, slow.x)


def test_ctrl_c_gives_the_last_point():
    lines = [Hyperplane([0, 1], 0), Hyperplane([-np.sin(1e-4), np.cos(1e-4)], 0)]
    interrupt = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    interrupt.start()
    try:
        result = pierra.find_point(lines, start=[1, 0], method="averaged")
    finally:
        interrupt.cancel()
        signal.signal(signal.SIGINT, previous)
    assert result.status == "interrupted"
    # Each round shrinks the point by cos(angle / 2) ** 2.
    assert result.x[0] == pytest.approx(np.cos(5e-5) ** (2 * result.rounds), abs=1e-7)
    assert result.x[0] < 1


@every_method
def test_one_set_and_none(method):
    assert assert_nearest(-2, [Box(lower=0)], 0, method=method).x.shape == ()
    assert assert_nearest(-2, [], -2, method=method).violation == 0
