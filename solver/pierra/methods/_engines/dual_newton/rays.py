"""Rays along which the dual falls for ever. Each proves that the blocks and the rows do not meet.

That is so of multipliers d for which the least <d, Ax> over the blocks exceeds the most that the
rows' bounds allow. All vectors here are for rows scaled to unit length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, largest, norm
from pierra._base.record import Record
from pierra._problem.executor import AbstractExecutor
from pierra._problem.normals import Normal
from pierra._problem.row_stack import admissible
from pierra._problem.separable.structure import Separable
from pierra.methods._engines.dual_newton import passes
from pierra.methods._engines.dual_newton.direction import Model
from pierra.sets._blocks import Kind

# Entries of a ray below these shares of its largest are dropped, for a small conflict first.
_FLOORS = (1e-3, 1e-9)
# A test costs a pass. It waits out the rounds in which y finds its size, and then for y to grow so.
_FIRST_TEST, _GROWTH = 5, 3.0
# A margin this far below the residual comes from blocks that are unbounded along the ray.
_UNBOUNDED = 1e6
# There only an exact ray has a margin, so this many tests in a row must do as a sign.
_DOUBTFUL_TESTS = 2
# Once there is a proof, the rounds spent on a better compromise and a smaller conflict.
_POLISHING_ROUNDS = 30


class Site(NamedTuple):
    """Where rays are tested: the problem, its shards, its rows' scales, and the last pass."""

    structure: Separable
    shards: AbstractExecutor
    scales: FloatArray
    here: Model


@dataclass
class RayWatch(Record, kind="dual-newton-rays"):
    """Follows the growth of y.

    Attributes:
        mark: y at the last test.
        ray, due: A ray that has a margin, and the round in which to offer it at the latest.
    """

    mark: FloatArray
    rounds: int = 0
    doubtful: int = 0
    ray: FloatArray | None = None
    due: float = math.inf

    def runs_away(self, site: Site, last_chance: bool) -> bool:
        """After an accepted step: whether y grows along a ray, or may well do so."""
        y = site.here.y
        if self.rounds < _FIRST_TEST:
            self.mark = y
        if self.ray is not None or not (last_chance or norm(y) > _GROWTH * norm(self.mark)):
            return False
        step, self.mark, unbounded = y - self.mark, y, False
        for ray, margin in _candidates(site, step):
            if margin > 0:
                self.ray, self.due = ray, self.rounds + _POLISHING_ROUNDS
                return True
            unbounded = -margin > _UNBOUNDED * float(np.abs(ray) @ np.abs(site.here.residual()))
        self.doubtful = self.doubtful + 1 if unbounded else 0
        return self.doubtful >= _DOUBTFUL_TESTS

    def certificate(self, site: Site, step: FloatArray, converged: bool) -> list[Normal] | None:
        """The sets' normals for a ray near this step, or else for the one found earlier.

        A step that has `converged` is offered even with no margin, which on unbounded blocks is a
        harder test than the verdict's.
        """
        ray, self.ray, self.due = self.ray, None, math.inf
        for candidate, margin in _candidates(site, step):
            if margin > 0 or converged:
                ray = candidate
            if margin > 0:
                break
        if ray is None:
            return None
        structure, blocks, unscaled = site.structure, site.structure.blocks, ray * site.scales
        found = site.shards.map(passes.ray_normals, site.here.y * site.scales, unscaled)
        point, multipliers, normal = passes.joined(found)
        # Every normal of a cone is one at its apex, and a nearer point makes a stronger proof.
        cones = np.broadcast_to(blocks.kinds == Kind.CONE, blocks.block_count)
        point[cones.repeat(blocks.sizes)] = 0
        return structure.normals(point, unscaled, multipliers, normal, outside_rows=True)


def _candidates(site: Site, step: FloatArray) -> Iterator[tuple[FloatArray, float]]:
    """Rays near this step, each with the margin by which it separates."""
    _, shards, scales, here = site
    step, tried = admissible(step / (largest(step) or 1.0), here.lower, here.upper), 0
    for floor in _FLOORS:
        kept = np.abs(step) > floor
        if kept.sum() > tried:
            tried, ray = kept.sum(), step * kept
            allowed = float(step[kept] @ np.where(step > 0, here.upper, here.lower)[kept])
            # x itself shows most directions to be no ray, and that takes no pass.
            if ray @ here.sums > allowed:
                least = shards.map(passes.least_along, here.y * scales, ray * scales)
                yield ray, sum(least) - allowed
