"""The engine for general sets: Douglas-Rachford, accelerated, with an adaptive penalty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra.methods._acceleration.adaptive_penalty import AdaptivePenalty
from pierra.methods._acceleration.anderson import Anderson, Secants
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.consensus import Consensus, Step
from pierra.methods._engines.whole_copies import WholeCopies

# A dual residual this many times the primal one shows that the penalty is too high.
_LOPSIDED = 100.0


@dataclass
class _State(Record, kind="accelerated-consensus"):
    secants: Any  # the `Secants` of `Consensus`, or the `Values` of `WholeCopies`
    anderson: Anderson
    penalty: AdaptivePenalty
    x: FloatArray
    reviewed: FloatArray


class AcceleratedConsensus(AbstractMethod[_State], kind="anderson"):
    """Product-space Douglas-Rachford with Anderson acceleration, for any convex problem.

    Each variable is averaged over the sets that hold it, and the penalty adapts.
    """

    parallel = True
    patience = 2000
    least_gain = 0.5

    def start(self, context: Context) -> _State:
        form = _form(context, WholeCopies if WholeCopies.suits(context.problem) else Consensus)
        held = form.copies[form.copies > 0]
        copies = float(np.mean(held)) if held.size else 1.0
        penalty = AdaptivePenalty.for_weights(context.weights, copies)
        center = context.first_point()
        secants = form.start(context, center, penalty.value)
        x = center if context.target is None else context.target.copy()
        return _State(secants, Anderson(guards_drift=True), penalty, x, center[form.variables])

    def step(self, context: Context, state: _State) -> Report:
        form, penalty = _form_of(context, state), state.penalty.value
        rescale, review = state.penalty.begin_round()
        step = Step(state.anderson.move, rescale, penalty, review)
        found = form.apply(context, state.secants, state.x, step)
        state.x = found.x
        accepted = state.anderson.update(found.products)
        violation = math.sqrt(max(found.products[-1], 0.0))
        if review:
            shift, state.reviewed = found.mean - state.reviewed, found.mean
            primal, dual = float(shift @ (form.copies * shift)), found.dual_square
            if found.dual_residual > _LOPSIDED * violation:
                # The multipliers' change grows with the penalty, and would raise it without end.
                dual = min(dual, primal * penalty**2 / _LOPSIDED)
            if accepted and form.optimises and state.penalty.review(primal, dual):
                state.anderson.restart()
        return Report(found.x, violation, max(violation, found.dual_residual))

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        replies = _form_of(context, state).normals(context, state.penalty.used)
        return [normal for found in replies for normal in found]


def _form_of(context: Context, state: _State) -> Consensus | WholeCopies:
    """The state decides, since a checkpoint of the first release is always of `Consensus`."""
    return _form(context, Consensus if isinstance(state.secants, Secants) else WholeCopies)


def _form(context: Context, cls: type[Consensus | WholeCopies]) -> Consensus | WholeCopies:
    if not isinstance(context.cache.get("anderson"), cls):
        context.cache["anderson"] = cls(context)
    return context.cache["anderson"]
