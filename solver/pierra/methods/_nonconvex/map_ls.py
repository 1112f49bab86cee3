"""Alternating projections, then a linear system for each step."""

import math
from dataclasses import dataclass, field

from pierra._base.arrays import Matrix, as_count, as_number, norm
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra.methods._base import Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.pdmc import MAP, State, checksum, pair_of, report_of

_SWEEPS_PER_STEP = 5  # roughly a round's cost, over the cheap MAP steps and the linear solves
_EXACT = 1e-11  # a relative misfit that the rounding in a linear solve explains


@dataclass
class Visits(Record, kind="face-visits"):
    """The misfit that each face's solve has led to, by its checksum."""

    misfits: dict[int, float] = field(default_factory=dict)

    def revisits(self, span: Matrix, misfit: float) -> bool:
        """Record a solve. True if this face was solved before, and the misfit has not halved."""
        face = checksum(span)
        before, self.misfits[face] = self.misfits.get(face, math.inf), misfit
        return not misfit < before / 2


@dataclass
class _State(Record, kind="map-ls"):
    alternating: State
    steps: int = 0
    switched: bool = False
    solves: int = 0
    visits: Visits = field(default_factory=Visits)


class MAPLS(MAP, kind="map-ls"):
    """MAP, then steps that solve for its fixed point on the current face.

    Each is like a Newton step, and costs a factorisation. The method is stuck when it comes back
    to a face without progress (Alcantara, Chen and Tam, 2021).

    Args:
        steps: The most MAP steps before the switch.
        switch_below: A MAP step this short brings the switch forward.
    """

    patience = 300  # far below MAP's, since a round costs a factorisation

    def __init__(self, steps: int = 100, switch_below: float = 1e-3) -> None:
        super().__init__()
        self._solves_on_pieces = True
        self.steps = as_count(steps, "map-ls: steps")
        self.switch_below = as_number(switch_below, "map-ls: switch_below", least=0)

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return _SWEEPS_PER_STEP * sweep_seconds

    # Its state wraps MAP's, so these two differ from MAP's in type.
    def start(self, context: Context) -> _State:  # type: ignore[override]
        return _State(super().start(context), switched=self.steps == 0)

    def step(self, context: Context, state: _State) -> Report:  # type: ignore[override]
        before = state.alternating.current
        if not state.switched:
            report = super().step(context, state.alternating)
            state.steps += 1
            short = norm(report.x - before.w) <= self.switch_below
            state.switched = short or report.stuck or state.steps >= self.steps
            return report_of(state.alternating.current, stuck=False)
        pair = pair_of(context)
        span = pair.span(before.w, whole=False)
        least = pair.smooth.minimiser(before.w, span)
        misfit, gradient = pair.smooth.at(least)
        # After an exact solve the gradient is rounding, whose signs would choose the next face.
        exact = misfit <= _EXACT * norm(least)
        after = state.alternating.current = pair.projected(least if exact else least - gradient)
        state.solves += 1
        return report_of(after, stuck=state.visits.revisits(span, after.misfit))
