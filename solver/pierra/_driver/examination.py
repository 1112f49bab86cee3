"""Have a method's point and normals tested, wherever the sets or the variables lie."""

from collections.abc import Callable, Sequence

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._problem.executor import AbstractExecutor
from pierra._problem.normals import Normal
from pierra._problem.separable.structure import Separable
from pierra._problem.shard import Shard
from pierra._verdict.by_variables import examine_whole
from pierra._verdict.evidence import examine
from pierra._verdict.findings import Findings
from pierra.methods._context import Context
from pierra.methods._distributed import DistributedPoint


def examine_sets(
    context: Context, x: FloatArray, normals: Sequence[Normal] = (), for_certificate: bool = False
) -> Findings:
    """What the shards that own the sets find of x."""
    shards, tol = context._shards, context.tol
    if normals:
        replies = shards.each(
            _examine, [(x, tol, own, for_certificate) for own in shards.routed(normals)]
        )
    else:
        replies = shards.map(_examine, x, tol, (), for_certificate)
    for other in replies[1:]:
        replies[0].absorb(other)
    return replies[0]


def examine_solution(
    context: Context, point: FloatArray | DistributedPoint, normals: Callable[[], Sequence[Normal]]
) -> tuple[FloatArray, Findings] | None:
    """The finished point as a new array, and what was found of it, if it solves the problem."""
    problem, tol, implied = context.problem, context.tol, _with_implied_normals(context, point)
    if implied:
        structure, shards, distributed = implied
        findings = distributed.examine(structure, shards, tol)
        if not findings.is_optimal(tol):
            return None
    x = context._gathered(point)
    shaped = x.reshape(problem.shape)
    finished = problem.model.finish(shaped) if problem.model else shaped
    if finished is not shaped:
        x = finished.ravel()
    if implied:
        if finished is not shaped:
            findings = examine_whole(structure, x, distributed.multipliers, tol)
        findings.normals = structure.shared_normals(x, distributed.multipliers)
    else:
        findings = examine_sets(context, x, normals())
    if not findings.solves(problem, x, tol):
        return None
    return (x if isinstance(point, DistributedPoint) else x.copy()), findings


def offered_normals(
    context: Context,
    point: FloatArray | DistributedPoint | None,
    x: FloatArray,
    normals: Callable[[], Sequence[Normal]],
) -> Sequence[Normal]:
    """The method's `normals`, or only the shared rows' where the blocks' are left implied."""
    if implied := _with_implied_normals(context, point):
        structure, _, distributed = implied
        return structure.shared_normals(x, distributed.multipliers)
    return normals()


def _with_implied_normals(
    context: Context, point: FloatArray | DistributedPoint | None
) -> tuple[Separable, AbstractExecutor, DistributedPoint] | None:
    """The structure, its shards and the point, if the blocks' normals there are left implied."""
    if context.target is None or not (
        context._by_variables and isinstance(point, DistributedPoint)
    ):
        return None
    structure, shards = context._by_variables
    return (structure, shards, point) if structure.implied else None


def _examine(
    shard: Shard, x: FloatArray, tol: float, normals: Sequence[Normal], for_certificate: bool
) -> Findings:
    return examine(shard.term_slices, x, tol, normals, for_certificate=for_certificate)


def merged(normals: Sequence[Normal]) -> tuple[Normal, ...]:
    """Copies in the order of the sets, with the parts of a split family joined."""
    by_set: dict[int, list[Normal]] = {}
    for normal in normals:
        by_set.setdefault(normal.set_index, []).append(normal)
    merged = []
    for index, parts in sorted(by_set.items()):
        if parts[0].rows is None:
            merged += [Normal(index, part.vector.copy(), part.point.copy()) for part in parts]
            continue
        rows, vector, point = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("rows", "vector", "point")
        )
        order = np.argsort(rows, kind="stable")
        merged.append(Normal(index, vector[order], point[order], rows[order].astype(np.int64)))
    return tuple(merged)
