"""Examine a family of linear rows, in which each row is a set with one multiplier."""

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, largest, norm
from pierra._problem.normals import Normal
from pierra._problem.term_slice import TermSlice
from pierra._verdict.findings import WORST_NAMED, Findings, Share


def measure_rows(findings: Findings, part: TermSlice, own: FloatArray, tol: float) -> None:
    rows, distances = part.rows.violated(own)
    findings.violation = max(findings.violation, largest(distances))
    beyond = ~(distances <= tol)
    doubtful = np.flatnonzero(beyond & (distances <= ROUNDING * norm(own)))
    if doubtful.size:
        taken = part.rows.take(rows[doubtful])
        noise = ROUNDING * (abs(taken.matrix) @ np.abs(own)) / taken.norms
        beyond[doubtful] = distances[doubtful] > noise
    if beyond.any():
        findings.inside = False
        rows, distances = rows[beyond], distances[beyond]
        for k in np.argsort(-distances, kind="stable")[:WORST_NAMED]:
            findings.worst.append((float(distances[k]), part.row_name(int(rows[k]))))


def add_row_normal(
    findings: Findings,
    part: TermSlice,
    own: FloatArray,
    tol: float,
    offer: Normal,
    for_certificate: bool,
) -> None:
    assert offer.rows is not None
    rows = offer.rows - part.first_row
    mine = (rows >= 0) & (rows < part.members) & (offer.vector != 0)
    if not mine.any():
        return
    rows, multipliers = rows[mine], offer.vector[mine]
    taken = part.rows.take(rows)
    bounds = np.where(multipliers > 0, taken.upper, taken.lower)
    # A multiplier whose sign points to an infinite bound is no normal.
    multipliers = np.where(np.isfinite(bounds), multipliers, 0.0)
    kept = multipliers != 0
    bounds = np.where(kept, bounds, 0.0)
    sizes = abs(taken.matrix)
    part.add_to(findings.normal_sum, taken.matrix.T @ multipliers)
    part.add_to(findings.normal_sizes, sizes.T @ np.abs(multipliers))
    findings.normals.append(
        Normal(part.index, multipliers[kept], bounds[kept], rows[kept] + part.first_row)
    )
    gaps = np.abs(taken.matrix @ own - bounds)
    allowed = np.maximum(tol * taken.norms, ROUNDING * (sizes @ np.abs(own)))
    findings.complementary &= bool((gaps <= allowed)[kept].all())
    if for_certificate:
        units = np.where(taken.norms > 0, taken.norms, 1.0)
        findings.support += float(multipliers @ bounds)
        findings.support_size += float(np.abs(multipliers) @ np.abs(bounds))
        findings.farthest = max(findings.farthest, largest(bounds / units))
        lengths, distances = np.abs(multipliers) * units, np.abs(taken.excess(own))
        findings.total_length += float(np.abs(multipliers) @ taken.norms)
        findings.shares += (
            Share(part.row_name(int(rows[k])), float(lengths[k]), float(distances[k]))
            for k in np.flatnonzero(kept)
        )
