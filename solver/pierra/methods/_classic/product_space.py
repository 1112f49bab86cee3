"""Pierra's (1984) product space: the diagonal, and the product of all sets, on the shards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.record import Record
from pierra._problem.normals import Normal
from pierra._problem.shard import Shard
from pierra.methods._classic.space import AbstractSpace, active_normals
from pierra.methods._classic.vectors import Mix, Remote, Vector, mix_of
from pierra.methods._context import Context

_KEY = "product-space"


@dataclass
class _Registers(Record, kind="registers"):
    """A shard's vectors by register number, and each set's weight in `ProductSpace.average`."""

    vectors: dict[int, FloatArray]
    shares: FloatArray | float


class ProductSpace(AbstractSpace):
    """`first` projects on the diagonal, for free; `second` on every set, in one exchange.

    Args:
        weights: For `average`, one for each term of the problem.
    """

    lifted = first_is_affine = True

    def __init__(self, context: Context, weights: FloatArray | None = None) -> None:
        super().__init__(context)
        self.copies = max(context.set_count, 1)
        self._weights = weights

    def reset(self) -> None:
        super().reset()
        shares: FloatArray | float = 1 / self.copies
        if self._weights is not None:
            members = [part.members for part in self.context._term_slices]
            shares = self._weights / (self._weights @ members)
        self.context._shards.map(_reset, shares)

    def first(self, x: Vector, step: float = 1.0) -> Vector:
        return Vector(self.mean(x), dual=x.dual)

    def second(self, x: Vector, watched: FloatArray, step: float = 1.0) -> tuple[Vector, float]:
        other = None if watched is x.common else watched
        excess, adjoint, worst = self._project(x.common, mix_of(x.own), other, step, False)
        dual = x.dual + 1 / self.copies * excess if self.keeps_duals else 0.0
        return Vector(x.common, x.adjoint + adjoint, x.own + excess, dual), worst

    def average(self, x: Vector) -> tuple[Vector, float]:
        """The weighted mean of a plain point's projections, and its largest distance to a set."""
        excess, adjoint, worst = self._project(x.common, {}, None, 1.0, True)
        return Vector(x.common - adjoint, dual=x.dual + excess if self.keeps_duals else 0.0), worst

    def second_normals(self, normals: Sequence[Normal]) -> Vector:
        register, context = self.allocator.allocate(), self.context
        orders = self.allocator.take_orders()
        arguments = [(orders, own, register) for own in context._shards.routed(normals)]
        adjoint = context._shards.total(context._shards.each(_load, arguments))
        return Vector(np.zeros(context.problem.size), -adjoint, Remote({register: -1.0}))

    def normals(self, x: Vector) -> list[Normal]:
        replies = self._exchange(_normals, x.common, mix_of(x.dual))
        return [normal for found in replies for normal in found]

    def mean(self, x: Vector) -> FloatArray:
        return x.common - x.adjoint / self.copies if isinstance(x.own, Remote) else x.common

    def gram(self, *vectors: Vector) -> FloatArray:
        gram = self.copies * super().gram(*vectors)
        mixes = [mix_of(vector.own) for vector in vectors]
        if not any(mixes):
            return gram
        adjoints = np.array([np.broadcast_to(v.adjoint, v.common.shape) for v in vectors])
        cross = np.array([vector.common for vector in vectors]) @ adjoints.T
        return gram - cross - cross.T + sum(self._exchange(_gram, mixes))

    def keep(self, *vectors: Vector) -> list[Vector]:
        return self.allocator.keep(list(vectors))

    def _project(self, *arguments: Any) -> tuple[Remote, FloatArray, float]:
        register = self.allocator.allocate()
        adjoints, worst = zip(*self._exchange(_project, register, *arguments), strict=True)
        self.projections += self.context.set_count
        return Remote({register: 1.0}), self.context._shards.total(adjoints), math.sqrt(max(worst))

    def _exchange(self, operation: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.context._shards.map(operation, self.allocator.take_orders(), *arguments)


def _reset(shard: Shard, shares: FloatArray | float) -> None:
    own = shard.by_set(shares) if isinstance(shares, np.ndarray) else shares
    shard.state[_KEY] = _Registers({}, own)


def _registers(shard: Shard, orders: list[dict[int, Mix]]) -> _Registers:
    """The shard's registers, after the rewrites that `RegisterAllocator.keep` has queued."""
    registers: _Registers = shard.state[_KEY]
    for order in orders:
        registers.vectors = {name: _mixed(shard, registers, mix) for name, mix in order.items()}
    return registers


def _mixed(shard: Shard, registers: _Registers, mix: Mix) -> FloatArray:
    total = None
    for name, weight in mix.items():
        part = registers.vectors[name] if weight == 1 else weight * registers.vectors[name]
        total = part if total is None else total + part
    return shard.zeros() if total is None else total


def _project(
    shard: Shard,
    orders: list[dict[int, Mix]],
    register: int,
    common: FloatArray,
    own: Mix,
    watched: FloatArray | None,
    step: float,
    weighted: bool,
) -> tuple[FloatArray, float]:
    """Put z - prox(z), for the copies z = K common - own, in a register.

    Gives K' of it, and the largest squared distance from a prox to `watched`, or else to `common`.
    """
    registers = _registers(shard, orders)
    plain = shard.forward(common)
    point = plain - _mixed(shard, registers, own) if own else plain
    nearest = shard.prox(point, step)
    excess = point - nearest
    if watched is not None:
        plain = shard.forward(watched)
    worst = shard.member_squares(excess if plain is point else plain - nearest).max(initial=0.0)
    registers.vectors[register] = registers.shares * excess if weighted else excess
    return shard.adjoint(registers.vectors[register]), float(worst)


def _load(
    shard: Shard, orders: list[dict[int, Mix]], normals: list[Normal], register: int
) -> FloatArray:
    vector = _registers(shard, orders).vectors[register] = shard.vector_of(normals)
    return shard.adjoint(vector)


def _gram(shard: Shard, orders: list[dict[int, Mix]], mixes: list[Mix]) -> FloatArray:
    registers = _registers(shard, orders)
    vectors = np.array([_mixed(shard, registers, mix) for mix in mixes])
    return vectors @ vectors.T


def _normals(shard: Shard, orders: list[dict[int, Mix]], x: FloatArray, mix: Mix) -> list[Normal]:
    dual = _mixed(shard, _registers(shard, orders), mix)
    return [
        normal for block, part in shard.blocks for normal in active_normals(block, x, dual[part])
    ]
