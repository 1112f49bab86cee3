"""Cuts: the halfspaces <x - Px, y - Px> <= 0 that projections give, and projection on them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pierra._base.arrays import ROUNDING, BoolArray, FloatArray, IntArray, norm
from pierra._base.record import Record
from pierra._linalg.active_set import Dual, solve_dual
from pierra._linalg.matrices import dense
from pierra._problem.term_slice import TermSlice
from pierra.sets._base import AbstractSet

# A round keeps only the deepest cuts, since the QP's cost is cubic in their number.
_MOST_CUTS = 400
_MOST_ENTRIES = 4_000_000  # normals are dense, so this holds them to 32 MB
_FEWEST_CUTS = 8  # however long the normals, enough for the QP to beat a single projection


@dataclass
class Cuts(Record, kind="cuts"):
    """Halfspaces <normal, x> <= offset with unit normals, oldest first.

    Attributes:
        depths: How far the point that gave each cut lay beyond it.
        manifold: The cut is tangent to a manifold, so it may be taken as a hyperplane.
        sets, rows: Its set's position in the problem, and its row there (0 for a plain set).
    """

    normals: FloatArray
    offsets: FloatArray
    depths: FloatArray
    manifold: BoolArray
    sets: IntArray
    rows: IntArray

    @classmethod
    def none(cls, size: int) -> "Cuts":
        reals, whole = np.zeros(0), np.zeros(0, np.int64)
        return cls(np.zeros((0, size)), reals, reals, np.zeros(0, bool), whole, whole)

    @classmethod
    def joined(cls, parts: Sequence["Cuts"]) -> "Cuts":
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.offsets)

    def take(self, chosen: Any) -> "Cuts":
        return Cuts(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def deepest(self, count: int) -> "Cuts":
        return self if len(self) <= count else self.take(_deepest(self.depths, count))

    def shares_a_set_with(self, other: "Cuts") -> BoolArray:
        return np.isin(self.sets << 40 | self.rows, other.sets << 40 | other.rows)

    def project(
        self, x: FloatArray, hyperplanes: bool, start: FloatArray | None = None
    ) -> tuple[FloatArray, Dual]:
        """The projection of x on the cuts' intersection, valid if the returned Dual is solved.

        Args:
            hyperplanes: Take the cuts of manifolds as equations.
            start: Multipliers to start from. With them the QP may pause before it is solved.
        """
        slack = self.offsets - self.normals @ x
        lower = np.where(self.manifold & hyperplanes, slack, -np.inf)
        noise = ROUNDING / 8 * (np.abs(self.normals) @ np.abs(x))
        dual = solve_dual(
            self.normals @ self.normals.T, lower, slack, noise, start, brief=start is not None
        )
        return x - dual.multipliers @ self.normals, dual


@dataclass
class SupportingCuts:
    """The cuts and distances from projecting one point x on some sets.

    Attributes:
        gradient: The sum of x - P(x), which is the gradient of `squares` / 2.
        squares, worst: The sum of the squared distances, and the largest distance.
    """

    cuts: Cuts
    gradient: FloatArray
    squares: float
    worst: float


def most_cuts(size: int) -> int:
    return max(min(_MOST_CUTS, _MOST_ENTRIES // size), _FEWEST_CUTS)


def supporting_cuts(
    term_slices: Iterable[TermSlice],
    x: FloatArray,
    most: int,
    corrections: dict[int, FloatArray] | None = None,
) -> SupportingCuts:
    """Project x on each term slice, and make the `most` deepest cuts.

    A set in `corrections` projects x plus its vector, as in Dykstra's method. Its cut is kept.
    """
    corrections = corrections or {}
    found = SupportingCuts(Cuts.none(x.size), np.zeros(x.size), 0.0, 0.0)
    parts, violated = [found.cuts], []
    for term_slice in term_slices:
        own = term_slice.own(x)
        if term_slice.term._by_rows:
            parts.append(_row_cuts(found, term_slice, own.ravel(), most))
            continue
        outside = own + corrections[term_slice.index] if term_slice.index in corrections else own
        nearest = term_slice.prox(outside)
        distance = norm(own - nearest)
        found.squares, found.worst = found.squares + distance**2, max(found.worst, distance)
        if nearest is not outside and (length := norm(excess := outside - nearest)):
            term_slice.add_to(found.gradient, excess)
            assert isinstance(term_slice.term, AbstractSet)
            # A shorter normal would have lost its direction to rounding.
            if length > ROUNDING * norm(outside[term_slice.term.coupled(excess)]):
                depth = math.inf if term_slice.index in corrections else distance
                violated.append((term_slice, excess / length, nearest, depth))
    most += len(corrections)
    chosen = [violated[k] for k in _deepest(np.array([depth for *_, depth in violated]), most)]
    if chosen:
        parts.append(_set_cuts(chosen, x.size))
    found.cuts = Cuts.joined(parts).deepest(most)
    return found


def _set_cuts(violated: list[tuple[TermSlice, FloatArray, FloatArray, float]], size: int) -> Cuts:
    normals = np.zeros((len(violated), size))
    for normal, (term_slice, unit, _, _) in zip(normals, violated, strict=True):
        term_slice.add_to(normal, unit)
    return Cuts(
        normals,
        np.array([np.vdot(unit, nearest) for _, unit, nearest, _ in violated]),
        np.array([depth for *_, depth in violated]),
        np.array([getattr(term_slice.term, "manifold", False) for term_slice, *_ in violated]),
        np.array([term_slice.index for term_slice, *_ in violated], np.int64),
        np.zeros(len(violated), np.int64),
    )


def _row_cuts(found: SupportingCuts, term_slice: TermSlice, own: FloatArray, most: int) -> Cuts:
    rows, distances = term_slice.rows.violated(own)
    found.worst = max(found.worst, float(distances.max(initial=0.0)))
    # A zero row whose bounds exclude 0 is infinitely far, and has no normal.
    rows, distances = rows[np.isfinite(distances)], distances[np.isfinite(distances)]
    if not rows.size:
        return Cuts.none(found.gradient.size)
    taken = term_slice.rows.take(rows)
    above = taken.matrix @ own > taken.upper
    scales = np.where(above, 1.0, -1.0) / taken.norms
    found.squares += float(distances @ distances)
    term_slice.add_to(found.gradient, taken.matrix.T @ (scales * distances))
    chosen = _deepest(distances, most)
    normals = np.zeros((len(chosen), found.gradient.size))
    columns = slice(None) if term_slice.term.on is None else term_slice.term.on.ravel()
    normals[:, columns] = dense(taken.matrix[chosen]) * scales[chosen, None]
    return Cuts(
        normals,
        (scales * np.where(above, taken.upper, taken.lower))[chosen],
        distances[chosen],
        (taken.lower == taken.upper)[chosen],
        np.full(len(chosen), term_slice.index, np.int64),
        rows[chosen].astype(np.int64) + term_slice.first_row,
    )


def _deepest(depths: FloatArray, count: int) -> IntArray:
    return np.sort(np.argsort(-depths, kind="stable")[:count])
