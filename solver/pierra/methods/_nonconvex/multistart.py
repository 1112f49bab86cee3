"""One shard's part in a race: seeded starts in sequence, each run until it succeeds or fails."""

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

_STEP_SECONDS = 3e-5  # roughly Python's overhead for one step of any method
_LEAST_GAIN = 0.1  # a wandering error sets small records by chance, so only such a fall is progress


@dataclass
class Attempt(Record, kind="race-attempt", stored_as={"least": "mark", "least_at": "marked_at"}):
    """One start."""

    method_state: object
    shard_state: dict[str, Any]
    iterations: int = 0
    least: float = math.inf  # the error when it last fell by _LEAST_GAIN
    least_at: int = 0
    check_below: float = math.inf  # after a failed test of x, the error that earns another
    recurrence: Recurrence = field(default_factory=Recurrence)


@dataclass
class SequenceState(Record, kind="race-lane"):
    starts: int = 0  # those that have failed
    attempt: Attempt | None = None
    best_error: float = math.inf


@dataclass
class Progress:
    """What a sequence did in a round. `best` is its solution, or its best point if that is new."""

    best: Report | None = None
    winner: str | None = None
    iterations: int = 0
    projections: int = 0
    trapped: int = 0  # starts that ended in a cycle, a false fixed point or an overflow
    abandoned: int = 0  # starts that were still wandering when patience ran out
    errors: list[str] = field(default_factory=list)


class StartSequence:
    """Runs a shard's starts. All that must outlive this object is in the shard's SequenceState.

    Args:
        caches: Shared by the sequences of one process, so that each factorisation is made once.
    """

    def __init__(
        self,
        shard: Shard,
        methods: Sequence[AbstractMethod[Any]],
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

    def run(self, state: SequenceState, round_number: int, seconds: float) -> Progress:
        """Do the iterations that nominally take this long."""
        progress = Progress()
        if self._caches.get(("winner", round_number), math.inf) < self._index:
            return progress  # an earlier sequence of this process has just won
        while seconds > 0 and progress.winner is None and self._has_time(progress):
            position = (self._index + state.starts) % len(self._methods)
            # The first sequence tries every method from the user's own point before any other.
            given = self._index == 0 and state.starts < len(self._methods)
            method, (context, shard) = self._methods[position], self._context_of(position, given)
            if isinstance(method, AbstractSearch):
                cost = method.iteration_cost(context, self._cost * 1e-9)
            else:
                cost = _STEP_SECONDS + method._round_cost(self._problem, self._cost * 1e-9)
            before, failed = progress.iterations, True
            try:
                if state.attempt is None:
                    shard.state, begin = {}, method.start
                    if isinstance(method, AbstractSearch) and (self._index or state.starts):
                        begin = method.restart
                    with context._starting_from(self._start(context, state.starts, given), ()):
                        state.attempt = Attempt(begin(context), shard.state)
                shard.state = state.attempt.shard_state
                failed = self._continue(method, context, state, math.ceil(seconds / cost), progress)
            except (NumericalError, np.linalg.LinAlgError) as error:
                progress.trapped += 1
                progress.errors.append(str(error))
            seconds -= max((progress.iterations - before) * cost, cost, _STEP_SECONDS)
            if failed:
                state.starts, state.attempt = state.starts + 1, None
                if given:
                    break  # so that the race can now bring in the other sequences
        if progress.winner is not None:
            self._caches["winner", round_number] = self._index
        return progress

    def _continue(
        self,
        method: AbstractMethod[Any],
        context: Context,
        state: SequenceState,
        most: int,
        progress: Progress,
    ) -> bool:
        """Run the current start for up to `most` iterations. True if it has failed."""
        attempt = state.attempt
        assert attempt is not None
        patience = self._patience * _luby(state.starts // len(self._methods) + 1)
        while most > 0 and self._has_time(progress):
            if isinstance(method, AbstractSearch):
                # Short batches at first, since cycles are detected only between batches.
                length = min(most, 16 + attempt.iterations // 4)
                report, made = method.iterate_many(context, attempt.method_state, length)
            else:
                report, made = method.step(context, attempt.method_state), 1
            most -= made
            attempt.iterations += made
            progress.iterations += made
            counted = report.projections
            progress.projections += made * context.set_count if counted is None else counted
            if math.isnan(report.error) or not math.isfinite(report.x.sum()):
                raise NumericalError(
                    f"a step of {method._name_in(attempt.method_state)} overflowed"
                )
            if report.error < attempt.least * (1 - _LEAST_GAIN):
                attempt.least, attempt.least_at = report.error, attempt.iterations
            trapped = report.stuck or attempt.recurrence.repeats(report, attempt.iterations)
            failed = trapped or attempt.iterations >= 4 * attempt.least_at + patience
            close = report.error <= max(context.tol, ROUNDING * largest(report.x))
            if failed or (close and report.error < attempt.check_below):
                if verified(context, report.x):
                    progress.best, progress.winner = report, method._name_in(attempt.method_state)
                    return False
                attempt.check_below = report.error / 2
            if report.error < state.best_error:
                state.best_error, progress.best = report.error, report
            if failed:
                progress.trapped += trapped
                progress.abandoned += not trapped
                return True
        return False

    def _has_time(self, progress: Progress) -> bool:
        is_first_step = self._index == 0 and progress.iterations == progress.trapped == 0
        return is_first_step or time.perf_counter() < self._deadline

    def _context_of(self, position: int, given: bool) -> tuple[Context, Shard]:
        problem = self._problem
        # Random starts drop nearest_to, which would draw them all to the same local minimum.
        drops_target = not given and problem.nearest_to is not None and not problem.has_functions
        if (position, drops_target) not in self._caches:
            if drops_target:
                problem = copy.copy(problem)
                problem.start, problem.nearest_to, problem.weights = problem.nearest_to, None, None
            shard = Shard(0, term_slices_of(problem), problem.size, self._cost)
            context = Context(problem, self._options, [shard], LocalExecutor([shard]))
            self._caches[position, drops_target] = context, shard
        return self._caches[position, drops_target]

    def _start(self, context: Context, number: int, given: bool) -> FloatArray:
        random = np.random.default_rng([self._options.seed, self._index, number])
        if given:
            return seeded_start(context, random)
        model = self._problem.model
        if model is not None and (x := model.random_start(random)) is not None:
            return np.array(x, dtype=np.float64).ravel()
        center = context.first_point()
        if "scale" not in self._caches:
            self._caches["scale"] = _length_scale(context, center)
        # Later starts range more widely, and the earliest keep the answer near the user's point.
        reach = 2.0 ** random.uniform(-1, min(1 + number, 5))
        return center + reach * self._caches["scale"] * random.standard_normal(center.size)


def _length_scale(context: Context, center: FloatArray) -> float:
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
