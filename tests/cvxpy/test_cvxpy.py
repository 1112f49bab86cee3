import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as shipped

import pierra
from benchmarks.reproduce.cone_programs import published
from pierra import formats
from pierra.cvxpy import PierraSolver

# Left out: integer variables, solvers with native bounds or extended precision, other cones.
SHIPPED = {
    shipped.StandardTestLPs: ["lp_0", "lp_1", "lp_2", "lp_3", "lp_4", "lp_5", "lp_6"],
    shipped.StandardTestQPs: ["qp_0", "qp_parameter_update"],
    shipped.StandardTestSOCPs: ["socp_0", "socp_1", "socp_2", "socp_3ax0", "socp_3ax1", "socp_4"],
    shipped.StandardTestSDPs: ["sdp_1min", "sdp_1max", "sdp_2", "sdp_batched"],
    shipped.StandardTestInfeasibleProblems: [
        "lp_ineq_constraints",
        "lp_eq_constraints",
        "soc",
        "psd_cone",
    ],
}
CASES = {name: getattr(group, f"test_{name}") for group in SHIPPED for name in SHIPPED[group]}


@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_cases_that_cvxpy_ships(case):
    case(solver=PierraSolver())


@pytest.mark.parametrize(
    "name", ["HS21", "HS118", "QAFIRO", "DUAL1", "CVXQP1_S", "PRIMALC1", "AUG3DC"]
)
def test_maros_meszaros(shared_data, name):
    path, optimum = published(shared_data / "maros_meszaros")[name]
    data = formats.read_mps(path)
    x = cp.Variable(len(data.c))
    objective = data.constant + data.c @ x + cp.quad_form(x, data.Q, assume_PSD=True) / 2
    equal = data.row_lower == data.row_upper
    rows = [data.A[equal] @ x == data.row_upper[equal]] if equal.any() else []
    if not equal.all():
        rest = data.A[~equal] @ x
        rows += [rest >= data.row_lower[~equal], rest <= data.row_upper[~equal]]
    problem = cp.Problem(cp.Minimize(objective), [*rows, x >= data.lower, x <= data.upper])
    assert problem.solve(solver=PierraSolver()) == pytest.approx(optimum, rel=1e-5)
    assert problem.status == "optimal"


def flat(values):
    parts = (part for value in values for part in (value if isinstance(value, list) else [value]))
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def assert_agrees_with_clarabel(problem):
    """Gives Pierra's own result."""
    tight = {"tol_feas": 1e-11, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
    outcomes = []
    for solver, options in ((cp.CLARABEL, tight), (PierraSolver(), {"tol": 1e-9})):
        with warnings.catch_warnings(action="ignore"):  # Clarabel may end just short of `tight`
            problem.solve(solver=solver, **options)
        primal = [variable.value for variable in problem.variables()]
        duals = [constraint.dual_value for constraint in problem.constraints]
        outcomes.append(flat([problem.solution.opt_val, *primal, *duals]))
    assert problem.status == "optimal"
    assert outcomes[1] == pytest.approx(outcomes[0], abs=1e-4)
    return problem.solver_stats.extra_stats


rng = np.random.default_rng(0)
Z, W, M = 2 * rng.standard_normal(4), rng.uniform(1, 3, 4), rng.standard_normal((3, 4))
DISTANCES = {
    "squares": lambda x: cp.sum_squares(x - Z),
    "norm": lambda x: 3 * cp.norm(x - Z),
    "weighted squares": lambda x: cp.sum_squares(cp.multiply(W, Z - x)) / 2 + W @ x,
    "weighted norm": lambda x: cp.norm(cp.multiply(W, x - Z)),
    "from the origin": lambda x: cp.sum_squares(x),
}
CONSTRAINTS = {
    "rows": lambda x: [M @ x <= -0.3, cp.sum(x) == 1],
    "balls": lambda x: [cp.norm(x - 1) <= 1.5, cp.norm(M @ x + 1) <= 2, x[1] >= 0.8],
    "cone": lambda x: [cp.SOC(x[3], x[:2]), x[0] >= 0.5],
}


@pytest.mark.parametrize("constraints", CONSTRAINTS.values(), ids=CONSTRAINTS)
@pytest.mark.parametrize("distance", DISTANCES.values(), ids=DISTANCES)
def test_a_least_distance_goes_to_the_nearest_point_engines(distance, constraints):
    x = cp.Variable(4)
    result = assert_agrees_with_clarabel(cp.Problem(cp.Minimize(distance(x)), constraints(x)))
    assert (result.model, result.x.shape) == (None, (4,))


@pytest.mark.parametrize("symmetric", [True, False])
def test_nearest_correlation_matrix(symmetric):
    G = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1.0]])
    X = cp.Variable((3, 3), symmetric=symmetric)
    problem = cp.Problem(cp.Minimize(cp.norm(X - G, "fro")), [X >> 0, cp.diag(X) == 1])
    assert assert_agrees_with_clarabel(problem).model is None


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.quad_form(x, M.T @ M + np.eye(4)),
        lambda x: cp.norm(x - Z) + W @ x / 10,
        lambda x: cp.sum_squares(x[:3] - Z[:3]) + x[3],
        lambda x: cp.sum_squares(x - Z) + cp.norm1(x),
    ],
)
def test_what_only_resembles_a_distance_stays_a_cone_program(objective):
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(objective(x)), [x >= -0.5, cp.sum(x) == 1])
    assert assert_agrees_with_clarabel(problem).model == "cone-program"


def test_a_feasible_point_is_its_own_answer_and_nothing_presses():
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm(cp.multiply(W, x - Z))), [cp.norm(x) <= 100, x <= 50])
    assert assert_agrees_with_clarabel(problem).model is None


def test_disjoint_sets_give_farkas_multipliers():
    x = cp.Variable(2)
    ball, row = cp.norm(x) <= 1, 2 * x[0] >= 6
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [ball, row])
    problem.solve(solver=PierraSolver())
    assert problem.status == "infeasible"
    assert flat([ball.dual_value, row.dual_value]) == pytest.approx([0.5, 0.25])


def test_unbounded_is_said_only_of_a_feasible_program():
    x = cp.Variable(2)
    for constraints, status in (
        ([x[1] >= 1], "unbounded"),
        ([], "unbounded"),
        ([x[1] >= 1, x[1] <= 0.999], "infeasible"),
        ([x[0] >= -np.inf, x[1] <= -np.inf], "infeasible"),
    ):
        problem = cp.Problem(cp.Minimize(x[0]), constraints)
        problem.solve(solver=PierraSolver())
        assert problem.status == status


def test_limits_options_and_warm_starts(capsys):
    problem = shipped.sdp_2().prob
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=PierraSolver(max_rounds=1000), max_rounds=1)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 1)
    solver = PierraSolver()
    problem.solve(solver=solver, warm_start=False, verbose=True)
    assert "round       1" in capsys.readouterr().out
    cold = problem.solver_stats.num_iters
    problem.solve(solver=solver)
    assert problem.solver_stats.num_iters < cold
    with pytest.raises(pierra.InputError, match="tol"):
        problem.solve(solver=solver, tol=-1)


def test_other_cones_and_integers_are_refused():
    x, whole = cp.Variable(), cp.Variable(integer=True)
    for objective in (cp.exp(x), cp.abs(whole)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(solver=PierraSolver())
