"""`dual-newton`: its answers, the structure that `auto` finds for it, and where its x lives."""

import dataclasses
import json
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks import instances
from pierra import sets
from pierra._driver.loop import Run
from pierra._driver.plan import plan
from pierra._driver.solve import drive
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.separable.detection import separable
from pierra._problem.serialisation import flatten
from pierra.cvxpy import PierraSolver
from pierra_client import Client
from tests.driver.test_differential import peer
from tests.methods.engines.polyhedra import assert_resumes_to_the_same_bits, assert_verdict
from tests.service.comparing import assert_same_result

FORMS = ["each", "sets", "rows"]
# Clarabel gives these distances too.
MATCHING_1E4, BIRKHOFF_300 = 1116.75105, 297.778268


def assert_solved_by_it(problem, result):
    assert_verdict(problem, result, "solved")
    assert result.method == "auto:dual-newton"


@pytest.mark.parametrize("form", FORMS)
def test_auto_finds_the_structure_however_it_is_written(form):
    for problem, distance, shared in (
        (instances.matching(1e4, form=form), MATCHING_1E4, 1000),
        (instances.birkhoff(300, form), BIRKHOFF_300, 300),
    ):
        result = pierra.solve(problem)
        assert_solved_by_it(problem, result)
        assert result.distance == pytest.approx(distance, rel=1e-8)
        assert separable(problem).shared.lower.size <= shared


def test_auto_finds_it_through_cvxpy():
    z = instances.birkhoff_data(300)
    x = cp.Variable(z.shape)
    rows, columns = cp.sum(x, axis=1) == 1, cp.sum(x, axis=0) == 1
    program = cp.Problem(cp.Minimize(cp.sum_squares(x - z)), [x >= 0, rows, columns])
    program.solve(PierraSolver())
    assert program.solver_stats.extra_stats.method == "auto:dual-newton"
    assert program.value == pytest.approx(BIRKHOFF_300**2, rel=1e-8)
    shift = (rows.dual_value[:, None] + columns.dual_value) / 2
    np.testing.assert_allclose(x.value, np.maximum(z - shift, 0), atol=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_the_multipliers_are_the_prices_that_give_x(form):
    A, b, z = instances.matching_data(1000, 20)
    problem = instances.matching_from(A, b, z, form)
    result = pierra.solve(problem)
    (normal,) = (normal for normal in result.normals if normal.rows is not None)
    prices = np.zeros(problem.sets[normal.set_index].row_count)
    prices[normal.rows] = normal.vector
    shifted = z - (A.T @ prices[-20:]).reshape(z.shape)
    expected = [sets.Simplex(at_most=True).project(row) for row in shifted]
    np.testing.assert_allclose(result.x, expected, atol=1e-12)
    assert prices.min() >= 0
    assert (len(result.normals) == 1) == (form == "each")


@pytest.mark.parametrize("problem", [instances.matching(300, 8), instances.birkhoff(12)])
def test_verify_refuses_a_wrong_point_or_wrong_multipliers(problem):
    result = pierra.solve(problem)
    (normal,) = result.normals
    inside = pierra.project(np.zeros(problem.shape), problem.sets).x
    for wrong in (
        {"x": result.x + 1e-4 * (inside - result.x)},  # feasible, and not the nearest
        {"x": problem.sets[0].project(problem.nearest_to), "normals": ()},  # misses the rows
        {"normals": (dataclasses.replace(normal, vector=normal.vector * 1.001),)},
        {"normals": ()},
    ):
        assert not pierra.verify(problem, dataclasses.replace(result, **wrong))
    assert pierra.verify(problem, result)


def test_verify_refuses_a_price_on_a_row_with_room():
    A, b, z = instances.matching_data(300, 8)
    tight = pierra.solve(instances.matching_from(A, b, z))
    assert not pierra.verify(instances.matching_from(A, 1.01 * b, z), tight)


@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_reuses_the_multipliers(form):
    problem = instances.birkhoff(100, form)
    cold = pierra.solve(problem)
    assert pierra.solve(problem, warm_start=cold).rounds == 1
    moved = pierra.Problem(problem.sets, nearest_to=problem.nearest_to * 1.01)
    assert pierra.solve(moved, warm_start=cold).rounds < pierra.solve(moved).rounds


@pytest.mark.parametrize("method", ["anderson", "dykstra", "two-set-anderson"])
def test_other_methods_start_from_its_result_and_it_from_theirs(method):
    problem = instances.birkhoff(8)
    ours = pierra.solve(problem)
    theirs = pierra.solve(problem, method, warm_start=ours, tol=1e-9)
    assert_verdict(problem, theirs, "solved")
    np.testing.assert_allclose(theirs.x, ours.x, atol=1e-5)
    assert pierra.solve(problem, warm_start=theirs).rounds <= 2


def test_a_nearly_linear_program_resumes_to_the_same_bits():
    problem = instances.matching(600, 160, gamma=1e-3)
    result = assert_resumes_to_the_same_bits(problem)
    assert_solved_by_it(problem, result)


def test_neither_a_round_nor_a_checkpoint_carries_the_variables():
    problem, carried = instances.matching(2e5, 200), []

    class Counting(LocalExecutor):
        def map(self, operation, *args):
            replies = super().map(operation, *args)
            carried.append(len(pickle.dumps((args, replies))))
            return replies

    planned = plan(problem, Options())
    run = Run(planned, Counting(planned.shards))
    for _ in range(3):
        run.advance(0)
    tree, arrays = flatten(run.checkpoint())
    stored = len(json.dumps(tree)) + sum(array.nbytes for array in arrays)
    assert max(*carried, stored) < problem.nearest_to.nbytes / 25
    A = problem.sets[1].A
    shipped = sum(len(pickle.dumps(shard)) for shard in planned.shards)
    assert shipped < 1.05 * (problem.nearest_to.nbytes + A.data.nbytes + A.indices.nbytes)
    assert drive(run).status == "solved"


@pytest.mark.parametrize("form", ["each", "rows"])
def test_the_bits_are_the_same_on_workers_and_on_a_service(form, ray_workers, service_address):
    problem = instances.matching(1.2e5 if form == "each" else 3000, 160, form=form)
    here = pierra.solve(problem, "dual-newton")
    there = pierra.solve(problem, "dual-newton", workers=ray_workers)
    assert len(there.workers) == 2
    assert_same_result(there, here)
    with Client(service_address) as client:
        served = client.solve(problem, "dual-newton", workers=2)
    assert_same_result(served, here)
    assert pierra.verify(problem, served)


def test_a_demand_that_its_users_cannot_meet_names_them():
    A, b, z = instances.matching_data(2000, 300)
    item = int(np.diff(A.indptr).argmin())
    users = np.unique(A[[item]].indices // 10)
    lower, upper = np.full(300, -np.inf), b.copy()
    lower[item], upper[item] = A[[item]].sum() + 1, np.inf
    terms = [
        sets.Each(sets.Simplex(at_most=True), name="user"),
        sets.Polyhedron(A, lower, upper, name="item"),
    ]
    problem = pierra.Problem(terms, nearest_to=z)
    result = pierra.solve(problem)
    assert_verdict(problem, result, "infeasible")
    assert result.method == "auto:dual-newton"
    assert set(result.conflict) == {f"item[{item}]", *(f"user[{user}]" for user in users)}


@pytest.mark.parametrize(
    "columns",
    [
        [sets.Each(sets.Simplex(1), axis=0)],
        [sets.Simplex(1, upper=0.5, on=np.s_[:, k]) for k in range(201)],
        [sets.Hyperplane(np.ones(200), 1, on=np.s_[:, k]) for k in range(201)],
    ],
)
def test_totals_that_disagree_are_infeasible(columns):
    terms = [sets.Each(sets.Simplex(1), axis=1), *columns]
    problem = pierra.Problem(terms, nearest_to=np.random.default_rng(0).random((200, 201)))
    result = pierra.solve(problem)
    assert_verdict(problem, result, "infeasible")
    assert (result.method, len(result.conflict)) == ("auto:dual-newton", 401)


def test_huge_totals_are_met_to_their_rounding():
    z = 1e12 * instances.birkhoff_data(40)
    terms = [sets.Each(sets.Simplex(1e12), axis=axis) for axis in (1, 0)]
    problem = pierra.Problem(terms, nearest_to=z)
    result = pierra.solve(problem)
    assert_solved_by_it(problem, result)
    unit = pierra.solve(instances.birkhoff(40), "anderson", tol=1e-10)
    np.testing.assert_allclose(result.x / 1e12, unit.x, atol=1e-8)


def test_any_point_and_the_best_point_at_a_limit():
    nearest = instances.matching(500, 30)
    any_point = pierra.Problem(nearest.sets, shape=nearest.shape)
    assert_solved_by_it(any_point, pierra.solve(any_point))
    stopped = pierra.solve(nearest, max_rounds=2)
    assert stopped.status == "round_limit"
    assert "Most violated: 'polyhedron 1[" in stopped.message
    np.testing.assert_allclose(nearest.sets[0].project(stopped.x), stopped.x, atol=1e-12)


def test_an_empty_block_is_left_to_the_other_engines():
    terms = [sets.Each(sets.Simplex(), name="row"), sets.Box(upper=[[1], [0.2]], name="cap")]
    result = pierra.project(np.zeros((2, 3)), terms)
    assert (result.status, sorted(result.conflict)) == ("infeasible", ["cap", "row[1]"])


def test_a_square_system_with_bounds_is_not_taken_for_separable():
    A = sp.random_array((4000, 6000), density=5e-4, rng=0).tocsr()
    problem = pierra.Problem([sets.Polyhedron(A, upper=1), sets.Box(0)], nearest_to=np.ones(6000))
    assert "dual-newton" not in plan(problem, Options()).method._checkpoint_name


@pytest.mark.parametrize(
    ("fixed", "floor", "scale"), [(0, 0, 1), (0, 0.2, 0.1), (4, 0, 1), (12, 0.01, 1)]
)
def test_a_correlation_matrix_is_clarabels(fixed, floor, scale):
    G, mask = scale * instances.correlation_data(14), np.zeros((14, 14), bool)
    G[:fixed, :fixed], mask[:fixed, :fixed] = 0.3, True
    np.fill_diagonal(G, 1)
    X = cp.Variable(G.shape, symmetric=True)
    constraints = [X >> floor * np.eye(14), cp.multiply(mask | np.eye(14, dtype=bool), X - G) == 0]
    distance = np.sqrt(peer(cp.sum_squares(X - G), constraints))
    problem = pierra.models.nearest_correlation(G, mask, min_eigenvalue=floor)
    result = assert_resumes_to_the_same_bits(problem, "dual-newton")
    assert_verdict(problem, result, "solved")
    assert result.distance == pytest.approx(distance, abs=1e-5)
    assert result.rounds <= 12
    assert pierra.solve(problem, "dual-newton", warm_start=result).rounds == 1


def test_auto_gives_it_large_correlation_matrices_and_goes_on_where_there_is_none():
    G = instances.correlation_data(150)
    problem = pierra.models.nearest_correlation(G)
    result = pierra.solve(problem)
    assert_solved_by_it(problem, result)
    np.testing.assert_allclose(
        result.x, pierra.solve(problem, "two-set-anderson", tol=1e-8).x, atol=1e-5
    )
    G[:3, :3], mask = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], np.zeros(G.shape, bool)
    mask[:3, :3] = True
    impossible = pierra.models.nearest_correlation(G, mask)
    assert_verdict(impossible, pierra.solve(impossible), "infeasible")


def test_a_long_chain_of_plain_rows_is_handed_to_a_factorisation():
    """Sums of runs that must rise: the nearest point pools them all, by the mean."""
    runs, length = 3000, 10
    sums = instances.run_sums(runs, length)
    rising = sets.Polyhedron(sums[1:] - sums[:-1], lower=0)
    z = np.linspace(2, 1, runs).repeat(length)
    problem = pierra.Problem([rising, sets.Box(0)], nearest_to=z)
    assert plan(problem, Options()).method._checkpoint_name.startswith("dual-newton+")
    result = pierra.solve(problem, tol=1e-9)
    assert (result.status, result.method) == ("solved", "auto:newton")
    np.testing.assert_allclose(result.x, 1.5, atol=1e-4)


def test_verify_is_not_blinded_by_unequal_weights():
    problem = pierra.Problem(
        [sets.Each(sets.Simplex())], nearest_to=[[3e6, 3e6, 0]], weights=[[1e8, 1e8, 1]]
    )
    result = pierra.solve(problem)
    np.testing.assert_allclose(result.x, [[0.5, 0.5, 0]], atol=1e-7)
    assert pierra.verify(problem, result)
    assert not pierra.verify(problem, dataclasses.replace(result, x=np.array([[1.0, 0, 0]])))


def test_a_box_that_long_dense_rows_miss_is_infeasible():
    rng = np.random.default_rng(0)
    a, noise, other = rng.standard_normal((3, 6000))
    # The first two rows differ by 2,000, but their difference is below that on the box.
    assert 0.3 * np.abs(noise).sum() < 2000
    rows = sets.Polyhedron([a, a + 0.3 * noise, other], [1000, -1000, 0], [1000, -1000, 0])
    problem = pierra.Problem([sets.Box(0, 1), rows], nearest_to=rng.random(6000))
    result = pierra.solve(problem)
    assert_verdict(problem, result, "infeasible")
    assert result.method == "auto:dual-newton"


def test_an_each_in_a_chain_of_rows_falls_back_on_a_factorisation():
    z = np.random.default_rng(0).standard_normal((300, 5))
    ramp = sp.eye_array(1495, 1500, k=5) - sp.eye_array(1495, 1500)
    problem = pierra.Problem(
        [sets.Each(sets.Simplex()), sets.Polyhedron(ramp, -0.002, 0.002)], nearest_to=z
    )
    result = pierra.solve(problem)
    assert_verdict(problem, result, "solved")
    assert result.method == "auto:newton"
    x = cp.Variable(z.shape)
    rules = [x >= 0, cp.sum(x, axis=1) == 1, cp.abs(x[1:] - x[:-1]) <= 0.002]
    assert result.distance**2 == pytest.approx(peer(cp.sum_squares(x - z), rules), rel=1e-6)
