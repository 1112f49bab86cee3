"""What a method may ask of the problem, wherever its sets live."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pierra._base.arrays import FloatArray
from pierra._base.errors import InputError
from pierra._problem.executor import AbstractExecutor, Reply
from pierra._problem.normals import Normal
from pierra._problem.options import Options
from pierra._problem.problem import Problem
from pierra._problem.separable.structure import Separable
from pierra._problem.shard import Shard
from pierra._problem.term_slice import TermSlice, term_slices_of
from pierra.methods._distributed import DistributedPoint


class SetGroup:
    """Some of a problem's sets, as a function given to `Context.sum_over_sets` sees them.

    Its vectors join one part for each set: a copy of the variables that the set acts on, one
    number for a row of a `Polyhedron` scaled to unit length, or Ax / |A| for a `Preimage`. How
    sets are grouped is not promised, so treat all entries of a vector alike.

    Attributes:
        memory: A dict for this group's arrays between rounds. Checkpoints hold it.
    """

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self.memory: dict[str, Any] = shard.state.setdefault("set-group", {})

    def project(self, point: FloatArray, step: float = 1.0) -> FloatArray:
        """Each set's projection of its part; for a function, the proximal map with this step."""
        return np.array(self._shard.prox(point, step))


class Context:
    """What the loop gives to `start`, `step` and `normals`. All points are flat arrays.

    Attributes:
        problem: The `Problem`.
        tol, seed: As given to `solve`.
        set_count: The number of sets, each row of a `Polyhedron` counting as one.
        cache: A dict for what can be computed again to the same bits, such as a factorisation.
            It is empty after a restart.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        shards: Sequence[Shard],
        executor: AbstractExecutor,
        by_variables: tuple[Separable, AbstractExecutor] | None = None,
    ) -> None:
        self._by_variables = by_variables
        self.problem, self.tol, self.seed = problem, options.tol, options.seed
        self.set_count = sum(part.members for shard in shards for part in shard.term_slices)
        self.cache: dict[str, Any] = {}
        self._options, self._shards = options, Shards(shards, executor, problem.size)
        warm = options.warm_start
        self._warm_point: FloatArray | None = warm.x if warm else None
        self._warm_multipliers: Sequence[Normal] = warm.normals if warm else ()

    @property
    def target(self) -> FloatArray | None:
        """The point to project, if the nearest point is wanted."""
        return None if self.problem.nearest_to is None else self.problem.nearest_to.ravel()

    @property
    def weights(self) -> FloatArray | float:
        """The weights of the distance to `target`; 1.0 if there are none."""
        return 1.0 if self.problem.weights is None else self.problem.weights.ravel()

    def first_point(self) -> FloatArray:
        """A copy of the warm start's point, or else of the problem's, or else the origin."""
        given = self._given_point
        return np.zeros(self.problem.size) if given is None else np.array(given, float).ravel()

    def project(self, index: int, x: FloatArray) -> FloatArray:
        """The point of `problem.sets[index]` nearest to x, as a new array."""
        part = self._term_slices[index]
        own, whole = part.own(x), x.copy()
        # A set behind a linear map has a `prox` in the image only.
        nearest = (
            part.prox(own) if part.term._projects_directly else part.term.proximal_point(own, 1)
        )
        whole[slice(None) if part.term.on is None else part.term.on.ravel()] = nearest.ravel()
        return whole

    def sum_over_sets(
        self, function: Callable[..., FloatArray], x: FloatArray, *args: Any
    ) -> tuple[FloatArray, float, float]:
        """One parallel round: `function(group, point, *args)` for every `SetGroup`.

        `point` holds each set's part of x, and the function returns a vector of the same layout.
        It may run in another process, so it may keep state only in `group.memory`.

        Returns:
            The sum of all sets' parts of those vectors, in the problem's variables; the sum of
            the parts' squared lengths; and the greatest length.
        """
        partials, squares, largest = zip(*self._shards.map(_apply, function, x, args), strict=True)
        return self._shards.total(partials), sum(squares), math.sqrt(max(largest))

    def gather_normals(
        self, function: Callable[[SetGroup], tuple[FloatArray, FloatArray]]
    ) -> list[Normal]:
        """For `AbstractMethod.normals`. `function(group)` gives the sets' points and normals."""
        return [normal for found in self._shards.map(_normals, function) for normal in found]

    @functools.cached_property
    def _term_slices(self) -> list[TermSlice]:
        """The whole terms in order, for a method that projects by itself."""
        return term_slices_of(self.problem)

    @property
    def _warm_normals(self) -> Sequence[Normal]:
        """Those of the warm start, less any that gives only a multiplier for each block."""
        sets = self.problem.sets
        return [n for n in self._warm_multipliers if n.rows is None or sets[n.set_index]._by_rows]

    def _gathered(self, x: FloatArray | DistributedPoint) -> FloatArray:
        """A report's x as an array."""
        if isinstance(x, DistributedPoint):
            assert self._by_variables is not None
            return x.gather(*self._by_variables)
        return x

    @property
    def _given_point(self) -> FloatArray | None:
        points = (self._warm_point, self.problem.nearest_to, self.problem.start)
        return next((point for point in points if point is not None), None)

    @contextlib.contextmanager
    def _starting_from(self, x: FloatArray, normals: Sequence[Normal]) -> Iterator[None]:
        """Give another warm start to a method that starts within this block."""
        before = self._warm_point, self._warm_multipliers
        self._warm_point, self._warm_multipliers = x, tuple(normals)
        try:
            yield
        finally:
            self._warm_point, self._warm_multipliers = before


class Shards:
    """How Pierra's own methods reach the shards. It is private, so that the transport can change.

    Attributes:
        map, each: The executor's.
    """

    def __init__(self, shards: Sequence[Shard], executor: AbstractExecutor, size: int) -> None:
        self.map, self.each, self._size = executor.map, executor.each, size
        self._supports = [shard.support for shard in shards]
        self._sets = [{part.index for part in shard.term_slices} for shard in shards]

    @functools.cached_property
    def coverage(self) -> FloatArray:
        """A diagonal no smaller than K'K: for plain sets, how many hold each variable."""
        return self.total(self.map(Shard.coverage))

    def map_at(self, operation: Callable[..., Reply], x: FloatArray, *args: Any) -> list[Reply]:
        """`operation(shard, x, *args)`, for one that reads only the variables of the shard's sets.

        Where these come to less than x, the rest is not sent.
        """
        supports = [support for support in self._supports if support is not None]
        if len(supports) < len(self._supports) or sum(map(len, supports)) >= self._size:
            return self.map(operation, x, *args)
        return self.each(_on_support, [(operation, x[support], args) for support in supports])

    def total(self, partials: Iterable[FloatArray]) -> FloatArray:
        """The shards' partial sums, added in shard order."""
        total = np.zeros(self._size)
        for support, partial in zip(self._supports, partials, strict=True):
            if support is None:
                total += partial
            else:
                total[support] += partial
        return total

    def routed(self, normals: Sequence[Normal]) -> list[list[Normal]]:
        """For each shard, the normals of the sets that it holds all or part of."""
        return [[normal for normal in normals if normal.set_index in held] for held in self._sets]


def _on_support(
    shard: Shard, operation: Callable[..., Reply], values: FloatArray, args: Sequence[Any]
) -> Reply:
    if "whole-point" not in shard.cache:
        shard.cache["whole-point"] = np.zeros(shard.variables)
    x = shard.cache["whole-point"]
    x[shard.support] = values
    return operation(shard, x, *args)


def _apply(
    shard: Shard, function: Callable[..., FloatArray], x: FloatArray, args: Sequence[Any]
) -> tuple[FloatArray, float, float]:
    point = shard.forward(x)
    vector = np.asarray(function(SetGroup(shard), point, *args), dtype=np.float64)
    if vector.shape != point.shape:
        raise InputError(
            f"the function given to sum_over_sets returned shape {vector.shape} "
            f"for a point of shape {point.shape}"
        )
    squares = shard.member_squares(vector)
    return shard.adjoint(vector), float(squares.sum()), float(squares.max(initial=0.0))


def _normals(
    shard: Shard, function: Callable[[SetGroup], tuple[FloatArray, FloatArray]]
) -> list[Normal]:
    return shard.normals(*function(SetGroup(shard)))
