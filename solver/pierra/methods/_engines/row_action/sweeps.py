"""The engine for the nearest point of very many rows, which need not fit one worker."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, Matrix, largest, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.row_stack import (
    Stack,
    UnitRows,
    active_bounds,
    admissible,
    csr_of,
    sums_by,
)
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._engines.row_action.working_set import WorkingSet
from pierra.sets._rows import Rows

_FIRST_SWEEPS = 3.0  # early working sets are mostly wrong, so solving them well is wasted
_SWEEP_GROWTH = 1.4  # later ones deserve more sweeps in each round
_MOST_SWEEPS = 500  # then the rows outside the working set are due another look
# Matrix entries that the sweeps of one round may pass, which keeps a round short.
_MOST_ENTRIES = 1e8
# Sweeps stop at this share of the last violation, as new rows will change x again.
_INNER_GAIN = 0.02
_FEWEST_NEW_ROWS = 256  # so few cost less to sweep than another round would


@dataclass
class _State(Record, kind="sweeps"):
    rows: WorkingSet
    anchor: FloatArray
    sweeps: float = _FIRST_SWEEPS
    streak: int = 0  # sweeps since the momentum restarted
    enough: float = 0.0  # the tolerance of the next sweeps
    mark: float = math.inf  # the error when it last fell tenfold
    since_mark: int = 0


class _Layout:
    """Numbers all rows: first those of the small sets, which the coordinator holds itself."""

    def __init__(self, context: Context) -> None:
        self.families = [part for part in context._term_slices if part.term._by_rows]
        others = [part for part in context._term_slices if not part.term._by_rows]
        self.stack = Stack(others, context.problem.size)
        self.plain = self.stack.counts.size
        firsts = itertools.accumulate((part.members for part in self.families), initial=self.plain)
        self.offsets = dict(zip((part.index for part in self.families), firsts, strict=False))
        self.share = context.problem.size / max(context.set_count, 1)

    def plain_rows(self, ids: IntArray, multipliers: FloatArray | None = None) -> WorkingSet:
        stack = self.stack
        taken = Rows(stack.matrix[ids], stack.lower[ids], stack.upper[ids], np.ones(ids.size))
        rows = UnitRows.of(taken)
        return WorkingSet.of(rows, rows.columns, ids, multipliers)


class Sweeps(AbstractMethod[_State], kind="sweeps"):
    """Hildreth's (1957) row projections on a working set, for the nearest point of linear rows.

    Each round the shards send their most violated rows, about as many in all as there are
    variables. The coordinator sweeps those and the rows still active, forth and back with
    momentum (Nesterov, 1983; O'Donoghue and Candes, 2015), and forgets the rest.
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
        layout = _layout(context)
        warm = context._warm_normals if context.target is not None else ()
        multipliers = layout.stack.multipliers(warm)
        ids = multipliers.nonzero()[0]
        parts = [layout.plain_rows(ids, multipliers[ids])]
        for found in context._shards.each(
            _warm_rows, [(normals, layout.offsets) for normals in context._shards.routed(warm)]
        ):
            parts += found
        anchor = context.first_point() if context.target is None else context.target
        return _State(WorkingSet.joined(parts), anchor)

    def step(self, context: Context, state: _State) -> Report:
        layout, rows, tol = _layout(context), state.rows, context.tol
        x, made, gaps = state.anchor, 0, np.zeros(0)
        if rows.ids.size:
            matrix = csr_of(rows.data, rows.columns, rows.counts, x.size)
            x, made = _sweep(context, state, matrix)
            values = matrix @ x
            gaps = values - active_bounds(values, rows.multipliers, rows.lower, rows.upper)
        replies = context._shards.map(_violated_rows, x, layout.offsets, layout.share)
        found = [part for parts, _ in replies for part in parts]
        violation = max(worst for _, worst in replies)
        worst_row = error = max(violation, largest(gaps))
        if layout.plain:
            stack = layout.stack
            values = stack.matrix @ x
            excess = values - np.clip(values, stack.lower, stack.upper)
            found.append(layout.plain_rows(excess.nonzero()[0]))
            # A box is one set, so its entries' errors add up.
            violation, worst_row = max(violation, norm(excess)), max(worst_row, largest(excess))
            error = max(error, violation, norm(gaps[rows.ids < layout.plain]))
        if context.target is None:
            error = violation
        kept = rows.only((rows.multipliers != 0) | (rows.previous != 0))
        if found:
            new = WorkingSet.joined(found)
            kept = WorkingSet.joined(
                [kept, new.only(~np.isin(new.ids, kept.ids, assume_unique=True, kind="sort"))]
            )
        state.rows = kept
        if 0 < error < math.inf:
            state.enough = worst_row * max(_INNER_GAIN, min(0.3 * tol / error, 0.3))
        projections = context.set_count + 2 * made * rows.ids.size
        state.since_mark += 1
        if error < state.mark / 10:
            state.mark, state.since_mark = error, 0
        stuck = math.isinf(error) or state.since_mark > self.window
        return Report(x, violation, error, projections, stuck=stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        layout, rows = _layout(context), state.rows
        active = rows.multipliers != 0
        normals = []
        for term_slice in layout.families:
            own = rows.ids - layout.offsets[term_slice.index]
            mine = (active & (own >= 0) & (own < term_slice.members)).nonzero()[0]
            if mine.size:
                multipliers, scales = rows.multipliers[mine], rows.scales[mine]
                bounds = np.where(multipliers > 0, rows.upper[mine], rows.lower[mine]) / scales
                normals.append(Normal(term_slice.index, multipliers * scales, bounds, own[mine]))
        plain = rows.ids < layout.plain
        if not plain.any():
            return normals
        multipliers = sums_by(rows.ids[plain], rows.multipliers[plain], layout.plain)
        matrix = csr_of(rows.data, rows.columns, rows.counts, state.anchor.size)
        x = state.anchor - matrix.T @ rows.multipliers / context.weights
        return normals + layout.stack.normals(x, multipliers)


def _layout(context: Context) -> _Layout:
    if "sweeps" not in context.cache:
        context.cache["sweeps"] = _Layout(context)
    return context.cache["sweeps"]


def _sweep(context: Context, state: _State, matrix: Matrix) -> tuple[FloatArray, int]:
    from pierra.kernels._hildreth import hildreth_sweeps
    from pierra.kernels._rows import csr_parts, read_only

    rows, weights = state.rows, context.weights
    moves = rows.data if isinstance(weights, float) else rows.data / weights[rows.columns]
    rows.multipliers, rows.previous = rows.multipliers.copy(), rows.previous.copy()
    most = min(state.sweeps, _MOST_ENTRIES / (2 * rows.data.size + state.anchor.size))
    x, state.streak, made = hildreth_sweeps(
        *csr_parts(matrix),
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
    state.sweeps = min(state.sweeps * _SWEEP_GROWTH, _MOST_SWEEPS)
    return x, made


def _rows_of(term_slice: TermSlice, rows: IntArray, offsets: dict[int, int]) -> WorkingSet:
    taken = UnitRows.of(term_slice.rows.take(rows))
    ids = rows.astype(np.int64) + offsets[term_slice.index] + term_slice.first_row
    return WorkingSet.of(taken, taken.whole_columns(term_slice), ids)


def _violated_rows(
    shard: Shard, x: FloatArray, offsets: dict[int, int], share: float
) -> tuple[list[WorkingSet], float]:
    parts, worst = [], 0.0
    for term_slice in shard.term_slices:
        if not term_slice.term._by_rows:
            continue
        rows, distances = term_slice.rows.violated(term_slice.own(x).ravel())
        most = max(int(share * term_slice.members), _FEWEST_NEW_ROWS)
        if rows.size:
            worst = max(worst, float(distances.max()))
            if rows.size > most:
                rows = np.sort(rows[np.argpartition(distances, -most)[-most:]])
            parts.append(_rows_of(term_slice, rows, offsets))
    return parts, worst


def _warm_rows(shard: Shard, normals: list[Normal], offsets: dict[int, int]) -> list[WorkingSet]:
    parts = []
    for term_slice, normal in itertools.product(shard.term_slices, normals):
        if normal.set_index == term_slice.index and normal.rows is not None:
            rows = normal.rows - term_slice.first_row
            mine = (rows >= 0) & (rows < term_slice.members)
            rows, places = np.unique(rows[mine], return_inverse=True)
            if rows.size:
                part = _rows_of(term_slice, rows, offsets)
                multipliers = sums_by(places, normal.vector[mine], rows.size) / part.scales
                part.multipliers = admissible(
                    multipliers * (part.counts > 0), part.lower, part.upper
                )
                part.previous = part.multipliers
                parts.append(part)
    return parts
