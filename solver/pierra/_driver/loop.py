"""The one loop. It owns limits and progress, and it alone gives a verdict."""

import copy
import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, all_finite, largest, unshared
from pierra._base.errors import InputError, NumericalError
from pierra._base.threads import blas_threads
from pierra._driver.checkpoints import Checkpoint, LoopState
from pierra._driver.examination import examine_sets, examine_solution, merged, offered_normals
from pierra._driver.infeasibility_search import InfeasibilitySearch
from pierra._driver.plan import Plan
from pierra._problem.executor import AbstractExecutor, AnyShard, LocalExecutor
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem
from pierra._problem.result import Progress, Result, Status
from pierra._verdict import messages
from pierra._verdict.findings import Findings, needs_normals
from pierra.methods._base import Report
from pierra.methods._context import Context
from pierra.methods._distributed import DistributedPoint


class AbstractRun(ABC):
    """A solve in progress, here or on workers."""

    @property
    @abstractmethod
    def finished(self) -> bool: ...

    @abstractmethod
    def advance(self, seconds: float) -> list[Progress]:
        """Run at least one round, and more for about this long. The pace changes no result."""

    @abstractmethod
    def checkpoint(self) -> Checkpoint: ...

    @abstractmethod
    def result(self, stop: Status | None = None) -> Result:
        """The outcome; for an unfinished run, its best point with the status `stop`."""


class Run(AbstractRun):
    """Start, step, test, finish: runs a plan's method, with an executor to carry the rounds."""

    def __init__(
        self, plan: Plan, executor: AbstractExecutor, checkpoint: Checkpoint | None = None
    ):
        self._plan, self._executor, self._method = plan, executor, plan.method
        self._problem, self._options = plan.problem, plan.options
        structure = plan.method._separable
        by_sets = executor if structure is None else LocalExecutor(plan.set_shards)
        self._executors = [executor] if structure is None else [executor, by_sets]
        by_variables = None if structure is None else (structure, executor)
        self._context = Context(plan.problem, plan.options, plan.set_shards, by_sets, by_variables)
        self._needs_normals = needs_normals(plan.problem)
        self._result: Result | None = None
        self._clock: float | None = None
        self._layout = f"{len(plan.shards)} shards"
        if checkpoint is None:
            search = InfeasibilitySearch(over=not plan.problem.convex)
            self._state = LoopState(None, search)
            return
        name, _, layout = checkpoint.plan.partition(" on ")
        if layout != self._layout or not self._method._resumes(name):
            raise InputError(f"the checkpoint is of {checkpoint.plan}, not {self._signature()}")
        self._state = copy.deepcopy(checkpoint.loop)
        states, count = [(state,) for state in checkpoint.shards], len(plan.shards)
        for carrier, own in zip(self._executors, (states[:count], states[count:]), strict=False):
            carrier.each(_load_state, own)

    @property
    def finished(self) -> bool:
        return self._result is not None

    def advance(self, seconds: float) -> list[Progress]:
        news: list[Progress] = []
        until = time.perf_counter() + seconds
        self._tick()
        with blas_threads(self._options.threads), np.errstate(all="ignore"):
            while self._result is None:
                try:
                    news += self._round()
                except (ArithmeticError, np.linalg.LinAlgError) as error:
                    self._result = self._failed(error)
                if time.perf_counter() >= until:
                    break
        return news

    def checkpoint(self) -> Checkpoint:
        state = self._state
        loop = copy.deepcopy(dataclasses.replace(state, history=[]))
        loop.history = list(state.history)
        shards = [shard for executor in self._executors for shard in executor.map(_copy_state)]
        return Checkpoint(self._signature(), loop, shards)

    def result(self, stop: Status | None = None) -> Result:
        if self._result is None:
            with blas_threads(self._options.threads), np.errstate(all="ignore"):
                try:
                    self._result = self._undecided(stop or Status.INTERRUPTED)
                except NumericalError as error:
                    self._result = self._failed(error)
        return self._result

    def _round(self) -> list[Progress]:
        state = self._state
        if not state.started:
            state.method_state, state.started = self._method.start(self._context), True
        searching = state.search.has_turn
        report = self._step(searching)
        news = [self._count(report)] if not searching or self._method._counts_search_rounds else []
        self._tick()
        self._result = self._test(report, searching) or self._finish(report, searching)
        return news

    def _step(self, searching: bool) -> Report:
        """One round of the method, or of the search for a certificate when that has its turn."""
        state, context = self._state, self._context
        if searching:
            report = state.search.step(context)
        else:
            report = self._method.step(context, state.method_state)
        _require_usable(report, self._problem, self._method_name)
        return report

    def _test(self, report: Report, searching: bool) -> Result | None:
        """A verdict, if the round offers evidence and the original sets bear it out."""
        if report.separation is not None and (
            result := self._infeasible(report.x, report.separation)
        ):
            return result
        if searching:
            return None
        state, method, tol = self._state, self._method, self._options.tol
        if report.error <= state.best_error:
            state.best_x, state.best_error = report.x, report.error
        stalled = state.stall.stalled(report.error, method.patience, method.least_gain)
        state.stalled = stalled or report.stuck
        switching = method._switches_engine(state.method_state)
        promising = report.error < state.check_below and (
            report.error <= tol or report.error <= _rounding_of(report.x)
        )
        if promising or state.stalled or switching:
            if result := self._solved(report.x):
                return result
            state.check_below = math.inf if switching else report.error / 2
            state.best_error = max(state.best_error, tol)
        elif state.rounds.bit_count() == 1:
            # The estimate may be at its floor while x improves, so test again at powers of two.
            state.check_below = math.inf
        if not method._seeks_separation(state.method_state):
            state.search.observe(state.rounds, report, tol)
            if state.stalled:
                state.search.take_last_turn(self._best_x())
        return None

    def _finish(self, report: Report, searching: bool) -> Result | None:
        """The outcome, if the run has stalled or reached a limit."""
        state, options = self._state, self._options
        if state.stalled and not state.search.has_turn:
            stop = Status.STALLED
        elif options.max_rounds is not None and state.rounds >= options.max_rounds:
            stop = Status.ROUND_LIMIT
        elif options.time_limit is not None and state.seconds >= options.time_limit:
            stop = Status.TIME_LIMIT
        else:
            return None
        return (None if searching else self._solved(report.x)) or self._undecided(stop)

    def _count(self, report: Report) -> Progress:
        state = self._state
        state.rounds += 1
        made = report.projections
        state.projections += self._context.set_count if made is None else int(made)
        point = None
        if self._problem.size == 2:
            first, second = self._context._gathered(report.x).tolist()
            point = (first, second)
        violation, error = float(report.violation), float(report.error)
        progress = Progress(state.rounds, violation, error, self._tick(), point)
        state.record(progress)
        return progress

    def _tick(self) -> float:
        now = time.perf_counter()
        self._state.seconds += now - (self._clock or now)
        self._clock = now
        return self._state.seconds

    def _best_x(self) -> FloatArray:
        best = self._state.best_x
        return self._context.first_point() if best is None else self._own_copy(best)

    def _own_copy(self, x: FloatArray | DistributedPoint) -> FloatArray:
        return self._context._gathered(x) if isinstance(x, DistributedPoint) else x.copy()

    def _normals(self) -> Sequence[Normal]:
        state = self._state.method_state
        return self._method.normals(self._context, state) if self._needs_normals else ()

    def _solved(self, point: FloatArray | DistributedPoint) -> Result | None:
        problem = self._problem
        if (solution := examine_solution(self._context, point, self._normals)) is None:
            return None
        x, findings = solution
        normals, answer = merged(findings.normals), None
        if problem.model:
            # Like large input, a large answer is shared and not copied.
            answer = problem.model.answer(unshared(x.reshape(problem.shape)), normals)
        message = messages.solved(problem, self._options.tol)
        result = self._outcome(Status.SOLVED, message, x, findings)
        return dataclasses.replace(result, normals=normals, answer=answer)

    def _infeasible(
        self, point: FloatArray | DistributedPoint, normals: Sequence[Normal]
    ) -> Result | None:
        x = self._own_copy(point)
        findings = examine_sets(self._context, x, normals, for_certificate=True)
        proof: Certificate | None = findings.certificate(self._problem, x)
        if proof is None or not self._problem.convex:
            return None
        proof = dataclasses.replace(proof, normals=merged(proof.normals))
        model = self._problem.model
        message = (model.explain(proof) if model else "") or messages.infeasible(proof)
        result = self._outcome(Status.INFEASIBLE, message, x, findings)
        return dataclasses.replace(result, certificate=proof, conflict=list(proof.shifts))

    def _undecided(self, status: Status) -> Result:
        state, x = self._state, self._best_x()
        findings = examine_sets(self._context, x)
        message = messages.undecided(status, self._problem, self._options, state.rounds, findings)
        result = self._outcome(status, message, x, findings)
        if status == Status.INTERRUPTED or not (self._needs_normals and state.rounds):
            return result  # an interrupt may have left the method between two states
        best = state.best_x
        return dataclasses.replace(
            result, normals=merged(offered_normals(self._context, best, x, self._normals))
        )

    def _failed(self, error: Exception) -> Result:
        cause = str(error)
        if not isinstance(error, NumericalError):
            cause = f"a step of {self._method_name()} failed: {cause}"
        message = f"Numerical failure in round {self._state.rounds + 1}: {cause}."
        return self._outcome(Status.NUMERICAL_ERROR, message, self._best_x(), None)

    def _outcome(
        self, status: Status, message: str, x: FloatArray, findings: Findings | None
    ) -> Result:
        """x becomes the result's own."""
        state, problem = self._state, self._problem
        return Result(
            x=x.reshape(problem.shape),
            status=status,
            message=message,
            violation=findings.violation if findings else math.nan,
            distance=problem.distance(x),
            objective=findings.objective if findings and problem.has_functions else None,
            rounds=state.rounds,
            projections=state.projections,
            seconds=self._tick(),
            method=self._method_name(),
            tol=self._options.tol,
            workers=self._executor.workers(),
            history=state.whole_history(),
            model=problem.model.kind if problem.model else None,
        )

    def _method_name(self) -> str:
        if not self._state.started:
            return self._options.method_object().kind or type(self._method).__name__
        return self._method._name_in(self._state.method_state)

    def _signature(self) -> str:
        return f"{self._method._checkpoint_name} on {self._layout}"


def _require_usable(report: Report, problem: Problem, name: Callable[[], str]) -> None:
    distributed = isinstance(getattr(report, "x", None), DistributedPoint)
    if not (isinstance(report, Report) and (distributed or np.shape(report.x) == (problem.size,))):
        raise InputError(
            f"a step of {name()} must return a Report whose x is flat, with {problem.size} entries"
        )
    if math.isnan(report.error) or not (distributed or all_finite(report.x)):
        raise NumericalError(f"a step of {name()} overflowed")


def _rounding_of(x: FloatArray | DistributedPoint) -> float:
    """A method whose point is distributed takes the rounding off its error itself."""
    return 0.0 if isinstance(x, DistributedPoint) else ROUNDING * largest(x)


def _copy_state(shard: AnyShard) -> dict[str, Any]:
    return copy.deepcopy(shard.state)


def _load_state(shard: AnyShard, state: dict[str, Any]) -> None:
    shard.state, shard.cache = copy.deepcopy(state), {}
