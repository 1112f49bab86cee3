"""The classic methods' parameters, angles, counts, compiled sweeps and envelopes."""

import math

import numpy as np
import pytest

import pierra
from benchmarks import instances
from benchmarks.reproduce import subspaces
from benchmarks.reproduce._rounds import reports
from pierra import InputError, Problem, methods
from pierra._driver.plan import plan
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra.methods import GAP, LineSearch, friedrichs_angle
from pierra.methods._classic import sweepers
from pierra.methods._classic.vectors import Vector
from pierra.methods._context import Context
from pierra.sets import Affine, Ball, Box, Custom, FixedEntries, Halfspace, Hyperplane, Polyhedron
from tests.methods.problems import CASES

SWEEPS = [
    "cyclic",
    "gap",
    "cyclic-dykstra",
    "haugazeau",
    "halpern",
    "cyclic-douglas-rachford",
    "anchored-douglas-rachford",
]


@pytest.mark.parametrize("angle", [1e-8, 0.1, 1.2])
def test_the_angle_of_two_subspaces(angle):
    assert friedrichs_angle(subspaces.pair_at(angle)[0]) == pytest.approx(angle, rel=1e-6)


def test_the_angle_of_other_affine_sets():
    line, far_line = Hyperplane([1, 0], 0), Hyperplane([1, 1], 1e9)
    assert friedrichs_angle([line, far_line]) == pytest.approx(math.pi / 4)
    assert friedrichs_angle([line, Hyperplane([2, 0], 1)]) == pytest.approx(math.pi / 2)
    parts = [FixedEntries([True], [3], on=[2]), Hyperplane([1, 1], 0, on=[0, 2])]
    assert friedrichs_angle(parts, shape=4) == pytest.approx(math.pi / 4)


def test_the_angle_in_the_product_space():
    A = np.random.default_rng(0).standard_normal((6, 9))
    units = A / np.linalg.norm(A, axis=1, keepdims=True)
    expected = math.asin(math.sqrt(np.linalg.eigvalsh(units @ units.T / 6)[0]))
    for sets in ([Polyhedron(A, 1, 1)], [Hyperplane(row, 1) for row in A]):
        assert friedrichs_angle(sets) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: friedrichs_angle([Ball([0, 0], 1), Hyperplane([1, 0], 0)]), "affine sets"),
        (lambda: friedrichs_angle([Hyperplane(np.ones(5000), 0)] * 2), "2000 variables"),
        (lambda: GAP(relaxation=2.1), r"\(0, 2\]"),
        (lambda: methods.OptimalGAP(30), "angle must be at most"),
        (lambda: methods.AAMR(beta=1), "beta must be below 1"),
        (lambda: methods.AlternativeAAMR(alpha=1), "alpha must be below 1"),
        (lambda: methods.GAPEnvelope(1.5), "affine_relaxation must be below 1"),
        (lambda: methods.ForwardBackwardEnvelope(1), "relative_step must be below 1"),
        (lambda: LineSearch("halpern"), "needs an averaged iteration"),
        (lambda: LineSearch("gapp"), "did you mean 'gap'"),
        (lambda: LineSearch(3), "must be a method"),
    ],
)
def test_bad_parameters_are_named(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt()


@pytest.mark.parametrize(
    ("case", "method", "words"),
    [
        ("any point of three", GAP(1.2, 1.5), "alpha must be below 1.11111"),
        ("any point of three", GAP(0.5, 2), "several reflections"),
        ("any point of three", GAP(1, [1, 1]), "2 relaxations for 3 sets"),
        ("any point of rows", GAP(0.5, 2), "several reflections"),
        ("any point of two", GAP(1, 2), "alpha must be below 1"),
        ("any point of two", methods.RelaxedAlternating(1.6), "below 1.5"),
        ("any point of two", methods.PartlyRelaxed(2), "below 2"),
        ("nearest of two", LineSearch("aamr", projected=True), "two relaxed projections"),
    ],
)
def test_parameters_without_a_guarantee_are_refused(case, method, words):
    with pytest.raises(InputError, match=words):
        pierra.solve(CASES[case].problem, method)


@pytest.mark.parametrize("method", SWEEPS)
def test_compiled_sweeps_give_the_bits_of_plain_ones(method, monkeypatch):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((40, 20))
    rows = Polyhedron(A, -rng.uniform(size=40), rng.uniform(size=40), on=rng.permutation(30)[:20])
    goal = "nearest_to" if method in ("cyclic-dykstra", "haugazeau", "halpern") else "start"
    problem = Problem([rows, Ball(0, 2)], **{goal: 3 * rng.standard_normal(30)})
    compiled = pierra.solve(problem, method, max_rounds=5)
    monkeypatch.setattr(sweepers, "_SMALLEST_COMPILED", math.inf)
    np.testing.assert_array_equal(pierra.solve(problem, method, max_rounds=5).x, compiled.x)


def test_hildreth_agrees_with_auto_on_many_rows():
    problem = instances.rows(1000, 300, nearest=True)
    result = pierra.solve(problem, "cyclic-dykstra")
    assert result.status == "solved"
    assert result.projections == 1000 * result.rounds
    np.testing.assert_allclose(result.x, pierra.solve(problem).x, atol=1e-4)


@pytest.mark.parametrize("method", ["haugazeau", "parallel-haugazeau", "halpern"])
def test_sublinear_methods_certify_a_tighter_tolerance(method):
    case = CASES["nearest of three"]
    result = pierra.solve(case.problem, method, tol=2e-3)
    assert result.status == "solved"
    assert pierra.verify(case.problem, result)
    assert np.linalg.norm(result.x - case.answer) <= 4e-3


@pytest.mark.parametrize(
    "method",
    [
        "cyclic-dykstra",
        "douglas-rachford",
        "two-set-douglas-rachford",
        "aamr",
        "alternative-aamr",
        "combettes",
        "peaceman-rachford",
    ],
)
@pytest.mark.parametrize("case", ["nearest of two", "nearest of parts"])
def test_a_warm_start_at_the_answer_is_solved_at_once(method, case):
    problem = CASES[case].problem
    result = pierra.solve(problem, method, warm_start=pierra.solve(problem, tol=1e-10))
    assert (result.status, result.rounds) == ("solved", 1)


@pytest.mark.parametrize("method", ["gap", "averaged", "halpern", "two-set-douglas-rachford"])
def test_a_warm_start_elsewhere_does_not_move_the_nearest_point(method):
    case = CASES["nearest of two flats"]
    elsewhere = pierra.find_point(case.problem.sets, start=np.full(6, 5.0))
    result = pierra.solve(case.problem, method, tol=1e-2, warm_start=elsewhere)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, case.answer, atol=0.05)


@pytest.mark.parametrize(
    "inner", ["averaged", "cyclic", "gap", "raar", "anchored-douglas-rachford", "aamr"]
)
@pytest.mark.parametrize("case", ["nearest of two flats", "nearest of equations"])
def test_a_line_search_keeps_the_proof_of_nearness(inner, case):
    result = pierra.solve(CASES[case].problem, LineSearch(inner, activation=None))
    assert (result.status, result.method) == ("solved", f"line-search:{inner}")
    np.testing.assert_allclose(result.x, CASES[case].answer, atol=2e-5)


def counted_wedge():
    calls = [0, 0]

    def counting(position, the_set):
        def project(x):
            calls[position] += 1
            return the_set.project(x)

        return Custom(project, convex=True, affine=the_set.affine)

    sets = [counting(0, Hyperplane([0, 1], 0)), counting(1, Halfspace([0.02, -1], 0))]
    return Problem(sets, start=[50, 0]), calls


@pytest.mark.parametrize("projected", [False, True])
def test_a_line_search_projects_on_the_affine_set_once_a_round(projected):
    problem, calls = counted_wedge()
    method = LineSearch("alternating", activation=None, projected=projected)
    result = pierra.solve(problem, method, max_rounds=10)
    checks = 2  # at the last point and at the best
    assert calls[0] == 10 + checks
    assert result.projections == sum(calls) - 2 * checks
    assert result.violation < 0.8 * pierra.solve(problem, "alternating", max_rounds=10).violation


def test_activation_spares_searches_when_steps_turn():
    sets, point = subspaces.pair_at(0.3)
    problem = Problem(sets, start=point)
    plain, activated, always = (
        pierra.solve(problem, method, max_rounds=20).projections
        for method in ("two-set-douglas-rachford", "line-search", LineSearch(activation=None))
    )
    assert plain == activated < always / 5


@pytest.mark.parametrize(
    ("method", "case"),
    [
        ("forward-backward-envelope", "lasso"),
        ("forward-backward-envelope", "prox of two"),
        ("douglas-rachford-envelope", "lasso"),
        ("douglas-rachford-envelope", "prox of two"),
        (methods.GAPEnvelope(0.3, 1.6), "any point of two"),
    ],
)
def test_an_envelope_has_the_gradient_of_its_value(method, case):
    planned = plan(CASES[case].problem, Options(method))
    context = Context(
        planned.problem, planned.options, planned.shards, LocalExecutor(planned.shards)
    )
    iteration = planned.method.iteration(context)

    def envelope(point):
        x = Vector(point)
        return planned.method.envelope(iteration, x, iteration.head(x), iteration.evaluate(x))

    x = np.random.default_rng(2).standard_normal(6)
    slopes = [(envelope(x + h)[0] - envelope(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(envelope(x)[1], slopes, atol=1e-7)


def test_gap_can_alternate_between_two_faces_for_ever():
    """Fält's counter-example: the rate is (sqrt(73) - 3) / 16, and no face is identified."""
    cone = Custom(lambda x: pierra.sets.SecondOrderCone().project(x[::-1])[::-1], convex=True)
    start = [1, -(1 + math.sqrt(73)) / 12]
    result = pierra.find_point([cone, Hyperplane([0, 1], 0)], start, method=GAP(1, 1.5))
    points = np.array([progress.point for progress in result.history])
    rate = (math.sqrt(73) - 3) / 16
    np.testing.assert_allclose(
        points[1:] / points[:-1], np.tile([-rate, rate], (len(points) - 1, 1))
    )


@pytest.mark.parametrize("method", ["aamr", "combettes", "haugazeau", "haar", "cyclic-dykstra"])
def test_touching_discs_get_no_wrong_verdict(method):
    """They meet only at (0, 1), where no normals add up to the offset of the origin."""
    result = pierra.project(
        [0, 0], [Ball([-1, 1], 1), Ball([1, 1], 1)], method=method, max_rounds=300
    )
    assert result.status == "round_limit"


@pytest.mark.parametrize("method", [*SWEEPS, "aamr", "adaptive-gap", "haar", "line-search"])
def test_no_sets_and_empty_rows(method):
    for sets in ([], [Polyhedron(np.zeros((0, 2)), 0, 0), Affine([[0, 0]], 0)]):
        result = pierra.project([1, 2], sets, method=method)
        assert (result.status, result.x.tolist()) == ("solved", [1, 2])
    result = pierra.find_point([Polyhedron([[0, 0]], upper=-1), Box(0, 1)], method=method)
    assert result.status == "infeasible"


@pytest.mark.parametrize("method", ["aamr", "halpern", "parallel-haugazeau"])
def test_a_method_given_no_target_aims_at_each_runs_own_start(method):
    """A race starts one method again and again in the same context."""
    sets = CASES["any point of three"].problem.sets
    planned = plan(Problem(sets), Options(method))
    context = Context(
        planned.problem, planned.options, planned.shards, LocalExecutor(planned.shards)
    )
    for start in ([5.0, 0, 0], [0.2, 3, 1]):
        with context._starting_from(np.array(start), ()):
            state = planned.method.start(context)
        ours = [planned.method.step(context, state).x for _ in range(5)]
        alone = reports(Problem(sets, nearest_to=start), method)
        np.testing.assert_allclose(ours, [next(alone).x for _ in range(5)], atol=1e-12)
