"""Hildreth's sweeps on a working set that stays at the shards, each sweeping its own rows.

The shards' changes of the multipliers are added. That is safe because each sweeps as if it had
only its share of every variable's weight (Ma et al., 2015). Momentum (Nesterov, 1983) carries the
sum on, and restarts when the dual objective worsens (O'Donoghue and Candes, 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.row_stack import sums_by
from pierra._problem.shard import Shard
from pierra.methods._context import Context
from pierra.methods._engines.row_action.layout import (
    Layout,
    Residuals,
    family_rows_of,
    violated_rows,
)
from pierra.methods._engines.row_action.working_set import WorkingSet

# Momentum is streak / (streak + this). At Nesterov's 3 it outgrows its best value long before
# the objective shows it.
_MOMENTUM_DELAY = 15
_KEY, _LAYOUT, _BLOCK = "sweeps", "sweeps layout", "sweeps block"

_Holding: TypeAlias = tuple[FloatArray, int, int]  # claims, rows and entries


@dataclass
class SharedWorkingSet(Record, kind="shared-working-set"):
    """The coordinator's side of a working set that the shards hold.

    Attributes:
        velocity: The move of x in the last sweep.
        claims: For each variable, the sum of the shards' claims on its weight.
        count, entries: The rows of all shards' working sets, and their entries.
        streak: Sweeps since the momentum restarted.
    """

    x: FloatArray
    velocity: FloatArray
    claims: FloatArray
    count: int
    entries: int
    streak: int = 0

    @classmethod
    def handed_out(
        cls, context: Context, anchor: FloatArray, normals: Sequence[Normal], layout: Layout
    ) -> "SharedWorkingSet":
        """Have each shard take up its rows among those that the normals name."""
        shards = context._shards
        holdings = shards.each(_take_up, [(own, layout.offsets) for own in shards.routed(normals)])
        x, velocity = _point_and_velocity(context, anchor)
        return cls(x, velocity, *_totals(context, holdings))

    def sweep(self, context: Context, anchor: FloatArray, most: int, enough: float) -> int:
        """Sweep until no row moves x by `enough`. Gives the sweeps made."""
        from pierra.kernels._hildreth import apply_shift

        shards, made, roots = context._shards, 0, np.sqrt(context.weights)
        shards.map(_prepare, self.x, self.claims, roots)
        # Points are offsets from x, times the weights' roots. So the objective's changes keep
        # their digits however small they become.
        offset, point = np.zeros(self.x.size), _momentum(self.streak) * roots * self.velocity
        while made < most:
            shifts, gaps, rises = zip(
                *shards.map(_sweep, point, _momentum(self.streak)), strict=True
            )
            self.streak, made = self.streak + 1, made + 1
            rise = apply_shift(point, offset, shards.total(shifts), _momentum(self.streak))
            if rise + sum(rises) >= 0:
                self.streak, point = 0, offset.copy()
            if max(gaps) <= enough:
                break
        self.x, self.velocity = _point_and_velocity(context, anchor)
        return made

    def renew(self, context: Context, layout: Layout, share: float) -> Residuals:
        """Have each shard drop its idle rows, and add up to this share of all its rows."""
        replies = context._shards.map(_renew, self.x, layout.offsets, share)
        residuals, holdings = zip(*replies, strict=True)
        self.claims, self.count, self.entries = _totals(context, holdings)
        return Residuals(*map(max, zip(*residuals, strict=True)))

    def normals(self, context: Context, layout: Layout) -> list[Normal]:
        found = context._shards.map(_normals, self.x, layout.offsets)
        return [normal for normals in found for normal in normals]


@dataclass
class _Held(Record, kind="held-rows"):
    """A shard's working set. Its claim on a variable's weight is the length of that column."""

    rows: WorkingSet
    claims: FloatArray


def _point_and_velocity(context: Context, anchor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Afresh from the multipliers, since momentum piles up the rounding errors of a running sum."""
    shift, change = map(context._shards.total, zip(*context._shards.map(_adjoints), strict=True))
    return anchor - shift / context.weights, change / -context.weights


def _totals(context: Context, holdings: Sequence[_Holding]) -> _Holding:
    claims, counts, entries = zip(*holdings, strict=True)
    return context._shards.total(claims), sum(counts), sum(entries)


def _momentum(streak: int) -> float:
    return streak / (streak + _MOMENTUM_DELAY)


def _layout(shard: Shard, offsets: dict[int, int]) -> Layout:
    if _LAYOUT not in shard.cache:
        shard.cache[_LAYOUT] = Layout(shard.term_slices, shard.variables, offsets)
    return shard.cache[_LAYOUT]


def _hold(shard: Shard, rows: WorkingSet) -> _Holding:
    claims = np.sqrt(sums_by(rows.columns, rows.data**2, shard.variables))
    shard.state[_KEY] = _Held(rows, claims)
    return shard.partial(claims), rows.ids.size, rows.data.size


def _take_up(shard: Shard, normals: Sequence[Normal], offsets: dict[int, int]) -> _Holding:
    plain = _layout(shard, offsets).plain_rows_of(normals)
    rows = WorkingSet.joined([plain, *family_rows_of(shard, normals, offsets)])
    return _hold(shard, rows)


def _adjoints(shard: Shard) -> tuple[FloatArray, FloatArray]:
    from pierra.kernels._hildreth import adjoint_products
    from pierra.kernels._rows import csr_parts

    rows, variables = shard.state[_KEY].rows, shard.variables
    shifts = adjoint_products(
        *csr_parts(rows.matrix(variables)), rows.multipliers, rows.previous, variables
    )
    return shard.partial(shifts[:, 0].copy()), shard.partial(shifts[:, 1].copy())


def _prepare(shard: Shard, origin: FloatArray, claims: FloatArray, roots: FloatArray) -> None:
    """Write the rows about `origin`, in units in which the shard's share of each weight is 1."""
    from pierra.kernels._hildreth import scaled_rows
    from pierra.kernels._rows import csr_parts, read_only

    held = shard.state[_KEY]
    rows, units = held.rows, np.sqrt(held.claims / np.where(claims > 0, claims, 1))
    indptr, indices, data = csr_parts(rows.matrix(shard.variables))
    data, steps, values = scaled_rows(indptr, indices, data, units * roots, read_only(origin))
    bounds = rows.lower - values, rows.upper - values
    multipliers = rows.multipliers, rows.previous
    shard.cache[_BLOCK] = indptr, indices, data, steps, *bounds, units, *multipliers


def _sweep(shard: Shard, point: FloatArray, momentum: float) -> tuple[FloatArray, float, float]:
    from pierra.kernels._hildreth import block_sweep
    from pierra.kernels._rows import read_only

    shift, gap, rise = block_sweep(read_only(point), momentum, *shard.cache[_BLOCK])
    return shard.partial(shift), gap, rise


def _renew(
    shard: Shard, x: FloatArray, offsets: dict[int, int], share: float
) -> tuple[Residuals, _Holding]:
    shard.cache.pop(_BLOCK, None)
    rows = shard.state[_KEY].rows
    found, violation = violated_rows(shard, x, offsets, share)
    plain, residuals = _layout(shard, offsets).examine(rows, x, violation)
    return residuals, _hold(shard, rows.renewed(found + plain))


def _normals(shard: Shard, x: FloatArray, offsets: dict[int, int]) -> list[Normal]:
    layout, rows = _layout(shard, offsets), shard.state[_KEY].rows
    return layout.family_normals(rows, rows.multipliers != 0) + layout.plain_normals(rows, x)
