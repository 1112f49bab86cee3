"""A large number in one place must not loosen the test of another."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.sparse.linalg import aslinearoperator

import pierra
from pierra import Normal, Problem
from pierra.functions import L1Norm, Quadratic
from pierra.sets import Affine, Ball, Box, Custom, Halfspace, Hyperplane, L1Ball, Preimage


def claim(problem, x, *normals):
    normals = [Normal(k, np.array(v, float), np.array(p, float)) for k, v, p in normals]
    result = pierra.solve(problem, max_rounds=1)
    return replace(result, status="solved", x=np.array(x, float), normals=tuple(normals))


@pytest.mark.parametrize(
    ("lengths", "target", "other", "start"),
    [
        ([1e9, 1], Box([1e15, 1]), Halfspace([0, 1], 0.5), [1e6, -1]),
        ([1, 1e-7], Box(upper=0), Box([1e-7, 1]), [1, 1]),
        ([1e4, 1e-4], Box(upper=[1e4, 0]), Ball([1, 2], 1), [5, 2]),
    ],
)
@pytest.mark.parametrize("goal", ["start", "nearest_to"])
def test_a_long_row_of_a_preimage_hides_no_conflict(lengths, target, other, start, goal):
    problem = Problem([Preimage(np.diag(lengths), target), other], **{goal: start})
    result = pierra.solve(problem)
    assert result.status == "infeasible"
    assert pierra.verify(problem, result)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("goal", ["start", "nearest_to"])
def test_a_short_row_of_a_preimage_holds(form, goal):
    quadrant = Preimage(form(np.diag([1e3, 1e-3])), Box(upper=0))
    result = pierra.solve(Problem([quadrant], **{goal: [1e-7, 0.1]}))
    assert result.status == "solved"
    assert result.x.max() <= 1e-6


def nearest_in_ellipsoid(lengths, z):
    """On {x : |lengths * x| <= 1}, from the secular equation."""

    def point(exponent):
        return z / (1 + np.exp(exponent) * lengths**2)

    if np.linalg.norm(lengths * z) <= 1:
        return z
    return point(brentq(lambda t: np.linalg.norm(lengths * point(t)) - 1, -90, 90, xtol=1e-14))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("goal", ["start", "nearest_to"])
def test_a_thin_ellipsoid_behind_a_map_is_met_to_the_tolerance(seed, goal):
    rng = np.random.default_rng(seed)
    lengths = 10 ** rng.uniform(0, 6, 6)
    z = rng.standard_normal(6)
    result = pierra.solve(Problem([Preimage(np.diag(lengths), Ball()), Box(-9, 9)], **{goal: z}))
    assert result.status == "solved"
    assert np.linalg.norm(result.x - nearest_in_ellipsoid(lengths, result.x)) <= 1e-6
    if goal == "nearest_to":
        exact = np.linalg.norm(z - nearest_in_ellipsoid(lengths, z))
        assert result.distance == pytest.approx(exact, abs=2e-6)


@pytest.mark.parametrize("level", [0, 100])
@pytest.mark.parametrize(("distance", "inside"), [(0.9e-6, True), (1.1e-6, False)])
def test_the_distance_to_a_ball_of_total_variation(level, distance, inside):
    """The nearest signal to a step that is too high is the step lowered on both sides."""
    smooth = Problem([Preimage(np.diff(np.eye(16), axis=0), L1Ball(2))], shape=16)
    step = np.repeat([-1.0, 1.0], 8)
    assert bool(pierra.verify(smooth, claim(smooth, level + step * (1 + distance / 4)))) == inside


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_steep_direction_of_a_preimage_hides_no_distance(form):
    needle = Preimage(form(np.diag([1e4, 1e-4])), Ball(0, 1e-6))
    anywhere = Problem([needle], start=[0, 0])
    assert not pierra.verify(anywhere, claim(anywhere, [5e-7, 1]))
    assert pierra.verify(anywhere, claim(anywhere, [5e-7, 0.009]))
    # The needle's tip is at (0, 0.01), and a normal there says nothing of a point halfway to it.
    above = Problem([needle], nearest_to=[0, 1])
    assert not pierra.verify(above, claim(above, [0, 0.005], (0, [0, 9950], [0, 1e-6])))
    assert pierra.verify(above, claim(above, [0, 0.01], (0, [0, 9900], [0, 1e-6])))


@pytest.mark.parametrize(
    ("terms", "start"),
    [([Quadratic(q=1)], 1e17), ([L1Norm()], 1e17), ([Quadratic(q=1e-4), Box(0)], 1e13)],
)
def test_a_far_start_does_not_round_the_slope_away(terms, start):
    result = pierra.solve(Problem(terms, start=[start]), max_rounds=20)
    assert result.status != "solved" or abs(result.x[0]) < 1e-3


def test_a_steep_variable_excuses_no_other():
    problem = Problem([Quadratic(q=[1e7, 1]), Box([0, -100])])
    for y, right in ((0, False), (-100, True)):
        result = claim(problem, [0, y], (0, [1e7, 1], [0, y]), (1, [-1e7, -1.0 * right], [0, y]))
        assert pierra.verify(problem, result) == right


def test_normals_that_cancel_excuse_no_slope():
    line = Hyperplane([1, 1], 0)
    problem, x = Problem([Quadratic(q=[1, 0]), line, line]), [0, 0]
    result = claim(problem, x, (0, [1, 0], x), (1, [1e7, 1e7], x), (2, [-1e7, -1e7], x))
    assert not pierra.verify(problem, result)


def test_large_weights_do_not_loosen_a_minimiser():
    problem = Problem([Quadratic(q=0), Halfspace([1, 1], 0)], nearest_to=[1, 1], weights=1e7)
    for x, right in (([0.5, -0.5], False), ([0, 0], True)):
        result = claim(problem, x, (0, [0, 0], x), (1, [1e7, 1e7], x))
        assert pierra.verify(problem, result) == right


def test_a_normal_offered_from_afar_must_still_touch():
    problem, far = Problem([Ball(0, 1)], nearest_to=[3, 0]), 2.0**46
    assert not pierra.verify(problem, claim(problem, [0.5, 0], (0, [2.5, -far], [1, far])))


def test_a_huge_bound_lets_no_other_entry_leave_its_own():
    problem = Problem([Box([1e15, 0])], nearest_to=[0, -1])
    assert not pierra.verify(problem, claim(problem, [1e15, 5], (0, [-1e15, -6], [1e15, 0])))


def test_an_unbounded_sum_ends_and_says_so():
    result = pierra.solve(Problem([Quadratic(q=[1, 1])]))
    assert result.status == "stalled"
    assert "unbounded" in result.message


def test_a_conflict_may_not_leave_out_a_set_of_its_proof():
    problem = Problem([Ball([0, 0], 1, name="a"), Ball([3, 0], 1, name="b")])
    assert not pierra.verify(problem, replace(pierra.solve(problem), conflict=["a"]))


@pytest.mark.parametrize(
    ("point", "on", "nearest"),
    [(2, ..., 1), ([2, 3], ..., [1, 1]), ([2, 3], np.s_[..., 0], [1, 3]), (2, [True], 1)],
)
def test_on_takes_any_numpy_index(point, on, nearest):
    np.testing.assert_array_equal(pierra.project(point, [Box(0, 1, on=on)]).x, nearest)


@pytest.mark.parametrize(("slope", "start"), [(1e-4, 1e4), (1e-4, 1e6), (1e-2, 1e8), (1, 1e8)])
def test_acceleration_does_not_leap_about_on_a_long_slope(slope, start):
    result = pierra.solve(Problem([Quadratic(q=slope), Box(0)], start=[start, 0]))
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_equations_that_agree_to_ten_digits_must_still_meet_the_tolerance():
    twice = Affine([[1], [1]], [1e6, 1e6 + 1e-4], name="twice")
    result = pierra.project([5], [twice])
    assert result.status == "stalled"
    assert "'twice' by 5e-05" in result.message
    assert pierra.project([5], [twice], tol=1e-4).status == "solved"


@pytest.mark.parametrize("target", [Ball([0, 3], 1), Box([0, 3], [1, 4])])
def test_an_empty_preimage_is_called_empty(target):
    result = pierra.project([1], [Preimage([[1], [1]], target, name="both")])
    assert result.status == "infeasible"
    assert "'both' is empty by itself" in result.message


def test_the_largest_floats_are_no_overflow():
    assert pierra.project([1e308, 1e308], [Box(0)]).status == "solved"
    with pytest.raises(pierra.InputError, match="radius is too large"):
        Ball(0, 10**400)


@pytest.mark.parametrize("returned", [None, "text", [1, [2]], np.array([1j, 0])])
def test_a_projection_that_returns_no_real_numbers_is_named(returned):
    with pytest.raises(pierra.InputError, match="'mine'"):
        pierra.project([1, 2], [Custom(lambda x: returned, convex=True, name="mine")])


@pytest.mark.parametrize("seed", range(12))
def test_the_penalty_does_not_outgrow_the_digits_of_a_far_point(seed):
    rng = np.random.default_rng(seed)
    only = 1e6 + 1e3 * rng.standard_normal(3)
    planes = [Hyperplane(a, a @ only) for a in rng.standard_normal((3, 3))]
    z = only + 3e3 * rng.standard_normal(3)
    result = pierra.project(z, [*planes, Box(only - 0.1)], method="anderson", max_rounds=1000)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, only, rtol=0, atol=1e-4)
