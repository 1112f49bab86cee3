"""Which engines suit a problem of linear rows, from the shape of its matrix."""

from typing import Any

import scipy.sparse as sp

from pierra._problem.problem import Problem
from pierra._problem.row_stack import is_polyhedral
from pierra.methods._base import AbstractMethod
from pierra.methods._engines.least_squares import LBFGS
from pierra.methods._engines.polyhedral.newton import Newton
from pierra.methods._engines.row_action.relaxation import Relaxation
from pierra.methods._engines.row_action.sweeps import Sweeps
from pierra.methods._halfspaces.qpdas import QPDAS
from pierra.sets import Affine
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
_FRUGAL_BUDGET = 2e8
# From this many entries, few dense rows are quickest by one Gram matrix and an active set.
_LARGE_DENSE = 20_000
_LONG_ROW = 50
_LARGE_AFFINE = 5000
_FIRST_PATIENCE = 15
_FEW_ROWS = 1000
_MOST_WRITTEN_ROWS = 250_000


class NewtonBesideWorkers(Newton):
    """A rescue at the coordinator, which leaves the engines before it free to use workers."""

    parallel = True


class _BriefSweeps(Sweeps):
    window = _FIRST_PATIENCE


class _SweepsWithoutProbe(Sweeps):
    patience = 2000

    def _seeks_separation(self, state: Any) -> bool:
        return True


class _BriefRelaxation(Relaxation):
    patience = _FIRST_PATIENCE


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
        # A few projections in closed form are quicker than a large matrix of their rows.
        factorised = any(isinstance(t, Affine) and t.A.size > _LARGE_AFFINE for t in problem.sets)
        if factorised or len(problem.sets) <= (2 if size > _SHORT_SIDE else 1):
            return [*general[:-1], Newton(), last]
        return [Newton(), last]
    rows = sum(term.row_count for term in families)
    entries = sum(t.A.size if isinstance(t, Polyhedron) else t.cost((size,)) for t in families)
    nearest, short = problem.nearest_to is not None, min(rows, size) <= _SHORT_SIDE
    if entries >= _HUGE and not (short and size > rows and not spread):
        return [Sweeps() if nearest else LBFGS(), last]
    tall = entries >= _MANY_ENTRIES and rows >= 2 * size
    overlapping = not nearest and entries >= max(_MANY_ENTRIES, _LONG_ROW * rows)
    passes_first = spread or tall or ((overlapping or entries >= _SLOW_TO_ANALYSE) and not short)
    if short and not passes_first:
        dense = all(isinstance(t, Polyhedron) and not sp.issparse(t.A) for t in problem.sets)
        wide = dense and rows <= size and entries >= _LARGE_DENSE
        return [QPDAS(), Newton(), last] if wide else [Newton(), last]
    engines: list[AbstractMethod] = [] if passes_first else [Newton(_FRUGAL_BUDGET)]
    if nearest:
        rescue = NewtonBesideWorkers() if spread else Newton()
        return [*engines, _BriefSweeps(), rescue, Sweeps(), last]
    if overlapping and not spread:
        engines.append(_BriefRelaxation())
    return [*engines, LBFGS(), NewtonBesideWorkers(), last]


def implicit_row_engines(rows: int, spread: bool = False) -> list[AbstractMethod]:
    """For the nearest point of short rows that are known to meet, and are not stored.

    A search for a proof, like any other engine, would write them all out.
    """
    if rows <= _FEW_ROWS and not spread:
        return [Newton()]
    if rows <= _MOST_WRITTEN_ROWS:
        return [_BriefSweeps(), NewtonBesideWorkers(), _SweepsWithoutProbe()]
    return [_SweepsWithoutProbe()]
