"""The bounds on a balanced matrix's entries, and why they may leave no room for its totals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, Matrix
from pierra._base.errors import InputError
from pierra._base.labels import Labels, label_text
from pierra.models._named_blocks import name_of

PARTS = ("row", "column")
# A proof's multipliers fall into a few levels, and each step between two is tried as a cut.
_MOST_CUTS = 8
# More names than this make a message hard to read.
_MOST_NAMED = 6


class EntryBounds:
    """The bounds and the structural zeros as one, beside the totals and labels of both axes.

    Attributes:
        lower, upper: One number, or one for each variable: each entry, or each that is stored.
    """

    def __init__(
        self,
        matrix: Matrix,
        lower: Any,
        upper: Any,
        zeros: Any,
        totals: tuple[FloatArray, FloatArray],
        labels: Sequence[Labels | None],
    ) -> None:
        self._matrix, self._totals, self._labels = matrix, totals, labels
        self._places = matrix.tocoo(copy=False).coords if sp.issparse(matrix) else None
        self.lower, self.upper = self._by_variable(lower), self._by_variable(upper)
        if zeros is not None and zeros is not False:
            held = (
                self._by_variable(matrix) == 0 if zeros is True else self._by_variable(zeros) != 0
            )
            self.lower, self.upper = (
                np.where(held, 0.0, end) if end.any() else end for end in (self.lower, self.upper)
            )

    def clipped(self, x: FloatArray) -> FloatArray:
        """x within the bounds exactly. It is copied only if it lies outside."""
        if self.lower.ndim or self.upper.ndim:
            inside = (x >= self.lower).all() and (x <= self.upper).all()
        else:
            inside = x.min() >= self.lower and x.max() <= self.upper
        return x if inside else np.clip(x, self.lower, self.upper)

    def require_room(self) -> None:
        """Refuse crossed bounds, and a total that its own row or column cannot reach."""
        crossed = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if crossed.any():
            first, where = int(crossed.argmax()), ""
            if crossed.ndim:
                place = divmod(first, self._matrix.shape[1])
                place = place if self._places is None else [part[first] for part in self._places]
                where = " at " + ", ".join(map(name_of, PARTS, self._labels, place))
            low, high = (
                np.broadcast_to(x, crossed.shape).flat[first] for x in (self.lower, self.upper)
            )
            raise InputError(f"no number lies between lower, {low:g}, and upper, {high:g}{where}")
        for axis, totals in enumerate(self._totals):
            for sign, end, words in ((1, self.upper, "at most"), (-1, self.lower, "at least")):
                reach = self._sums(end, axis)
                if (beyond := sign * (totals - reach) > ROUNDING * np.abs(totals)).any():
                    first, others = int(beyond.argmax()), int(beyond.sum()) - 1
                    raise InputError(
                        f"{name_of(PARTS[axis], self._labels[axis], first)} must add up to "
                        f"{totals[first]:.12g}, but its bounds and zeros allow {words} "
                        f"{reach[first]:.12g}" + f"; so it is with {others:,} more" * bool(others)
                    )

    def bottleneck(self, multipliers: FloatArray) -> str:
        """Columns whose totals the rows cannot match, in words; nothing if none are found.

        By Hoffman's circulation theorem, infeasible totals have such columns. They lie on one side
        of a level of the columns' `multipliers` in the proof.
        """
        levels = np.unique(multipliers)
        steps = np.argsort(-np.diff(levels), kind="stable")[:_MOST_CUTS]
        sides = (
            side for k in steps for side in (multipliers > levels[k], multipliers <= levels[k])
        )
        return min((x for side in sides for x in self._shortfalls(side)), default=(0, ""))[1]

    def _shortfalls(self, columns: BoolArray) -> Iterator[tuple[int, str]]:
        """Each way in which these columns' totals fail, after the number of names that it needs."""
        wanted = self._totals[1][columns].sum()
        for sign, near, far in ((1, self.upper, self.lower), (-1, self.lower, self.upper)):
            # A row's part is limited by its bounds here, or by its total and its bounds elsewhere.
            inside = sign * self._sums(near, 0, columns)
            parts = sign * np.minimum(
                inside, sign * (self._totals[0] - self._sums(far, 0, ~columns))
            )
            if sign * (wanted - parts.sum()) > ROUNDING * np.abs(parts).sum():
                rows = parts != 0
                limit = "can put at most" if sign > 0 else "must put at least"
                rest = ", and other rows nothing" * (sign > 0 and rows.any() and not rows.all())
                words = (
                    f"The totals cannot be met: {self._listed(1, columns)} must add up to "
                    f"{wanted:.12g}, but within the bounds and zeros, {self._listed(0, rows)} "
                    f"{limit} {parts.sum():.12g} there{rest}."
                )
                yield int(rows.sum() + columns.sum()), words

    def _listed(self, axis: int, chosen: BoolArray) -> str:
        numbers, labels = np.flatnonzero(chosen), self._labels[axis]
        if numbers.size < 2:
            return (
                name_of(PARTS[axis], labels, numbers[0]) if numbers.size else f"the {PARTS[axis]}s"
            )
        names = [
            f"[{k}]" if labels is None else label_text(labels[k]) for k in numbers[:_MOST_NAMED]
        ]
        last = f"{numbers.size - _MOST_NAMED:,} more" if numbers.size > _MOST_NAMED else names.pop()
        return f"{PARTS[axis]}s {', '.join(names)} and {last}"

    def _by_variable(self, value: Any) -> FloatArray:
        if not np.ndim(value) or self._places is None:
            return np.asarray(value.toarray() if sp.issparse(value) else value)
        return np.asarray(value[self._places]) if self._matrix.nnz else np.zeros(0)

    def _sums(self, end: FloatArray, axis: int, columns: BoolArray | None = None) -> FloatArray:
        """A bound's sum over each row or, for axis 1, each column; or over some `columns` alone."""
        shape = self._matrix.shape
        if self._places is not None:
            kept = slice(None) if columns is None else columns[self._places[1]]
            weights = np.broadcast_to(end, self._matrix.nnz)[kept]
            return np.bincount(self._places[axis][kept], weights, shape[axis]).astype(float)
        if end.ndim:
            return end.sum(axis=1 - axis, where=True if columns is None else columns)
        count = shape[1 - axis] if columns is None else int(columns.sum())
        return np.full(shape[axis], end * count if count else 0.0)
