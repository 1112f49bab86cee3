"""The races that `auto` runs on nonconvex problems."""

from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod
from pierra.methods._classic.douglas_rachford import DouglasRachford
from pierra.methods._engines.least_squares import LBFGS
from pierra.methods._nonconvex.race import Race
from pierra.methods._nonconvex.rounded import DivideAndConcur, RoundedDouglasRachford
from pierra.methods._nonconvex.union_search import race_on_pieces
from pierra.sets._discrete import AbstractDiscrete

# With this penalty, the step towards nearest_to seldom carries an iterate to another branch.
_LOCAL_PENALTY = 4.0


def race_for(problem: Problem) -> Race:
    """Descent comes first, since it stays near its start; reflections then get out of traps."""
    if race := race_on_pieces(problem):
        return race
    if problem.has_functions:
        # No one penalty suits all nonconvex problems, so the starts try three.
        return Race([DouglasRachford(penalty=penalty) for penalty in (1, 10, 100)])
    local: list[AbstractMethod] = [LBFGS()]
    if problem.nearest_to is not None and (len(problem.sets) > 1 or problem.weights is not None):
        weight = 1.0 if problem.weights is None else float(problem.weights.max())
        local.insert(0, DouglasRachford(penalty=_LOCAL_PENALTY * weight))
    if not all(term._projects_directly for term in problem.sets):
        return Race([*local, DouglasRachford()])
    if not any(isinstance(term, AbstractDiscrete) for term in problem.sets):
        return Race([*local, RoundedDouglasRachford(), DivideAndConcur(0.25, 0)])
    # On finite sets descent stops at once, so it is worth a try only to stay near a point.
    searches = [DivideAndConcur(), RoundedDouglasRachford(), DivideAndConcur(0.15, 0.1)]
    return discrete_race(problem, *(local if problem.nearest_to is not None else ()), *searches)


def discrete_race(problem: Problem, *methods: AbstractMethod) -> Race:
    """A discrete search wanders until it hits a solution, so its runs must be long."""
    patience = min(max(200, 20 * problem.size), 20_000)
    return Race(methods, starts=32, restart_after=patience, head_start=2000)
