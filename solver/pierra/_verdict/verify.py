"""Recheck a verdict from the problem and the result alone."""

from collections.abc import Iterable

import numpy as np

from pierra._base.arrays import FloatArray, as_number
from pierra._base.errors import InputError, NumericalError
from pierra._problem.normals import Normal
from pierra._problem.problem import Problem
from pierra._problem.result import Result, Status
from pierra._problem.separable.detection import separable
from pierra._problem.term_slice import term_slices_of
from pierra._verdict.by_variables import examine_whole
from pierra._verdict.evidence import examine
from pierra._verdict.findings import Share, needs_normals
from pierra.sets import Each

# Sums taken in another order differ in their last bits.
_TOL_SLACK = 1 + 1e-6
# A certificate's radius is a quotient by a rounding error, so it repeats only roughly.
_RADIUS_SLACK = 100
# A conflict must name each set whose normal is above this fraction of the longest.
_ESSENTIAL = 1e-6


@np.errstate(all="ignore")
def verify(problem: Problem, result: Result, *, tol: float | None = None) -> bool:
    """Whether the result's verdict holds for the problem. False if it has no verdict.

    Every normal is recomputed by a projection on the original sets, so no part of the proof is
    taken on trust. `tol` defaults to the tolerance that the result was solved to.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise InputError("verify takes a Problem and a Result, in that order")
    tol = as_number(result.tol if tol is None else tol, "tol", above=0) * _TOL_SLACK
    x = np.asarray(result.x, dtype=np.float64)
    if x.shape != problem.shape or not np.isfinite(x).all():
        return False
    x, term_slices = x.ravel(), term_slices_of(problem)
    try:
        if result.status == Status.SOLVED and normals_fit(problem, result.normals):
            if _solves_with_implied_normals(problem, x, tol, result.normals):
                return examine(term_slices, x, tol).inside
            return examine(term_slices, x, tol, result.normals).solves(problem, x, tol)
        claim = result.certificate
        if result.status == Status.INFEASIBLE and claim and normals_fit(problem, claim.normals):
            findings = examine(term_slices, x, tol, claim.normals, for_certificate=True)
            proof = findings.certificate(problem, x)
            return (
                proof is not None
                and proof.radius * _RADIUS_SLACK >= claim.radius
                and _names_fit(result.conflict, findings.shares)
            )
    except NumericalError:
        pass
    return False


def _solves_with_implied_normals(
    problem: Problem, x: FloatArray, tol: float, normals: Iterable[Normal]
) -> bool:
    has_each = any(isinstance(term, Each) for term in problem.sets)
    structure = separable(problem) if has_each and needs_normals(problem) else None
    if structure is None or not structure.implied:
        return False
    return examine_whole(structure, x, structure.multipliers(normals), tol).solves(problem, x, tol)


def _names_fit(conflict: list[str], shares: list[Share]) -> bool:
    """Whether the conflict, if one is claimed, is that of the proof."""
    longest = max(share.length for share in shares)
    needed = {share.name for share in shares if share.length > _ESSENTIAL * longest}
    return not conflict or needed <= set(conflict) <= {share.name for share in shares}


def normals_fit(problem: Problem, normals: Iterable[Normal]) -> bool:
    """Whether each normal is finite and has the shape that its set calls for."""
    return all(
        0 <= normal.set_index < len(problem.sets)
        and normal.vector.shape == normal.point.shape
        and np.isfinite(normal.vector).all()
        and np.isfinite(normal.point).all()
        and problem.sets[normal.set_index]._has_normals_like(
            normal.vector, normal.rows, problem.size
        )
        for normal in normals
    )
