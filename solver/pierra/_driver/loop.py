"""The one loop. It owns limits, progress and checkpoints, and it alone gives a verdict."""

import copy
import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, all_finite, largest
from pierra._base.errors import InputError, NumericalError
from pierra._base.record import Record
from pierra._base.threads import blas_threads
from pierra._driver.infeasibility_search import Probe
from pierra._driver.plan import Plan
from pierra._problem.executor import AbstractExecutor
from pierra._problem.normals import Certificate, Normal
from pierra._problem.result import Progress, Result, Status
from pierra._problem.shard import Shard
from pierra._verdict import messages
from pierra._verdict.evidence import Findings, examine, needs_normals
from pierra.methods._auto.fallback import Relay
from pierra.methods._base import Report
from pierra.methods._context import Context
from pierra.methods._stall import StallDetector

_LONGEST_HISTORY = 2000


@dataclass
class LoopState(Record, kind="loop"):
    """Everything at the coordinator that decides the rest of a run."""

    best_x: FloatArray
    probe: Probe
    method_state: Any = None
    started: bool = False
    best_error: float = math.inf
    check_below: float = math.inf  # after a failed check, the error must fall before the next
    headway: StallDetector = field(default_factory=StallDetector)
    stalled: bool = False
    rounds: int = 0
    projections: int = 0
    seconds: float = 0.0
    history: list[Progress] = field(default_factory=list)
    history_stride: int = 1
    latest: Progress | None = None


@dataclass
class Checkpoint(Record, kind="checkpoint"):
    """A run between two rounds. From it, the same plan goes on to the same bits."""

    plan: str
    loop: LoopState
    shards: list[dict[str, Any]]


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
    """Steps a plan's method, with an executor to carry the rounds."""

    def __init__(
        self, plan: Plan, executor: AbstractExecutor, checkpoint: Checkpoint | None = None
    ):
        self._plan, self._executor, self._method = plan, executor, plan.method
        self._problem, self._options = plan.problem, plan.options
        self._context = Context(plan.problem, plan.options, plan.shards, executor)
        self._needs_normals = needs_normals(plan.problem)
        self._result: Result | None = None
        self._clock: float | None = None
        if checkpoint is None:
            probe = Probe(over=not plan.problem.convex)
            self._state = LoopState(self._context.first_point(), probe)
        elif checkpoint.plan != self._signature():
            raise InputError(f"the checkpoint is of {checkpoint.plan}, not {self._signature()}")
        else:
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
        state, method, context = self._state, self._method, self._context
        if not state.started:
            state.method_state, state.started = method.start(context), True
        probing = state.probe.budget > 0
        report = state.probe.step(context) if probing else method.step(context, state.method_state)
        if math.isnan(report.error) or not all_finite(report.x):
            raise NumericalError(f"a step of {self._method_name()} overflowed")
        # A named method's count is the textbook's, without the search for a proof beside it.
        news = [self._count(report)] if not probing or isinstance(method, Relay) else []
        self._tick()
        if report.separation is not None:
            self._result = self._infeasible(report.x, report.separation)
        if self._result is None and not probing:
            self._result = self._judge(report)
        if self._result is None and (stop := self._reason_to_stop()):
            self._result = (None if probing else self._solved(report.x)) or self._undecided(stop)
        return news

    def _judge(self, report: Report) -> Result | None:
        state, method, tol = self._state, self._method, self._options.tol
        if report.error <= state.best_error:
            state.best_x, state.best_error = report.x, report.error
        stalled = state.headway.stalled(report.error, method.patience, method.least_gain)
        state.stalled = stalled or report.stuck
        promising = report.error < state.check_below and (
            report.error <= tol or report.error <= ROUNDING * largest(report.x)
        )
        if promising or state.stalled or method._switches_engine(state.method_state):
            if result := self._solved(report.x):
                return result
            state.check_below = (
                math.inf if method._switches_engine(state.method_state) else report.error / 2
            )
            state.best_error = max(state.best_error, tol)
        elif state.rounds.bit_count() == 1:
            state.check_below = math.inf  # an estimate may be as low as it can get
        if not method._seeks_separation(state.method_state):
            state.probe.observe(state.rounds, report, tol)
            if state.stalled:
                state.probe.take_last_turn(state.best_x)
        return None

    def _reason_to_stop(self) -> Status | None:
        state, options = self._state, self._options
        if state.stalled and state.probe.budget == 0:
            return Status.STALLED
        if options.max_rounds is not None and state.rounds >= options.max_rounds:
            return Status.ROUND_LIMIT
        if options.time_limit is not None and state.seconds >= options.time_limit:
            return Status.TIME_LIMIT
        return None

    def _count(self, report: Report) -> Progress:
        state = self._state
        state.rounds += 1
        made = report.projections
        state.projections += self._context.set_count if made is None else int(made)
        point = (float(report.x[0]), float(report.x[1])) if report.x.size == 2 else None
        violation, error = float(report.violation), float(report.error)
        state.latest = Progress(state.rounds, violation, error, self._tick(), point)
        if (state.rounds - 1) % state.history_stride == 0:
            state.history.append(state.latest)
            if len(state.history) > _LONGEST_HISTORY:
                state.history, state.history_stride = state.history[::2], 2 * state.history_stride
        return state.latest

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
        history = state.history
        if state.latest is not None and history[-1].round != state.latest.round:
            history = [*history, state.latest]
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
            history=tuple(history),
            model=problem.model.kind if problem.model else None,
        )

    def _method_name(self) -> str:
        if not self._state.started:
            return self._options.method_object().kind or type(self._method).__name__
        return self._method._name_in(self._state.method_state)

    def _signature(self) -> str:
        engines = self._method.engines if isinstance(self._method, Relay) else [self._method]
        names = "+".join(engine.kind or type(engine).__name__ for engine in engines)
        return f"{names} on {len(self._plan.shards)} shards"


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
