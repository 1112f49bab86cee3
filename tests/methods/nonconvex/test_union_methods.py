"""MAP, MAP-LS and PDMC, against the papers' formulas, small cases and counts."""

import numpy as np
import pytest

import pierra
from benchmarks import equations
from pierra import models, sets
from pierra._base.description import build
from pierra.methods import MAP, MAPLS, PDMC

ROOT = np.sqrt(2)
CASES = ["projected-gradient", "relaxed", "averaged"]
VARIANTS = [{"extrapolate": a, "identify": plus} for plus in (False, True) for a in (False, True)]


def turned(A, B, c, start):
    """The paper's form of Ax + B|x| = c / sqrt(2)."""
    A, B = np.atleast_2d(A), np.atleast_2d(B)
    equation = sets.Affine(np.hstack([A + B, B - A]), c)
    return pierra.Problem([equation, sets.Complementarity()], start=start)


def two_solutions(start):
    return turned([[1, 2], [3, 4]], -np.eye(2), [-10, -19], start)


@pytest.mark.parametrize("metric", ["projection", "identity"])
@pytest.mark.parametrize("case", CASES)
def test_steps_are_the_papers(case, metric):
    rng = np.random.default_rng(0)
    A, b, w = rng.standard_normal((4, 9)), rng.standard_normal(4), rng.standard_normal(9)
    problem = pierra.Problem([sets.Sparse(2), sets.Affine(A, b)], start=w)
    Q = np.eye(4) if metric == "identity" else np.linalg.inv(A @ A.T)
    step = 0.7 / np.linalg.norm(A.T @ Q @ A, 2)

    def sparsest(x):
        return x * (abs(x) >= np.sort(abs(x))[-2])

    for _ in range(3):
        y = w - step * A.T @ Q @ (A @ w - b)
        w = {
            "projected-gradient": sparsest(y),
            "relaxed": (y + step * sparsest(y)) / (1 + step),
            "averaged": (y + step * sparsest(w)) / (1 + step),
        }[case]
    result = pierra.solve(problem, method=PDMC(case, metric, 0.7), max_rounds=3)
    np.testing.assert_allclose(result.x, w, atol=1e-12)


@pytest.mark.parametrize("metric", ["projection", "identity"])
@pytest.mark.parametrize("case", CASES)
def test_every_variant_solves_a_p_matrix_problem_and_acceleration_pays(case, metric):
    M, q = equations.lcp1(6)
    problem = models.linear_complementarity(M, q)
    methods = [PDMC(case, metric, wait=2, **variant) for variant in VARIANTS]
    results = [pierra.solve(problem, method=method) for method in methods]
    for result in results:
        np.testing.assert_allclose(result.answer, np.linalg.solve(M.toarray(), -q), atol=1e-6)
    assert all(result.rounds < results[0].rounds for result in results[1:])


@pytest.mark.parametrize("method", [MAP(), MAP(0.5), MAPLS(11), MAP(extrapolate=True)], ids=repr)
def test_the_graph_of_the_absolute_value_gives_the_same_iterates(method):
    A, B, c = equations.rectangular_equation(5, 10, 0)
    graph = pierra.Problem([sets.Affine(np.hstack([A, B]), c), sets.AbsGraph()])
    first, second = (
        pierra.solve(problem, method=method, max_rounds=12, tol=1e-12).x
        for problem in (graph, turned(A, B, ROOT * c, np.zeros(20)))
    )
    np.testing.assert_allclose(first[:10], (second[:10] - second[10:]) / ROOT, atol=1e-10)


@pytest.mark.parametrize(
    ("problem", "solution"),
    [(two_solutions(np.zeros(4)), [0, 0, 3, 2]), (turned(1, -1, -2, [0.5, 0]), [0, 1])],
)
def test_small_cases_that_map_solves(problem, solution):
    np.testing.assert_allclose(pierra.solve(problem, method="map").x, solution, atol=1e-5)


@pytest.mark.parametrize("method", [MAP(), MAPLS(), MAP(0.9, True, True)], ids=repr)
@pytest.mark.parametrize(
    ("problem", "trap"),
    [
        (two_solutions([-1, 5, 9, 1]), [-0.9231, 4.8077, 9.1923, 0.6154]),
        (turned(0.5, 1.5, -2, [0, 0]), [-0.8, -0.4]),
        (turned(1, -1, -2, [3, 0]), [3, 1]),
    ],
)
def test_the_papers_false_fixed_points_are_seen_soon(problem, trap, method):
    result = pierra.solve(problem, method=method)
    assert (result.status, result.answer) == ("stalled", None)
    assert result.rounds < 150
    np.testing.assert_allclose(problem.sets[0].project(result.x), trap, atol=2e-4)


def test_auto_leaves_a_false_fixed_point():
    result = pierra.solve(two_solutions([-1, 5, 9, 1]))
    assert min(abs(result.x - w).max() for w in ([0, 0, 3, 2], [2, 0, 0, 5])) < 1e-5


@pytest.mark.parametrize("case", CASES)
def test_unions_of_convex_sets(case):
    balls = sets.Union([sets.Ball([-3, 0], 1), sets.Ball([3, 0], 1)])
    lines = sets.Union([sets.Hyperplane([0, 1], 5), sets.Hyperplane([1, 1], 3)])
    for other, extrapolate in ((lines, False), (lines.pieces[1], True)):
        problem = pierra.Problem([other, balls], start=[2, -4])
        result = pierra.solve(problem, method=PDMC(case, extrapolate=extrapolate))
        assert result.status == "solved"
        assert abs(result.x.sum() - 3) < 2e-6
        assert np.linalg.norm(result.x - [3, 0]) < 1 + 2e-6


def test_a_piece_is_solved_on_any_affine_set():
    known = np.arange(6) < 2
    problem = pierra.Problem([sets.FixedEntries(known, [4, 5]), sets.Sparse(2)])
    result = pierra.solve(problem, method=MAP(0.01, identify=True, wait=1))
    assert result.rounds == 2
    np.testing.assert_allclose(result.x, [4, 5, 0, 0, 0, 0], atol=1e-12)


BALL, PLANE = sets.Ball([0, 0], 1), sets.Hyperplane([1, 1], 1)


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (pierra.Problem([BALL, PLANE], nearest_to=[3, 1]), "map", "not the nearest"),
        (pierra.Problem([BALL, PLANE, BALL]), "pdmc", "exactly two sets"),
        (pierra.Problem([BALL, sets.Polyhedron([[1, 2]], 0)]), "map", "no Polyhedron"),
        (pierra.Problem([BALL, PLANE]), "map-ls", "solves on pieces only"),
        (pierra.Problem([BALL, sets.Sparse(1)]), MAP(extrapolate=True), "extrapolates only"),
        (pierra.Problem([BALL, sets.Sparse(1)]), PDMC(metric="identity"), "needs an Affine"),
    ],
)
def test_problems_that_do_not_fit_are_refused(problem, method, message):
    with pytest.raises(pierra.InputError, match=message):
        pierra.solve(problem, method=method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PDMC("avraged"), "did you mean 'averaged'"),
        (lambda: PDMC(metric=3), "unknown metric"),
        (lambda: MAP(1.5), "relaxation must be at most 1"),
        (lambda: sets.Sparse(1.5), "whole number"),
        (lambda: sets.Complementarity().project([1, 2, 3]), "first half"),
        (lambda: sets.Union([]), "at least one set"),
        (lambda: sets.Union([sets.Sparse(1)]), r"pieces\[0\] must be a convex set"),
        (lambda: sets.Union([BALL]).project([1, 2, 3]), "Union: Ball is for variables"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(pierra.InputError, match=message):
        make()


@pytest.mark.parametrize("method", [MAP(0.5, True), MAPLS(7), PDMC("relaxed", wait=3)], ids=repr)
def test_descriptions_rebuild_the_methods(method):
    assert vars(build("method", method.kind, method.arguments())) == vars(method)


def mean_iterations(counts):
    assert all(count.solved for count in counts)
    return np.mean([count.iterations for count in counts])


@pytest.mark.parametrize(("ratio", "paper"), [(0.25, 104.19), (0.5, 296.34), (1.5, 227.16), (3, 1)])
def test_rectangular_equations_take_the_papers_iterations(ratio, paper):
    data = [equations.rectangular_equation(int(160 * ratio), 160, seed) for seed in range(3)]
    counts = [equations.count_absolute_value(models.absolute_value(*d), "map") for d in data]
    assert mean_iterations(counts) == pytest.approx(paper, rel=0.25)


def test_map_solves_equations_with_a_dominant_matrix():
    data = [equations.dominant_equation(100, alpha, 0) for alpha in range(4)]
    counts = [equations.count_absolute_value(models.absolute_value(*d), "map") for d in data]
    assert mean_iterations(counts) < 100


def test_map_ls_solves_most_semidefinite_equations_and_auto_all():
    problems = [models.absolute_value(*equations.semidefinite_equation(60, k)) for k in range(20)]
    statuses = [pierra.solve(problem, method="map-ls").status for problem in problems]
    assert statuses.count("solved") >= 15
    assert set(statuses) == {"solved", "stalled"}
    assert all(pierra.solve(problem).status == "solved" for problem in problems)


def test_extrapolation_and_identification_shorten_lcp3_and_sparse_recovery():
    lcp = models.linear_complementarity(*equations.lcp3(150, 0))
    sparse = models.sparse_solution(*equations.sparse_signal(150, 600, 37, 0)[:2], 37)
    plain, a, plus, both = (
        mean_iterations([equations.count_complementarity(lcp, PDMC(step_size=1, **variant))])
        for variant in VARIANTS
    )
    assert both <= a < plain / 4
    assert plus < plain * 577.1 / 979
    for variant, paper in zip(VARIANTS, (673.6, 263.4, 600.1, 250.1), strict=True):
        assert mean_iterations([equations.count_sparse(sparse, PDMC(**variant))]) <= paper


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_steer_map_ls(seed):
    A, B, c = equations.semidefinite_equation(80, seed)
    forward, backward = (
        pierra.solve(models.absolute_value(A[::order], B[::order], c[::order]), "map-ls")
        for order in (1, -1)
    )
    assert (forward.status, forward.rounds) == (backward.status, backward.rounds)
