"""Points that a method combines linearly, whether they lie in the plain or the product space."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pierra._base.arrays import FloatArray
from pierra._base.record import Record

Mix: TypeAlias = dict[int, float]  # a coefficient for each register


@dataclass
class Remote(Record, kind="remote"):
    """A linear combination of registers: vectors that stay in the shards."""

    mix: Mix

    def __add__(self, other: "Remote | float") -> "Remote":
        if not isinstance(other, Remote):
            return self
        mix = dict(self.mix)
        for register, weight in other.mix.items():
            mix[register] = mix.get(register, 0.0) + weight
        return Remote(mix)

    def __sub__(self, other: "Remote | float") -> "Remote":
        return self + -1.0 * other

    def __rsub__(self, other: float) -> "Remote":
        return -1.0 * self

    def __rmul__(self, factor: float) -> "Remote":
        return Remote({register: factor * weight for register, weight in self.mix.items()})

    __radd__ = __add__


def mix_of(part: Any) -> Mix:
    """The registers that a part of a Vector uses."""
    if not isinstance(part, Remote):
        return {}
    return {register: weight for register, weight in part.mix.items() if weight}


@dataclass
class Vector(Record, kind="vector", stored_as={"adjoint": "pull", "dual": "tally"}):
    """A point, or a difference of points. A part that it lacks is the number 0.

    In the product space, set i's copy is `common - K_i' own_i`, so a row needs one number.

    Attributes:
        own: A `Remote`, since these parts stay in the shards.
        adjoint: K'own, kept so that the mean of the copies needs no exchange.
        dual: For each set i, the sum y_i of the steps x - P_i(x) that took the start to this
            point: an array in the plain space, a `Remote` in the product space. Methods only form
            affine combinations, so start - point = sum(y_i) always holds, which makes the y_i the
            normals that certify a nearest point.
    """

    common: FloatArray
    adjoint: Any = 0.0
    own: Any = 0.0
    dual: Any = 0.0

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(
            self.common + other.common,
            self.adjoint + other.adjoint,
            self.own + other.own,
            self.dual + other.dual,
        )

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(
            self.common - other.common,
            self.adjoint - other.adjoint,
            self.own - other.own,
            self.dual - other.dual,
        )

    def __mul__(self, factor: float) -> "Vector":
        if factor == 1:
            return self
        factor = float(factor)
        return Vector(
            factor * self.common, factor * self.adjoint, factor * self.own, factor * self.dual
        )

    __rmul__ = __mul__

    def toward(self, other: "Vector", share: float) -> "Vector":
        """(1 - share) self + share other."""
        return other if share == 1 else self + share * (other - self)

    def primal(self) -> "Vector":
        return Vector(self.common, self.adjoint, self.own)


@dataclass
class RegisterAllocator(Record, kind="ledger"):
    """Numbers the shards' registers, and queues rewrites of them so as to save an exchange.

    Attributes:
        registers: How many numbers have been handed out.
        orders: Rewrites for the next exchange to carry. Each maps every register that survives it
            to its new value, a combination of the old ones.
    """

    registers: int = 0
    orders: list[dict[int, Mix]] = field(default_factory=list)

    def allocate(self) -> int:
        self.registers += 1
        return self.registers

    def keep(self, vectors: list[Vector]) -> list[Vector]:
        """The same vectors with a register for each part. All other registers are dropped."""
        order: dict[int, Mix] = {}

        def settled(part: Any) -> Any:
            if not isinstance(part, Remote):
                return part
            mix = mix_of(part)
            if len(mix) <= 1:
                order.update({register: {register: 1.0} for register in mix})
                return Remote(mix)
            order[self.allocate()] = mix
            return Remote({self.registers: 1.0})

        kept = [Vector(v.common, v.adjoint, settled(v.own), settled(v.dual)) for v in vectors]
        self.orders.append(order)
        return kept

    def take_orders(self) -> list[dict[int, Mix]]:
        orders, self.orders = self.orders, []
        return orders
