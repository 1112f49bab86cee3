"""The few rows, out of very many, that are active or violated at x."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pierra._base.arrays import BoolArray, FloatArray, IntArray, Matrix
from pierra._base.record import Record
from pierra._problem.row_stack import UnitRows, csr_of


@dataclass
class WorkingSet(Record, kind="working-set"):
    """Unit rows in the problem's variables. `data` and `columns` have a place for each entry.

    Attributes:
        ids: Each row's place among all the problem's rows.
        previous: The multipliers of the sweep before the last.
    """

    data: FloatArray
    columns: IntArray
    counts: IntArray
    ids: IntArray
    lower: FloatArray
    upper: FloatArray
    scales: FloatArray
    multipliers: FloatArray
    previous: FloatArray

    @classmethod
    def of(
        cls, rows: UnitRows, columns: IntArray, ids: IntArray, multipliers: FloatArray | None = None
    ) -> "WorkingSet":
        first = np.zeros(ids.size) if multipliers is None else multipliers
        bounds = rows.lower, rows.upper, rows.scales
        return cls(rows.data, columns, rows.counts, ids, *bounds, first, first.copy())

    @classmethod
    def joined(cls, parts: Sequence["WorkingSet"]) -> "WorkingSet":
        """New arrays with the rows of all the parts, of which there must be one."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def only(self, kept: BoolArray) -> "WorkingSet":
        if kept.all():
            return self
        entries = kept.repeat(self.counts)
        by_row = (getattr(self, field.name)[kept] for field in dataclasses.fields(self)[2:])
        return WorkingSet(self.data[entries], self.columns[entries], *by_row)

    def renewed(self, found: Sequence["WorkingSet"]) -> "WorkingSet":
        """The rows that are still active, and then those found that are not among them."""
        kept = self.only((self.multipliers != 0) | (self.previous != 0))
        if not found:
            return kept
        new = WorkingSet.joined(found)
        fresh = ~np.isin(new.ids, kept.ids, assume_unique=True, kind="sort")
        return WorkingSet.joined([kept, new.only(fresh)])

    def matrix(self, variables: int) -> Matrix:
        return csr_of(self.data, self.columns, self.counts, variables)
