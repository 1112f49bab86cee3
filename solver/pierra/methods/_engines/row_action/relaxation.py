"""The engine for any point of many long, overlapping rows, such as the rays of a scan."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import FloatArray, IntArray
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.row_stack import Stack
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.sets._rows import Rows

_OVERSHOOT = 0.9  # a relaxation of 1.9: near a reflection, so x reaches the interior soon
_PASSES = 12  # passes over the violated rows are cheap, but others become violated meanwhile


@dataclass
class _State(Record, kind="relaxation"):
    x: FloatArray


class _Family:
    """Rows in a fixed shuffled order, since neighbours tend to be nearly parallel."""

    def __init__(self, rows: Rows, on: IntArray | None) -> None:
        from pierra.kernels._rows import csr_parts, read_only

        matrix = rows.matrix if sp.issparse(rows.matrix) else sp.csr_array(rows.matrix)
        self._parts = (
            *csr_parts(matrix),
            read_only(rows.norms),
            read_only(rows.lower),
            read_only(rows.upper),
        )
        self._on = None if on is None else on.ravel()
        self.order: IntArray = np.random.default_rng(0).permutation(rows.norms.size)

    def sweep(self, rows: IntArray, x: FloatArray) -> tuple[IntArray, float]:
        from pierra.kernels._hildreth import relaxed_sweep

        own = x if self._on is None else x[self._on]
        moved, worst = relaxed_sweep(*self._parts, rows, own, _OVERSHOOT)
        if self._on is not None:
            x[self._on] = own
        return moved, worst


class Relaxation(AbstractMethod[_State], kind="relaxation"):
    """Over-relaxed projections on one row after another (Agmon, 1954), for any common point.

    A round passes all rows once, and then again and again those that are still violated
    (Herman and Chen, 2008).
    """

    patience = 200
    least_gain = 0.5

    def prepare(self, problem: Problem) -> AbstractMethod[_State]:
        self._require_polyhedral(problem)
        if problem.nearest_to is not None:
            self.refuse("finds any common point, not the nearest", "sweeps")
        return self

    def start(self, context: Context) -> _State:
        return _State(context.first_point())

    def step(self, context: Context, state: _State) -> Report:
        families, plain = _families(context)
        x, violation, projections = state.x.copy(), 0.0, 0
        pending = [family.order for family in families]
        for turn in range(_PASSES):
            projections += sum(rows.size for rows in pending) + plain.order.size
            swept = [family.sweep(rows, x) for family, rows in zip(families, pending, strict=True)]
            pending = [rows for rows, _ in swept]
            _, worst = plain.sweep(plain.order, x)
            if turn == 0:
                violation = max([worst, *(distance for _, distance in swept)])
            if not any(rows.size for rows in pending):
                break
        state.x = x
        return Report(x, violation, violation, projections)


def _families(context: Context) -> tuple[list[_Family], _Family]:
    """The families of rows, and all the other sets as one more."""
    if "relaxation" not in context.cache:
        parts = context._term_slices
        families = [_Family(part.rows.take(), part.term.on) for part in parts if part.term._by_rows]
        others = [part for part in parts if not part.term._by_rows]
        stack = Stack(others, context.problem.size)
        rows = Rows(stack.matrix, stack.lower, stack.upper, np.ones(stack.counts.size))
        context.cache["relaxation"] = families, _Family(rows, None)
    return context.cache["relaxation"]
