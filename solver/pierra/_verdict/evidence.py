"""Test a point or a certificate against the original sets. No method's code is used here.

`examine` works on any share of the term slices, so it runs where the data are.
"""

import heapq
from collections.abc import Iterable, Sequence

import numpy as np

from pierra._base.arrays import EPSILON, ROUNDING, FloatArray, largest, norm
from pierra._base.term import AbstractFunction
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra._verdict.blocks import examine_each, examine_list, listed_sets
from pierra._verdict.findings import WORST_NAMED, Findings, Share, step_along
from pierra._verdict.rows import add_row_normal, measure_rows
from pierra.functions._smooth import AbstractSmoothFunction
from pierra.sets._base import AbstractSet
from pierra.sets._each import Each
from pierra.sets._entries import Entrywise


def examine(
    term_slices: Sequence[TermSlice],
    x: FloatArray,
    tol: float,
    normals: Iterable[Normal] = (),
    *,
    for_certificate: bool = False,
) -> Findings:
    """Measure the flat point x against the term slices, and add up the normals offered for them.

    An offer is never trusted: it is replaced by the exact normal that one projection gives.
    """
    offers: dict[int, list[Normal]] = {}
    for normal in normals:
        offers.setdefault(normal.set_index, []).append(normal)
    findings = Findings(np.zeros(x.size), np.zeros(x.size))
    if listed := listed_sets(term_slices):
        examine_list(findings, listed, x, tol, offers, for_certificate)
        examined = set(listed)
        term_slices = [part for part in term_slices if part not in examined]
    for part in term_slices:
        term, own, offered = part.term, part.own(x), offers.get(part.index, [])
        if term._by_rows:
            measure_rows(findings, part, own.ravel(), tol)
            for normal in offered:
                add_row_normal(findings, part, own.ravel(), tol, normal, for_certificate)
        elif isinstance(term, Each):
            examine_each(findings, part, term, own, tol, offered, for_certificate)
        elif isinstance(term, AbstractSet):
            distance = _measure(findings, part, term, own, tol)
            for normal in offered:
                _add_normal(findings, part, term, own, tol, normal, distance, for_certificate)
        elif isinstance(term, AbstractFunction):
            findings.objective += term.value(own)
            if not for_certificate:
                # A set may go without a normal, but a function has exactly one subgradient here.
                offer = offered[0] if offered else Normal(part.index, np.zeros_like(own), own)
                _add_subgradient(findings, part, own, tol, offer)
    findings.worst = heapq.nlargest(WORST_NAMED, findings.worst)
    return findings


def _measure(
    findings: Findings, part: TermSlice, term: AbstractSet, own: FloatArray, tol: float
) -> float:
    distance, inside = term._measure(own, part.prox, tol)
    findings.violation = max(findings.violation, distance)
    if not inside:
        findings.inside = False
        findings.worst.append((distance, part.name))
    return distance


def _add_normal(
    findings: Findings,
    part: TermSlice,
    term: AbstractSet,
    own: FloatArray,
    tol: float,
    offer: Normal,
    distance: float,
    for_certificate: bool,
) -> None:
    inner, stretch, shape = term._in_image, term._stretch, term._image(own).shape
    assert isinstance(inner, AbstractSet)
    vector, point = offer.vector.reshape(shape), offer.point.reshape(shape)
    length = norm(vector * stretch)  # in the units of the problem's variables
    if length == 0:
        return
    coupled = inner.coupled(vector)
    size = norm((point / stretch)[coupled])
    step = step_along(length, size, tol, for_certificate) * stretch * stretch
    step = 2.0 ** np.floor(np.log2(step))  # a power of two adds no rounding
    point, vector = _exact_normal(part, point, vector, step, isinstance(inner, Entrywise))
    in_variables = _add(findings, part, point, vector)
    findings.complementary &= term._is_active_at(own, point, vector, coupled, tol)
    if for_certificate:
        sizes = np.abs(point) + np.abs(point + step * vector)
        findings.support += float(np.vdot(vector, point))
        findings.support_size += float(np.vdot(np.abs(vector), sizes))
        findings.farthest = max(findings.farthest, largest((point / stretch)[vector != 0]))
        findings.total_length += norm(in_variables)
        findings.rounding += 4 * EPSILON * length
        findings.shares.append(Share(part.name, norm(vector * stretch), distance))


def _add_subgradient(
    findings: Findings, part: TermSlice, own: FloatArray, tol: float, offer: Normal
) -> None:
    point, vector = offer.point.reshape(own.shape), offer.vector.reshape(own.shape)
    point, vector = _exact_subgradient(part, point, vector, tol)
    findings.steepest = max(findings.steepest, largest(vector))
    _add(findings, part, point, vector)
    findings.complementary &= norm(own - point) <= max(tol, 2 * ROUNDING * norm(own))


def _add(findings: Findings, part: TermSlice, point: FloatArray, vector: FloatArray) -> FloatArray:
    """Count an exact normal. Gives it in the term's own variables."""
    in_variables = part.term._adjoint(vector)
    part.add_to(findings.normal_sum, in_variables)
    part.add_to(findings.normal_sizes, np.abs(in_variables))
    findings.normals.append(Normal(part.index, vector, point))
    return in_variables


def _exact_normal(
    part: TermSlice,
    point: FloatArray,
    vector: FloatArray,
    step: FloatArray | float,
    entrywise: bool,
) -> tuple[FloatArray, FloatArray]:
    outside = point + step * vector
    point = part.prox(outside, float(np.max(step)))
    if not entrywise:
        return point, (outside - point) / step
    # At an active bound a multiplier of any size is a normal, so no digit need be lost.
    active = part.prox(point + np.sign(vector) * (1 + np.abs(point))) == point
    return point, np.where(active, vector, 0.0)


def _exact_subgradient(
    part: TermSlice, point: FloatArray, vector: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray]:
    if isinstance(part.term, AbstractSmoothFunction):
        # This spares a factorisation, unless steep curvature has magnified the point's rounding.
        gradient = part.term.gradient(point)
        if norm(gradient - vector) <= tol / 100:
            return point, gradient
    # Far from the origin, a short step would round the subgradient away.
    step = 2.0 ** np.ceil(np.log2(max(1.0, 4 * EPSILON * norm(point) / tol)))
    return _exact_normal(part, point, vector, step, entrywise=False)
