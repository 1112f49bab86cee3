"""The engine for polyhedra whose matrix can be factorised, however ill-conditioned."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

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
    AbstractKKT,
    PivotedKKT,
    is_tiny,
    kkt_for,
)
from pierra.methods._engines.polyhedral.phases import (
    InteriorSearch,
    LagrangianSearch,
    Outcome,
    polish_near,
)
from pierra.methods._engines.polyhedral.presolve import Presolved, System, unreduced
from pierra.methods._engines.polyhedral.semismooth import AugmentedLagrangian


class Phase(StrEnum):
    """The searches that `Newton` runs in turn. Checkpoints store the values."""

    TEST_START = "look"
    WARM_POLISH = "warm"
    SHORT_LAGRANGIAN = "quick"
    INTERIOR = "interior"
    LAGRANGIAN = "polish"
    COMPROMISE = "compromise"
    PIVOTED_INTERIOR = "pivoted interior"
    PIVOTED_LAGRANGIAN = "pivoted polish"
    PIVOTED_COMPROMISE = "pivoted compromise"


_AGENDA = (Phase.INTERIOR, Phase.LAGRANGIAN, Phase.PIVOTED_INTERIOR, Phase.PIVOTED_LAGRANGIAN)
_COMPROMISES = (Phase.COMPROMISE, Phase.PIVOTED_COMPROMISE)
_PIVOTED = (Phase.PIVOTED_INTERIOR, Phase.PIVOTED_LAGRANGIAN, Phase.PIVOTED_COMPROMISE)
# The first penalty and the most steps. The fewer phases are left, the longer a search may try.
_LAGRANGIAN = {
    Phase.SHORT_LAGRANGIAN: (1e5, 8),
    Phase.LAGRANGIAN: (1e6, 40),
    Phase.PIVOTED_LAGRANGIAN: (1e6, 100),
}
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
    agenda: list[Phase]
    best: Candidate
    latest: Candidate
    search: InteriorSearch | LagrangianSearch | CompromiseSearch | None = None
    compromise: FloatArray | None = None
    slack: FloatArray | None = None
    compromises: list[Phase] = field(default_factory=lambda: list(_COMPROMISES))

    def __post_init__(self) -> None:
        # A checkpoint gives the phases back as text.
        self.agenda = list(map(Phase, self.agenda))
        self.compromises = list(map(Phase, self.compromises))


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
        self._kkts: dict[tuple[bool, bool], AbstractKKT | None] = {}
        self._interiors: dict[AbstractKKT, InteriorPoint] = {}

    @functools.cached_property
    def unreduced(self) -> System:
        return unreduced(self.stack)

    def interior(self, kkt: AbstractKKT) -> InteriorPoint:
        if kkt not in self._interiors:
            self._interiors[kkt] = InteriorPoint(self.goal, kkt)
        return self._interiors[kkt]

    def kkt(self, phase: Phase) -> AbstractKKT | None:
        key = phase in _COMPROMISES, phase in _PIVOTED
        if key not in self._kkts:
            system = self.unreduced if key[0] else self.goal.system
            kkt = kkt_for(system, _PIVOTED_BUDGET if key[1] else self._budget)
            self._kkts[key] = PivotedKKT(system) if kkt and key[1] else kkt
        return self._kkts[key]


class Newton(AbstractMethod[_State], kind="newton"):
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

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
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
        quick = [Phase.WARM_POLISH] * bool(warm) + [Phase.SHORT_LAGRANGIAN] * is_tiny(system)
        state = _State(target, [Phase.TEST_START, *quick, *_AGENDA], first, first)
        if work.presolved.crossing > context.tol:
            state.agenda[0] = state.compromises.pop(0)
        return state

    def step(self, context: Context, state: _State) -> Report:
        if not state.agenda:
            return _given_up(state)
        work = self._workspace(context, state.target, state.slack)
        if state.agenda[0] is Phase.TEST_START:
            del state.agenda[0]
            if state.best.error <= context.tol:
                return _report(state.best)
        while state.agenda and work.kkt(state.agenda[0]) is None:
            # What the first factorisation cannot afford, no later one can.
            del state.agenda[: 1 if state.agenda[0] in _PIVOTED else None]
        if not state.agenda:
            return _given_up(state)
        phase = state.agenda[0]
        kkt = work.kkt(phase)
        assert kkt is not None
        if phase in _COMPROMISES:
            return self._compromise(work, kkt, state)
        found: Candidate | None
        if phase is Phase.WARM_POLISH:
            found = polish_near(work.goal, kkt, state.best.x, state.best.multipliers)
            outcome = Outcome.EXHAUSTED
        elif phase in _LAGRANGIAN:
            if not isinstance(state.search, LagrangianSearch):
                state.search = _lagrangian_search(work.goal, state.best, phase)
            found, outcome = state.search.step(work.goal, kkt)
        else:
            if not isinstance(state.search, InteriorSearch):
                state.search = InteriorSearch(work.interior(kkt).start())
            found, outcome = state.search.step(work.goal, kkt, work.interior(kkt))
        to_beat = state.best.error if phase is Phase.WARM_POLISH else math.inf
        if found is not None and found.error < to_beat:
            state.latest = found
            if found.error <= state.best.error:
                state.best = found
        if (
            outcome is Outcome.SUSPECTS_INFEASIBLE
            and state.compromise is not None
            and not state.compromises
        ):
            return _certificate_from_multipliers(work, kkt, state, state.compromise)
        if outcome is Outcome.EXHAUSTED:
            state.agenda, state.search = state.agenda[1:], None
        failed = (
            outcome is Outcome.EXHAUSTED and phase is Phase.LAGRANGIAN and state.best.violation > 0
        )
        if (failed or outcome is Outcome.SUSPECTS_INFEASIBLE) and state.compromises:
            state.agenda, state.search = [state.compromises.pop(0), *state.agenda], None
        return _report(state.latest)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        if not state.latest.multipliers.any():
            return ()
        work, latest = self._workspace(context, state.target, state.slack), state.latest
        return work.stack.normals(latest.x, work.presolved.expand(latest.multipliers * work.unit))

    def _compromise(self, work: _Workspace, kkt: AbstractKKT, state: _State) -> Report:
        system, tol = kkt.system, work.goal.tol
        if not isinstance(state.search, CompromiseSearch):
            state.search = CompromiseSearch(
                AugmentedLagrangian.at(system, state.latest.x, 0.0, 1.0)
            )
        search = state.search
        done = search.step(kkt, tol)
        x, residuals = search.lagrangian.x, search.residuals(system.rows)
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


def _lagrangian_search(goal: Goal, start: Candidate, phase: Phase) -> LagrangianSearch:
    penalty, steps = _LAGRANGIAN[phase]
    return LagrangianSearch(
        AugmentedLagrangian.at(goal.system, start.x, start.multipliers, penalty), steps
    )


def _holds(term_slice: TermSlice, x: FloatArray) -> bool:
    own = term_slice.own(x)
    if term_slice.term._by_rows:
        return not term_slice.rows.violated(own.ravel())[0].size
    return bool((term_slice.prox(own) == own).all())


def _certificate_from_multipliers(
    work: _Workspace, kkt: AbstractKKT, state: _State, compromise: FloatArray
) -> Report:
    """Offer the diverging multipliers as a certificate, after the residuals failed as one."""
    search = state.search
    assert search is not None
    if isinstance(search, InteriorSearch):
        grown = work.interior(kkt).multipliers(search.point)
    else:
        grown = search.lagrangian.multipliers
    normals = work.stack.normals(compromise, work.presolved.expand(grown / largest(grown)))
    violation = largest(AugmentedLagrangian.at(work.unreduced, compromise, 0.0, 1.0).multipliers)
    return Report(compromise, violation, max(violation, state.best.error), separation=normals)


def _given_up(state: _State) -> Report:
    state.latest = state.best
    return _report(state.best, stuck=True)


def _report(found: Candidate, stuck: bool = False) -> Report:
    return Report(found.x, found.violation, found.error, stuck=stuck)
