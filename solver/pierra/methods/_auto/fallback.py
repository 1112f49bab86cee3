"""A fallback chain: engines in turn, each taking over when the one before has stalled."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.separable.structure import Separable
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._stall import StallDetector

# What the first release's checkpoints call the engines of some stages.
_RELEASED_NAMES = {
    "NewtonBesideWorkers": "newton",
    "_BriefConsensus": "anderson",
    "_BriefRelaxation": "relaxation",
    "_BriefSweeps": "sweeps",
    "_FreshNewton": "dense-newton",
    "_SweepsWithoutProbe": "sweeps",
    "_BriefEnvelope": "forward-backward-envelope",
}


@dataclass(frozen=True)
class Stage:
    """An engine's turn in a chain.

    Attributes:
        patience, least_gain: When it has stalled, if not by the engine's own measure.
        most_rounds: Its turn ends after these even if it has not stalled.
        cold: It starts from the problem's own point, and not from where the last engine stopped.
        feasible: The sets are known to meet, so the loop need not search for a certificate.
    """

    engine: AbstractMethod[Any]
    _: KW_ONLY
    patience: float | None = None
    least_gain: float | None = None
    most_rounds: float = math.inf
    cold: bool = False
    feasible: bool = False

    def prepared(self, problem: Problem) -> "Stage":
        return dataclasses.replace(self, engine=self.engine.prepare(problem))

    def is_over(self, detector: StallDetector, report: Report) -> bool:
        patience, gain = self.patience or self.engine.patience, self.least_gain
        stalled = detector.stalled(report.error, patience, gain or self.engine.least_gain)
        return stalled or report.stuck or detector.rounds >= self.most_rounds


@dataclass
class _State(Record, kind="relay", stored_as={"stall": "headway"}):
    position: int
    engine_state: Record | FloatArray
    stall: StallDetector
    handover: FloatArray | None = None  # the point at which the last engine stopped


class FallbackChain(AbstractMethod[_State]):
    """Each engine starts from the point and the multipliers of the one before.

    Workers are taken for the first engine. A later one that cannot use them runs at the
    coordinator.
    """

    patience = math.inf
    _counts_search_rounds = True

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self.engines = [stage.engine for stage in stages]

    @property
    def parallel(self) -> bool:  # type: ignore[override]
        return all(engine.parallel for engine in self.engines)

    @property
    def _can_use_workers(self) -> bool:
        return self.engines[0]._can_use_workers

    @property
    def _separable(self) -> Separable | None:
        return self.engines[0]._separable

    @property
    def _parallel_starts(self) -> int:
        return max(engine._parallel_starts for engine in self.engines)

    @property
    def _checkpoint_name(self) -> str:
        return "+".join(engine._checkpoint_name for engine in self.engines)

    def _resumes(self, name: str) -> bool:
        names = (_RELEASED_NAMES.get(engine, engine) for engine in name.split("+"))
        return "+".join(names) == self._checkpoint_name

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return self.engines[0]._round_cost(problem, sweep_seconds)

    def start(self, context: Context) -> _State:
        return _State(0, self.engines[0].start(context), StallDetector())

    def step(self, context: Context, state: _State) -> Report:
        if state.handover is not None:
            self._switch(context, state, state.handover)
        stage = self.stages[state.position]
        report = stage.engine.step(context, state.engine_state)
        if not stage.is_over(state.stall, report):
            return report
        last = state.position + 1 == len(self.stages)
        state.handover = None if last else context._gathered(report.x)
        return dataclasses.replace(report, stuck=last)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        return self.engines[state.position].normals(context, state.engine_state)

    def _switches_engine(self, state: _State) -> bool:
        return state.handover is not None

    def _name_in(self, state: _State) -> str:
        return f"auto:{self.engines[state.position]._name_in(state.engine_state)}"

    def _seeks_separation(self, state: _State) -> bool:
        stage = self.stages[state.position]
        return stage.feasible or stage.engine._seeks_separation(state.engine_state)

    def _switch(self, context: Context, state: _State, x: FloatArray) -> None:
        stage = self.stages[state.position + 1]
        normals = () if stage.cold else self.normals(context, state)
        if stage.cold and context.target is not None:
            x = context.target
        with context._starting_from(x, normals):
            state.engine_state = stage.engine.start(context)
        state.position, state.stall, state.handover = state.position + 1, StallDetector(), None
