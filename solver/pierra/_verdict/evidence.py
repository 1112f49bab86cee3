"""Test a point or a certificate against the original sets. No method's code is used here.

`examine` works on any share of the term_slices, so it runs where the data are. `Findings` add up,
and hold the inequalities behind each verdict.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import EPSILON, ROUNDING, BoolArray, FloatArray, largest, norm
from pierra._base.term import AbstractFunction, AbstractTerm
from pierra._problem.normals import Certificate, Normal
from pierra._problem.problem import Problem
from pierra._problem.term_slice import TermSlice
from pierra.functions._smooth import AbstractSmoothFunction
from pierra.sets._affine import Affine
from pierra.sets._base import AbstractSet
from pierra.sets._entries import Entrywise
from pierra.sets._preimage import Preimage
from pierra.sets._rows import AbstractRows

# A certificate's normals must cancel to this fraction of their length,
BALANCE = 1e-10
# and its radius must be this many times the size of the numbers that it involves.
RADIUS_FACTOR = 1e4
# Normals below this fraction of the longest are rounding, and their sets are not in conflict.
_NEGLIGIBLE = 1e-9
_MOST_CANCELLED = 1e6
_WORST_NAMED = 3


class Share(NamedTuple):
    """One set's or row's part in a certificate."""

    name: str
    length: float
    distance: float


@dataclass
class Findings:
    """Sums and extremes over the term slices examined."""

    pull: FloatArray  # the sum of the normals, in the problem's variables
    pull_sizes: FloatArray  # the same sum of magnitudes, which bounds its rounding
    violation: float = 0.0
    inside: bool = True  # x is within tolerance of every set
    touching: bool = True  # every normal stands within tolerance of x
    worst: list[tuple[float, str]] = field(default_factory=list)
    objective: float = 0.0
    steepest: float = 0.0  # the largest entry of a function's subgradient
    normals: list[Normal] = field(default_factory=list)
    support: float = 0.0  # the sum of <v, p>
    support_size: float = 0.0
    leverage: float = 0.0  # the sum of the normals' lengths, in the problem's variables
    blur: float = 0.0  # how far rounding in the projections may have moved that sum of normals
    reach: float = 0.0  # the largest coordinate of a point under a normal
    shares: list[Share] = field(default_factory=list)

    def absorb(self, other: "Findings") -> None:
        self.pull = self.pull + other.pull
        self.pull_sizes = self.pull_sizes + other.pull_sizes
        self.violation = max(self.violation, other.violation)
        self.inside &= other.inside
        self.touching &= other.touching
        self.worst = heapq.nlargest(_WORST_NAMED, self.worst + other.worst)
        self.objective += other.objective
        self.steepest = max(self.steepest, other.steepest)
        self.normals += other.normals
        self.support += other.support
        self.support_size += other.support_size
        self.leverage += other.leverage
        self.blur += other.blur
        self.reach = max(self.reach, other.reach)
        self.shares += other.shares

    def solves(self, problem: Problem, x: FloatArray, tol: float) -> bool:
        """Whether x keeps the promise of `solved`."""
        if not self.inside or (
            problem.model and not problem.model.accepts(x.reshape(problem.shape), tol)
        ):
            return False
        return not needs_normals(problem) or (self.touching and self._stationary(problem, x, tol))

    def _stationary(self, problem: Problem, x: FloatArray, tol: float) -> bool:
        # Huge normals that cancel must not excuse a wrong point.
        residual, noise = self.pull, np.minimum(self.pull_sizes, _MOST_CANCELLED * norm(self.pull))
        weights = 1.0 if problem.weights is None else problem.weights.ravel()
        if problem.nearest_to is not None:
            z = problem.nearest_to.ravel()
            residual = residual / weights + (x - z)
            noise = noise / weights + np.abs(x) + np.abs(z)
        misses = np.maximum(np.abs(residual) - ROUNDING * noise, 0)
        if problem.has_functions:
            # A steep variable excuses its own error and no other's.
            terms = np.minimum(self.pull_sizes, self.steepest) / np.maximum(weights, 1.0)
            misses /= np.maximum(terms, 1.0)
        return norm(misses) <= tol

    def certificate(self, problem: Problem, x: FloatArray) -> Certificate | None:
        """The proof that the normals make, if they make one."""
        lengths = np.array([share.length for share in self.shares])
        depth = -self.support - 4 * EPSILON * self.support_size
        imbalance = norm(self.pull)
        convex = all(problem.sets[normal.set_index].convex for normal in self.normals)
        if not (convex and depth > 0 and imbalance <= BALANCE * norm(lengths)):
            return None
        slack = imbalance + self.blur + EPSILON * norm(self.pull_sizes)
        radius = depth / slack if slack else math.inf
        scale = max(1.0, self.reach, largest(x[self.pull_sizes > _NEGLIGIBLE * lengths.max()]))
        if not radius >= RADIUS_FACTOR * scale:
            return None
        shares = [share for share in self.shares if share.length > _NEGLIGIBLE * lengths.max()]
        shifts: dict[str, float] = {}
        for share in shares:
            # A set that conflicts with no other is empty.
            distance = share.distance if len(shares) > 1 else math.inf
            shifts[share.name] = max(distance, shifts.get(share.name, 0.0))
        gap = math.inf
        if self.leverage and math.inf not in shifts.values():
            gap = 2 * float(self.pull @ x - self.support) / self.leverage
        return Certificate(tuple(self.normals), radius, gap, shifts)


def needs_normals(problem: Problem) -> bool:
    """Whether `solved` promises more than membership."""
    return problem.convex and (problem.nearest_to is not None or problem.has_functions)


def examine(
    term_slices: Sequence[TermSlice],
    x: FloatArray,
    tol: float,
    normals: Iterable[Normal] = (),
    *,
    for_certificate: bool = False,
) -> Findings:
    """Measure the flat point x against the term slices, and settle the offered normals on them.

    An offer is never trusted: it is replaced by the exact normal that one projection gives.
    """
    offers: dict[int, list[Normal]] = {}
    for normal in normals:
        offers.setdefault(normal.set_index, []).append(normal)
    findings = Findings(np.zeros(x.size), np.zeros(x.size))
    for term_slice in term_slices:
        own = term_slice.own(x)
        if isinstance(term_slice.term, AbstractRows):
            _measure_rows(findings, term_slice, own.ravel(), tol)
            for normal in offers.get(term_slice.index, ()):
                _settle_rows(findings, term_slice, own.ravel(), tol, normal, for_certificate)
            continue
        distance = _measure(findings, term_slice, own, tol)
        mine = offers.get(term_slice.index, [])
        if isinstance(term_slice.term, AbstractFunction):
            if for_certificate:
                continue
            # A set may go without a normal, but a function has exactly one subgradient here.
            mine = mine[:1] or [Normal(term_slice.index, np.zeros_like(own), own)]
        for normal in mine:
            _settle(findings, term_slice, own, tol, normal, distance if for_certificate else None)
    findings.worst = heapq.nlargest(_WORST_NAMED, findings.worst)
    return findings


def _measure(findings: Findings, term_slice: TermSlice, own: FloatArray, tol: float) -> float:
    term = term_slice.term
    if isinstance(term, AbstractFunction):
        findings.objective += term.value(own)
        return 0.0
    assert isinstance(term, AbstractSet)
    if isinstance(term, Preimage):
        distance, rounding = term.distance(own, term_slice.prox, tol)
        distance, explained = max(distance, rounding), distance <= tol
    else:
        nearest = term_slice.prox(own)
        distance = 0.0 if nearest is own else norm(own - nearest)
        explained = distance > tol and term.within_rounding(own, nearest, tol)
        if isinstance(term, Affine) and (miss := term.disagreement(nearest)) > tol:
            distance, explained = max(distance, miss), False
    findings.violation = max(findings.violation, distance)
    if not (distance <= tol or explained):
        findings.inside = False
        findings.worst.append((distance, term_slice.name))
    return distance


def _measure_rows(findings: Findings, term_slice: TermSlice, own: FloatArray, tol: float) -> None:
    assert isinstance(term_slice.term, AbstractRows)
    rows, distances = term_slice.term.violated(own)
    findings.violation = max(findings.violation, largest(distances))
    beyond = ~(distances <= tol)
    doubtful = np.flatnonzero(beyond & (distances <= ROUNDING * norm(own)))
    if doubtful.size:
        taken = term_slice.term.take(rows[doubtful])
        noise = ROUNDING * (abs(taken.matrix) @ np.abs(own)) / taken.norms
        beyond[doubtful] = distances[doubtful] > noise
    if beyond.any():
        findings.inside = False
        rows, distances = rows[beyond], distances[beyond]
        for k in np.argsort(-distances, kind="stable")[:_WORST_NAMED]:
            findings.worst.append((float(distances[k]), term_slice.row_name(int(rows[k]))))


def _settle(
    findings: Findings,
    term_slice: TermSlice,
    own: FloatArray,
    tol: float,
    offer: Normal,
    distance: float | None,
) -> None:
    """`distance` is given for a certificate only."""
    term = term_slice.term
    here = term.image(own) if isinstance(term, Preimage) else own
    inner = term.target if isinstance(term, Preimage) else term
    vector, point = offer.vector.reshape(here.shape), offer.point.reshape(here.shape)
    # Lengths are taken in the units of the problem's variables.
    stretch = term.stretch if isinstance(term, Preimage) else 1.0
    length = norm(vector * stretch)
    step: FloatArray | float = 1.0
    if not isinstance(inner, AbstractSet):
        point, vector = _exact_subgradient(term_slice, point, vector, tol)
        findings.steepest = max(findings.steepest, largest(vector))
        coupled = np.ones(here.shape, dtype=bool)
    elif length == 0:
        return
    else:
        coupled = inner.coupled(vector)
        size = norm((point / stretch)[coupled])
        if distance is None:
            # A long normal is shortened, so that its rounding stays below the tolerance.
            step = min(1.0, max(size, tol / ROUNDING / 4) / length)
        else:
            # As long as the point is large, a normal comes back with all its digits.
            step = max(size, 1.0) / length
        step = 2.0 ** np.floor(np.log2(step * stretch * stretch))
        point, vector = _exact_normal(term_slice, point, vector, step, isinstance(inner, Entrywise))
    pull = term.pull_back(vector) if isinstance(term, Preimage) else vector
    term_slice.add_to(findings.pull, pull)
    term_slice.add_to(findings.pull_sizes, np.abs(pull))
    findings.normals.append(Normal(term_slice.index, vector, point))
    findings.touching &= _touches(term, own, here, point, vector, coupled, tol)
    if distance is not None:
        sizes = np.abs(point) + np.abs(point + step * vector)
        findings.support += float(np.vdot(vector, point))
        findings.support_size += float(np.vdot(np.abs(vector), sizes))
        findings.reach = max(findings.reach, largest((point / stretch)[vector != 0]))
        findings.leverage += norm(pull)
        findings.blur += 4 * EPSILON * length
        findings.shares.append(Share(term_slice.name, norm(vector * stretch), distance))


def _touches(
    term: AbstractTerm,
    own: FloatArray,
    here: FloatArray,
    point: FloatArray,
    vector: FloatArray,
    coupled: BoolArray,
    tol: float,
) -> bool:
    """Whether a settled normal stands within tolerance of x, or within x's own rounding."""
    gaps = np.abs(here - point)
    if isinstance(term, Entrywise):
        return norm(gaps[gaps > 2 * ROUNDING * np.abs(here)]) <= tol
    stretch = 1.0
    if isinstance(term, Preimage):
        noise, stretch = 2 * ROUNDING * term.magnitudes(own), term.norm
        if term.row_norms is not None:
            return bool((gaps <= np.maximum(tol * term.row_norms, noise)).all())
        # A small gap in the image is a wide one in the variables, where the map shrinks the normal.
        allowed = max(tol * norm(term.pull_back(vector)), float(np.vdot(np.abs(vector), noise)))
        if not abs(np.vdot(vector, point - here)) <= allowed:
            return False
    return norm(gaps) <= max(tol * stretch, 2 * ROUNDING * norm(here[coupled]))


def _exact_normal(
    term_slice: TermSlice,
    point: FloatArray,
    vector: FloatArray,
    step: FloatArray | float,
    entrywise: bool,
) -> tuple[FloatArray, FloatArray]:
    outside = point + step * vector
    point = term_slice.prox(outside, float(np.max(step)))
    if not entrywise:
        return point, (outside - point) / step
    # An entry that presses on its bound is a normal at any length, so no digit need be lost.
    pressing = term_slice.prox(point + np.sign(vector) * (1 + np.abs(point))) == point
    return point, np.where(pressing, vector, 0.0)


def _exact_subgradient(
    term_slice: TermSlice, point: FloatArray, vector: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray]:
    if isinstance(term_slice.term, AbstractSmoothFunction):
        # This spares a factorisation, unless steep curvature has magnified the point's rounding.
        gradient = term_slice.term.gradient(point)
        if norm(gradient - vector) <= tol / 100:
            return point, gradient
    # Far from the origin, a short step would round the subgradient away.
    step = 2.0 ** np.ceil(np.log2(max(1.0, 4 * EPSILON * norm(point) / tol)))
    return _exact_normal(term_slice, point, vector, step, entrywise=False)


def _settle_rows(
    findings: Findings,
    term_slice: TermSlice,
    own: FloatArray,
    tol: float,
    offer: Normal,
    for_certificate: bool,
) -> None:
    assert isinstance(term_slice.term, AbstractRows)
    assert offer.rows is not None
    rows = offer.rows - term_slice.first_row
    mine = (rows >= 0) & (rows < term_slice.members) & (offer.vector != 0)
    if not mine.any():
        return
    rows, multipliers = rows[mine], offer.vector[mine]
    taken = term_slice.term.take(rows)
    bounds = np.where(multipliers > 0, taken.upper, taken.lower)
    # A multiplier that presses on an infinite bound is no normal.
    multipliers = np.where(np.isfinite(bounds), multipliers, 0.0)
    kept = multipliers != 0
    bounds = np.where(kept, bounds, 0.0)
    sizes = abs(taken.matrix)
    term_slice.add_to(findings.pull, taken.matrix.T @ multipliers)
    term_slice.add_to(findings.pull_sizes, sizes.T @ np.abs(multipliers))
    findings.normals.append(
        Normal(term_slice.index, multipliers[kept], bounds[kept], rows[kept] + term_slice.first_row)
    )
    gaps = np.abs(taken.matrix @ own - bounds)
    allowed = np.maximum(tol * taken.norms, ROUNDING * (sizes @ np.abs(own)))
    findings.touching &= bool((gaps <= allowed)[kept].all())
    if for_certificate:
        units = np.where(taken.norms > 0, taken.norms, 1.0)
        findings.support += float(multipliers @ bounds)
        findings.support_size += float(np.abs(multipliers) @ np.abs(bounds))
        findings.reach = max(findings.reach, largest(bounds / units))
        lengths, distances = np.abs(multipliers) * units, np.abs(taken.excess(own))
        findings.leverage += float(np.abs(multipliers) @ taken.norms)
        findings.shares += (
            Share(term_slice.row_name(int(rows[k])), float(lengths[k]), float(distances[k]))
            for k in np.flatnonzero(kept)
        )
