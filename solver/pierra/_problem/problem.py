"""A problem: sets, and what is wanted of their intersection."""

import functools
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, Shape, as_count, as_floats, frozen, norm
from pierra._base.description import summary
from pierra._base.errors import InputError
from pierra._base.term import AbstractFunction, AbstractTerm
from pierra._problem.model import Model
from pierra.sets import Box, Polyhedron

# Few enough that a huge variable is not copied, and that the differences stay in the cache.
_ENTRIES_AT_ONCE = 1 << 16


class Problem:
    """Find a point in every set: any point, or the one nearest to `nearest_to`.

    Args:
        sets: Sets from `pierra.sets`, or scipy's `Bounds` and `LinearConstraint`. With functions
            from `pierra.functions` among them, their sum is minimised over the intersection,
            plus half the squared distance to `nearest_to` if that is given.
        nearest_to: The point to project, of any shape.
        start: Where to begin the search for any point; the origin by default.
        weights: Positive w that broadcast to the variable, for the distance
            sqrt(sum(w * (x - nearest_to)**2)).
        shape: The variable's shape, where neither a point nor a set fixes it.
    """

    def __init__(
        self,
        sets: Iterable[Any],
        *,
        nearest_to: ArrayLike | None = None,
        start: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        shape: Shape | int | None = None,
    ) -> None:
        if nearest_to is not None and start is not None:
            raise InputError("give nearest_to or start, not both; solve takes warm_start=")
        self.nearest_to = None if nearest_to is None else as_floats(nearest_to, "nearest_to")
        self.start = None if start is None else as_floats(start, "start")
        terms = [_as_term(item) for item in (sets if np.iterable(sets) else [sets])]
        self.shape = _shape_of(terms, self.start if nearest_to is None else self.nearest_to, shape)
        self.size = math.prod(self.shape)
        self.sets = tuple(_bound(term, index, self.shape) for index, term in enumerate(terms))
        self.weights = None if weights is None else self._checked_weights(weights)
        self.model: Model | None = None

    @functools.cached_property
    def convex(self) -> bool:
        return all(term.convex for term in self.sets)

    @functools.cached_property
    def has_functions(self) -> bool:
        return any(isinstance(term, AbstractFunction) for term in self.sets)

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as checked."""
        return {
            "sets": list(self.sets),
            "nearest_to": self.nearest_to,
            "start": self.start,
            "weights": self.weights,
            "shape": list(self.shape),
        }

    def name_of(self, index: int) -> str:
        """What results call a set: its name, or else its kind and position."""
        term = self.sets[index]
        return term.name or f"{term.kind or type(term).__name__.lower()} {index}"

    def distance(self, x: FloatArray) -> float | None:
        """The weighted distance of x from `nearest_to`, if there is one."""
        if self.nearest_to is None:
            return None
        x, z, lengths = x.reshape(self.size), self.nearest_to.ravel(), []
        for start in range(0, self.size, _ENTRIES_AT_ONCE):
            part = slice(start, start + _ENTRIES_AT_ONCE)
            offset = x[part] - z[part]
            lengths.append(
                norm(
                    offset if self.weights is None else offset * np.sqrt(self.weights.ravel()[part])
                )
            )
        return math.hypot(*lengths)

    def __repr__(self) -> str:
        if self.model is not None:
            return f"Problem({self.model!r})"
        sets = ", ".join(map(repr, self.sets[:4]))
        more = f", and {len(self.sets) - 4} more" if len(self.sets) > 4 else ""
        given = (
            f", {name}={summary(value)}"
            for name in ("nearest_to", "start", "weights")
            if (value := getattr(self, name)) is not None
        )
        return f"Problem([{sets}{more}]{''.join(given)}, shape={self.shape})"

    def _checked_weights(self, weights: ArrayLike) -> FloatArray:
        if self.nearest_to is None:
            raise InputError("weights define a distance, so they need nearest_to")
        values = as_floats(weights, "weights")
        if (values <= 0).any():
            raise InputError(f"weights must be positive, but one is {values.min():g}")
        try:
            return frozen(np.broadcast_to(values, self.shape))
        except ValueError:
            raise InputError(
                f"weights has shape {values.shape}, but the variable has shape {self.shape}"
            ) from None


def _as_term(item: Any) -> AbstractTerm:
    if isinstance(item, AbstractTerm):
        return item
    optimize = sys.modules.get("scipy.optimize")
    if optimize and isinstance(item, optimize.Bounds):
        # scipy stores a scalar bound as one entry.
        return Box(*(end.item() if end.size == 1 else end for end in (item.lb, item.ub)))
    if optimize and isinstance(item, optimize.LinearConstraint):
        return Polyhedron(item.A, item.lb, item.ub)
    raise InputError(f"sets must come from pierra.sets, but one is a {type(item).__name__}")


def _bound(term: AbstractTerm, index: int, shape: Shape) -> AbstractTerm:
    try:
        return term.bound(shape)
    except InputError as error:
        raise InputError(f"sets[{index}]: {error}") from None


def _shape_of(terms: list[AbstractTerm], point: FloatArray | None, stated: Any) -> Shape:
    shape = None if point is None else point.shape
    if stated is not None:
        lengths = stated if np.iterable(stated) else [stated]
        stated = tuple(as_count(length, "each length in shape", least=1) for length in lengths)
        if shape not in (None, stated):
            raise InputError(f"shape is {stated}, but the point has shape {shape}")
        shape = stated
    if shape is None:
        fixed = [term.shape for term in terms if term.on is None and term.shape is not None]
        if not fixed:
            raise InputError("no set fixes the variable's shape; give start, nearest_to or shape")
        shape = max(fixed, key=lambda candidate: (math.prod(candidate), len(candidate)))
    if math.prod(shape) == 0:
        raise InputError(f"the variable has no entries: its shape is {shape}")
    if len(shape) > 32:
        raise InputError(f"the variable has {len(shape)} axes; the most is 32")
    return shape
