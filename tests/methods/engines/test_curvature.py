"""Newton's Hessians against finite differences of the projections."""

import numpy as np
import pytest

from pierra import Problem, sets
from pierra._driver.plan import plan
from pierra._problem.options import Options
from pierra.methods._engines.curvature import add_hessian

RNG = np.random.default_rng(0)
A = RNG.standard_normal((3, 4))
MAKERS = {
    "ball": lambda on: sets.Ball(A[0], 1.5, on=on),
    "box": lambda on: sets.Box(-1, 1, on=on),
    "halfspace": lambda on: sets.Halfspace(A[1], -1, on=on),
    "hyperplane": lambda on: sets.Hyperplane(A[1], 1, on=on),
    "affine": lambda on: sets.Affine(A[:2], [5, 1], on=on),
    "fixed": lambda on: sets.FixedEntries([1, 0, 1, 0], 2, on=on),
    "l1": lambda on: sets.L1Ball(3, on=on),
    "simplex": lambda on: sets.Simplex(3, on=on),
    "cone": lambda on: sets.SecondOrderCone(on=on),
    "rows": lambda on: sets.Polyhedron(A, [-1, 0, 2], [1, np.inf, 2], on=on),
    "mapped ball": lambda on: sets.Preimage(A, sets.Ball([1, 0, 2], 3), on=on),
    "mapped box": lambda on: sets.Preimage(A, sets.Box(-1, [0, 1, 2]), on=on),
    "mapped cone": lambda on: sets.Preimage(A, sets.SecondOrderCone(), on=on),
    "mapped entries": lambda on: sets.Preimage(A, sets.FixedEntries([1, 0, 1], 2), on=on),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("places", [[None] * 4, [[0, 1, 2, 3], [5, 2, 0, 4]] * 2])
def test_the_hessian_is_the_derivative_of_the_gradient(make, places):
    size = 4 if places[0] is None else 6
    shard = plan(Problem(map(make, places), shape=size), Options()).shards[0]
    for x in 2 * np.random.default_rng(1).standard_normal((12, size)):
        point, hessian = shard.forward(x), np.zeros((size, size))
        nearest = shard.prox(point)
        for block, part in shard.blocks:
            add_hessian(hessian, block, nearest[part], (point - nearest)[part], {})
        steps = 1e-6 * np.eye(size)
        slopes = [(shard.gradient(x + h)[0] - shard.gradient(x - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(hessian, slopes, atol=1e-7)


def test_a_set_with_no_formula_gets_the_same_hessian_by_differences():
    ball = sets.Ball(A[0], 1.5)
    hessians = []
    for term in (ball, sets.Custom(ball.project, convex=True)):
        shard = plan(Problem([term], shape=4), Options()).shards[0]
        ((block, _),), x = shard.blocks, 5 * A[1]
        hessians.append(np.zeros((4, 4)))
        add_hessian(hessians[-1], block, ball.project(x), x - ball.project(x), {})
    np.testing.assert_allclose(*hessians, atol=1e-4)
