"""The same bits after a checkpoint, on Ray workers and through the service."""

import cvxpy as cp
import numpy as np
import pytest

import pierra
from benchmarks.reproduce import qpdas, shqp
from examples import sharded_lasso
from pierra import functions, sets
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.serialisation import flatten, restore
from pierra.cvxpy import PierraSolver
from pierra_client import Client
from tests.methods.halfspaces.test_shqp import mixed_sets
from tests.models.test_cone_program import planted


def fit():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((20, 4)), rng.choice([-1, 1], 20)
    terms = [functions.LeastSquares(A, y), functions.Quadratic(A.T @ A, 1), functions.L1Norm()]
    return pierra.Problem([*terms, sets.Hyperplane(np.ones(4), 1)])


def disjoint_rows():
    A, lower, upper, z = qpdas.polytope(5, 40)
    return pierra.Problem([sets.Polyhedron(A, lower, upper)], nearest_to=z)


CASES = {
    "functions": (fit, "auto"),
    "functions, textbook": (fit, "douglas-rachford"),
    "qpdas": (disjoint_rows, "qpdas"),
    "shqp": (shqp.spheres, "shqp"),
    "shqp, nearest": (lambda: pierra.Problem(mixed_sets()[:3], nearest_to=np.arange(8)), "shqp"),
    "shqp, farthest": (shqp.discs, pierra.methods.FarthestSHQP(3, 0.01)),
    "shqp, sweep": (shqp.line_and_circle, "shqp-sweep"),
    "cone program": (lambda: planted(0, quadratic=True)[0], "auto"),
    "unbounded": (lambda: pierra.models.cone_program([1], [[1]], [0], nonnegative=1), "auto"),
}
each_case = pytest.mark.parametrize(("make", "method"), CASES.values(), ids=CASES)


def assert_same(result, problem, method):
    local = pierra.solve(problem, method)
    assert (result.status, result.rounds) == (local.status, local.rounds)
    assert np.array_equal(result.x, local.x)
    assert pierra.verify(problem, result)


@each_case
def test_a_checkpoint_resumes(make, method):
    def run_from(checkpoint):
        planned = plan(make(), Options(method))
        return Run(planned, LocalExecutor(planned.shards), checkpoint)

    first = run_from(None)
    first.advance(0)
    first.advance(0)
    assert not first.finished
    assert_same(drive(run_from(restore(*flatten(first.checkpoint())))), make(), method)


@each_case
def test_on_workers(ray_workers, make, method):
    assert_same(pierra.solve(make(), method, workers=ray_workers), make(), method)


@each_case
def test_through_the_service(service_address, make, method):
    with Client(service_address) as client:
        assert_same(client.solve(make(), method=method), make(), method)


def test_the_sharded_lasso_is_stationary(ray_workers):
    problem, result = sharded_lasso.main(ray_workers, samples=800)
    *losses, penalty = problem.sets
    slope = sum(loss.A.T @ (loss.A @ result.x - loss.b) for loss in losses)
    used = np.abs(result.x) > 1e-5
    assert len(result.workers) == 2
    assert slope[used] == pytest.approx(-penalty.weight * np.sign(result.x[used]), abs=1e-2)
    assert np.abs(slope[~used]).max() <= penalty.weight


def test_cvxpy_with_a_client(service_address):
    x = cp.Variable(2)
    ball = cp.norm(x) <= 1
    with Client(service_address) as client:
        for objective, dual in ((-x[0], 1), (cp.sum_squares(x - [3, 0]), 4)):
            problem = cp.Problem(cp.Minimize(objective), [ball])
            problem.solve(solver=PierraSolver(client))
            assert x.value == pytest.approx([1, 0], abs=1e-5)
            assert ball.dual_value == pytest.approx(dual, abs=1e-4)
            assert problem.solver_stats.extra_stats.workers
