"""Which engines suit a problem of linear rows, from the shape of its matrix."""

from typing import Any

from pierra._problem import Problem
from pierra.methods._base import AbstractMethod
from pierra.methods._least_squares import LeastSquares
from pierra.methods._polyhedral._newton import Newton
from pierra.methods._polyhedral._relaxation import Relaxation
from pierra.methods._polyhedral._stack import is_polyhedral
from pierra.methods._polyhedral._sweeps import Sweeps
from pierra.sets._rows import AbstractRows, Polyhedron

# Counts of matrix entries: from which passes over the rows repay loading compiled code,
_MANY_ENTRIES = 100_000
# from which even asking whether a factorisation would pay takes long,
_SLOW_TO_ANALYSE = 2_000_000
# and from which no process should copy them all.
_HUGE = 30_000_000
# A matrix whose shorter side is no longer than this can be factorised however it fills.
_SHORT_SIDE = 1500
# A factorisation this cheap is tried before any method that only passes over the rows.
_FRUGAL_BUDGET = 1e9
_LONG_ROW = 50
_FIRST_PATIENCE = 12


class NewtonBesideWorkers(Newton):
    """A rescue at the coordinator, which leaves the engines before it free to use workers."""

    parallel = True

    def name_in(self, state: Any) -> str:
        return Newton.kind


class SweepsOfFeasibleRows(Sweeps):
    """For rows known to meet: no search for a proof, which would write them all out."""

    def seeks_separation(self, state: Any) -> bool:
        return True

    def name_in(self, state: Any) -> str:
        return Sweeps.kind


class _BriefRelaxation(Relaxation):
    patience = _FIRST_PATIENCE

    def name_in(self, state: Any) -> str:
        return Relaxation.kind


def polyhedral_engines(
    problem: Problem, spread: bool, general: list[AbstractMethod]
) -> list[AbstractMethod]:
    """`general` are the engines for any convex sets, of which the last takes every problem."""
    if not (problem.sets and all(map(is_polyhedral, problem.sets))):
        return general
    families = [term for term in problem.sets if isinstance(term, AbstractRows)]
    size, last = problem.size, general[-1]
    if not families:
        if spread:
            return [*general, NewtonBesideWorkers()]
        # One or two projections in closed form are quicker than a large matrix of their rows.
        if len(problem.sets) == 1 or (len(problem.sets) == 2 and size > _SHORT_SIDE):
            return [*general[:-1], Newton(), last]
        return [Newton(), last]
    rows = sum(term.row_count for term in families)
    entries = sum(t.A.size if isinstance(t, Polyhedron) else t.cost((size,)) for t in families)
    nearest, short = problem.nearest_to is not None, min(rows, size) <= _SHORT_SIDE
    if entries >= _HUGE and not (short and size > rows and not spread):
        return [Sweeps() if nearest else LeastSquares(), last]
    tall = entries >= _MANY_ENTRIES and rows >= 2 * size
    passes_first = spread or tall or (entries >= _SLOW_TO_ANALYSE and not short)
    if short and not passes_first:
        return [Newton(), last]
    engines: list[AbstractMethod] = [] if passes_first else [Newton(_FRUGAL_BUDGET)]
    if nearest:
        rescue = NewtonBesideWorkers() if spread else Newton()
        return [*engines, Sweeps(_FIRST_PATIENCE), rescue, Sweeps(), last]
    if entries >= _LONG_ROW * rows and not spread:
        engines.append(_BriefRelaxation())
    return [*engines, LeastSquares(), NewtonBesideWorkers(), last]
