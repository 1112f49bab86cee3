"""Many seeded starts side by side, for problems on which one start may fail or take very long."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from pierra._base.arrays import FloatArray, as_count
from pierra._base.description import build, summary
from pierra._base.errors import InputError, NumericalError
from pierra._base.record import Record
from pierra._problem.options import Options
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra._verdict.findings import needs_normals
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.multistart import Progress, SequenceState, StartSequence

# Seconds here are nominal: iterations times an estimate from the problem's size.
_FIRST_ROUND_SECONDS = 0.001  # rounds double from this, so that an easy problem ends early
_ROUND_SECONDS = 0.02  # long beside a call to a worker, short beside a user's wait
_MOST_SECONDS_WITHOUT_LIMIT = 30.0  # a call with no limit should still return while the user waits
# A user who sets a limit is ready to wait for it, so an abandoned start then counts for less.
_ABANDONED_UNDER_LIMIT = 1 / 16
_KEY = "race"


@dataclass
class _State(Record, kind="race"):
    x: FloatArray
    violation: float = math.inf
    error: float = math.inf
    rounds: int = 0
    iterations: int = 0
    seconds: float = 0.0
    trapped: int = 0
    abandoned: int = 0
    errors: int = 0
    winner: str | None = None

    @property
    def failures(self) -> int:
        return self.trapped + self.abandoned


class Race(AbstractMethod[_State], kind="race"):
    """Multi-start: run seeded starts, replace those that fail, stop at the first verified point.

    Several sequences of starts run side by side, shared among the workers. A round gives each a
    fixed number of iterations, and the winner is the first by round and then by sequence, so
    neither timing nor the number of workers changes it.

    Args:
        methods: A method or a list of them, by name or as objects. The first sequence tries each
            from the problem's own start. All other starts are random, and on a problem of sets
            alone they see no `Context.target`.
        lanes: How many sequences there are, and so the most workers that can help.
        starts: The race has stalled once this many have failed.
        restart_after: A start is abandoned when its error has not fallen by a tenth in this many
            iterations beyond three times those before. Some later starts get a multiple of it.
        head_start: Iterations for which the first sequence runs alone, as long as it works from
            the problem's own start. An easy problem then costs one run.
    """

    parallel = True
    patience = math.inf  # it stalls by its count of failed starts instead

    def __init__(
        self,
        methods: str | AbstractMethod | Sequence[str | AbstractMethod] = "douglas-rachford",
        lanes: int = 8,
        starts: int = 64,
        restart_after: int = 500,
        head_start: int = 1000,
    ) -> None:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        self.methods = [_as_method(method) for method in listed]
        if not self.methods:
            raise InputError("race: methods is empty")
        self.lanes = as_count(lanes, "race: lanes", least=1, most=1024)
        self.starts = as_count(starts, "race: starts", least=1)
        self.restart_after = as_count(restart_after, "race: restart_after", least=1)
        self.head_start = as_count(head_start, "race: head_start")

    @property
    def _parallel_starts(self) -> int:
        return self.lanes

    def prepare(self, problem: Problem) -> Self:
        if needs_normals(problem):
            self.refuse("finds any common point, not the nearest or the best")
        race = copy.copy(self)
        race.methods = [method.prepare(problem) for method in self.methods]
        if any(method._parallel_starts for method in race.methods):
            raise InputError("race: a method in a race cannot itself be a race, as auto here is")
        return race

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return self.lanes * max(_ROUND_SECONDS, sweep_seconds)

    def start(self, context: Context) -> _State:
        return _State(context.first_point())

    def step(self, context: Context, state: _State) -> Report:
        if _KEY not in context.cache:
            context._shards.map(
                _open_sequence, self.methods, self.restart_after, context._options, {}
            )
            context.cache[_KEY] = True
        alone = state.iterations < self.head_start and state.failures < len(self.methods)
        running = 1 if alone else self.lanes
        seconds = min(_ROUND_SECONDS, _FIRST_ROUND_SECONDS * 2.0 ** min(state.rounds, 32))
        replies = context._shards.map(_run_sequence, running, state.rounds, seconds)
        state.rounds += 1
        state.seconds += running * seconds
        projections = 0
        for progress in replies:
            projections += progress.projections
            if progress.best is not None and progress.winner is not None:
                state.winner = progress.winner
                return Report(progress.best.x, progress.best.violation, 0.0, projections)
            _absorb(state, progress)
        stuck = self._exhausted(state, context._options)
        if stuck and state.errors == state.failures:
            raise NumericalError(next(error for progress in replies for error in progress.errors))
        # Only a verified point may claim an error of zero.
        error = max(state.error, 1e-300)
        report = Report(state.x, state.violation, error, projections, stuck=stuck)
        report.suspects_conflict = context.problem.convex and state.trapped > 0
        return report

    def _name_in(self, state: _State | None) -> str:
        return f"race:{state.winner}" if state and state.winner else "race"

    def _exhausted(self, state: _State, options: Options) -> bool:
        if options.time_limit is not None or options.max_rounds is not None:
            return state.trapped + _ABANDONED_UNDER_LIMIT * state.abandoned >= self.starts
        is_long = state.seconds >= _MOST_SECONDS_WITHOUT_LIMIT and state.failures > state.errors
        return state.failures >= self.starts or (is_long and state.failures >= self.lanes)


def _as_method(method: object) -> AbstractMethod[Any]:
    if isinstance(method, str):
        method = build("method", method, {})
    if not isinstance(method, AbstractMethod):
        raise InputError(f"race: methods must be names or methods, not {summary(method)}")
    return method


def _absorb(state: _State, progress: Progress) -> None:
    state.iterations += progress.iterations
    state.trapped += progress.trapped
    state.abandoned += progress.abandoned
    state.errors += len(progress.errors)
    if progress.best is not None and progress.best.error < state.error:
        state.x, state.violation, state.error = (
            progress.best.x,
            progress.best.violation,
            progress.best.error,
        )


def _open_sequence(shard: Shard, *arguments: Any) -> None:
    shard.state.setdefault(_KEY, SequenceState())
    shard.cache[_KEY] = StartSequence(shard, *arguments)


def _run_sequence(shard: Shard, running: int, round_number: int, seconds: float) -> Progress:
    if shard.index >= running:
        return Progress()
    return shard.cache[_KEY].run(shard.state[_KEY], round_number, seconds)
