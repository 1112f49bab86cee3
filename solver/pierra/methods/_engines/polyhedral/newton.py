"""The engine for polyhedra whose matrix can be factorised, however ill-conditioned."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, as_number, largest, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.row_stack import Stack, admissible
from pierra._problem.term_slice import TermSlice
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.polyhedral.compromise import CompromiseSearch
from pierra.methods._engines.polyhedral.goal import Candidate, Goal
from pierra.methods._engines.polyhedral.interior import InteriorPoint
from pierra.methods._engines.polyhedral.kkt import (
    AbstractSaddle,
    PivotedSaddle,
    is_tiny,
    saddle_for,
)
from pierra.methods._engines.polyhedral.phases import (
    InteriorSearch,
    LagrangianSearch,
    Outcome,
    land_near,
)
from pierra.methods._engines.polyhedral.presolve import Presolved, System, unreduced
from pierra.methods._engines.polyhedral.semismooth import Penalty
from pierra.sets._rows import AbstractRows

# For each Lagrangian search: its first stiffness and its most steps.
_LAGRANGIAN = {"quick": (1e5, 8), "polish": (1e6, 40), "pivoted polish": (1e6, 100)}
_AGENDA = ("interior", "polish", "pivoted interior", "pivoted polish")
# Pivoting fills more than a fixed order does, so it gets a small share of the usual budget.
_PIVOTED_BUDGET = 2e7


@dataclass
class _State(Record, kind="newton"):
    """Attributes:
    agenda: The searches still to try; the first is the current one.
    best: The best candidate of the presolved system.
    compromise: The least-squares point, once its residuals have been offered as a proof.
    slack: How far rows that miss each other by less than the tolerance have been widened.
    """

    target: FloatArray
    agenda: list[str]
    best: Candidate
    latest: Candidate
    search: Any = None
    compromise: FloatArray | None = None
    slack: FloatArray | None = None
    compromises: list[str] = field(default_factory=lambda: ["compromise", "pivoted compromise"])


class _Workspace:
    """What follows from the problem alone, each part made when it is first needed."""

    def __init__(
        self, context: Context, target: FloatArray, slack: FloatArray | None, budget: float
    ) -> None:
        self.target, self.slack, self._budget = target, slack, budget
        problem = context.problem
        self.stack = Stack(context._term_slices, problem.size)
        self.presolved = Presolved(self.stack, slack)
        weights = np.ones(problem.size) * context.weights
        self.unit = math.sqrt(weights.min() * weights.max())
        nearest, tol = problem.nearest_to is not None, context.tol
        self.goal = Goal(self.presolved.system, target, weights / self.unit, nearest, tol)
        self._saddles: dict[tuple[bool, bool], AbstractSaddle | None] = {}
        self._interiors: dict[AbstractSaddle, InteriorPoint] = {}

    @functools.cached_property
    def unreduced(self) -> System:
        return unreduced(self.stack)

    def interior(self, saddle: AbstractSaddle) -> InteriorPoint:
        if saddle not in self._interiors:
            self._interiors[saddle] = InteriorPoint(self.goal, saddle)
        return self._interiors[saddle]

    def saddle(self, task: str) -> AbstractSaddle | None:
        key = task.endswith("compromise"), task.startswith("pivoted")
        if key not in self._saddles:
            system = self.unreduced if key[0] else self.goal.system
            saddle = saddle_for(system, _PIVOTED_BUDGET if key[1] else self._budget)
            self._saddles[key] = PivotedSaddle(system) if saddle and key[1] else saddle
        return self._saddles[key]


class Newton(AbstractMethod, kind="newton"):
    """Newton steps on a factorisation, for sets made of linear rows.

    A warm start begins with active-set steps, and a tiny problem with semismooth steps on an
    augmented Lagrangian. Otherwise, or if those do not finish soon, an interior-point method finds
    the active rows, and the other two finish its work. Where the rows seem not to meet,
    semismooth steps find the least-squares compromise and a certificate.

    Args:
        budget: It gives up at once if one factorisation would take more multiplications.
    """

    patience = math.inf

    def __init__(self, budget: float = 2e10) -> None:
        self.budget = as_number(budget, "budget", above=0)

    def prepare(self, problem: Problem) -> AbstractMethod:
        self._require_polyhedral(problem)
        return self

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return 20 * sweep_seconds

    def _seeks_separation(self, state: _State) -> bool:
        return True

    def start(self, context: Context) -> _State:
        target = context.first_point() if context.target is None else context.target.copy()
        if all(_holds(term_slice, target) for term_slice in context._term_slices):
            there = Candidate(target, np.zeros(0), 0.0, 0.0)
            return _State(target, [], there, there)
        work = self._workspace(context, target, None)
        system, warm = work.goal.system, context._warm_normals
        multipliers = np.zeros(system.lower.size)
        if warm:
            reduced = work.presolved.reduce(work.stack.multipliers(warm)) / work.unit
            multipliers = admissible(reduced, system.lower, system.upper)
        first = work.goal.candidate(context.first_point(), multipliers)
        quick = ["warm"] * bool(warm) + ["quick"] * is_tiny(system)
        state = _State(target, ["look", *quick, *_AGENDA], first, first)
        if work.presolved.crossing > context.tol:
            state.agenda[0] = state.compromises.pop(0)
        return state

    def step(self, context: Context, state: _State) -> Report:
        if not state.agenda:
            return _given_up(state)
        work = self._workspace(context, state.target, state.slack)
        if state.agenda[0] == "look":
            del state.agenda[0]
            if state.best.error <= context.tol:
                return _report(state.best)
        while state.agenda and work.saddle(state.agenda[0]) is None:
            # What the first factorisation cannot afford, no later one can.
            del state.agenda[: 1 if state.agenda[0].startswith("pivoted") else None]
        if not state.agenda:
            return _given_up(state)
        task = state.agenda[0]
        saddle = work.saddle(task)
        assert saddle is not None
        if task.endswith("compromise"):
            return self._compromise(work, saddle, state)
        found: Candidate | None
        if task == "warm":
            found = land_near(work.goal, saddle, state.best.x, state.best.multipliers)
            outcome = Outcome.SPENT
        elif task.endswith("interior"):
            state.search = state.search or InteriorSearch(work.interior(saddle).start())
            found, outcome = state.search.step(work.goal, saddle, work.interior(saddle))
        else:
            state.search = state.search or _lagrangian_search(work.goal, state.best, task)
            found, outcome = state.search.step(work.goal, saddle)
        if found is not None and found.error < (state.best.error if task == "warm" else math.inf):
            state.latest = found
            if found.error <= state.best.error:
                state.best = found
        if outcome is Outcome.REMOTE and state.compromise is not None and not state.compromises:
            return _last_offer(work, saddle, state, state.compromise)
        if outcome is Outcome.SPENT:
            state.agenda, state.search = state.agenda[1:], None
        failed = outcome is Outcome.SPENT and task == "polish" and state.best.violation > 0
        if (failed or outcome is Outcome.REMOTE) and state.compromises:
            state.agenda, state.search = [state.compromises.pop(0), *state.agenda], None
        return _report(state.latest)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        if not state.latest.multipliers.any():
            return ()
        work, latest = self._workspace(context, state.target, state.slack), state.latest
        return work.stack.normals(latest.x, work.presolved.expand(latest.multipliers * work.unit))

    def _compromise(self, work: _Workspace, saddle: AbstractSaddle, state: _State) -> Report:
        system, tol = saddle.system, work.goal.tol
        state.search = state.search or CompromiseSearch(
            Penalty.at(system, state.latest.x, 0.0, 1.0)
        )
        search = state.search
        done = search.step(saddle, tol)
        x, residuals = search.penalty.x, search.residuals(system.rows)
        violation = largest(residuals)
        report = Report(x, violation, max(violation, state.best.error if work.goal.nearest else 0))
        if not done:
            return report
        state.agenda, state.search = state.agenda[1:], None
        empty = (work.stack.counts == 0) & (residuals != 0)
        if empty.any():
            report.separation = work.stack.normals(x, np.sign(residuals) * empty)
        elif search.met(tol):
            state.compromises = []
        elif norm(residuals) <= tol / 2:
            state.compromises, state.slack = [], residuals
            # The wider rows may merge differently.
            widened = Presolved(work.stack, residuals).system
            state.best = state.latest = Candidate(x, np.zeros(widened.lower.size), tol, math.inf)
            state.agenda = list(_AGENDA)
        else:
            state.compromise, report.separation = x, work.stack.normals(x, residuals)
            state.latest = Candidate(x, state.latest.multipliers, violation, report.error)
            if state.compromises:
                state.agenda.insert(0, state.compromises.pop(0))
        return report

    def _workspace(
        self, context: Context, target: FloatArray, slack: FloatArray | None
    ) -> _Workspace:
        work = context.cache.get("newton")
        if work is None or work.target is not target or work.slack is not slack:
            work = context.cache["newton"] = _Workspace(context, target, slack, self.budget)
        return work


def _lagrangian_search(goal: Goal, start: Candidate, task: str) -> LagrangianSearch:
    stiffness, steps = _LAGRANGIAN[task]
    return LagrangianSearch(Penalty.at(goal.system, start.x, start.multipliers, stiffness), steps)


def _holds(term_slice: TermSlice, x: FloatArray) -> bool:
    own = term_slice.own(x)
    if isinstance(term_slice.term, AbstractRows):
        return not term_slice.term.violated(own.ravel())[0].size
    return bool((term_slice.prox(own) == own).all())


def _last_offer(
    work: _Workspace, saddle: AbstractSaddle, state: _State, compromise: FloatArray
) -> Report:
    """Multipliers that grow without end are a proof too, where the residuals made a poor one."""
    search = state.search
    if isinstance(search, InteriorSearch):
        grown = work.interior(saddle).multipliers(search.point)
    else:
        grown = search.penalty.multipliers
    normals = work.stack.normals(compromise, work.presolved.expand(grown / largest(grown)))
    violation = largest(Penalty.at(work.unreduced, compromise, 0.0, 1.0).multipliers)
    return Report(compromise, violation, max(violation, state.best.error), separation=normals)


def _given_up(state: _State) -> Report:
    state.latest = state.best
    return _report(state.best, stuck=True)


def _report(found: Candidate, stuck: bool = False) -> Report:
    return Report(found.x, found.violation, found.error, stuck=stuck)
