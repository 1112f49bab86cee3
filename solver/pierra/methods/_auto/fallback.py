"""The tuned method: engines chosen from the problem's structure, tried in turn."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra.methods._auto.table import engines_for
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._stall import StallDetector


class Auto(AbstractMethod, kind="auto"):
    """Choose engines from the problem's structure, and switch to the next when one stalls."""

    def prepare(self, problem: Problem) -> AbstractMethod:
        return Relay([engine.prepare(problem) for engine in engines_for(problem)])

    def start(self, context: Context) -> Any:
        raise TypeError("auto runs as the relay that `prepare` gives")

    def step(self, context: Context, state: Any) -> Report:
        raise TypeError("auto runs as the relay that `prepare` gives")


@dataclass
class _State(Record, kind="relay"):
    position: int
    engine_state: Any
    headway: StallDetector
    handover: Any = None  # the point at which the last engine gave up


class Relay(AbstractMethod):
    """Engines in turn, each starting from the point and multipliers of the one before."""

    patience = float("inf")

    def __init__(self, engines: Sequence[AbstractMethod]) -> None:
        self.engines = engines

    @property
    def parallel(self) -> bool:  # type: ignore[override]
        return all(engine.parallel for engine in self.engines)

    @property
    def _parallel_starts(self) -> int:
        return max(engine._parallel_starts for engine in self.engines)

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return self.engines[0]._round_cost(problem, sweep_seconds)

    def start(self, context: Context) -> _State:
        return _State(0, self.engines[0].start(context), StallDetector())

    def step(self, context: Context, state: _State) -> Report:
        if state.handover is not None:
            self._switch(context, state)
        engine = self.engines[state.position]
        report = engine.step(context, state.engine_state)
        stalled = state.headway.stalled(report.error, engine.patience, engine.least_gain)
        spent = state.headway.rounds >= getattr(engine, "longest_turn", lambda _: float("inf"))(
            context.problem
        )
        if not (stalled or spent or report.stuck):
            return report
        last = state.position + 1 == len(self.engines)
        state.handover = None if last else report.x
        return dataclasses.replace(report, stuck=last)

    def _switches_engine(self, state: _State) -> bool:
        return state.handover is not None

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        return self.engines[state.position].normals(context, state.engine_state)

    def _name_in(self, state: _State | None) -> str:
        if state is None:
            return "auto"
        return f"auto:{self.engines[state.position]._name_in(state.engine_state)}"

    def _seeks_separation(self, state: _State) -> bool:
        return self.engines[state.position]._seeks_separation(state.engine_state)

    def _switch(self, context: Context, state: _State) -> None:
        with context._starting_from(state.handover, self.normals(context, state)):
            state.engine_state = self.engines[state.position + 1].start(context)
        state.position, state.headway, state.handover = state.position + 1, StallDetector(), None
