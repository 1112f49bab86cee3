"""What the discrete models share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pierra._arrays import FloatArray, IntArray, Shape
from pierra._description import hint, summary
from pierra._errors import InputError
from pierra._problem import Problem
from pierra.methods._base import AbstractMethod
from pierra.methods._race import Race
from pierra.methods._rounded import DivideAndConcur
from pierra.models._base import AbstractModel


class AbstractBinaryModel(AbstractModel):
    """A model whose variables are zeros and ones, of the given shape."""

    shape: Shape

    def random_start(self, random: np.random.Generator) -> FloatArray:
        return random.random(self.shape)

    def finish(self, x: FloatArray) -> FloatArray:
        return (x > 0.5).astype(np.float64)

    def engines(self, problem: Problem, spread: bool) -> list[AbstractMethod]:
        return [discrete_race(problem, DivideAndConcur())]


def discrete_race(problem: Problem, *methods: AbstractMethod) -> Race:
    """A discrete search wanders until it hits a solution, so it needs long runs, not descent."""
    patience = max(1000, 20 * problem.size)
    return Race(methods, starts=32, restart_after=patience, head_start=patience)


def as_choice(value: Any, what: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {what} {summary(value)}; {hint(str(value), choices)}")
    return value


def disjoint_layers(groups: Iterable[Sequence[int]]) -> list[list[int]]:
    """Sort groups of variables into layers of equally long, disjoint ones, by their positions.

    A layer is one set with a line for each group, so thousands of constraints need few sets.
    """
    taken: dict[tuple[int, int], int] = {}  # by length and variable, a bit for each layer
    layers: dict[tuple[int, int], list[int]] = {}
    for position, group in enumerate(groups):
        keys, busy = [(len(group), variable) for variable in group], 0
        for key in keys:
            busy |= taken.get(key, 0)
        free = ~busy & (busy + 1)
        for key in keys:
            taken[key] = taken.get(key, 0) | free
        layers.setdefault((len(group), free.bit_length()), []).append(position)
    return list(layers.values())


def stacked_layers(groups: Sequence[Sequence[int]]) -> list[IntArray]:
    """Each disjoint layer as a matrix, with a row for each group."""
    return [np.array([groups[k] for k in layer]) for layer in disjoint_layers(groups)]
