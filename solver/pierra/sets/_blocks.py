"""Many small convex sets on consecutive runs of variables, as the arrays that kernels read."""

import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from pierra._base.arrays import ROUNDING, FloatArray, IntArray

# A chunk of this many variables, with the few arrays that a pass makes of it, stays in the cache.
CHUNK = 1 << 15
# A step this many times the size of x goes to a vertex, and leaves that size its last digits.
FAR = 1e13
# Squares of numbers within this factor of 1 neither overflow nor vanish, even with weights.
_WIDEST = 1e100
_ONE = np.ones(1)
# The fields of `Blocks`, in the types that kernels are compiled for.
KernelBlocks: TypeAlias = tuple[Any, Any, Any, Any, Any, Any, Any]


class Kind(enum.IntEnum):
    """What a block is. The numbers are those of `kernels._blocks`."""

    SLAB = 0  # lower <= x <= upper and least <= <vector, x> <= most
    BALL = 1  # |x - vector| <= most
    L1_BALL = 2  # sum(|x|) <= most
    CONE = 3  # |x[1:]| <= x[0]


class BlockForm(NamedTuple):
    """One set as a block. `lower`, `upper` and `vector` are numbers, or have its shape."""

    kind: Any
    lower: Any = -math.inf
    upper: Any = math.inf
    vector: Any = 1.0
    least: Any = -math.inf
    most: Any = math.inf


class Blocks(NamedTuple):
    """The same fields for many blocks. An array of one entry stands for all variables or blocks.

    Attributes:
        starts: Where each block begins, and where the last ends; a range if all are equally long.
    """

    starts: IntArray | range
    kinds: IntArray
    lower: FloatArray
    upper: FloatArray
    vector: FloatArray
    least: FloatArray
    most: FloatArray

    @classmethod
    def of(cls, starts: IntArray | range, form: BlockForm) -> "Blocks":
        """`form` holds numbers, or flat arrays for all the blocks."""
        kind, *rest = form
        numbers = (compact(np.asarray(field, np.float64)) for field in rest)
        return cls(starts, compact(np.asarray(kind, np.uint8)), *numbers)._within_range()

    @classmethod
    def joined(cls, forms: Sequence[BlockForm], shapes: Sequence[tuple[int, ...]]) -> "Blocks":
        """One block for each form."""
        sizes = np.array([math.prod(shape) for shape in shapes], np.int64)
        kinds, lower, upper, vector, least, most = zip(*forms, strict=True)

        def by_entry(fields: Sequence[Any]) -> FloatArray:
            if not any(getattr(field, "ndim", 0) for field in fields):
                values = compact(np.array(fields, np.float64))
                return values if values.size == 1 else values.repeat(sizes)
            return np.concatenate(list(map(spread_over, fields, shapes)))

        entries = by_entry(lower), by_entry(upper), by_entry(vector)
        return cls.of(starts_of(sizes), BlockForm(kinds, *entries, least, most))

    def _within_range(self) -> "Blocks":
        """With each slab's row scaled by a power of two, if its squares would not fit a double."""
        sizes = np.abs(self.vector)
        if sizes.max() < _WIDEST and not ((sizes < 1 / _WIDEST) & (sizes > 0)).any():
            return self
        sizes = np.maximum.reduceat(np.broadcast_to(sizes, self.size), as_array(self.starts)[:-1])
        scales = np.where(self.kinds == Kind.SLAB, np.ldexp(1.0, -np.frexp(sizes)[1]), 1.0)
        vector = self.vector * scales.repeat(self.sizes)
        return self._replace(vector=vector, least=self.least * scales, most=self.most * scales)

    @property
    def block_count(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def sizes(self) -> IntArray:
        return np.diff(as_array(self.starts))

    def between(self, first: int, stop: int) -> "Blocks":
        """Blocks `first` to `stop`, with their variables counted from 0. It shares the arrays."""
        begin, end = int(self.starts[first]), int(self.starts[stop])
        if isinstance(self.starts, range):
            starts: IntArray | range = range(0, end - begin + 1, self.starts.step)
        else:
            starts = self.starts[first : stop + 1] - begin
        return Blocks(
            starts,
            part_of(self.kinds, first, stop),
            *(part_of(field, begin, end) for field in (self.lower, self.upper, self.vector)),
            *(part_of(field, first, stop) for field in (self.least, self.most)),
        )

    def cuts(self, parts: int) -> list[int]:
        """Block numbers, from 0 to the count, that cut the variables into about equal parts."""
        ends = np.linspace(0, self.size, parts + 1)
        if isinstance(self.starts, range):
            return np.unique(np.rint(ends / self.starts.step).astype(np.int64)).tolist()
        return np.unique(np.searchsorted(self.starts, ends)).tolist()

    def chunks(self, share: float = 1.0) -> Iterator[tuple[slice, slice, "Blocks"]]:
        """Runs of whole blocks that fit the cache: their variables, their numbers, themselves.

        `share` is the part of a pass's data that the variables are.
        """
        cuts = self.cuts(math.ceil(self.size / (CHUNK * min(1.0, 2 * share))))
        for first, stop in itertools.pairwise(cuts):
            variables = slice(int(self.starts[first]), int(self.starts[stop]))
            yield variables, slice(first, stop), self.between(first, stop)

    def for_kernels(self) -> KernelBlocks:
        from pierra.kernels._rows import read_only

        starts = as_array(self.starts).astype(np.uint64)
        return cast(KernelBlocks, tuple(map(read_only, (starts, *self[1:]))))

    def project(
        self, u: FloatArray, inverse_weights: FloatArray = _ONE
    ) -> tuple[FloatArray, FloatArray]:
        """The nearest point to the flat u, and the multiplier of each block's own constraint."""
        from pierra.kernels._blocks import project_blocks
        from pierra.kernels._rows import read_only

        x, multipliers = np.empty(u.size), np.empty(self.block_count)
        for variables, numbers, chunk in self.chunks():
            inverses = read_only(part_of(inverse_weights, variables.start, variables.stop))
            own = read_only(u[variables])
            project_blocks(*chunk.for_kernels(), inverses, own, x[variables], multipliers[numbers])
        return x, multipliers

    def sums(self, values: Any) -> FloatArray:
        """The sum of each block's entries."""
        return sums_by_run(values, self.starts)

    def first_empty(self) -> int | None:
        """The first block that holds no point, if any."""
        if (self.lower > self.upper).any():
            return (
                int(np.searchsorted(self.starts, np.argmax(self.lower > self.upper), "right")) - 1
            )
        with np.errstate(invalid="ignore"):
            ends = [
                np.nan_to_num(self.vector * end, nan=0.0, posinf=np.inf, neginf=-np.inf)
                for end in (self.lower, self.upper)
            ]
        lowest, highest = np.minimum(*ends), np.maximum(*ends)
        empty = np.zeros(1, bool)
        for sign, reach, bound in ((1, lowest, self.most), (-1, highest, self.least)):
            if reach.size > 1:
                total, noise = self.sums(reach), ROUNDING * self.sums(np.abs(reach))
            else:
                even = isinstance(self.starts, range)
                total = reach * (self.starts[1] if even else self.sizes)
                noise = ROUNDING * np.abs(total)
            with np.errstate(invalid="ignore"):
                empty = empty | ((sign * (total - bound) > noise) & (self.kinds == Kind.SLAB))
        return int(empty.argmax()) if empty.any() else None


def compact(values: Any) -> Any:
    """A flat array, cut to one entry if all are equal."""
    flat = values.ravel()
    return flat[:1].copy() if flat[0] == flat[-1] and (flat == flat[0]).all() else flat


def part_of(values: Any, start: int, stop: int) -> Any:
    """A slice of an array in which one entry may stand for all."""
    return values if values.size == 1 else values[start:stop]


def spread_over(values: Any, shape: tuple[int, ...]) -> FloatArray:
    """A set's parameter, flat, with a number for each of its variables."""
    if np.size(values) == math.prod(shape) and np.ndim(values) <= 1:
        return np.ravel(values)
    return np.broadcast_to(values, shape).ravel()


def starts_of(sizes: IntArray) -> IntArray | range:
    if (sizes == sizes[0]).all():
        return range(0, int(sizes[0]) * sizes.size + 1, int(sizes[0]))
    return np.concatenate([[0], sizes.cumsum()])


def as_array(starts: IntArray | range) -> IntArray:
    if isinstance(starts, range):
        return np.arange(starts.start, starts.stop, starts.step)
    return starts


def sums_by_run(values: FloatArray, starts: IntArray | range) -> FloatArray:
    return np.add.reduceat(values, as_array(starts)[:-1])
