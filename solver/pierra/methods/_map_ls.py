"""Alternating projections, then a linear system for each step."""

import math
from dataclasses import dataclass, field
from typing import Any

from pierra._arrays import as_count, as_number, norm
from pierra._record import Record
from pierra.methods._base import Context, Report
from pierra.methods._pdmc import MAP, State, checksum, report_of


@dataclass
class _State(Record, kind="map-ls"):
    alternating: State
    steps: int = 0
    switched: bool = False
    solves: int = 0
    misfits: dict[int, float] = field(default_factory=dict)  # by the checksum of the face solved on


class MAPLS(MAP, kind="map-ls"):
    """MAP, then steps that solve for its fixed point on the current face.

    Each is like a Newton step, and costs a factorisation. The method is stuck when it comes back
    to a face to no gain (Alcantara, Chen and Tam, 2021).

    Args:
        steps: The most MAP steps before the switch.
        switch_below: A MAP step this short brings the switch forward.
    """

    patience = 300

    def __init__(self, steps: int = 100, switch_below: float = 1e-3) -> None:
        super().__init__()
        self.steps = as_count(steps, "map-ls: steps")
        self.switch_below = as_number(switch_below, "map-ls: switch_below", least=0)

    def start(self, context: Context) -> _State:
        return _State(super().start(context), switched=self.steps == 0)

    def step(self, context: Context, state: Any) -> Report:
        before = state.alternating.current
        if not state.switched:
            report = super().step(context, state.alternating)
            state.steps += 1
            short = norm(report.x - before.w) <= self.switch_below
            state.switched = short or report.stuck or state.steps >= self.steps
            return report_of(state.alternating.current, stuck=False)
        pair = self._pair(context)
        span = pair.span(before.w, whole=False)
        least = pair.smooth.minimiser(before.w, span)
        after = state.alternating.current = pair.landed(least - pair.smooth.at(least)[1])
        state.solves += 1
        face = checksum(span)
        # A second solve on a face is worth having while it refines the first.
        stuck = not after.misfit < state.misfits.get(face, math.inf) / 2
        state.misfits[face] = after.misfit
        return report_of(after, stuck=stuck)

    @property
    def _solves_on_pieces(self) -> bool:
        return True
