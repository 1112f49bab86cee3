"""A point that stays with the shards that own its variables, until the loop asks for it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pierra._base.arrays import FloatArray, IntArray
from pierra._problem.executor import AbstractExecutor
from pierra._problem.separable.shard import VariableShard
from pierra._problem.separable.structure import Separable
from pierra._verdict.by_variables import ShardFindings, conclude, examine_shard
from pierra._verdict.findings import Findings

# A part with fewer nonzero entries than this share is smaller as a list of those.
_SPARSE_SHARE = 1 / 2


@dataclass(frozen=True, eq=False)
class DistributedPoint(ABC):
    """A method's report may hold this in place of x.

    Attributes:
        multipliers: Those of the shared rows, which go with it.
    """

    multipliers: FloatArray

    @abstractmethod
    def part(self, shard: VariableShard) -> FloatArray:
        """The shard's own variables. It runs where the shard lives."""

    def examine(self, structure: Separable, shards: AbstractExecutor, tol: float) -> Findings:
        """Test it where it lies."""
        return conclude(structure, shards.map(_examine, self, tol), self.multipliers, tol)

    def gather(self, structure: Separable, shards: AbstractExecutor) -> FloatArray:
        """The whole flat point, as a new array."""
        parts, x = shards.map(_hand_over, self), np.zeros(structure.blocks.size)
        while parts:
            part = parts.pop()  # so that no more than one copy of x is held
            x[part.variables][slice(None) if part.places is None else part.places] = part.values
        return structure.in_own_order(x)


class _Part(NamedTuple):
    variables: slice
    places: IntArray | None
    values: FloatArray

    @classmethod
    def of(cls, shard: VariableShard, x: FloatArray) -> "_Part":
        nonzero = x != 0
        if np.count_nonzero(nonzero) > _SPARSE_SHARE * x.size:
            return cls(shard.variables, None, x)
        places = np.flatnonzero(nonzero)
        return cls(shard.variables, places.astype(np.min_scalar_type(x.size)), x[places])


def _examine(shard: VariableShard, point: DistributedPoint, tol: float) -> ShardFindings:
    x = point.part(shard)
    # The test usually ends the run, and the answer needs the room that the method's cache takes.
    shard.cache = {"examined": (point.multipliers.copy(), _Part.of(shard, x))}
    return examine_shard(shard, x, point.multipliers, tol)


def _hand_over(shard: VariableShard, point: DistributedPoint) -> _Part:
    multipliers, part = shard.cache.pop("examined", (None, None))
    if part is not None and np.array_equal(multipliers, point.multipliers):
        return part
    return _Part.of(shard, point.part(shard))
