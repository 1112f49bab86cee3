import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import pierra
from benchmarks.reproduce import lasso
from pierra import functions, sets
from pierra._base.description import build

rng = np.random.default_rng(0)


def sparse(rows, columns, density):
    return sp.random_array((rows, columns), density=density, rng=rng, format="csr")


def gram(matrix):
    return matrix.T @ matrix


SMOOTH = {
    "tall": functions.LeastSquares(rng.normal(size=(9, 4)), rng.normal(size=9)),
    "wide": functions.LeastSquares(rng.normal(size=(3, 8)), rng.normal(size=3)),
    "sparse tall": functions.LeastSquares(sparse(700, 520, 0.004), rng.normal(size=700)),
    "sparse wide": functions.LeastSquares(sparse(520, 700, 0.004), rng.normal(size=520)),
    "singular": functions.Quadratic(gram(rng.normal(size=(2, 5))), rng.normal(size=5)),
    "sparse quadratic": functions.Quadratic(gram(sparse(300, 520, 0.004)), 1.0),
    "linear": functions.Quadratic(q=[1, -2, 3]),
    "logistic": functions.Logistic(rng.normal(size=(30, 5)), rng.integers(2, size=30)),
    "sparse logistic": functions.Logistic(sparse(50, 320, 0.05), rng.choice([-1, 1], 50)),
}
each_smooth = pytest.mark.parametrize("f", SMOOTH.values(), ids=SMOOTH)


@each_smooth
def test_prox_solves_its_optimality_condition(f):
    x = 5 * np.random.default_rng(1).normal(size=f.shape)
    x.flags.writeable = False
    for step in (1e-3, 0.5, 1.0, 1e3, 0.5):
        y = f.proximal_point(x, step)
        assert y + step * f.gradient(y) == pytest.approx(x, abs=1e-11 * (1 + step))


@each_smooth
def test_gradient_is_the_slope_and_obeys_its_constant(f):
    x, d = np.random.default_rng(2).normal(size=(2, *f.shape))
    slope = (f.value(x + 1e-5 * d) - f.value(x - 1e-5 * d)) / 2e-5
    assert f.gradient(x) @ d == pytest.approx(slope, rel=1e-6)
    # Power iteration at the origin, where the logistic loss curves most.
    for _ in range(300):
        d = (f.gradient(1e-4 * d / (np.linalg.norm(d) or 1)) - f.gradient(0 * d)) / 1e-4
    assert np.linalg.norm(d) == pytest.approx(f.lipschitz, rel=2e-2)
    middle = (f.proximal_point(3 * x, 1.0) + f.proximal_point(0 * x, 1.0)) / 2
    assert np.allclose(f.proximal_point(1.5 * x, 1.0), middle) == f.affine_prox


@each_smooth
def test_travels_without_its_factorisation(f):
    x = np.ones(f.shape)
    expected = f.proximal_point(x, 0.3)
    for twin in (pickle.loads(pickle.dumps(f)), build("set", f.kind, f.arguments())):
        assert "_resolvent" not in vars(twin)
        assert np.array_equal(twin.proximal_point(x, 0.3), expected)


def test_l1_norm_shrinks_each_entry_by_its_weight():
    f = functions.L1Norm([1, 2, 0])
    assert f.proximal_point(np.array([3.0, -0.5, -1]), 0.5).tolist() == [2.5, 0, -1]
    assert f.value(np.array([3.0, -0.5, -1])) == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: functions.L1Norm(-1), "must not be negative"),
        (lambda: functions.LeastSquares(np.eye(2), [1, 2, 3]), "has 2 rows"),
        (lambda: functions.Quadratic([[1, 1], [0, 1]]), "symmetric"),
        (lambda: functions.Quadratic([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: functions.Quadratic(sp.csr_array([[0, 1], [1, 0]])), "semidefinite"),
        (lambda: functions.Quadratic(sp.csr_array([[1e6, 0], [0, -1e-6]])), "semidefinite"),
        (lambda: functions.Quadratic(np.eye(2), [1, 2, 3]), "q has shape"),
        (lambda: functions.Logistic(np.eye(2), [1, 2]), "labels must be"),
        (lambda: functions.Custom(1, 2), "must be functions"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(pierra.InputError, match=message):
        make()


@pytest.mark.parametrize("method", ["auto", "douglas-rachford"])
def test_minimises_a_sum_over_an_intersection(method):
    local = np.random.default_rng(3)
    A, b, q = local.normal(size=(12, 6)), local.normal(size=12), local.normal(size=3)
    length = functions.Custom(
        lambda x, step: x * max(0, 1 - step / (np.linalg.norm(x) or 1)), np.linalg.norm
    )
    terms = [functions.LeastSquares(A, b), functions.Quadratic(q=q, on=[0, 2, 4]), length]
    problem = pierra.Problem([*terms, sets.Box(-0.2, 0.4), sets.Hyperplane(np.ones(6), 1)])
    x = cp.Variable(6)
    objective = cp.sum_squares(A @ x - b) / 2 + q @ x[::2] + cp.norm(x)
    peer = cp.Problem(cp.Minimize(objective), [x >= -0.2, x <= 0.4, cp.sum(x) == 1])
    peer.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

    result = pierra.solve(problem, method, tol=1e-9)

    assert result.status == "solved"
    assert pierra.verify(problem, result)
    assert result.objective == pytest.approx(peer.value, rel=1e-7)
    assert result.x == pytest.approx(x.value, abs=1e-5)


def test_an_unbounded_objective_is_never_solved():
    problem = pierra.Problem([functions.Quadratic(q=[1.0, 1.0]), sets.Box(-np.inf, 0)])
    assert pierra.solve(problem, max_rounds=500).status not in ("solved", "infeasible")


@pytest.mark.parametrize(("file", "loss"), lasso.CASES)
def test_lasso_agrees_with_clarabel(shared_data, file, loss):
    A, result, objective, x = lasso.solved_both_ways(shared_data / "libsvm" / file, loss)
    assert result.status == "solved"
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert A @ result.x == pytest.approx(A @ x, abs=1e-5)


def test_the_nonnegative_example_agrees_with_scipy():
    from examples.nonnegative_least_squares import main

    problem, result = main()
    fit = problem.sets[0]
    assert result.x == pytest.approx(scipy.optimize.nnls(fit.A, fit.b)[0], abs=1e-5)
