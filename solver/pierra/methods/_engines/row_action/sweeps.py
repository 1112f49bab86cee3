"""The engine for the nearest point of very many rows, which need not fit one worker."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.row_action.layout import (
    Layout,
    Residuals,
    family_rows_of,
    violated_rows,
)
from pierra.methods._engines.row_action.shared_sweeps import SharedWorkingSet
from pierra.methods._engines.row_action.working_set import WorkingSet

_FIRST_SWEEPS = 3.0  # early working sets are mostly wrong, so solving them well is wasted
_SWEEP_GROWTH = 1.4  # later ones deserve more sweeps in each round
_MOST_SWEEPS = 500  # then the rows outside the working set are due another look
# Matrix entries that the sweeps of one round may pass, which keeps a round short.
_MOST_ENTRIES = 1e8
# Sweeps stop at this share of the last violation, as new rows will change x again.
_INNER_GAIN = 0.02
# A sweep of this many entries takes longer than an exchange with the workers.
_FEWEST_SHARED_ENTRIES = 300_000
# Each shard's steps shorten as more share them, and the search for rows outweighs the sweeps.
_MOST_SHARING_SHARDS = 4
# A pass over all rows that takes this long for each variable is cut into more shards than that.
_MOST_SHARING_SECONDS = 1.6e-6
_SWEEPS_PER_SEARCH = 10  # at least, over a whole solve


@dataclass
class _State(Record, kind="sweeps"):
    rows: WorkingSet
    anchor: FloatArray
    sweeps: float = _FIRST_SWEEPS
    streak: int = 0  # sweeps since the momentum restarted
    enough: float = 0.0  # the tolerance of the next sweeps
    mark: float = math.inf  # the error when it last fell tenfold
    since_mark: int = 0
    shared: SharedWorkingSet | None = None  # set once the shards hold the rows


class Sweeps(AbstractMethod[_State], kind="sweeps"):
    """Hildreth's (1957) row projections on a working set, for the nearest point of linear rows.

    Each round the shards find their most violated rows, about as many in all as there are
    variables. Those and the rows still active are swept with momentum (Nesterov, 1983; O'Donoghue
    and Candes, 2015), and the rest are forgotten. The coordinator sweeps a small working set, and
    the shards share a large one.
    """

    parallel = True
    patience = 200
    least_gain = 0.5
    # It also gives up when its error has not fallen tenfold in this many rounds.
    window: ClassVar[float] = math.inf

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
        self._require_polyhedral(problem)
        return self

    def start(self, context: Context) -> _State:
        layout, shards = _layout(context), context._shards
        warm = context._warm_normals if context.target is not None else ()
        found = shards.each(family_rows_of, [(own, layout.offsets) for own in shards.routed(warm)])
        parts = [layout.plain_rows_of(warm), *(part for parts in found for part in parts)]
        anchor = context.first_point() if context.target is None else context.target
        return _State(WorkingSet.joined(parts), anchor)

    def step(self, context: Context, state: _State) -> Report:
        if state.shared is None and _worth_sharing(context, state.rows):
            _share(context, state)
        if state.shared is None:
            x, visits, (violation, error, worst_row) = _round_at_coordinator(context, state)
        else:
            x, visits, (violation, error, worst_row) = _round_at_shards(
                context, state, state.shared
            )
        if context.target is None:
            error = violation
        if 0 < error < math.inf:
            state.enough = worst_row * max(_INNER_GAIN, min(0.3 * context.tol / error, 0.3))
        if visits:
            state.sweeps = min(state.sweeps * _SWEEP_GROWTH, _MOST_SWEEPS)
        state.since_mark += 1
        if error < state.mark / 10:
            state.mark, state.since_mark = error, 0
        stuck = math.isinf(error) or state.since_mark > self.window
        return Report(x, violation, error, context.set_count + visits, stuck=stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        layout, rows = _layout(context), state.rows
        if state.shared is not None:
            return state.shared.normals(context, layout)
        return layout.family_normals(rows, rows.multipliers != 0) + _plain_normals(context, state)

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        if sweep_seconds >= _MOST_SHARING_SECONDS * problem.size:
            return sweep_seconds
        # Each shared sweep is an exchange of its own, which it must repay.
        rows = sum(term._member_count for term in problem.sets)
        return sweep_seconds * (problem.size / max(rows, problem.size) + 1 / _SWEEPS_PER_SEARCH)


class SweepsOnTrial(Sweeps):
    """Gives up early, for a chain in which another engine waits."""

    window = 15  # sweeps that suit a problem gain a digit in a few rounds

    @property
    def _checkpoint_name(self) -> str:
        return Sweeps.kind


def _layout(context: Context) -> Layout:
    if "sweeps" not in context.cache:
        context.cache["sweeps"] = Layout(context._term_slices, context.problem.size)
    return context.cache["sweeps"]


def _share_of_rows(context: Context) -> float:
    """The share of all rows that may join the working set in a round."""
    return context.problem.size / max(context.set_count, 1)


def _plain_normals(context: Context, state: _State) -> list[Normal]:
    layout, rows = _layout(context), state.rows
    if not (rows.ids < layout.plain).any():
        return []
    shift = rows.matrix(state.anchor.size).T @ rows.multipliers
    return layout.plain_normals(rows, state.anchor - shift / context.weights)


def _worth_sharing(context: Context, rows: WorkingSet) -> bool:
    shards = len(context._shards._supports)
    # Every shard passes over all variables in every sweep.
    least = max(_FEWEST_SHARED_ENTRIES, shards * context.problem.size / 2)
    return 1 < shards <= _MOST_SHARING_SHARDS and rows.data.size >= least


def _share(context: Context, state: _State) -> None:
    layout, rows = _layout(context), state.rows
    every = np.ones(rows.ids.size, bool)
    normals = layout.family_normals(rows, every) + _plain_normals(context, state)
    state.shared = SharedWorkingSet.handed_out(context, state.anchor, normals, layout)
    state.rows = rows.only(~every)


def _round_at_shards(
    context: Context, state: _State, shared: SharedWorkingSet
) -> tuple[FloatArray, int, Residuals]:
    # These sweeps go one way only, so twice as many cost the same.
    most = 2 * min(state.sweeps, _MOST_ENTRIES / (shared.entries + shared.x.size))
    visits = shared.count * shared.sweep(context, state.anchor, max(int(most), 1), state.enough)
    return shared.x, visits, shared.renew(context, _layout(context), _share_of_rows(context))


def _round_at_coordinator(context: Context, state: _State) -> tuple[FloatArray, int, Residuals]:
    layout, rows = _layout(context), state.rows
    x, made = _sweep(context, state) if rows.ids.size else (state.anchor, 0)
    replies = context._shards.map(violated_rows, x, layout.offsets, _share_of_rows(context))
    plain, residuals = layout.examine(rows, x, max(worst for _, worst in replies))
    state.rows = rows.renewed([part for parts, _ in replies for part in parts] + plain)
    return x, 2 * made * rows.ids.size, residuals


def _sweep(context: Context, state: _State) -> tuple[FloatArray, int]:
    from pierra.kernels._hildreth import hildreth_sweeps
    from pierra.kernels._rows import csr_parts, read_only

    rows, weights = state.rows, context.weights
    moves = rows.data if isinstance(weights, float) else rows.data / weights[rows.columns]
    rows.multipliers, rows.previous = rows.multipliers.copy(), rows.previous.copy()
    most = min(state.sweeps, _MOST_ENTRIES / (2 * rows.data.size + state.anchor.size))
    x, state.streak, made = hildreth_sweeps(
        *csr_parts(rows.matrix(state.anchor.size)),
        read_only(moves),
        read_only(rows.lower),
        read_only(rows.upper),
        read_only(state.anchor),
        rows.multipliers,
        rows.previous,
        state.streak,
        max(int(most), 1),
        state.enough,
    )
    return x, made
