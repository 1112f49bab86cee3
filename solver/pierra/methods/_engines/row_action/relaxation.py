"""The engine for any point of many long, overlapping rows, such as the rays of a scan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.row_stack import Stack
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.sets._rows import Rows

_OVERSHOOT = 0.9  # a relaxation of 1.9: near a reflection, so x reaches the interior soon
_PASSES = 12  # passes over the violated rows are cheap, but others become violated meanwhile
# Shards that share a round make those passes in several turns, since they undo each other's work.
_TURNS, _PASSES_PER_TURN = 6, 2
# Moves that nearly cancel hint at a conflict, so their sum is stretched no more than this.
_LONGEST_STRETCH = 2.0
# A pass that costs this much, in rough nanoseconds, outlasts a round's exchanges.
_LEAST_SHARED_COST = 2e6
# A large matrix is shuffled in runs of rows, which nearly halves the time lost to cache misses.
_RUN = 16
_KEY, _PENDING = "relaxation", "relaxation pending"


@dataclass
class _State(Record, kind="relaxation"):
    x: FloatArray


class _Family:
    """Rows in a fixed shuffled order, since neighbours tend to be nearly parallel."""

    def __init__(self, rows: Rows, on: IntArray | None, box: FloatArray, run: int = 1) -> None:
        from pierra.kernels._rows import csr_parts, read_only

        matrix = rows.matrix if sp.issparse(rows.matrix) else sp.csr_array(rows.matrix)
        self._on = None if on is None else on.ravel()
        own_box = box if on is None or len(box) < 2 else box[self._on]
        norms, lower, upper, box = map(read_only, (rows.norms, rows.lower, rows.upper, own_box))
        self._parts = (*csr_parts(matrix), norms, lower, upper, box)
        count = rows.norms.size
        firsts = run * np.random.default_rng(0).permutation(math.ceil(count / run))
        order = (firsts[:, None] + np.arange(run)).ravel()
        self.order: IntArray = order[order < count]

    def sweep(self, rows: IntArray, x: FloatArray) -> tuple[IntArray, float, float]:
        from pierra.kernels._hildreth import relaxed_sweep

        own = x if self._on is None else x[self._on]
        swept = relaxed_sweep(*self._parts, rows, own, _OVERSHOOT)
        if self._on is not None:
            x[self._on] = own
        return swept


class _PlainSets:
    """The sets that are no families of rows, as a box that x never leaves and some other rows.

    Attributes:
        box: The bounds, in the form that `relaxed_sweep` takes.
    """

    def __init__(self, term_slices: Sequence[TermSlice], size: int) -> None:
        stack = Stack([part for part in term_slices if not part.term._by_rows], size)
        single = (stack.counts == 1).nonzero()[0]
        places = stack.matrix.indptr[single]
        columns, signs = stack.matrix.indices[places], stack.matrix.data[places]
        ends = stack.lower[single] / signs, stack.upper[single] / signs
        self._lower, self._upper = lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(lower, columns, np.minimum(*ends))
        np.minimum.at(upper, columns, np.maximum(*ends))
        # Bounds that cross stay rows, whose violation is then reported.
        crossed = lower > upper
        lower[crossed], upper[crossed] = -np.inf, np.inf
        box = np.stack([lower, upper], axis=1)
        self.box = box[:0] if np.isinf(box).all() else box[:1] if (box == box[0]).all() else box
        rest = np.ones(stack.counts.size, bool)
        rest[single] = crossed[columns]
        rows = Rows(stack.matrix[rest], stack.lower[rest], stack.upper[rest], np.ones(rest.sum()))
        self.rows = _Family(rows, None, self.box)

    def clip(self, x: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(x, self._lower), self._upper)

    def sweep(self, x: FloatArray) -> float:
        return self.rows.sweep(self.rows.order, x)[1]


class Relaxation(AbstractMethod[_State], kind="relaxation"):
    """Over-relaxed projections on one row after another (Agmon, 1954), for any common point.

    A round passes all rows once, and then again and again those that are still violated
    (Herman and Chen, 2008). Bounds on the variables hold throughout. Shards share a large matrix.
    """

    patience = 200
    least_gain = 0.5

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
        self._require_polyhedral(problem)
        if problem.nearest_to is not None:
            self.refuse("finds any common point, not the nearest", "sweeps")
        cost = sum(term.cost(term.shape or ()) for term in problem.sets if term._by_rows)
        return _SharedRelaxation() if cost >= _LEAST_SHARED_COST else self

    def start(self, context: Context) -> _State:
        return _State(context.first_point())

    def step(self, context: Context, state: _State) -> Report:
        if _KEY not in context.cache:
            plain = _PlainSets(context._term_slices, context.problem.size)
            context.cache[_KEY] = plain, _families(context._term_slices, plain.box)
        plain, families = context.cache[_KEY]
        x, violation, projections = plain.clip(state.x), 0.0, 0
        pending = [family.order for family in families]
        for turn in range(_PASSES):
            projections += _count(pending) + plain.rows.order.size
            pending, worst, _ = _pass(families, pending, x)
            worst = max(worst, plain.sweep(x))
            if turn == 0:
                violation = worst
            if not _count(pending):
                break
        state.x = x
        return Report(x, violation, violation, projections)


class _SharedRelaxation(Relaxation):
    """Each shard relaxes x on its own rows, and x then moves along the sum of their moves.

    The shards' gains add up to a halfspace that holds every common point, and the step is a
    relaxed projection on it, as in Pierra's (1984) extrapolation.
    """

    parallel = True

    @property
    def _checkpoint_name(self) -> str:
        return Relaxation.kind

    def _round_cost(self, problem: Problem, sweep_seconds: float) -> float:
        return sweep_seconds / 2  # its turns take more exchanges than other methods' rounds

    def step(self, context: Context, state: _State) -> Report:
        shards = context._shards
        if _KEY not in context.cache:
            context.cache[_KEY] = _PlainSets(context._term_slices, context.problem.size)
            shards.map(_keep_families, context.cache[_KEY].box)
        plain = context.cache[_KEY]
        x, violation, projections = plain.clip(state.x), 0.0, 0
        for turn in range(_TURNS):
            moves, depths, distances, counts = zip(*shards.map(_relax, x, turn == 0), strict=True)
            projections += sum(counts) + plain.rows.order.size
            move = shards.total(moves)
            square = float(move @ move)
            stretch = min(sum(depths) / square, _LONGEST_STRETCH) if square else 0.0
            x = plain.clip(x + (1 + _OVERSHOOT) * stretch * move)
            worst = max(*distances, plain.sweep(x))
            if turn == 0:
                violation = worst
            if worst == 0:
                break
        state.x = x
        return Report(x, violation, violation, projections)


def _families(term_slices: Sequence[TermSlice], box: FloatArray, run: int = 1) -> list[_Family]:
    return [_Family(p.rows.take(), p.term.on, box, run) for p in term_slices if p.term._by_rows]


def _count(pending: Sequence[IntArray]) -> int:
    return sum(rows.size for rows in pending)


def _pass(
    families: Sequence[_Family], pending: Sequence[IntArray], x: FloatArray
) -> tuple[list[IntArray], float, float]:
    """Sweep some rows of each family. Gives what `relaxed_sweep` does, for them all."""
    swept = [family.sweep(rows, x) for family, rows in zip(families, pending, strict=True)]
    worst = max((distance for _, distance, _ in swept), default=0.0)
    return [rows for rows, _, _ in swept], worst, sum(gain for _, _, gain in swept)


def _keep_families(shard: Shard, box: FloatArray) -> None:
    shard.cache[_KEY] = _families(shard.term_slices, box.copy(), _RUN)


def _relax(shard: Shard, x: FloatArray, all_rows: bool) -> tuple[FloatArray, float, float, int]:
    """Pass all rows, or those that were violated when the last turn began, and then some again.

    Gives the move d, a depth that d'(s - x) reaches for every common point s, the largest
    distance in the first pass, and the number of projections.
    """
    families, moved = shard.cache[_KEY], x.copy()
    pending = [family.order for family in families] if all_rows else shard.cache[_PENDING]
    projections = _count(pending)
    pending, worst, gain = _pass(families, pending, moved)
    shard.cache[_PENDING] = pending
    for _ in range(_PASSES_PER_TURN - 1):
        projections += _count(pending)
        pending, _, more = _pass(families, pending, moved)
        gain += more
    moved -= x
    return shard.partial(moved), (gain + float(moved @ moved)) / 2, worst, projections
