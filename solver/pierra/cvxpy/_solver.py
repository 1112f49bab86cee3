"""The solver that CVXPY calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import SOC, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from pierra._base.arrays import FloatArray, Matrix
from pierra._base.errors import InputError
from pierra._driver.solve import solve
from pierra._problem.normals import Certificate
from pierra._problem.problem import Problem
from pierra._problem.result import Progress, Result, Status
from pierra.cvxpy._nearest import least_distance
from pierra.models._cone_program import ConeProgram
from pierra.sets._product_cone import ProductCone

_NAME = "PIERRA"


class _Outcome(NamedTuple):
    status: str
    result: Result
    x: FloatArray | None = None
    y: FloatArray | None = None
    objective: float = 0.0


class PierraSolver(ConicSolver):
    """Solves CVXPY's linear, quadratic, second-order cone and semidefinite problems.

    Args:
        client: A `pierra_client.Client`, to solve on its service instead of in this process.
        options: Those of `pierra.solve`, or with a client those of `Client.solve`. Options given
            to `problem.solve` override them.

    `problem.solver_stats.extra_stats` is Pierra's own `Result`.
    """

    SUPPORTED_CONSTRAINTS: Any = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]  # noqa: RUF012
    # The lower triangle by columns is the upper one by rows, as ProductCone packs it.
    PSD_TRIANGLE_KIND: Any = TriangleKind.LOWER
    PSD_SQRT2_SCALING: Any = True

    def __init__(self, client: Any = None, **options: Any) -> None:
        super().__init__()
        if client is not None and not callable(getattr(client, "solve", None)):
            raise InputError(f"client must be a pierra_client.Client, not {client!r}")
        self._solve: Callable[..., Result] = solve if client is None else client.solve
        self._options = options

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        pass

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@article{pierra1984, author = {Pierra, G.}, year = {1984},\n"
            "  title = {Decomposition through formalization in a product space},\n"
            "  journal = {Mathematical Programming}, volume = {28}, pages = {96--115}}"
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        options = {"progress": _print_progress} if verbose else {}
        options |= self._options | solver_opts
        options.pop("use_quad_obj", None)  # CVXPY's own
        cache = {} if solver_cache is None else solver_cache

        def run(problem: Problem) -> Result:
            last = cache.get(_NAME) if warm_start else None
            fits = last is not None and last.x.shape == problem.shape
            result = self._solve(problem, **{"warm_start": last if fits else None, **options})
            if verbose:
                print(result.message)
            if result.status in (Status.STALLED, Status.NUMERICAL_ERROR):
                raise SolverError(f"Pierra found no answer. {result.message}")
            cache[_NAME] = None if result.status == Status.INFEASIBLE else result
            return result

        program, packing = _program_of(data)
        outcome = _solve_program(program, run)
        if outcome.y is None:
            return outcome
        return outcome._replace(y=(packing @ outcome.y)[: len(data[keys.B])])

    def invert(self, solution: _Outcome, inverse_data: Any) -> Solution:
        result, duals = solution.result, {}
        statistics = {
            keys.SOLVE_TIME: result.seconds,
            keys.NUM_ITERS: result.rounds,
            keys.EXTRA_STATS: result,
        }
        if solution.y is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = utilities.get_dual_values(solution.y, utilities.extract_dual_value, constraints)
        if solution.x is None:
            return failure_solution(solution.status, statistics, duals)
        value = solution.objective + inverse_data[keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: solution.x}
        return Solution(solution.status, value, primal, duals, statistics)


def _program_of(data: dict[str, Any]) -> tuple[ConeProgram, Matrix]:
    """The program, and the matrix that takes its rows to CVXPY's."""
    cones, A, b = data[ConicSolver.DIMS], sp.csr_array(data[keys.A]), data[keys.B]
    nonnegative = cones.nonneg
    if not len(b):
        A, b, nonnegative = sp.csr_array((1, len(data[keys.C]))), np.ones(1), 1
    # An infinite bound, like a missing constraint, becomes 0 <= 1; one of the wrong sign, 0 <= -1.
    infinite = np.isinf(b)
    infinite[: cones.zero] = infinite[cones.zero + nonnegative :] = False
    packing = ProductCone(cones.zero, nonnegative, cones.soc, cones.psd).packing()
    A = sp.csr_array(packing.T @ sp.diags_array(1.0 * ~infinite) @ A)
    A.eliminate_zeros()
    program = ConeProgram(
        data[keys.C],
        A,
        np.where(infinite, np.sign(b), b) @ packing,
        zero=cones.zero,
        nonnegative=nonnegative,
        second_order=cones.soc,
        psd=cones.psd,
        P=data.get(keys.P),
    )
    return program, packing


def _solve_program(program: ConeProgram, run: Callable[[Problem], Result]) -> _Outcome:
    if nearest := least_distance(program):
        result = run(nearest.problem)
        if result.certificate is not None:
            return _Outcome(
                keys.INFEASIBLE, result, y=nearest.farkas_multipliers(result.certificate)
            )
        x, y = nearest.solution(result)
    else:
        result = run(program.problem())
        if result.certificate is not None:
            return _without_optimum(program, result, result.certificate)
        answer = result.answer or program.decode(result.x)
        x, y = answer["x"], answer["y"]
    status = keys.OPTIMAL if result.status == Status.SOLVED else keys.USER_LIMIT
    objective = program.c @ x + (0 if program.P is None else x @ (program.P @ x) / 2)
    return _Outcome(status, result, x, y, float(objective))


def _without_optimum(program: ConeProgram, result: Result, certificate: Certificate) -> _Outcome:
    side = program.side_in_conflict(certificate)
    if side == "primal":
        return _Outcome(keys.INFEASIBLE, result, y=program.farkas_multipliers(certificate))
    # Only this engine finds a feasible point before it offers a dual ray.
    unbounded = side == "dual" and result.method == "auto:embedding"
    return _Outcome(keys.UNBOUNDED if unbounded else keys.INFEASIBLE_OR_UNBOUNDED, result)


def _print_progress(now: Progress) -> None:
    if now.round & (now.round - 1) == 0:  # a power of two
        print(f"round {now.round:>7}   error {now.error:8.1e}   {now.seconds:7.2f} s")
