"""Proximal difference-of-min-convex steps on two sets, of which MAP is a case.

They descend on V = f + dist(., S)^2 / 2, where the misfit f measures the violation of one set,
and the other set S is usually a union of convex pieces.
"""

import math
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

from pierra._base.arrays import FloatArray, Matrix, as_count, as_flag, as_number, norm
from pierra._base.description import hint
from pierra._base.errors import InputError
from pierra._base.record import Record
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra._verdict.findings import needs_normals
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._context import Context
from pierra.methods._nonconvex.misfit import AbstractMisfit, Distance, Residual, nearest_on
from pierra.sets._affine import Affine
from pierra.sets._unions import AbstractFlatUnion, AbstractUnion

_CASES = ("projected-gradient", "relaxed", "averaged")
_METRICS = {"projection": Distance, "identity": Residual}
# An extrapolation d must lower V by this times |d|^2 / 2. It is small, so as to allow long ones.
_SUFFICIENT_DECREASE = 1e-2
_MOST_HALVINGS = 10  # a thousandth of the extrapolation is not worth more projections
# Every step lowers V. If it falls by no more than rounding for this many rounds, the iterates are
# at a fixed point that is no solution, or in a cycle.
_LEAST_FALL = 1e-9
_MOST_LEVEL_ROUNDS = 20


@dataclass
class Iterate(Record, kind="pdmc-iterate"):
    """A point w, with grad f(w) and sqrt(2 f(w) / L) for the gradient's Lipschitz constant L."""

    w: FloatArray
    gradient: FloatArray
    misfit: float
    nearest: FloatArray  # on the second set


@dataclass
class State(Record, kind="pdmc"):
    current: Iterate
    previous: Iterate | None = None
    rounds_on_piece: int = 0
    solved_piece: int | None = None  # the checksum of the piece last solved on
    piece_solves: int = 0
    lowest: float = math.inf  # the least merit so far
    level_rounds: int = 0  # since it last fell


class Pair(NamedTuple):
    """The set that gives the smooth function, and the one that is projected on."""

    smooth: AbstractMisfit
    second: TermSlice

    def iterate(self, w: FloatArray, *, on_second: bool) -> Iterate:
        misfit, gradient = self.smooth.at(w)
        return Iterate(w, gradient, misfit, w if on_second else nearest_on(self.second, w))

    def projected(self, w: FloatArray) -> Iterate:
        """The iterate at the projection of w on the second set."""
        return self.iterate(nearest_on(self.second, w), on_second=True)

    def span(self, point: FloatArray, *, whole: bool) -> Matrix:
        assert isinstance(self.second.term, AbstractFlatUnion)
        return self.second.term.span(point, whole=whole)


class PDMC(AbstractMethod[State], kind="pdmc"):
    """A gradient step on one set's misfit f, then a move to the other (Alcantara and Lee, 2023).

    It takes two sets. If just one is affine, that one gives f; otherwise the first does.

    Args:
        case: With y = w - step * grad f(w) and P the projection on the other set, the next point
            is P(y) for "projected-gradient", (y + step * P(y)) / (1 + step) for "relaxed", and
            (y + step * P(w)) / (1 + step) for "averaged".
        metric: The Q of f(w) = (Aw - b)'Q(Aw - b) / 2. "projection" is inverse(AA'), which makes
            f half the squared distance. "identity" has cheaper and far weaker steps.
        step_size: The step, as a fraction of 1/L.
        extrapolate: Go on along the last move while it stays on one piece: the prefix "A".
        identify: Solve a linear system on a piece that the iterates stay on: the suffix "+".
        wait: The rounds on one piece before that; by default 50, doubled for "identity" and
            halved with extrapolation.
    """

    # A descent this slow is creeping to a local minimum, and a new start is the better use of time.
    patience = 2000
    least_gain = 1e-2

    def __init__(
        self,
        case: str = "projected-gradient",
        metric: str = "projection",
        step_size: float = 0.999,
        extrapolate: bool = False,
        identify: bool = False,
        wait: int | None = None,
    ) -> None:
        self.case = self._choice(case, "case", _CASES)
        self.metric = self._choice(metric, "metric", _METRICS)
        self.step_size = as_number(step_size, f"{self.kind}: step_size", above=0, most=1)
        self.extrapolate = as_flag(extrapolate, f"{self.kind}: extrapolate")
        self.identify = as_flag(identify, f"{self.kind}: identify")
        self._solves_on_pieces = self.identify
        self.wait = None if wait is None else as_count(wait, f"{self.kind}: wait", least=1)

    def prepare(self, problem: Problem) -> Self:
        self._require_projections(problem)
        if needs_normals(problem):
            self.refuse("finds some common point, not the nearest")
        self._require_unweighted(problem)
        parts = term_slices_of(problem)
        if len(parts) != 2 or any(term._by_rows for term in problem.sets):
            count = sum(part.members for part in parts)
            self.refuse(f"takes exactly two sets and no Polyhedron, but this problem has {count}")
        first, second = (part.term for part in _affine_first(parts))
        if self.metric == "identity" and not (isinstance(first, Affine) and first.on is None):
            self.refuse('needs an Affine set on all the variables for metric="identity"')
        affine = getattr(first, "affine", False) and second.on is None
        if self.extrapolate and not (affine and isinstance(second, AbstractUnion)):
            self.refuse(
                "extrapolates only between an affine set and a Sparse, Complementarity, AbsGraph "
                "or Union set on all the variables"
            )
        if self._solves_on_pieces and not (affine and isinstance(second, AbstractFlatUnion)):
            self.refuse(
                "solves on pieces only between an affine set and a Sparse, Complementarity or "
                "AbsGraph set on all the variables"
            )
        return self

    def start(self, context: Context) -> State:
        return State(pair_of(context, self.metric).iterate(context.first_point(), on_second=False))

    def step(self, context: Context, state: State) -> Report:
        pair, current, previous = pair_of(context, self.metric), state.current, state.previous
        on_piece = (self.extrapolate or self.identify) and _share_piece(pair, current, previous)
        state.rounds_on_piece = state.rounds_on_piece + 1 if on_piece else 0
        due = state.rounds_on_piece >= self._wait or state.level_rounds == _MOST_LEVEL_ROUNDS // 2
        if self.identify and due:
            following, state.rounds_on_piece = self._identified(pair, state), -1
        elif self.extrapolate and on_piece and previous is not None:
            following = self._advanced(pair, self._extrapolated(pair, current, previous))
        else:
            following = self._advanced(pair, current)
        # A start outside the second set lies on no piece.
        outside = self.case == "projected-gradient" and norm(current.w - current.nearest) > 0
        state.current, state.previous = following, None if outside else current
        merit = self._merit(pair, following)
        if merit < state.lowest * (1 - _LEAST_FALL):
            state.lowest, state.level_rounds = merit, 0
        else:
            state.level_rounds += 1
        return report_of(following, stuck=state.level_rounds >= _MOST_LEVEL_ROUNDS)

    @property
    def _wait(self) -> int:
        return self.wait or (100 if self.metric == "identity" else 50) // (1 + self.extrapolate)

    def _choice(self, value: str, what: str, choices: Collection[str]) -> str:
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{self.kind}: unknown {what} {value!r}; {hint(value, choices)}")
        return value

    def _merit(self, pair: Pair, iterate: Iterate) -> float:
        """sqrt(2V), for V = f + dist^2 / 2, which every step lowers."""
        misfit = iterate.misfit * math.sqrt(pair.smooth.lipschitz)
        return math.hypot(misfit, norm(iterate.w - iterate.nearest))

    def _advanced(self, pair: Pair, base: Iterate) -> Iterate:
        step = self.step_size / pair.smooth.lipschitz
        moved = base.w - step * base.gradient
        if self.case == "projected-gradient":
            return pair.projected(moved)
        nearest = base.nearest if self.case == "averaged" else nearest_on(pair.second, moved)
        return pair.iterate((moved + step * nearest) / (1 + step), on_second=False)

    def _extrapolated(self, pair: Pair, current: Iterate, previous: Iterate) -> Iterate:
        """The farthest point along the last move that lowers V enough. Its misfit is not set."""
        move, change = current.w - previous.w, current.gradient - previous.gradient
        away, away_before = current.w - current.nearest, previous.w - previous.nearest
        # f is quadratic, so the two gradients give its slope and curvature along the move.
        slope, curvature = float(current.gradient @ move), max(float(change @ move), 0.0)
        curvature += _SUFFICIENT_DECREASE * norm(move) ** 2
        whole_curvature = curvature + max(float((away - away_before) @ move), 0.0)
        length = -2 * (slope + float(away @ move)) / whole_curvature if whole_curvature > 0 else 0.0
        if not length > 0:
            return current
        if self.case == "projected-gradient":
            union, own = pair.second.term, pair.second.own
            assert isinstance(union, AbstractUnion)
            length = union.stride(own(current.w), own(move), length)
            w = current.w + length * move
            return Iterate(w, current.gradient + length * change, math.nan, w)
        for _ in range(_MOST_HALVINGS):
            w = current.w + length * move
            nearest = nearest_on(pair.second, w)
            rise = length * (2 * slope + length * curvature) + norm(w - nearest) ** 2
            if rise <= (away @ away) * (1 + _LEAST_FALL):
                return Iterate(w, current.gradient + length * change, math.nan, nearest)
            length /= 2
        return current

    def _identified(self, pair: Pair, state: State) -> Iterate:
        current = state.current
        span = pair.span(current.nearest, whole=True)
        solved_before, state.solved_piece = state.solved_piece, checksum(span)
        if state.solved_piece != solved_before:
            state.piece_solves += 1
            candidate = pair.projected(pair.smooth.minimiser(current.nearest, span))
            # The solve ignores the piece's sign constraints, so its point may be worse.
            if self._merit(pair, candidate) < self._merit(pair, current):
                return candidate
        return self._advanced(pair, current)


class MAP(PDMC, kind="map"):
    """Alternating projections on two sets, which may be unions of convex pieces.

    It is the projected-gradient case of `PDMC`, started from a point of the second set
    (Alcantara, Chen and Tam, 2021).

    Args:
        relaxation: The share of the way to the affine set that a step goes; below 1, relaxed MAP.
        extrapolate, identify, wait: As in `PDMC`: AMAP, MAP+ and AMAP+.
    """

    def __init__(
        self,
        relaxation: float = 1.0,
        extrapolate: bool = False,
        identify: bool = False,
        wait: int | None = None,
    ) -> None:
        self.relaxation = as_number(relaxation, f"{self.kind}: relaxation", above=0, most=1)
        super().__init__(
            "projected-gradient", "projection", relaxation, extrapolate, identify, wait
        )

    def start(self, context: Context) -> State:
        return State(pair_of(context, self.metric).projected(context.first_point()))


def pair_of(context: Context, metric: str = "projection") -> Pair:
    key = f"pdmc-{metric}"
    if key not in context.cache:
        first, second = _affine_first(context._term_slices)
        context.cache[key] = Pair(_METRICS[metric](first), second)
    return context.cache[key]


def report_of(iterate: Iterate, *, stuck: bool) -> Report:
    violation = max(iterate.misfit, norm(iterate.w - iterate.nearest))
    return Report(iterate.w, violation, violation, stuck=stuck)


def checksum(span: Matrix) -> int:
    """A fingerprint of a face, given the columns that span it."""
    return zlib.crc32(span.data.tobytes(), zlib.crc32(span.indices.tobytes()))


def _affine_first(parts: list[TermSlice]) -> list[TermSlice]:
    return sorted(parts, key=lambda part: not getattr(part.term, "affine", False))


def _share_piece(pair: Pair, current: Iterate, previous: Iterate | None) -> bool:
    union, own = pair.second.term, pair.second.own
    assert isinstance(union, AbstractUnion)
    return previous is not None and union.shares_piece(own(current.nearest), own(previous.nearest))
