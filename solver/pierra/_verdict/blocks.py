"""Examine many small sets at once: the blocks of an `Each`, or a long list of such sets."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pierra._base.arrays import (
    EPSILON,
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    all_finite,
    largest,
)
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra._verdict.findings import WORST_NAMED, Findings, Share, step_along
from pierra.sets import Ball, Each, L1Ball, SecondOrderCone, Simplex
from pierra.sets._blocks import CHUNK, Blocks, as_array, sums_by_run
from pierra.sets._each import measure_blocks

# These judge rounding by the norm of all their variables, as a block does.
_LISTED = (Ball, L1Ball, SecondOrderCone, Simplex)
# Fewer sets are examined one by one sooner than compiled code is loaded.
_FEWEST_LISTED = 200


def listed_sets(term_slices: Sequence[TermSlice]) -> list[TermSlice]:
    """Those that `examine_list` should take."""
    listed = [
        part for part in term_slices if type(part.term) in _LISTED and part.term.on is not None
    ]
    return listed if len(listed) >= _FEWEST_LISTED else []


def examine_each(
    findings: Findings,
    part: TermSlice,
    each: Each,
    own: FloatArray,
    tol: float,
    offers: Sequence[Normal],
    for_certificate: bool,
) -> None:
    layout = each._layout(own.shape)

    def project(runs: FloatArray) -> FloatArray:
        return layout.to_runs(part.prox(layout.from_runs(runs)))

    def name_of(block: int) -> str:
        return each._block_name(part.name, block)

    try:
        distances, inside = layout.measure(own, tol)
    except Exception as error:
        part.raise_named(error, own)
    if not all_finite(distances):
        raise part.failure(own, "returned NaN or infinity")
    _note_distances(findings, distances, inside, name_of)
    for offer in offers:
        if offer.rows is None:
            runs = _Runs(layout.to_runs(own), layout.starts, distances, project, name_of)
            offered = layout.to_runs(offer.point), layout.to_runs(offer.vector)
            point, vector = map(
                layout.from_runs, runs.add(findings, *offered, tol, for_certificate)
            )
            part.add_to(findings.normal_sum, vector)
            part.add_to(findings.normal_sizes, np.abs(vector))
            findings.normals.append(Normal(part.index, vector, point))


def examine_list(
    findings: Findings,
    parts: Sequence[TermSlice],
    x: FloatArray,
    tol: float,
    offers: Mapping[int, Sequence[Normal]],
    for_certificate: bool,
) -> None:
    # A set that is offered several normals appears once for each.
    pairs = [(part, offer) for part in parts for offer in offers.get(part.index, [None])]
    entries = sum(part.term.on.size for part in parts)
    at_once = max(1, CHUNK * len(parts) // entries)
    for first in range(0, len(pairs), at_once):
        _examine_chunk(findings, pairs[first : first + at_once], x, tol, for_certificate)


def _examine_chunk(
    findings: Findings,
    pairs: Sequence[tuple[TermSlice, Normal | None]],
    x: FloatArray,
    tol: float,
    for_certificate: bool,
) -> None:
    forms = [part.term._own_block_form() for part, _ in pairs]
    blocks = Blocks.joined(forms, [part.shape for part, _ in pairs])
    indices = np.concatenate([part.term.on.ravel() for part, _ in pairs])

    def name_of(block: int) -> str:
        return pairs[block][0].name

    own = x[indices]
    distances, inside = measure_blocks(blocks, own, tol)
    _note_distances(findings, distances, inside, name_of)
    runs = _Runs(own, blocks.starts, distances, lambda u: blocks.project(u)[0], name_of)
    starts = as_array(blocks.starts).tolist()
    offered = [
        (part, offer, slice(starts[k], starts[k + 1]))
        for k, (part, offer) in enumerate(pairs)
        if offer
    ]
    if not offered:
        return
    point, vector = own.copy(), np.zeros(indices.size)
    for _, offer, run in offered:
        point[run], vector[run] = offer.point.ravel(), offer.vector.ravel()
    point, vector = runs.add(findings, point, vector, tol, for_certificate)
    np.add.at(findings.normal_sum, indices, vector)
    np.add.at(findings.normal_sizes, indices, np.abs(vector))
    findings.normals += (
        Normal(part.index, vector[run].reshape(part.shape), point[run].reshape(part.shape))
        for part, _, run in offered
    )


class _Runs:
    """Does for sets whose variables lie one after another in x what `evidence` does for one."""

    def __init__(
        self,
        x: FloatArray,
        starts: IntArray | range,
        distances: FloatArray,
        project: Callable[[FloatArray], FloatArray],
        name_of: Callable[[int], str],
    ) -> None:
        self._x, self._starts, self._distances = x, starts, distances
        self._project, self._name_of = project, name_of

    def add(
        self,
        findings: Findings,
        point: FloatArray,
        vector: FloatArray,
        tol: float,
        for_certificate: bool,
    ) -> tuple[FloatArray, FloatArray]:
        """Make the offered normals exact, and count all but their sum. Gives points and normals."""
        sizes, lengths = np.diff(as_array(self._starts)), self._norms(vector)
        used = lengths > 0
        steps = np.ones(lengths.size)
        steps[used] = step_along(lengths[used], self._norms(point)[used], tol, for_certificate)
        steps = (2.0 ** np.floor(np.log2(steps))).repeat(sizes)
        outside = point + steps * vector
        point = self._project(outside)
        vector = (outside - point) / steps
        if not used.all():
            vector[~used.repeat(sizes)] = 0.0
        gaps = self._norms(self._x - point)
        if (gaps[used] > tol).any():
            allowed = np.maximum(tol, 2 * ROUNDING * self._norms(self._x))
            findings.complementary &= bool((gaps <= allowed)[used].all())
        if for_certificate:
            exact = self._norms(vector)
            findings.support += float(vector @ point)
            findings.support_size += float(np.abs(vector) @ (np.abs(point) + np.abs(outside)))
            findings.farthest = max(findings.farthest, largest(point[vector != 0]))
            findings.total_length += float(exact.sum())
            findings.rounding += 4 * EPSILON * float(lengths.sum())
            findings.shares += (
                Share(self._name_of(k), float(exact[k]), float(self._distances[k]))
                for k in np.flatnonzero(exact).tolist()
            )
        return point, vector

    def _norms(self, values: FloatArray) -> FloatArray:
        return np.sqrt(sums_by_run(values * values, self._starts))


def _note_distances(
    findings: Findings, distances: FloatArray, inside: BoolArray, name_of: Callable[[int], str]
) -> None:
    findings.violation = max(findings.violation, float(distances.max(initial=0.0)))
    if not inside.all():
        findings.inside = False
        outside = np.flatnonzero(~inside)
        worst = outside[np.argsort(-distances[outside], kind="stable")[:WORST_NAMED]]
        findings.worst += [(float(distances[k]), name_of(k)) for k in worst.tolist()]
