"""The way between sets, with their normals, and the numbered rows of a working set."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, IntArray, largest, norm
from pierra._problem.normals import Normal
from pierra._problem.row_stack import Stack, UnitRows, active_bounds, admissible, sums_by
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice
from pierra.methods._engines.row_action.working_set import WorkingSet
from pierra.sets._rows import Rows
from pierra.sets._triangles import Triangles

_FEWEST_NEW_ROWS = 256  # so few cost less to sweep than another round would


class Residuals(NamedTuple):
    """How far x is from the sets, from the optimality conditions, and from any one row's."""

    violation: float
    error: float
    worst_row: float


class Layout:
    """Numbers the rows of some term slices: first the plain sets' rows, then the families'.

    Attributes:
        plain: How many rows the plain sets have.
        offsets: The number of each family's first row. A shard is given the whole problem's.
    """

    def __init__(
        self,
        term_slices: Sequence[TermSlice],
        variables: int,
        offsets: dict[int, int] | None = None,
    ) -> None:
        self._families = [part for part in term_slices if part.term._by_rows]
        self._stack = Stack([part for part in term_slices if not part.term._by_rows], variables)
        self.plain = self._stack.counts.size
        firsts = itertools.accumulate((part.members for part in self._families), initial=self.plain)
        indices = (part.index for part in self._families)
        self.offsets = offsets or dict(zip(indices, firsts, strict=False))

    def plain_rows_of(self, normals: Sequence[Normal]) -> WorkingSet:
        multipliers = self._stack.multipliers(normals)
        ids = multipliers.nonzero()[0]
        return self._plain_rows(ids, multipliers[ids])

    def examine(
        self, rows: WorkingSet, x: FloatArray, violation: float
    ) -> tuple[list[WorkingSet], Residuals]:
        """The plain rows that x violates, and its residuals, given the families' violation."""
        values = rows.matrix(x.size) @ x
        gaps = values - active_bounds(values, rows.multipliers, rows.lower, rows.upper)
        worst_row = max(violation, largest(gaps))
        if not self.plain:
            return [], Residuals(violation, worst_row, worst_row)
        values = self._stack.matrix @ x
        excess = values - np.clip(values, self._stack.lower, self._stack.upper)
        # A box is one set, so its entries' errors add up.
        violation = max(violation, norm(excess))
        error = max(worst_row, violation, norm(gaps[rows.ids < self.plain]))
        found = [self._plain_rows(excess.nonzero()[0])]
        return found, Residuals(violation, error, max(worst_row, largest(excess)))

    def family_normals(self, rows: WorkingSet, wanted: BoolArray) -> list[Normal]:
        normals = []
        for part in self._families:
            own = rows.ids - self.offsets[part.index]
            held = (own >= part.first_row) & (own < part.first_row + part.members)
            if (mine := (wanted & held).nonzero()[0]).size:
                multipliers, scales = rows.multipliers[mine], rows.scales[mine]
                bounds = np.where(multipliers > 0, rows.upper[mine], rows.lower[mine]) / scales
                normals.append(Normal(part.index, multipliers * scales, bounds, own[mine]))
        return normals

    def plain_normals(self, rows: WorkingSet, x: FloatArray) -> list[Normal]:
        plain = rows.ids < self.plain
        return self._stack.normals(x, sums_by(rows.ids[plain], rows.multipliers[plain], self.plain))

    def _plain_rows(self, ids: IntArray, multipliers: FloatArray | None = None) -> WorkingSet:
        stack = self._stack
        taken = Rows(stack.matrix[ids], stack.lower[ids], stack.upper[ids], np.ones(ids.size))
        rows = UnitRows.of(taken)
        return WorkingSet.of(rows, rows.columns, ids, multipliers)


def violated_rows(
    shard: Shard, x: FloatArray, offsets: dict[int, int], share: float
) -> tuple[list[WorkingSet], float]:
    """The most violated rows of each family, up to this share of it, and the largest distance."""
    parts, worst = [], 0.0
    for term_slice in shard.term_slices:
        if not term_slice.term._by_rows:
            continue
        family, own = term_slice.rows, term_slice.own(x).ravel()
        most = max(int(share * term_slice.members), _FEWEST_NEW_ROWS)
        rows, distances = (
            family.most_violated(own, most)
            if isinstance(family, Triangles)
            else family.violated(own)
        )
        if rows.size:
            worst = max(worst, float(distances.max()))
            if rows.size > most:
                rows = np.sort(rows[np.argpartition(distances, -most)[-most:]])
            parts.append(_rows_of(term_slice, rows, offsets))
    return parts, worst


def family_rows_of(
    shard: Shard, normals: Sequence[Normal], offsets: dict[int, int]
) -> list[WorkingSet]:
    """The shard's rows that the normals name, with their multipliers."""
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


def _rows_of(term_slice: TermSlice, rows: IntArray, offsets: dict[int, int]) -> WorkingSet:
    taken = UnitRows.of(term_slice.rows.take(rows))
    ids = rows.astype(np.int64) + offsets[term_slice.index] + term_slice.first_row
    return WorkingSet.of(taken, taken.whole_columns(term_slice), ids)
