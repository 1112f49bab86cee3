"""Douglas-Rachford for nonconvex sets, which tests its rounded answer at every iteration.

A discrete search meets its solution long before the iterates settle, if they ever do. In the
product space each constraint, or line (see line_table.py), has the copy `center - offsets`.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, as_number, norm
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.shard import Shard
from pierra._verdict.findings import needs_normals
from pierra.kernels._line_table import LIGHTEST, LineTable
from pierra.methods._base import Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.line_table import line_table
from pierra.methods._nonconvex.search import AbstractSearch, Recurrence, seeded_start, verified
from pierra.sets._discrete import AbstractDiscrete

# A search this small and this short ends before compiled code would have loaded.
_MOST_PLAIN_COORDINATES = 1000
_PLAIN_ITERATIONS = 64


@dataclass
class _State(Record, kind="rounded-reflections"):
    center: FloatArray
    offsets: FloatArray
    weights: FloatArray  # of each line, in the mean of the copies
    mean_error: float = 0.0  # the lines' mean squared distance in the last iteration
    iterations: int = 0
    compiled_from: int = 0  # the iteration at which the compiled loop takes over
    recurrence: Recurrence = field(default_factory=Recurrence)


class _Layout:
    """All the sets of a problem, arranged for reflections in one process."""

    def __init__(self, context: Context) -> None:
        self.shard = Shard(0, context._term_slices, context.problem.size, 0.0)
        self.shard.support = None
        self.table = line_table(self.shard)
        self.discrete = [
            (p, p.term) for p in context._term_slices if isinstance(p.term, AbstractDiscrete)
        ]

    @functools.cached_property
    def coverage(self) -> FloatArray:
        return self.shard.coverage()

    @functools.cached_property
    def line_of(self) -> IntArray:
        """For each place in the shard's vectors, its line."""
        assert self.table is not None
        lines, line_of = self.table.lines, np.empty_like(self.table.order)
        line_of[self.table.order] = np.repeat(np.arange(len(lines)), lines[:, 2] - lines[:, 1])
        return line_of

    def rounded(self, x: FloatArray) -> FloatArray:
        rounded = x.copy()
        for part, term in self.discrete:
            on = slice(None) if term.on is None else term.on.ravel()
            rounded[on] = term.rounded(part.own(x)).ravel()
        return rounded


class _AbstractRounded(AbstractSearch[_State]):
    patience = 100_000  # the error does not fall steadily: it wanders, then drops to zero
    alpha: float
    adaptation = 0.0

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        if needs_normals(problem):
            self.refuse("finds any common point, not the nearest", "douglas-rachford")
        return self

    def iteration_cost(self, context: Context, sweep_seconds: float) -> float:
        layout = _layout(context)
        # Rough seconds: a fixed overhead, then per coordinate and multiplication, or per block.
        if table := self._compiled_table(context):
            return 3e-7 + 1e-8 * table.order.size + 3e-10 * table.products
        return 5e-5 + 3e-5 * len(layout.shard.blocks) + sweep_seconds

    def start(self, context: Context) -> _State:
        state = self.restart(context)
        if state.offsets.size <= _MOST_PLAIN_COORDINATES:
            state.compiled_from = _PLAIN_ITERATIONS
        return state

    def restart(self, context: Context) -> _State:
        layout = _layout(context)
        center = seeded_start(context, np.random.default_rng(context.seed))
        lines = 0 if layout.table is None else len(layout.table.lines)
        offsets = np.zeros(0) if self._reflects_pair(context) else layout.shard.zeros()
        return _State(center, offsets, np.ones(lines))

    def step(self, context: Context, state: _State) -> Report:
        report = super().step(context, state)
        report.stuck = state.recurrence.repeats(report, state.iterations)
        return report

    def iterate_many(self, context: Context, state: _State, most: int) -> tuple[Report, int]:
        layout, first = _layout(context), state.iterations
        table = self._compiled_table(context)
        while True:
            if table is not None and state.iterations >= state.compiled_from:
                left = first + most - state.iterations
                x, error, worth_testing = self._compiled_iterations(context, table, state, left)
            else:
                x, error = self._iteration(context, layout, state)
                state.iterations += 1
                worth_testing = bool(layout.discrete)
            made = state.iterations - first
            if worth_testing and (solution := _solution_near(context, layout, x)) is not None:
                return Report(solution, 0.0, 0.0), made
            if made >= most or not error > context.tol:
                # Only a verified point may claim an error of zero.
                return Report(x, error, max(error, 1e-300)), made

    def _reflects_pair(self, context: Context) -> bool:
        """Whether it reflects in two sets directly, without the product space."""
        return False

    def _fixed_copies(self, context: Context) -> float:
        """How many copies every variable has; 0 if each line copies only its own variables."""
        return 0.0

    def _compiled_table(self, context: Context) -> LineTable | None:
        table = None if self._reflects_pair(context) else _layout(context).table
        return table if table is not None and table.compiled else None

    def _iteration(
        self, context: Context, layout: _Layout, state: _State
    ) -> tuple[FloatArray, float]:
        shard, relaxation = layout.shard, 2 * self.alpha
        adapts = self.adaptation > 0 and layout.table is not None
        weights = state.weights[layout.line_of] if adapts else 1.0
        copies = self._fixed_copies(context) or (
            shard.adjoint(np.asarray(weights)) if adapts else layout.coverage
        )
        move = shard.adjoint(weights * state.offsets) / np.where(copies > 0, copies, 1.0)
        x = state.center - move
        point = shard.forward(x - move) + state.offsets
        nearest = shard.prox(point)
        state.center = state.center - relaxation * move
        state.offsets = state.offsets + relaxation * (point - nearest - state.offsets)
        gaps = shard.forward(x) - nearest
        if layout.table is None:
            return x, math.sqrt(shard.member_squares(gaps).max(initial=0.0))
        errors = np.bincount(layout.line_of, gaps * gaps, state.weights.size)
        if adapts and state.mean_error > 0:
            change = self.adaptation * (errors / state.mean_error - state.weights)
            state.weights = np.maximum(state.weights + change, LIGHTEST)
        state.mean_error = float(errors.mean())
        return x, math.sqrt(errors.max())

    def _compiled_iterations(
        self, context: Context, table: LineTable, state: _State, most: int
    ) -> tuple[FloatArray, float, bool]:
        from pierra.kernels._discrete import reflect_many

        center, offsets = state.center.copy(), state.offsets[table.order]
        state.center, state.weights = center, state.weights.copy()
        rates = (2 * self.alpha, self.adaptation, self._fixed_copies(context))
        x, worst, state.mean_error, made, found = reflect_many(
            table, center, offsets, state.weights, rates, state.mean_error, most
        )
        state.offsets = np.empty_like(offsets)
        state.offsets[table.order] = offsets
        state.iterations += made
        return x, math.sqrt(worst), found


class RoundedDouglasRachford(_AbstractRounded, kind="rounded-douglas-rachford"):
    """Douglas-Rachford as a search for a point of nonconvex sets (Campoy, 2018).

    Two sets are reflected in one after the other, the first one first; more, in the product
    space. With discrete sets it stops as soon as its answer, rounded to their letters, is exact.

    Args:
        alpha: The share of the double reflection in a step; 1/2 is the plain method.
    """

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0, below=1)

    def _reflects_pair(self, context: Context) -> bool:
        sets = context.problem.sets
        return len(sets) == 2 and not any(term._by_rows or term.on is not None for term in sets)

    def _fixed_copies(self, context: Context) -> float:
        return float(context.set_count)

    def _iteration(
        self, context: Context, layout: _Layout, state: _State
    ) -> tuple[FloatArray, float]:
        if not self._reflects_pair(context):
            return super()._iteration(context, layout, state)
        first, second = context._term_slices
        x = first.prox(first.own(state.center)).ravel()
        gap = second.prox(second.own(2 * x - state.center)).ravel() - x
        state.center = state.center + 2 * self.alpha * gap
        return x, norm(gap)


class DivideAndConcur(_AbstractRounded, kind="divide-and-concur"):
    """Douglas-Rachford in which each constraint copies only its own variables.

    Every line of a binary set is a constraint (Gravel and Elser, 2008). One that stays violated
    gains weight in the average of the copies, which breaks up traps.

    Args:
        alpha: The share of the double reflection in a step; 1/2 is the plain method.
        adaptation: Each iteration does w += adaptation * (e / mean(e) - w), for a constraint's
            weight w and squared distance e. It has no effect where a set is given by rows.
    """

    def __init__(self, alpha: float = 0.45, adaptation: float = 0.002) -> None:
        self.alpha = as_number(alpha, f"{self.kind}: alpha", above=0, below=1)
        self.adaptation = as_number(adaptation, f"{self.kind}: adaptation", least=0, below=1)


def _layout(context: Context) -> _Layout:
    if "layout" not in context.cache:
        context.cache["layout"] = _Layout(context)
    return context.cache["layout"]


def _solution_near(context: Context, layout: _Layout, x: FloatArray) -> FloatArray | None:
    """The rounded point, if it solves the problem. A model rounds in its own `finish`."""
    if context.problem.model is None:
        x = layout.rounded(x)
    return x if verified(context, x) else None
