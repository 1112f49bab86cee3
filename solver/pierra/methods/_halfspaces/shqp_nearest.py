"""The nearest point of convex sets, from supporting halfspaces.

A round projects the target z on one cut for each set, so that z - x = sum(y_i) for normals y_i.
A cut at the projection of x would lose its direction to rounding as x nears the set, so each of
the k active sets projects x + k y_i instead. That is a step of Dykstra's parallel method. The QP
then finds the best multipliers for the new normals, so the dual objective gains at least as much.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import FloatArray, norm
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.shard import Shard
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._halfspaces.cuts import Cuts, most_cuts, supporting_cuts

# With this many times a round's cuts active at once, the dense QP is too large to go on.
_MOST_ACTIVE = 2


@dataclass
class _State(Record, kind="shqp-nearest"):
    x: FloatArray
    cuts: Cuts
    multipliers: FloatArray


class NearestSHQP(AbstractMethod[_State]):
    """What `SHQP` runs when the nearest point is wanted."""

    parallel = True
    patience = 500  # far below the default, since every round solves a dense QP

    def _name_in(self, state: _State) -> str:
        return "shqp"

    def start(self, context: Context) -> _State:
        assert context.target is not None
        return _State(context.target.copy(), Cuts.none(context.problem.size), np.zeros(0))

    def step(self, context: Context, state: _State) -> Report:
        assert context.target is not None
        x, old, most = state.x, state.cuts, most_cuts(state.x.size)
        # A row's cut is the row itself, so it stays for as long as it is active.
        is_row = np.array([context.problem.sets[k]._by_rows for k in old.sets], bool)
        normals = self._set_normals(context, state)
        routed = [
            {n.set_index: len(normals) * n.vector for n in own}
            for own in context._shards.routed(normals)
        ]
        replies = context._shards.each(_cuts, [(x, most, corrections) for corrections in routed])
        fresh = Cuts.joined([cuts for cuts, _ in replies]).deepest(most + len(normals))
        worst = max(distance for _, distance in replies)
        cuts = Cuts.joined([old.take(is_row), fresh])
        last = dict(zip(old.sets[~is_row].tolist(), state.multipliers[~is_row], strict=True))
        start = np.append(
            state.multipliers[is_row], [last.get(k, 0.0) for k in fresh.sets.tolist()]
        )
        moved, dual = cuts.project(context.target, False, start)
        if not (dual.solved or dual.paused):
            return Report(x, worst, worst, stuck=True)
        active = dual.multipliers > 0
        state.x, state.cuts, state.multipliers = moved, cuts.take(active), dual.multipliers[active]
        stuck = len(state.cuts) > _MOST_ACTIVE * most or np.array_equal(moved, x)
        return Report(moved, worst, max(worst, norm(moved - x)), stuck=stuck)

    def normals(self, context: Context, state: _State) -> Sequence[Normal]:
        found, cuts = self._set_normals(context, state), state.cuts
        for index in np.unique(cuts.sets).tolist():
            term_slice, mine = context._term_slices[index], cuts.sets == index
            if term_slice.term._by_rows:
                taken = term_slice.rows.take(cuts.rows[mine])
                # The product of a row with its unit normal is its length, with the side's sign.
                lengths = np.array(
                    [
                        (taken.matrix[[k]] @ term_slice.own(unit).ravel())[0]
                        for k, unit in enumerate(cuts.normals[mine])
                    ]
                )
                vector, bounds = state.multipliers[mine] / lengths, cuts.offsets[mine] * lengths
                found.append(Normal(index, vector, bounds, cuts.rows[mine]))
        return found

    def _set_normals(self, context: Context, state: _State) -> list[Normal]:
        cuts = state.cuts
        return [
            Normal(term_slice.index, multiplier * term_slice.own(unit), term_slice.own(state.x))
            for index, unit, multiplier in zip(
                cuts.sets, cuts.normals, state.multipliers, strict=True
            )
            if not (term_slice := context._term_slices[index]).term._by_rows
        ]


def _cuts(
    shard: Shard, x: FloatArray, most: int, corrections: dict[int, FloatArray]
) -> tuple[Cuts, float]:
    found = supporting_cuts(shard.term_slices, x, most, corrections)
    return found.cuts, found.worst
