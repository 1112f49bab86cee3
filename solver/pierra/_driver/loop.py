"""The one loop. It owns limits and progress, and it alone gives a verdict."""

import copy
import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, all_finite, largest
from pierra._base.errors import InputError, NumericalError
from pierra._base.threads import blas_threads
from pierra._driver.checkpoints import Checkpoint as Checkpoint
from pierra._driver.checkpoints import LoopState
from pierra._driver.infeasibility_search import InfeasibilitySearch
from pierra._driver.plan import Plan
from pierra._problem.executor import AbstractExecutor
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem
from pierra._problem.result import Progress, Result, Status
from pierra._problem.shard import Shard
from pierra._verdict import messages
from pierra._verdict.evidence import examine
from pierra._verdict.findings import Findings, needs_normals
from pierra.methods._base import Report
from pierra.methods._context import Context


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
        self._context = Context(plan.problem, plan.options, plan.shards, executor)
        self._needs_normals = needs_normals(plan.problem)
        self._result: Result | None = None
        self._clock: float | None = None
        self._layout = f"{len(plan.shards)} shards"
        if checkpoint is None:
            search = InfeasibilitySearch(over=not plan.problem.convex)
            self._state = LoopState(self._context.first_point(), search)
            return
        name, _, layout = checkpoint.plan.partition(" on ")
        if layout != self._layout or not self._method._resumes(name):
            raise InputError(f"the checkpoint is of {checkpoint.plan}, not {self._signature()}")
        self._state = copy.deepcopy(checkpoint.loop)
        executor.each(_load_state, [(state,) for state in checkpoint.shards])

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
        return Checkpoint(self._signature(), loop, self._executor.map(_copy_state))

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
        _require_usable(report, self._problem, self._method_name())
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
            report.error <= tol or report.error <= ROUNDING * largest(report.x)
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
                state.search.take_last_turn(state.best_x)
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
        point = (float(report.x[0]), float(report.x[1])) if report.x.size == 2 else None
        violation, error = float(report.violation), float(report.error)
        progress = Progress(state.rounds, violation, error, self._tick(), point)
        state.record(progress)
        return progress

    def _tick(self) -> float:
        now = time.perf_counter()
        self._state.seconds += now - (self._clock or now)
        self._clock = now
        return self._state.seconds

    def _examine(
        self, x: FloatArray, normals: Sequence[Normal] = (), for_certificate: bool = False
    ) -> Findings:
        tol, routed = self._options.tol, self._context._shards.routed(normals)
        if normals:
            replies = self._executor.each(
                _examine, [(x, tol, own, for_certificate) for own in routed]
            )
        else:
            replies = self._executor.map(_examine, x, tol, (), for_certificate)
        for other in replies[1:]:
            replies[0].absorb(other)
        return replies[0]

    def _solved(self, x: FloatArray) -> Result | None:
        problem, tol = self._problem, self._options.tol
        if problem.model is not None:
            x = problem.model.finish(x.reshape(problem.shape)).ravel()
        state = self._state.method_state
        normals = self._method.normals(self._context, state) if self._needs_normals else ()
        findings = self._examine(x, normals)
        if not findings.solves(problem, x, tol):
            return None
        answer = problem.model.decode(x.reshape(problem.shape).copy()) if problem.model else None
        result = self._outcome(Status.SOLVED, messages.solved(problem, tol), x, findings)
        return dataclasses.replace(result, normals=_merged(findings.normals), answer=answer)

    def _infeasible(self, x: FloatArray, normals: Sequence[Normal]) -> Result | None:
        findings = self._examine(x, normals, for_certificate=True)
        proof: Certificate | None = findings.certificate(self._problem, x)
        if proof is None or not self._problem.convex:
            return None
        proof = dataclasses.replace(proof, normals=_merged(proof.normals))
        model = self._problem.model
        message = (model.explain(proof) if model else "") or messages.infeasible(proof)
        result = self._outcome(Status.INFEASIBLE, message, x, findings)
        return dataclasses.replace(result, certificate=proof, conflict=list(proof.shifts))

    def _undecided(self, status: Status) -> Result:
        state = self._state
        findings = self._examine(state.best_x)
        message = messages.undecided(status, self._problem, self._options, state.rounds, findings)
        result = self._outcome(status, message, state.best_x, findings)
        if status == Status.INTERRUPTED or not (self._needs_normals and state.rounds):
            return result  # an interrupt may have left the method between two states
        normals = _merged(self._method.normals(self._context, state.method_state))
        return dataclasses.replace(result, normals=normals)

    def _failed(self, error: Exception) -> Result:
        cause = str(error)
        if not isinstance(error, NumericalError):
            cause = f"a step of {self._method_name()} failed: {cause}"
        message = f"Numerical failure in round {self._state.rounds + 1}: {cause}."
        return self._outcome(Status.NUMERICAL_ERROR, message, self._state.best_x, None)

    def _outcome(
        self, status: Status, message: str, x: FloatArray, findings: Findings | None
    ) -> Result:
        state, problem = self._state, self._problem
        return Result(
            x=x.reshape(problem.shape).copy(),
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


def _require_usable(report: Report, problem: Problem, method: str) -> None:
    if not isinstance(report, Report) or np.shape(report.x) != (problem.size,):
        raise InputError(
            f"a step of {method} must return a Report whose x is flat, with {problem.size} entries"
        )
    if math.isnan(report.error) or not all_finite(report.x):
        raise NumericalError(f"a step of {method} overflowed")


def _examine(
    shard: Shard, x: FloatArray, tol: float, normals: Sequence[Normal], for_certificate: bool
) -> Findings:
    return examine(shard.term_slices, x, tol, normals, for_certificate=for_certificate)


def _copy_state(shard: Shard) -> dict[str, Any]:
    return copy.deepcopy(shard.state)


def _load_state(shard: Shard, state: dict[str, Any]) -> None:
    shard.state, shard.cache = copy.deepcopy(state), {}


def _merged(normals: Sequence[Normal]) -> tuple[Normal, ...]:
    """Copies in the order of the sets, with the parts of a split family joined."""
    by_set: dict[int, list[Normal]] = {}
    for normal in normals:
        by_set.setdefault(normal.set_index, []).append(normal)
    merged = []
    for index, parts in sorted(by_set.items()):
        if parts[0].rows is None:
            merged += [Normal(index, part.vector.copy(), part.point.copy()) for part in parts]
            continue
        rows, vector, point = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rows", "vector", "point")
        )
        order = np.argsort(rows, kind="stable")
        merged.append(Normal(index, vector[order], point[order], rows[order].astype(np.int64)))
    return tuple(merged)
