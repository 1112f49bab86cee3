"""Sets that users derive from Pierra's classes."""

from dataclasses import dataclass

import numpy as np
import pytest

import pierra
from pierra import sets
from pierra.methods import Record


def test_a_kind_that_is_taken_is_refused(tmp_path):
    with pytest.raises(TypeError, match="set kind 'ball' is taken by pierra"):

        class Ball(sets.AbstractSet, kind="ball"):
            def nearest_point(self, x):
                return x

    with pytest.raises(TypeError, match="record kind 'result' is taken by pierra"):

        @dataclass
        class Result(Record, kind="result"):
            x: float

    pierra.save(pierra.Problem([sets.Ball(0, 2)], nearest_to=[4, 0]), tmp_path / "ball.json")
    np.testing.assert_allclose(pierra.solve(pierra.load(tmp_path / "ball.json")).x, [2, 0])


class Clipping:
    def nearest_point(self, x):
        return np.clip(x, self.center - self.radius, self.center + self.radius)


class Cube(sets.Ball, kind="test-cube"):
    nearest_point = Clipping.nearest_point


class MixedCube(Clipping, sets.Ball, kind="test-mixed-cube"):
    pass


@pytest.mark.parametrize("cube", [Cube, MixedCube])
@pytest.mark.parametrize("method", ["auto", "dykstra"])
def test_a_subclass_is_projected_on_by_its_own_projection(cube, method):
    cubes = [cube(np.full(3, shift), 1) for shift in (0, 0.1, 0.2, 0.3)]
    result = pierra.project([5, -5, 5], cubes, method=method)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, [1, -0.7, 1], atol=1e-5)


class Constant(sets.AbstractSet):
    affine = True

    def nearest_point(self, x):
        return np.full_like(x, x.mean())


class ConstantByInstance(Constant):
    affine = False

    def __init__(self):
        super().__init__()
        self.affine = True


@pytest.mark.parametrize("cls", [Constant, ConstantByInstance])
def test_an_affine_set_is_convex(cls):
    result = pierra.project([0, 1, 8], [cls(), sets.Box(upper=[2, 9, 9])])
    assert "nearest point" in result.message
    np.testing.assert_allclose(result.x, 2, atol=1e-5)
    assert pierra.project([0, 1], [cls(), sets.Box([0, 2], [1, 3])]).status == "infeasible"
    assert sets.Sphere.convex is False
