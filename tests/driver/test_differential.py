"""Random small convex problems against Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import pierra
from pierra import sets

SIZE = 9
FLAVOURS = ["plain", "degenerate", "rank-deficient", "badly scaled", "barely in", "barely out"]
SEEDS = range(12)


def linear_part(rng, x, inside, flavour):
    """Sets that hold `inside`, each beside its CVXPY constraints."""
    A = rng.standard_normal((6, SIZE)) * (rng.random((6, SIZE)) < 0.6)
    E = rng.standard_normal((2, SIZE))
    slack = rng.random(6) * (flavour != "degenerate")
    if flavour in ("degenerate", "rank-deficient"):
        A[3:] = rng.integers(0, 3, (3, 3)) @ A[:3]
        E = np.vstack([E, E[0] - 2 * E[1], E[0]])
    scales = 10 ** rng.uniform(-6, 6, 6) if flavour == "badly scaled" else np.ones(6)
    upper, lower = A @ inside + slack, inside - rng.random(SIZE)
    return [
        (sets.Polyhedron(scales[:, None] * A, upper=scales * upper), [A @ x <= upper]),
        (sets.Affine(E, E @ inside), [E[:2] @ x == E[:2] @ inside]),
        (sets.Box(lower), [x >= lower]),
    ]


def curved_part(rng, x, inside):
    center, on = inside + rng.standard_normal(SIZE), rng.permutation(SIZE)
    radius = np.linalg.norm(inside - center) + 0.3
    budget = np.abs(inside[on[:4]]).sum() + 0.1
    matrix = inside.reshape(3, 3)
    square = cp.reshape(x, (3, 3), order="C")
    floor = np.linalg.eigvalsh(matrix)[0] - 0.1
    choices = [
        (sets.Ball(center, radius), [cp.norm(x - center) <= radius]),
        (sets.L1Ball(budget, on=on[:4]), [cp.norm1(x[on[:4]]) <= budget]),
        (sets.SecondOrderCone(on=[0, 1, 2]), [cp.norm(x[1:3]) <= x[0]]),
        (
            sets.PSDCone(floor, on=np.arange(SIZE).reshape(3, 3)),
            [square >> floor * np.eye(3), square[1, 0] == x[1], x[2] == x[6], x[5] == x[7]],
        ),
    ]
    return [choices[k] for k in rng.permutation(4)[: rng.integers(4)]]


def peer(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 1e-10 is not always reached; 1e-7 is all that is needed
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status.startswith("optimal")
    return problem.value


def instance(flavour, seed):
    """The sets, a point to project, and its distance; None for that if they do not meet."""
    rng = np.random.default_rng([FLAVOURS.index(flavour), seed])
    matrix = rng.standard_normal((3, 3))
    inside = (matrix + matrix.T).ravel()
    inside[0] = np.linalg.norm(inside[1:3]) + 0.2
    x, z = cp.Variable(SIZE), inside + 3 * rng.standard_normal(SIZE)
    pairs = linear_part(rng, x, inside, flavour) + curved_part(rng, x, inside)
    the_sets = [the_set for the_set, _ in pairs]
    constraints = [constraint for _, own in pairs for constraint in own]
    if flavour.startswith("barely"):
        # A halfspace that cuts off all but a sliver of the intersection, or just misses it.
        direction = rng.random(SIZE) + 0.1
        direction /= np.linalg.norm(direction)
        least = peer(direction @ x, constraints)
        bound = least + (1e-3 if flavour == "barely in" else -1e-3)
        the_sets.append(sets.Halfspace(direction, bound))
        constraints.append(direction @ x <= bound)
    if flavour == "barely out":
        return the_sets, z, None
    return the_sets, z, np.sqrt(peer(cp.sum_squares(x - z), constraints))


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.parametrize("seed", SEEDS)
def test_auto_agrees_with_clarabel(flavour, seed):
    the_sets, z, distance = instance(flavour, seed)
    for problem in (pierra.Problem(the_sets, start=z), pierra.Problem(the_sets, nearest_to=z)):
        result = pierra.solve(problem, tol=1e-8)
        assert result.status == ("infeasible" if distance is None else "solved"), result.message
        assert pierra.verify(problem, result)
    if distance is not None:
        assert result.distance == pytest.approx(distance, rel=1e-5)


@pytest.mark.parametrize("scale", [1, 1e4])
@pytest.mark.parametrize("seed", range(6))
def test_thin_sets_with_no_formula_for_their_curvature(seed, scale):
    rng = np.random.default_rng(seed)
    x, inside, z = cp.Variable(SIZE), rng.standard_normal(SIZE), 30 * rng.standard_normal(SIZE)
    A, B = rng.standard_normal((2, 6, SIZE)) * 10 ** rng.uniform(-1, 1, (2, 6, 1))
    budget, level = np.abs(A @ inside).sum() + 1e-3, np.sum((B @ inside) ** 2) + 1e-3
    the_sets = [
        sets.Preimage(A, sets.L1Ball(scale * budget)),
        sets.Quadric(2 * B.T @ B, 0, -level * scale**2),
        sets.Preimage(B[:4], sets.Ball(scale * B[:4] @ inside, scale * 1e-3)),
    ]
    constraints = [
        cp.norm1(A @ x) <= budget,
        cp.norm(B @ x) <= np.sqrt(level),
        cp.norm(B[:4] @ (x - inside)) <= 1e-3,
    ]
    result = pierra.project(scale * z, the_sets, max_rounds=3000)
    assert result.status == "solved"
    assert result.distance / scale == pytest.approx(peer(cp.norm(x - z), constraints), rel=1e-6)


@pytest.mark.parametrize("gap", [-1.0, 1.0])
def test_few_dense_rows_in_many_variables(gap):
    rng = np.random.default_rng(0)
    A, b, z = rng.standard_normal((40, 600)), rng.standard_normal(40), rng.standard_normal(600)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    A[-1], b[-1] = -A[0] - A[1], -b[0] - b[1] - gap
    problem = pierra.Problem([sets.Polyhedron(A, upper=b)], nearest_to=z)
    result, x = pierra.solve(problem), cp.Variable(600)
    assert result.method == "auto:qpdas"
    assert pierra.verify(problem, result)
    if gap < 0:
        assert result.distance**2 == pytest.approx(peer(cp.sum_squares(x - z), [A @ x <= b]))
    else:
        norms = np.linalg.norm(A, axis=1)
        least = peer(cp.sum_squares(cp.pos((A @ x - b) / norms)), [])
        assert np.sum(np.maximum((A @ result.x - b) / norms, 0) ** 2) == pytest.approx(least)
        assert result.conflict == [f"polyhedron 0[{row}]" for row in (0, 1, 39)]
