"""Sets whose entries come from a finite alphabet."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pierra._base.arrays import FloatArray, Shape, as_count, as_floats, as_mask
from pierra._base.errors import InputError
from pierra._base.term import BatchProx, Variables
from pierra.sets._base import AbstractSet
from pierra.sets._entries import require_broadcast

# An entry's role is its sign (1, -1 or 0; see Binary), or this if the entry must be 0.
BARRED = 2


class AbstractDiscrete(AbstractSet):
    """A finite set. Reflection methods round their answer to its letters and test that point."""

    union_convex = True

    @abstractmethod
    def rounded(self, x: FloatArray) -> FloatArray:
        """Each entry moved to its nearest letter, whether or not the whole is then in the set."""


class AbstractBinary(AbstractDiscrete):
    """A set of arrays of zeros and ones."""

    def rounded(self, x: FloatArray) -> FloatArray:
        return (x > 0.5).astype(np.float64)


class Alphabet(AbstractDiscrete, kind="alphabet"):
    """{x : every entry is one of `letters`}.

    The last axis of `letters` lists the letters. Any axes before it broadcast to the variable,
    which gives entries their own alphabets; repeat a letter to fill up a shorter one.
    """

    def __init__(
        self, letters: ArrayLike, *, name: str | None = None, on: Variables = None
    ) -> None:
        super().__init__(name=name, on=on)
        self.letters = as_floats(letters, f"{self.label}: letters")
        if self.letters.ndim == 0 or self.letters.size == 0:
            raise InputError(f"{self.label}: letters must be a list of at least one number")
        self.ordered = np.sort(self.letters, axis=-1)
        self._midpoints = self.ordered[..., :-1] / 2 + self.ordered[..., 1:] / 2

    @property
    def shape(self) -> Shape | None:
        return self.letters.shape[:-1] or None

    def check_shape(self, shape: Shape) -> None:
        require_broadcast(self.label, self.letters.shape[:-1], shape or (1,))

    def nearest_point(self, x: FloatArray) -> FloatArray:
        if self.ordered.ndim == 1:
            return self.ordered[np.searchsorted(self._midpoints, x)]
        nearest = np.broadcast_to(self.ordered[..., 0], x.shape).copy()
        for k in range(self._midpoints.shape[-1]):
            np.copyto(nearest, self.ordered[..., k + 1], where=x > self._midpoints[..., k])
        return nearest

    def rounded(self, x: FloatArray) -> FloatArray:
        return self.nearest_point(x)


class Binary(AbstractBinary, kind="binary"):
    """Arrays of zeros and ones with from `least` to `most` ones in each line.

    Args:
        axis: The axis along which lines run; by default the whole array is one line.
        signs: How each entry counts: 1 when it is one, -1 when it is zero, 0 never. So
            `Binary(1, signs=[1, -1])` is the clause "the first, or not the second".
        allowed: A mask of the entries that may be one.
    """

    def __init__(
        self,
        least: int = 0,
        most: int | None = None,
        *,
        axis: int | None = None,
        signs: ArrayLike = 1,
        allowed: ArrayLike = True,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        label = self.label
        self.least = as_count(least, f"{label}: least")
        self.most = None if most is None else as_count(most, f"{label}: most", least=self.least)
        self.axis = None if axis is None else as_count(axis, f"{label}: axis", least=-32)
        self.signs = as_floats(signs, f"{label}: signs")
        self.allowed = as_mask(allowed, f"{label}: allowed")
        if (self.signs != np.sign(self.signs)).any():
            raise InputError(f"{label}: signs must hold only 1, -1 and 0")
        try:
            self._roles = np.where(self.allowed, self.signs, BARRED).astype(np.int8)
        except ValueError:
            raise InputError(
                f"{label}: signs has shape {self.signs.shape}, allowed {self.allowed.shape}"
            ) from None
        self._rules: dict[Shape, Rules] = {}

    @property
    def shape(self) -> Shape | None:
        return self._roles.shape or None

    def check_shape(self, shape: Shape) -> None:
        shape = shape or (1,)
        require_broadcast(self.label, self._roles.shape, shape)
        if self.axis is not None and not -len(shape) <= self.axis < len(shape):
            raise InputError(f"{self.label}: axis {self.axis} does not exist in shape {shape}")
        rules = self.rules(shape)
        impossible = np.flatnonzero(rules.least > rules.most)
        if impossible.size:
            raise InputError(f"{self.label} is empty: line {impossible[0]} cannot meet its count")

    def cost(self, shape: Shape) -> float:
        return 20.0 * math.prod(shape)

    def rules(self, shape: Shape) -> "Rules":
        if shape not in self._rules:
            places = np.arange(math.prod(shape)).reshape(shape)
            if self.axis is None:
                places = places.reshape(1, -1)
            else:
                places = np.moveaxis(places, self.axis, -1).reshape(-1, shape[self.axis])
            roles = np.broadcast_to(self._roles, shape).ravel()[places]
            negated = np.broadcast_to(self.signs < 0, shape).ravel()[places]
            # A barred entry is 0, so with sign -1 it always counts.
            certain = (negated & (roles == BARRED)).sum(axis=1)
            most = places.shape[1] if self.most is None else self.most
            self._rules[shape] = Rules(
                places,
                roles,
                np.maximum(self.least - certain, 0),
                np.minimum(most - certain, (np.abs(roles) == 1).sum(axis=1)),
            )
        return self._rules[shape]

    def nearest_point(self, x: FloatArray) -> FloatArray:
        return self.rules(x.shape).nearest(x)

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx | None:
        parts, size = [term.rules(shape) for term in terms], math.prod(shape)
        if len({part.places.shape for part in parts}) > 1:
            return None
        joined = Rules(
            np.concatenate([part.places + k * size for k, part in enumerate(parts)]),
            np.concatenate([part.roles for part in parts]),
            np.concatenate([part.least for part in parts]),
            np.concatenate([part.most for part in parts]),
        )
        return lambda points, step: joined.nearest(points)


class OneHot(Binary, kind="one-hot"):
    """Arrays of zeros and ones with exactly one 1 in each line along `axis`, where `allowed`."""

    def __init__(
        self,
        axis: int | None = -1,
        *,
        allowed: ArrayLike = True,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(1, 1, axis=axis, allowed=allowed, name=name, on=on)


class Rules(NamedTuple):
    """The counts of a Binary set, with a row for each line.

    Attributes:
        places: The line's positions in the flattened array.
        roles: For each of them its sign, or BARRED.
    """

    places: NDArray[np.int64]
    roles: NDArray[np.int8]
    least: NDArray[np.int64]
    most: NDArray[np.int64]

    def nearest(self, x: FloatArray) -> FloatArray:
        values, roles = x.ravel()[self.places], self.roles
        counted = np.abs(roles) == 1
        # Choose the entries that score above 1/2, or as many of the best as the bounds demand.
        scores = np.where(counted, np.where(roles < 0, 1 - values, values), -np.inf)
        counts = np.minimum(np.maximum((scores > 0.5).sum(axis=1), self.least), self.most)
        ranks = np.arange(values.shape[1])
        if counts.max() <= 1:
            chosen = (ranks == scores.argmax(axis=1)[:, None]) & (counts[:, None] == 1)
        else:
            chosen = np.empty(values.shape, dtype=bool)
            order = np.argsort(-scores, axis=1, kind="stable")
            np.put_along_axis(chosen, order, ranks < counts[:, None], axis=1)
        nearest = np.empty(x.size)
        nearest[self.places] = np.where(roles == 0, values > 0.5, chosen ^ (roles < 0))
        return nearest.reshape(x.shape)
