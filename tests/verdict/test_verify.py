"""The verifier must refuse what is false, however plausible."""

from dataclasses import replace

import numpy as np
import pytest

import pierra
from pierra import Certificate, Normal, Problem, Status
from pierra.sets import Ball, Box, Custom, Halfspace, Hyperplane, Polyhedron

NEAREST = Problem([Box(-1, 1), Hyperplane([1, 1], 1)], nearest_to=[3, 1.5])
APART = Problem([Ball([0, 0], 1), Halfspace([-1, 0], -2)])


def normal(index, vector, point, rows=None):
    return Normal(index, np.array(vector, float), np.array(point, float), rows and np.array(rows))


def claim_of_infeasibility(*normals, x=(0, 0)):
    certificate = Certificate(normals, 1e6, 1.0, {})
    result = pierra.solve(APART)
    return replace(result, x=np.array(x, float), certificate=certificate, conflict=[])


def test_multipliers_worked_by_hand_are_accepted():
    normals = (normal(0, [0.5, 0], [1, 0]), normal(1, [1.5, 1.5], [1, 0]))
    result = replace(pierra.solve(NEAREST), x=np.array([1.0, 0]), normals=normals)
    assert pierra.verify(NEAREST, result)


@pytest.mark.parametrize(
    "change",
    [
        {"x": np.array([0.5, 0.5])},
        {"x": np.array([1.00001, -0.00001])},
        {"x": np.array([np.nan, 0])},
        {"x": np.zeros(3)},
        {"normals": ()},
        {"normals": (normal(7, [2, 1.5], [1, 0]),)},
        {"normals": (normal(0, [2, 1.5, 0], [1, 0, 0]),)},
        # These add up, but the first is no normal of the square at that point.
        {"x": np.array([0.5, 0.5]), "normals": (normal(0, [2.5, 1], [0.5, 0.5]),)},
        # A true normal, which stands far from x.
        {"x": np.array([0.5, 0.5]), "normals": (normal(0, [2.5, 1], [1, 1]),)},
        {"status": Status.INFEASIBLE},
        {"status": Status.ROUND_LIMIT},
    ],
)
def test_a_tampered_solution_is_refused(change):
    assert not pierra.verify(NEAREST, replace(pierra.solve(NEAREST), **change))


def test_huge_normals_that_cancel_excuse_nothing():
    line = Problem([Halfspace([0, 1], 0), Halfspace([0, -1], 0)], nearest_to=[0, 1])
    for size in (1e12, 1e20):
        huge = (normal(0, [0, size], [5, 0]), normal(1, [0, -size], [5, 0]))
        wrong = replace(pierra.solve(line), x=np.array([5.0, 0]), normals=huge)
        assert not pierra.verify(line, wrong)


def test_a_stricter_tolerance_can_be_asked_for():
    result = pierra.solve(NEAREST, "dykstra", tol=1e-3)
    assert pierra.verify(NEAREST, result)
    assert not pierra.verify(NEAREST, result, tol=1e-9)


def test_a_certificate_says_what_it_promises():
    result = pierra.solve(APART)
    normals = result.certificate.normals
    assert np.linalg.norm(sum(n.vector for n in normals)) < 1e-12
    assert sum(n.vector @ n.point for n in normals) < 0
    np.testing.assert_allclose([n.point[0] for n in normals], [1, 2])
    np.testing.assert_allclose(result.x, [1.5, 0], atol=1e-9)
    assert result.certificate.radius > 1e10
    assert pierra.verify(APART, result)
    assert not pierra.verify(APART, replace(result, conflict=["a bystander"]))
    assert not pierra.verify(Problem([Ball([0, 0], 1), Halfspace([-1, 0], -1)]), result)


def test_a_certificate_worked_by_hand_is_accepted():
    claim = claim_of_infeasibility(normal(0, [1, 0], [1, 0]), normal(1, [-1, 0], [2, 0]))
    assert pierra.verify(APART, claim)


@pytest.mark.parametrize("slope", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("x", [0, 1e2, 1e7])
def test_nearly_opposite_normals_prove_nothing(slope, x):
    wedge = Problem([Halfspace([-slope, -1], -1), Halfspace([-slope, 1], -1)])
    points = [x, 1 - slope * x], [x, slope * x - 1]
    normals = normal(0, [0, -1e-3], points[0]), normal(1, [0, 1e-3], points[1])
    assert not pierra.verify(wedge, claim_of_infeasibility(*normals, x=(x, 0)))


def test_row_multipliers_of_the_wrong_sign_prove_nothing():
    slab = Problem([Polyhedron([[1, 0], [-1, 0]], upper=1)])
    assert not pierra.verify(slab, claim_of_infeasibility(normal(0, [-1, -1], [1, 1], [0, 1])))


def test_a_nonconvex_set_is_never_part_of_a_proof():
    poles = Custom(lambda x: np.array([np.copysign(3, x[0]), 0]))
    problem = Problem([poles, Halfspace([-1, 0], -1)], start=[-3, 0])
    claim = claim_of_infeasibility(normal(0, [1e-3, 0], [-0.1, 0]), normal(1, [-1, 0], [1, 0]))
    assert not pierra.verify(problem, claim)
    assert pierra.solve(problem, "averaged", max_rounds=200).status != "infeasible"
