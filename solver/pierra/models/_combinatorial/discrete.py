"""What the discrete models share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray, Shape
from pierra._base.description import hint, summary
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.methods._auto.races import discrete_race
from pierra.methods._base import AbstractMethod
from pierra.methods._nonconvex.rounded import DivideAndConcur
from pierra.models._base import AbstractModel
from pierra.sets import AbstractSet, Binary


class AbstractBinaryModel(AbstractModel):
    """A model whose variables are zeros and ones, of the given shape."""

    shape: Shape

    def random_start(self, random: np.random.Generator) -> FloatArray:
        return random.random(self.shape)

    def finish(self, x: FloatArray) -> FloatArray:
        return (x > 0.5).astype(np.float64)

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        return [discrete_race(problem, DivideAndConcur(0.25, 0), DivideAndConcur())]


def as_choice(value: Any, what: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {what} {summary(value)}; {hint(str(value), choices)}")
    return value


def disjoint_layers(groups: Iterable[Sequence[int]]) -> list[list[int]]:
    """Partition groups of variables into layers of disjoint groups of one length, as indices.

    Each layer becomes one Binary set, so thousands of constraints need only a few sets.
    """
    taken: dict[tuple[int, int], int] = {}  # by length and variable, a bit for each layer
    layers: dict[tuple[int, int], list[int]] = {}
    for position, group in enumerate(groups):
        keys, busy = [(len(group), variable) for variable in group], 0
        for key in keys:
            busy |= taken.get(key, 0)
        free = ~busy & (busy + 1)  # the lowest bit that is not set
        for key in keys:
            taken[key] = taken.get(key, 0) | free
        layers.setdefault((len(group), free.bit_length()), []).append(position)
    return list(layers.values())


def counts(groups: Iterable[Sequence[int]], least: int, most: int, name: str) -> list[AbstractSet]:
    """Sets that put from `least` to `most` ones in each group of variables.

    A group too small for `least` must be all ones, and the model's `accepts` then fails.
    """
    distinct = list(dict.fromkeys(tuple(group) for group in groups if len(group)))
    layers = (np.array([distinct[k] for k in layer]) for layer in disjoint_layers(distinct))
    return [
        Binary(min(least, on.shape[1]), most, axis=1, on=on, name=f"{name}, group {number}")
        for number, on in enumerate(layers, 1)
    ]
