import numpy as np
import pytest

import pierra
from pierra import sets

T = np.linspace(-6, 6, 200_001)
# Name: P, q and r, and a fine sample of the curve on which the quadric is zero.
CURVES = {
    "ellipse": (np.diag([2 / 9, 2]), [0, 0], -1, np.c_[3 * np.cos(T), np.sin(T)]),
    "parabola": (np.diag([2, 0]), [0, -1], 0, np.c_[T, T**2]),
    "hyperbola": (
        np.diag([-2, 2]),
        [0, 0],
        1,
        np.r_[np.c_[np.cosh(T), np.sinh(T)], np.c_[-np.cosh(T), np.sinh(T)]],
    ),
    "two lines": ([[0, 1], [1, 0]], [0, 0], 0, np.r_[np.c_[T, 0 * T], np.c_[0 * T, T]]),
}
# Points on the axes of symmetry have several nearest points.
POINTS = [[0, 0], [0, 2], [0.5, 0], [1e-14, 3], [4, 1], [-0.3, 0.4], [2, 2], [-1, -3]]


@pytest.mark.parametrize(("P", "q", "r", "curve"), CURVES.values(), ids=CURVES)
@pytest.mark.parametrize("surface", [False, True])
def test_quadric_projection_is_the_nearest_of_all_sampled_points(P, q, r, curve, surface):
    def level(x):
        return x @ P @ x / 2 + x @ q + r

    quadric = sets.Quadric(P, q, r, surface=surface)
    for x in np.array(POINTS):
        nearest = quadric.project(x)
        if level(x) <= 0 and not surface:
            assert nearest == pytest.approx(x, abs=1e-15)
            continue
        assert level(nearest) == pytest.approx(0, abs=1e-12)
        least = np.hypot(*(curve - x).T).min()
        assert least - 1e-4 <= np.linalg.norm(nearest - x) <= least + 1e-12


def test_only_a_semidefinite_solid_quadric_is_convex():
    assert sets.Quadric(np.diag([1, 0]), [0, 1]).convex
    assert not sets.Quadric(np.diag([1, -1e-6]), r=-1).convex
    assert not sets.Quadric(np.eye(2), r=-1, surface=True).convex


def test_a_quadric_may_be_one_point_but_not_empty():
    assert sets.Quadric(np.eye(2), [-1, 0], 0.5).project([4, 4]) == pytest.approx([1, 0], abs=1e-7)
    with pytest.raises(pierra.InputError, match="is empty"):
        sets.Quadric(np.eye(2), [-1, 0], 0.6)
    with pytest.raises(pierra.InputError, match="is empty"):
        sets.Quadric(-np.eye(2), r=-1, surface=True)


@pytest.mark.parametrize("distance", [1e-6, 1, 1e3])
def test_level_set_agrees_with_the_quadric_on_a_thin_ellipsoid(distance):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((12, 12)) * np.logspace(-1, 1, 12)
    P = root @ root.T
    exact = sets.Quadric(P, r=-1)
    level_set = sets.LevelSet(lambda x: x @ P @ x / 2 - 1, lambda x: P @ x, convex=True)
    for far in 100 * rng.standard_normal((5, 12)):
        nearest = exact.project(far)
        x = nearest + distance * (far - nearest) / np.linalg.norm(far - nearest)
        assert level_set.project(x) == pytest.approx(nearest, abs=1e-9 * (1 + distance))


def test_level_set_of_a_quartic_and_of_a_curve():
    squircle = sets.LevelSet(lambda x: np.sum(x**4) - 1, lambda x: 4 * x**3, convex=True)
    nearest = np.array([0.5, (1 - 0.5**4) ** 0.25])
    assert squircle.project(nearest + 7 * nearest**3) == pytest.approx(nearest, abs=1e-12)
    wave = sets.LevelSet(lambda x: x[1] - np.sin(x[0]), lambda x: [-np.cos(x[0]), 1], surface=True)
    assert wave.project([0.1, -0.1]) == pytest.approx([0, 0], abs=1e-12)


def test_an_empty_level_set_is_a_named_failure():
    empty = sets.LevelSet(lambda x: x @ x + 1, lambda x: 2 * x, convex=True, name="nothing")
    result = pierra.find_point([empty], [3.0, 1.0], method="shqp")
    assert result.status == "numerical_error"
    assert "'nothing'" in result.message
