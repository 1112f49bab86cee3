"""One lane of a race: a sequence of seeded starts, each run until it succeeds or fails."""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._base.errors import NumericalError
from pierra._base.record import Record
from pierra._problem.executor import LocalExecutor
from pierra._problem.options import Options
from pierra._problem.shard import Shard
from pierra._problem.term_slice import term_slices_of
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.search import AbstractSearch, Recurrence, seeded_start, verified

_STEP_SECONDS = 3e-5
_LEAST_GAIN = 0.1


@dataclass
class Attempt(Record, kind="race-attempt"):
    """One start."""

    method_state: Any
    shard_state: dict[str, Any]
    iterations: int = 0
    mark: float = math.inf  # the error when it last fell by a fair share
    marked_at: int = 0
    check_below: float = math.inf
    recurrence: Recurrence = field(default_factory=Recurrence)


@dataclass
class LaneState(Record, kind="race-lane"):
    starts: int = 0  # those that have failed
    attempt: Attempt | None = None
    best_error: float = math.inf


@dataclass
class News:
    """What a lane did in a round. `best` is its solution, or a point better than its last."""

    best: Report | None = None
    winner: str | None = None
    iterations: int = 0
    projections: int = 0
    trapped: int = 0  # starts that ended in a cycle, a false fixed point or an overflow
    abandoned: int = 0  # starts that were still wandering when patience ran out
    errors: list[str] = field(default_factory=list)


class Lane:
    """Runs a shard's starts. All that must outlive this object is in the shard's LaneState.

    Args:
        caches: Shared by the lanes of one process, so that they factorise once between them.
    """

    def __init__(
        self,
        shard: Shard,
        methods: Sequence[AbstractMethod],
        patience: int,
        options: Options,
        caches: dict[Any, Any],
    ) -> None:
        assert shard.problem is not None
        self._index, self._problem, self._cost = shard.index, shard.problem, shard.cost
        self._methods, self._patience = methods, patience
        self._options, self._caches = options, caches
        # A user's projection may be far slower than its nominal cost. The loop's own clock began
        # before this one, so a round that is cut short here is the last.
        self._deadline = time.perf_counter() + (options.time_limit or math.inf)

    def run(self, state: LaneState, round_number: int, seconds: float) -> News:
        """Do the iterations that nominally take this long."""
        news = News()
        if self._caches.get(("winner", round_number), math.inf) < self._index:
            return news  # an earlier lane of this process has just won
        while seconds > 0 and news.winner is None and self._has_time(news):
            position = (self._index + state.starts) % len(self._methods)
            # The first lane tries every method from the user's own point before any other.
            own = self._index == 0 and state.starts < len(self._methods)
            method, (context, shard) = self._methods[position], self._workplace(position, own)
            if isinstance(method, AbstractSearch):
                cost = method.iteration_cost(context, self._cost * 1e-9)
            else:
                cost = _STEP_SECONDS + method._round_cost(self._problem, self._cost * 1e-9)
            before, failed = news.iterations, True
            try:
                if state.attempt is None:
                    shard.state, begin = {}, method.start
                    if isinstance(method, AbstractSearch) and (self._index or state.starts):
                        begin = method.restart
                    with context._starting_from(self._start(context, state.starts, own), ()):
                        state.attempt = Attempt(begin(context), shard.state)
                shard.state = state.attempt.shard_state
                failed = self._pursue(method, context, state, math.ceil(seconds / cost), news)
            except (NumericalError, np.linalg.LinAlgError) as error:
                news.trapped += 1
                news.errors.append(str(error))
            seconds -= max((news.iterations - before) * cost, cost, _STEP_SECONDS)
            if failed:
                state.starts, state.attempt = state.starts + 1, None
                if own:
                    break  # lets the race end a head start
        if news.winner is not None:
            self._caches["winner", round_number] = self._index
        return news

    def _pursue(
        self, method: AbstractMethod, context: Context, state: LaneState, most: int, news: News
    ) -> bool:
        """Go on with the lane's start, and say whether it has failed."""
        attempt = state.attempt
        assert attempt is not None
        patience = self._patience * _luby(state.starts // len(self._methods) + 1)
        while most > 0 and self._has_time(news):
            if isinstance(method, AbstractSearch):
                # Short leaps at first, so that a trap is seen soon after it closes.
                length = min(most, 16 + attempt.iterations // 4)
                report, made = method.leap(context, attempt.method_state, length)
            else:
                report, made = method.step(context, attempt.method_state), 1
            most -= made
            attempt.iterations += made
            news.iterations += made
            counted = report.projections
            news.projections += made * context.set_count if counted is None else counted
            if math.isnan(report.error) or not math.isfinite(report.x.sum()):
                raise NumericalError(
                    f"a step of {method._name_in(attempt.method_state)} overflowed"
                )
            if report.error < attempt.mark * (1 - _LEAST_GAIN):
                attempt.mark, attempt.marked_at = report.error, attempt.iterations
            trapped = report.stuck or attempt.recurrence.repeats(report, attempt.iterations)
            failed = trapped or attempt.iterations >= 4 * attempt.marked_at + patience
            close = report.error <= max(context.tol, ROUNDING * largest(report.x))
            if failed or (close and report.error < attempt.check_below):
                if verified(context, report.x):
                    news.best, news.winner = report, method._name_in(attempt.method_state)
                    return False
                attempt.check_below = report.error / 2
            if report.error < state.best_error:
                state.best_error, news.best = report.error, report
            if failed:
                news.trapped += trapped
                news.abandoned += not trapped
                return True
        return False

    def _has_time(self, news: News) -> bool:
        is_first_step = self._index == 0 and news.iterations == news.trapped == 0
        return is_first_step or time.perf_counter() < self._deadline

    def _workplace(self, position: int, own: bool) -> tuple[Context, Shard]:
        problem = self._problem
        # A pull towards nearest_to would lead every random start back into the same trap.
        released = not own and problem.nearest_to is not None and not problem.has_functions
        if (position, released) not in self._caches:
            if released:
                problem = copy.copy(problem)
                problem.start, problem.nearest_to, problem.weights = problem.nearest_to, None, None
            shard = Shard(0, term_slices_of(problem), problem.size, self._cost)
            context = Context(problem, self._options, [shard], LocalExecutor([shard]))
            self._caches[position, released] = context, shard
        workplace: tuple[Context, Shard] = self._caches[position, released]
        return workplace

    def _start(self, context: Context, number: int, own: bool) -> FloatArray:
        random = np.random.default_rng([self._options.seed, self._index, number])
        if own:
            return seeded_start(context, random)
        model = self._problem.model
        if model is not None and (x := model.random_start(random)) is not None:
            return np.array(x, dtype=np.float64).ravel()
        center = context.first_point()
        if "spread" not in self._caches:
            self._caches["spread"] = _spread(context, center)
        # Later starts range more widely, and the earliest keep the answer near the user's point.
        reach = 2.0 ** random.uniform(-1, min(1 + number, 5))
        return center + reach * self._caches["spread"] * random.standard_normal(center.size)


def _spread(context: Context, center: FloatArray) -> float:
    """A length on the problem's own scale: the typical entry of a move from `center` to a set."""
    shard = Shard(0, context._term_slices, center.size, 0.0)
    try:
        distance = math.sqrt(shard.gradient(center)[2])
    except NumericalError:
        distance = 0.0
    return (distance or norm(center)) / math.sqrt(center.size) or 1.0


def _luby(index: int) -> int:
    """1, 1, 2, 1, 1, 2, 4, ...: within a logarithm of the best cut-off (Luby et al., 1993)."""
    while index & (index + 1):
        index -= (1 << (index.bit_length() - 1)) - 1
    return (index + 1) // 2
