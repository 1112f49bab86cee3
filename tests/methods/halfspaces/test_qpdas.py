import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import pierra
from benchmarks.reproduce.qpdas import by_clarabel, nearest_by_clarabel, polytope, project
from pierra import functions, sets


@pytest.mark.parametrize(("n", "m"), [(1000, 50), (10_000, 500)])
def test_polytopes_with_dependent_and_duplicate_rows_agree_with_clarabel(n, m):
    data = polytope(n, m, dependent=True)
    result = project(*data)
    assert result.status == "solved"
    assert result.violation < 1e-11
    assert np.abs(result.x - nearest_by_clarabel(*data)).max() < 1e-7


def test_smartstart_saves_most_changes():
    data = polytope(1000, 50)
    cold, smart = project(*data, smartstart=False), project(*data)
    assert cold.x == pytest.approx(smart.x, abs=1e-11)
    assert 15 <= cold.projections <= 35
    assert smart.projections <= 6


def degenerate_program(seed):
    """Small whole numbers, so that rows tie, repeat, vanish and contradict each other."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 8), rng.integers(1, 20)
    A = rng.integers(-2, 3, (m, n)).astype(float)
    values = A @ rng.integers(-2, 3, n) + (seed % 3 == 0) * rng.integers(-1, 2, m)
    lower, upper = values - rng.choice([0, 1, np.inf], m), values + rng.choice([0, 2, np.inf], m)
    root = rng.standard_normal((n + 2, n))
    return root.T @ root, 5 * rng.standard_normal(n), A, lower, upper


def test_degenerate_programs_get_clarabel_s_verdict_and_point():
    verdicts = set()
    for seed in range(90):
        P, q, A, lower, upper = degenerate_program(seed)
        form = sp.csr_array if seed % 2 else np.array
        result = pierra.solve_qp(form(P), q, form(A), lower, upper)
        expected = by_clarabel(P, q, A, lower, upper)
        assert result.status == ("infeasible" if expected is None else "solved"), seed
        assert result.rounds <= 3
        verdicts.add(result.status)
        if expected is not None:
            assert result.x == pytest.approx(expected, abs=1e-7), seed
    assert len(verdicts) == 2


def test_solve_qp_gives_objective_and_multipliers():
    result = pierra.solve_qp(2 * np.eye(2), [-4, -4], [[1, 0], [1, 1]], upper=[5, 2])
    assert result.x == pytest.approx([1, 1], abs=1e-12)
    assert result.objective == pytest.approx(-6)
    assert result.normals[1].rows.tolist() == [1]
    assert result.normals[1].vector == pytest.approx([2])


def test_every_polyhedral_set_with_weights_and_a_fit():
    rng = np.random.default_rng(0)
    terms = [
        sets.Box([-0.3, -np.inf, 0], 0.5),
        sets.Halfspace([1, 1], -0.2, on=[0, 4]),
        sets.Hyperplane(np.ones((2, 3)), 0.4),
        sets.Affine([[1, -1], [2, -2]], [0.1, 0.2], on=[2, 5]),
        sets.FixedEntries([True], 0.25, on=[3]),
        functions.LeastSquares(rng.normal(size=(4, 3)), rng.normal(size=4), on=[5, 1, 0]),
    ]
    for chosen in (terms, terms[:-1], []):
        problem = pierra.Problem(chosen, nearest_to=3 * rng.normal(size=(2, 3)), weights=[1, 9, 2])
        result = pierra.solve(problem, "qpdas", tol=1e-11)
        assert pierra.verify(problem, result)
        assert result.x == pytest.approx(pierra.solve(problem, "anderson", tol=1e-10).x, abs=1e-7)


def test_disjoint_sets_give_a_certificate_and_the_compromise():
    terms = [
        sets.Box(0, 1, name="box"),
        sets.Halfspace([0, 1], 7, name="idle"),
        sets.Halfspace([-1, 0], -3, name="far"),
    ]
    problem = pierra.Problem(terms, nearest_to=[-5, 0.5])
    result = pierra.solve(problem, "qpdas")
    assert (result.status, sorted(result.conflict)) == ("infeasible", ["box", "far"])
    assert result.rounds <= 3
    assert result.x == pytest.approx([2, 0.5], abs=1e-5)
    assert pierra.verify(problem, result)


def test_rows_that_meet_within_the_tolerance_are_solved():
    rows = sets.Polyhedron([[1, 1], [1, 1]], [1, 1 + 1e-8], [1, 1 + 1e-8])
    result = pierra.project([3, 3], [rows], method="qpdas")
    assert result.status == "solved"
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("angle", [1e-3, 1e-4, 1e-5])
def test_nearly_parallel_rows_meet_far_away(angle):
    rows = sets.Polyhedron([[0, 1], [angle, -1]], upper=[0, -angle])
    result = pierra.project([0, 0], [rows], method="qpdas")
    assert result.status == "solved"
    assert result.x == pytest.approx([-1, 0], abs=1e-4)


def test_rounds_that_pause_reach_the_same_point(monkeypatch):
    A, lower, upper, z = polytope(60, 90)
    problem = pierra.Problem([sets.Polyhedron(A, upper=np.abs(upper))], nearest_to=z)
    expected = nearest_by_clarabel(A, lower, np.abs(upper), z)
    unpaused = {method: pierra.solve(problem, method) for method in ("qpdas", "shqp")}
    monkeypatch.setattr("pierra._linalg.active_set._BRIEF_WORK", 1)
    for method, quick in unpaused.items():
        result = pierra.solve(problem, method)
        assert result.status == "solved"
        assert result.rounds > quick.rounds
        assert result.x == pytest.approx(expected, abs=1e-7)


def test_a_warm_start_needs_no_change():
    A, lower, upper, z = polytope(30, 25)
    problem = pierra.Problem([sets.Polyhedron(A, lower, upper)], nearest_to=z)
    first = pierra.solve(problem, "qpdas")
    assert first.projections > 0
    assert pierra.solve(problem, "qpdas", warm_start=first).projections == 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([sets.Ball([0, 0])], "not 'ball 0'"),
        ([functions.Quadratic(np.ones((2, 2)))], "strictly convex"),
        ([functions.Quadratic(sp.csr_array(np.ones((2, 2))))], "strictly convex"),
        ([sets.Box(np.zeros(5000))], "at most 4000 rows"),
    ],
)
def test_refusals_say_why(terms, message):
    with pytest.raises(pierra.InputError, match=message):
        pierra.solve(pierra.Problem(terms), "qpdas")


def test_a_small_polyhedron_projects_exactly_without_numba():
    script = (
        "import sys, pierra\n"
        "x = pierra.sets.Polyhedron([[0, 1], [0.1, -1]], upper=0).project([1, -0.5])\n"
        "assert abs(x).max() < 1e-13, x\n"
        "assert pierra.solve_qp([[1]], [1], [[1]], 0).status == 'solved'\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
