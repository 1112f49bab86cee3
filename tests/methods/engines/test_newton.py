import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from pierra import methods, sets
from pierra._linalg.fill import factor_operations
from pierra._problem.row_stack import Stack
from pierra._problem.term_slice import term_slices_of
from pierra.methods._engines.polyhedral.kkt import DenseKKT, PivotedKKT, SparseKKT
from pierra.methods._engines.polyhedral.presolve import Presolved, System
from tests.methods.engines.polyhedra import (
    KINDS,
    assert_resumes_to_the_same_bits,
    assert_verdict,
    peer_least_squares,
    peer_nearest,
    random_problem,
    written_out,
)

SIZES = [(4, 3), (12, 20), (70, 30), (40, 90)]


@pytest.mark.parametrize("kind", KINDS)
def test_random_polyhedra_get_the_verdict_they_were_built_for(kind):
    for seed, (m, n) in enumerate(SIZES * 2):
        for gap in (0, 1.0 if kind == "far" else 1e-5):
            problem = random_problem(seed, kind, m, n, gap, nearest=seed < len(SIZES))
            result = pierra.solve(problem)
            assert_verdict(problem, result, "infeasible" if gap else "solved")
            assert result.method == "auto:newton"


@pytest.mark.parametrize("kind", ["plain", "degenerate", "dependent"])
@pytest.mark.parametrize(("m", "n"), SIZES)
def test_the_nearest_point_is_clarabels(kind, m, n):
    problem = random_problem(m, kind, m, n)
    np.testing.assert_allclose(pierra.solve(problem).x, peer_nearest(problem), atol=1e-4)


@pytest.mark.parametrize(("m", "n"), SIZES)
def test_an_infeasible_problem_gives_the_least_squares_compromise(m, n):
    problem = random_problem(n, "degenerate", m, n, gap=1.0)
    A, lower, upper = written_out(problem)
    values = A @ pierra.solve(problem).x
    squares = np.sum((values - np.clip(values, lower, upper)) ** 2)
    assert squares == pytest.approx(peer_least_squares(A, lower, upper), rel=1e-7)


def test_repeated_rows_each_count_in_the_compromise():
    rows = sets.Polyhedron([[1, 1], [2, 2], [-1, -1]], upper=[0, 0, -3], row_names=list("abc"))
    result = pierra.project([0, 0], [rows])
    assert result.x.sum() == pytest.approx(1)
    assert sorted(result.conflict) == ["a", "b", "c"]


def test_every_kind_of_linear_set_on_part_of_a_matrix_variable():
    rng = np.random.default_rng(0)
    inside, A = rng.random((4, 5)), rng.standard_normal((2, 6))
    A = np.vstack([A, A.sum(axis=0)])
    on = np.array([3, 19, 0, 7, 8, 12])
    terms = [
        sets.Affine(A, A @ inside.flat[on], on=on),
        sets.Box(np.zeros(5), np.ones(5), on=np.s_[1, :]),
        sets.Box(np.full(20, 0.01), np.full(20, 2), on=np.arange(20)),
        sets.FixedEntries([True, False, True, False], inside[:, 4], on=np.s_[:, 4]),
        sets.Hyperplane(np.ones((4, 5)), inside.sum()),
        sets.Halfspace([1, 2], inside[2, 0] + 2 * inside[3, 1], on=[10, 16]),
        sets.Polyhedron(sp.csr_array([[0, -3.0], [1, 1]]), -3, [0, 2], on=[1, 2]),
    ]
    z, weights = 3 * rng.standard_normal((4, 5)), 10 ** rng.uniform(-2, 2, (4, 5))
    problem = pierra.Problem(terms, nearest_to=z, weights=weights)
    for method in ("auto", "sweeps"):
        result = pierra.solve(problem, method)
        assert_verdict(problem, result, "solved")
        np.testing.assert_allclose(result.x.ravel(), peer_nearest(problem), atol=1e-4)


@pytest.mark.parametrize(
    ("turn", "slope"), [(0, 10.0**-k) for k in range(3, 10)] + [(0.5, 1e-4), (0.5, 1e-8)]
)
def test_nearly_parallel_halfspaces_meet_far_away(turn, slope):
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    wedge = [sets.Halfspace(rotation @ [-slope, side], -1) for side in (-1, 1)]
    result = pierra.project([0, 0], wedge)
    assert result.status == "solved"
    assert result.distance == pytest.approx(1 / slope, rel=1e-6)
    assert pierra.find_point(wedge, [0, 0]).status == "solved"


def test_rows_that_miss_by_less_than_the_tolerance_are_solved_and_by_more_are_not():
    def triangle(gap):
        return [sets.Polyhedron([[1, 2], [-2, 1], [1, -3]], upper=[0, 0, -gap])]

    assert pierra.project([5, 7], triangle(1e-8)).status == "solved"
    assert pierra.project([5, 7], triangle(1e-8), tol=1e-11).status == "infeasible"


def test_presolve_merges_parallel_rows_and_bounds_but_not_nearly_parallel_ones():
    A = [[1, 3, 0], [-0.1, -0.3, 0], [1, 3 + 1e-9, 0], [0, 0, -2], [0, 0, 0], [1, 1, 1]]
    rows = sets.Polyhedron(A, upper=[10, 0.2, 10, 4, 1, np.inf])
    problem = pierra.Problem([rows, sets.Box(-5, 5), sets.Box(-7, 3)], shape=3)
    system = Presolved(Stack(term_slices_of(problem), 3)).system
    root = np.sqrt(10)
    np.testing.assert_allclose(system.lower, [-2 / root, -np.inf, -5, -5, -2])
    np.testing.assert_allclose(system.upper, [root, root, 3, 3, 3])


def test_the_multiplier_goes_to_the_row_that_binds():
    rows = sets.Polyhedron([[1, 1], [-3, -3], [0, -2]], lower=[-np.inf, -3, -8], upper=2)
    (normal,) = pierra.project([2, 3], [rows, sets.Box(-9, 9)]).normals
    assert normal.rows.tolist() == [1]
    np.testing.assert_allclose([normal.vector[0], normal.point[0]], [-2 / 3, -3])


@pytest.mark.parametrize("kkt", [SparseKKT, DenseKKT, PivotedKKT])
@pytest.mark.parametrize(("m", "n"), [(5, 8), (60, 25), (25, 60)])
def test_each_factorisation_solves_the_kkt_system(kkt, m, n):
    rng = np.random.default_rng(0)
    A = sp.random_array((m, n), density=0.1 if m < n else 0.4, format="csr", rng=rng)
    weights, penalty = 1 + rng.random(n), 10 ** rng.uniform(-2, 3, m + n)
    dual_residual, shift = rng.standard_normal(n), rng.standard_normal(m + n)
    solver = kkt(System(A, np.zeros(m + n), np.ones(m + n)))
    solver.factor(weights, penalty)
    C = np.vstack([A.toarray(), np.eye(n)])
    whole = np.block([[np.diag(weights), C.T], [C, -np.diag(1 / penalty)]])
    expected = np.linalg.solve(whole, np.concatenate([dual_residual, shift]))
    np.testing.assert_allclose(
        np.concatenate(solver.solve(dual_residual, shift)), expected, atol=1e-7
    )


def test_the_foreseen_cost_is_near_the_real_one_and_a_random_matrix_is_refused():
    step = sp.eye_array(39, 40) - sp.eye_array(39, 40, k=1)
    grid = sp.vstack([sp.kron(step, sp.eye_array(40)), sp.kron(sp.eye_array(40), step)]).tocsr()
    real = SparseKKT(System(grid, np.zeros(1), np.zeros(1))).ldl.operations
    assert real / 2 < factor_operations(grid, 0, 1e9) < 6 * real
    band = sp.diags_array([1.0] * 40, offsets=range(40), shape=(3000, 3039), format="csr")
    assert factor_operations(band, 0, 2e7) < 2e7
    random = sp.random_array((6000, 6000), density=1e-3, format="csr", rng=0)
    assert factor_operations(random, 1e8, 1e9) == np.inf


def test_a_factorisation_beyond_the_budget_is_not_begun():
    A = sp.random_array((2500, 2500), density=4e-3, format="csr", rng=0)
    result = pierra.project(
        np.ones(2500), [sets.Polyhedron(A, upper=0)], method=methods.Newton(1e7)
    )
    assert (result.status, result.rounds) == ("stalled", 1)


def test_a_warm_start_needs_fewer_rounds():
    problem = random_problem(1, "plain", 150, 100)
    earlier = pierra.solve(problem)
    assert pierra.solve(problem, warm_start=earlier).rounds == 1
    moved = pierra.Problem(
        problem.sets, nearest_to=problem.nearest_to + 1e-3, weights=problem.weights
    )
    warm, cold = pierra.solve(moved, warm_start=earlier), pierra.solve(moved)
    assert warm.rounds < cold.rounds / 2
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-5)


@pytest.mark.parametrize(("m", "gap"), [(4, 0), (60, 0), (60, 1e-8), (60, 1e-3)])
def test_checkpoints_resume_to_the_same_bits(m, gap):
    result = assert_resumes_to_the_same_bits(random_problem(2, "thin", m, m, gap))
    assert result.status == ("infeasible" if gap > 1e-6 else "solved")


@pytest.mark.parametrize("method", ["newton", "sweeps", "relaxation"])
def test_other_sets_are_refused_by_name(method):
    with pytest.raises(pierra.InputError, match="'disc'"):
        pierra.find_point([sets.Ball([0, 0], 1, name="disc")], method=method)


def test_small_problems_load_no_compiler():
    program = """
import sys, numpy as np, pierra
from pierra.sets import Box, Hyperplane, Polyhedron
assert pierra.project([3, 1.5], [Box(-1, 1), Hyperplane([1, 1], 1)]).status == "solved"
assert not {"qdldl", "scipy.optimize"} & set(sys.modules)
assert pierra.find_point([Polyhedron(np.tri(80), 1), Box(upper=0)]).status == "infeasible"
assert pierra.solve(pierra.models.nearest_metric(np.eye(6)[::-1])).status == "solved"
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
