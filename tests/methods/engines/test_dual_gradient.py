"""The nearest point of simple sets and sets behind sparse maps, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import pierra
from benchmarks.instances import total_variation, total_variation_data
from pierra import Problem
from pierra.sets import Ball, Box, Hyperplane, L1Ball, Preimage, Simplex
from tests.methods.engines.polyhedra import assert_resumes_to_the_same_bits, assert_verdict

IMAGE, D, RADIUS = total_variation_data(20)
Z, SIZE, HALF = IMAGE.ravel(), IMAGE.size, D.shape[0] // 2
RNG = np.random.default_rng(1)
SOME = RNG.permutation(SIZE)[:150]
UNEVEN = sp.diags_array(RNG.uniform(0.1, 10, D.shape[0])) @ D

# Each set, with its constraints for CVXPY.
SETS = {
    "box": (Box(0, 1), lambda x: [x >= 0, x <= 1]),
    "box on some": (Box(0.1, 0.3, on=SOME), lambda x: [x[SOME] >= 0.1, x[SOME] <= 0.3]),
    "ball": (Ball(0, 2.5), lambda x: [cp.norm(x) <= 2.5]),
    "simplex": (Simplex(40), lambda x: [x >= 0, cp.sum(x) == 40]),
    "mean": (Hyperplane(np.ones(SIZE), 60), lambda x: [cp.sum(x) == 60]),
    "variation": (Preimage(D, L1Ball(RADIUS)), lambda x: [cp.norm1(D @ x) <= RADIUS]),
    "down": (Preimage(D[:HALF], L1Ball(15)), lambda x: [cp.norm1(D[:HALF] @ x) <= 15]),
    "across": (Preimage(D[HALF:], Ball(0, 2)), lambda x: [cp.norm(D[HALF:] @ x) <= 2]),
    "slopes": (Preimage(UNEVEN, Box(-0.5, 0.5)), lambda x: [cp.abs(UNEVEN @ x) <= 0.5]),
    "map on some": (
        Preimage(D[:100, :150], Ball(0, 1), on=SOME),
        lambda x: [cp.norm(D[:100, :150] @ x[SOME]) <= 1],
    ),
}


def clarabel_nearest(names, weights):
    x = cp.Variable(SIZE)
    constraints = [constraint for name in names for constraint in SETS[name][1](x)]
    objective = cp.Minimize(cp.sum(cp.multiply(weights, cp.square(x - Z))))
    cp.Problem(objective, constraints).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return x.value


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        ["box", "variation"],
        ["variation", "ball"],
        ["simplex", "variation"],
        ["ball", "slopes"],
        ["box on some", "map on some"],
        ["down", "across"],
        ["mean", "box", "down", "across"],
    ],
    ids=", ".join,
)
def test_it_finds_the_nearest_point(names, weighted):
    weights = np.random.default_rng(2).uniform(5, 20, SIZE) if weighted else None
    problem = Problem([SETS[name][0] for name in names], nearest_to=Z, weights=weights)
    result = pierra.solve(problem)
    assert_verdict(problem, result, "solved")
    assert result.method == "auto:dual-gradient"
    expected = clarabel_nearest(names, weights if weighted else 1.0)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-4)


def test_a_warm_start_is_taken_at_once():
    problem = total_variation(20)
    cold = pierra.solve(problem, tol=1e-9)
    warm = pierra.solve(problem, warm_start=cold)
    assert (warm.status, warm.method, warm.rounds) == ("solved", "auto:dual-gradient", 1)


def test_it_gives_the_same_bits_after_a_checkpoint_and_on_workers(ray_workers):
    problem = total_variation(20)
    here = assert_resumes_to_the_same_bits(problem)
    assert here.method == "auto:dual-gradient"
    np.testing.assert_array_equal(pierra.solve(problem, workers=ray_workers).x, here.x)


def lens(overlap):
    """Two unit balls, one behind a map, whose centres are 2 - overlap apart on the first axis."""
    center = np.zeros(SIZE)
    center[0] = 2 - overlap
    z = center / 2 + np.roll(center, 1)
    return Problem([Ball(center, 1), Preimage(3 * sp.eye_array(SIZE), Ball(0, 3))], nearest_to=z)


def test_it_hands_over_where_the_sets_barely_meet():
    problem, middle = lens(1e-4), 1 - 1e-4 / 2
    result = assert_resumes_to_the_same_bits(problem)
    assert_verdict(problem, result, "solved")
    assert result.method == "auto:anderson"
    np.testing.assert_allclose(result.x[:2], [middle, np.sqrt(1 - middle**2)], atol=2e-4)


def test_sets_that_do_not_meet_get_a_certificate():
    problem = lens(-0.5)
    result = pierra.solve(problem)
    assert_verdict(problem, result, "infeasible")
    assert result.certificate.gap == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("A", "weights"),
    [(D.toarray(), None), (aslinearoperator(D), None), (D, np.geomspace(1, 1e3, SIZE))],
    ids=["dense", "operator", "uneven weights"],
)
def test_it_leaves_dear_maps_and_uneven_weights_to_anderson(A, weights):
    sets = [Box(0, 1), Preimage(A, L1Ball(RADIUS))]
    assert pierra.project(Z, sets, weights=weights, max_rounds=1).method == "auto:anderson"
