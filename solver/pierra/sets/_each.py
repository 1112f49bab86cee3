"""One set on every row, or every run, of the variable."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    ROUNDING,
    BoolArray,
    FloatArray,
    IntArray,
    Shape,
    as_count,
    as_floats,
    frozen,
)
from pierra._base.description import parameters
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet
from pierra.sets._blocks import BlockForm, Blocks, as_array, spread_over, starts_of
from pierra.sets._rows import indexes_members

# Roughly the nanoseconds of a compiled projection for each variable, and of a call in Python.
_COMPILED_COST = 6.0
_CALL_COST = 1e4
# Entries laid out as runs at a time: enough columns to use whole cache lines, and still small.
_TURNED_AT_ONCE = 1 << 19


class Each(AbstractSet, kind="each"):
    """{x : every block of x is in `the_set`}. Tolerances hold, and conflicts name, block by block.

    Args:
        the_set: Any set. A radius, a total or a halfspace's b may have one number for each block.
            Bounds, a centre or a halfspace's a may have one block's shape or the whole variable's.
        axis: The axis, or axes, along which a block extends: 1 for the rows of a matrix and 0 for
            its columns. The last by default.
        offsets: Instead, where each block begins in the flattened variable, rising from 0. Bounds
            and centres may then have one number for each block too.
    """

    def __init__(
        self,
        the_set: AbstractSet,
        axis: int | Shape | None = None,
        *,
        offsets: ArrayLike | None = None,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        if not isinstance(the_set, AbstractSet):
            raise InputError(f"{self.label}: the_set must be a set, not a {type(the_set).__name__}")
        if the_set.on is not None:
            raise InputError(f"{self.label}: the set acts on whole blocks, so give on= to Each")
        if axis is not None and offsets is not None:
            raise InputError(f"{self.label}: give axis or offsets, not both")
        self.the_set = the_set
        self.axis: int | list[int] | None = None
        self.offsets: IntArray | None = None
        if offsets is not None:
            self.offsets = _as_offsets(offsets, f"{self.label}: offsets")
        elif axis is not None:
            # NumPy allows 64 axes.
            check = functools.partial(as_count, what=f"{self.label}: axis", least=-64, most=64)
            self.axis = list(map(check, axis)) if np.ndim(axis) else check(axis)  # type: ignore[arg-type]
        self.convex, self.affine, self.manifold = the_set.convex, the_set.affine, the_set.manifold
        self._layouts: dict[Shape, Layout] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layouts": {}}

    def check_shape(self, shape: Shape) -> None:
        self._layout(shape).check()

    def cost(self, shape: Shape) -> float:
        layout = self._layout(shape)
        if layout.blocks is not None:
            return _COMPILED_COST * math.prod(shape)
        typical = layout.block_shape or (math.prod(shape) // layout.count,)
        return layout.count * (_CALL_COST + self.the_set.cost(typical))

    def nearest_point(self, x: FloatArray) -> FloatArray:
        layout = self._layout(x.shape)
        return layout.from_runs(layout.project(layout.to_runs(x)))

    def _layout(self, shape: Shape) -> "Layout":
        shape = shape or (1,)
        if shape not in self._layouts:
            self._layouts[shape] = Layout(self, shape)
        return self._layouts[shape]

    def _block_name(self, name: str, block: int) -> str:
        """What results call a block, if they call the whole `name`."""
        return f"{name}[{block}]"

    def _has_normals_like(self, vector: FloatArray, rows: IntArray | None, variables: int) -> bool:
        if rows is None:
            return super()._has_normals_like(vector, rows, variables)
        counts = (layout.count for layout in self._layouts.values())
        return indexes_members(rows, vector, max(counts, default=variables))


class Layout:
    """An `Each` on a variable of one shape, with the blocks laid one after another as runs.

    Attributes:
        starts: Where each run begins, and where the last ends.
        axes: The variable's axes, with those of a block last.
        block_shape: The shape in which the set sees a block; None for runs given by offsets.
        in_order: Whether the flattened variable is laid out in these runs already.
    """

    def __init__(self, each: Each, shape: Shape) -> None:
        self._set, self._label, self._shape = each.the_set, each.label, shape
        self.block_shape: Shape | None = None
        self.axes = tuple(range(len(shape)))
        size = math.prod(shape)
        if size == 0:
            raise InputError(f"{each.label}: the variable has no entries: its shape is {shape}")
        if each.offsets is None:
            inner = _axes_of(each, len(shape))
            self.axes = (*(axis for axis in self.axes if axis not in inner), *inner)
            self.block_shape = tuple(shape[axis] for axis in inner)
            self.starts: IntArray | range = range(0, size + 1, math.prod(self.block_shape))
        elif each.offsets[-1] > size:
            raise InputError(
                f"{each.label}: offsets reach {each.offsets[-1]}, but there are {size} variables"
            )
        else:
            self.starts = starts_of(np.diff(each.offsets[each.offsets < size], append=size))
        self.count = len(self.starts) - 1
        self.in_order = self.axes == tuple(sorted(self.axes))
        self._by_block = {name: self._for_blocks(name) for name in self._set._by_block}
        self._by_entry = {name: self._for_entries(name) for name in self._set._by_entry}

    def to_runs(self, x: Any) -> Any:
        return x.reshape(self._shape).transpose(self.axes).ravel()

    def from_runs(self, runs: FloatArray) -> FloatArray:
        stacked = runs.reshape([self._shape[axis] for axis in self.axes])
        return np.ascontiguousarray(stacked.transpose(np.argsort(self.axes)))

    @functools.cached_property
    def blocks(self) -> Blocks | None:
        """The compiled form, if the set has one."""
        form: BlockForm | None = self._set._block_form(**self._by_block, **self._by_entry)
        return None if form is None else Blocks.of(self.starts, form)

    def check(self) -> None:
        if self.blocks is None:
            # Blocks that are all alike need one test.
            for _ in zip(range(self.count if self._varies else 1), self._sets(), strict=False):
                pass
        elif (empty := self.blocks.first_empty()) is not None:
            raise InputError(f"{self._label} is empty: no point of block {empty} is in its set")

    def project(self, runs: FloatArray) -> FloatArray:
        if self.blocks is not None:
            return self.blocks.project(runs)[0]
        if not self._varies and self._batch is not None:
            return self._batch(runs.reshape(self.count, *self._shape_of(0)), 1.0).ravel()
        nearest = (
            the_set.nearest_point(runs[run].reshape(shape)) for the_set, run, shape in self._sets()
        )
        points = list(map(np.ravel, nearest))
        if (wrong := np.flatnonzero(np.diff(as_array(self.starts)) != list(map(len, points)))).size:
            raise InputError(
                f"{self._label}: the projection of block {wrong[0]} returned "
                f"{len(points[wrong[0]])} numbers for a point of shape {self._shape_of(wrong[0])}"
            )
        return np.concatenate(points, dtype=np.float64)

    def measure(self, x: FloatArray, tol: float) -> tuple[FloatArray, BoolArray]:
        """Each block's distance from x, and whether that is within `tol` or rounding."""
        if self.blocks is not None and not self.in_order and self.count > 1:
            # A few blocks at a time, so that a huge x is not copied.
            turned = x.reshape(self._shape).transpose(self.axes)
            step, count = max(1, _TURNED_AT_ONCE // turned[0].size), self.count // len(turned)
            slices = [(at, min(at + step, len(turned))) for at in range(0, len(turned), step)]
            distances, inside = zip(
                *(
                    measure_blocks(
                        self.blocks.between(count * at, count * end), turned[at:end].ravel(), tol
                    )
                    for at, end in slices
                ),
                strict=True,
            )
            return np.concatenate(distances), np.concatenate(inside)
        runs = self.to_runs(x)
        if self.blocks is not None:
            return measure_blocks(self.blocks, runs, tol)
        found = [
            # A set with no closed form is measured by its whole projection too.
            (type(the_set) if the_set._has_closed_form else AbstractSet)._measure(
                the_set, runs[run].reshape(shape), the_set.nearest_point, tol
            )
            for the_set, run, shape in self._sets()
        ]
        return np.array([distance for distance, _ in found]), np.array([ok for _, ok in found])

    @property
    def _varies(self) -> bool:
        values = (*self._by_block.values(), *self._by_entry.values())
        return not isinstance(self.starts, range) or any(np.ndim(value) for value in values)

    @functools.cached_property
    def _batch(self) -> Callable[[FloatArray, float], FloatArray] | None:
        return self._set.batch([self._set] * self.count, self._shape_of(0))

    def _shape_of(self, block: int) -> Shape:
        return self.block_shape or (int(self.starts[block + 1] - self.starts[block]),)

    def _sets(self) -> Iterator[tuple[AbstractSet, slice, Shape]]:
        """Each block as a set of its own, with its run and its shape."""
        by_block = {name: value for name, value in self._by_block.items() if np.ndim(value)}
        by_entry = {name: value for name, value in self._by_entry.items() if np.ndim(value)}
        for block in range(self.count):
            run, shape = slice(self.starts[block], self.starts[block + 1]), self._shape_of(block)
            own = {name: value[block] for name, value in by_block.items()}
            own |= {name: value[run].reshape(shape) for name, value in by_entry.items()}
            the_set = _with_arguments(self._set, own) if own else self._set
            try:
                the_set.check_shape(shape)
            except InputError as error:
                raise InputError(f"{self._label}, block {block}: {error}") from None
            yield the_set, run, shape

    def _for_blocks(self, name: str) -> Any:
        value = getattr(self._set, name)
        outer = (self._shape[axis] for axis in self.axes[: -len(self.block_shape or self.axes)])
        grid = tuple(length for length in outer if length > 1)
        if np.size(value) > 1 and np.squeeze(value).shape not in ((self.count,), grid):
            raise InputError(
                f"{self._label}: {name} has {value.size} numbers, but there are {self.count} "
                f"blocks"
                + (
                    f", in the shape {grid} and not {value.shape}"
                    if value.size == self.count
                    else ""
                )
            )
        return np.ravel(value) if np.ndim(value) else value

    def _for_entries(self, name: str) -> Any:
        value, shape, block = getattr(self._set, name), self._shape, self.block_shape
        if value.size == 1:
            return value.item()
        try:
            if value.shape == shape or (block is None and value.shape == (math.prod(shape),)):
                return self.to_runs(value)
            if block is None and value.shape == (self.count,):
                return value.repeat(np.diff(as_array(self.starts)))
            if block is not None and value.ndim < len(shape) and value.ndim <= len(block):
                return np.tile(spread_over(value, block), self.count)
            # With fewer axes, it is not clear which of the variable's are meant.
            return self.to_runs(np.broadcast_to(value, shape if value.ndim == len(shape) else ()))
        except ValueError:
            one = f"one number for each of the {self.count} blocks"
            raise InputError(
                f"{self._label}: {name} has shape {value.shape}, "
                + f"but needs the variable's, {shape}, "
                + (f"or {one}" if block is None else f"or a block's, {block}")
            ) from None


def measure_blocks(blocks: Blocks, runs: FloatArray, tol: float) -> tuple[FloatArray, BoolArray]:
    """Each block's distance, and whether that is within `tol` or the block's own rounding."""
    distances, inside = np.empty(blocks.block_count), np.empty(blocks.block_count, bool)
    for variables, numbers, chunk in blocks.chunks():
        own = runs[variables]
        distances[numbers] = np.sqrt(chunk.sums((own - chunk.project(own)[0]) ** 2))
        inside[numbers] = distances[numbers] <= tol
        if not inside[numbers].all():
            inside[numbers] |= distances[numbers] <= ROUNDING * np.sqrt(chunk.sums(own**2))
    return distances, inside


def _with_arguments(the_set: AbstractSet, arguments: dict[str, Any]) -> AbstractSet:
    """A copy, made anew by the nearest constructor that takes these, which a subclass's may not."""
    base = next(cls for cls in type(the_set).__mro__ if arguments.keys() <= parameters(cls).keys())
    changed = copy.copy(the_set)
    known = {name: getattr(the_set, name) for name in parameters(base) if hasattr(the_set, name)}
    base.__init__(changed, **known | arguments)  # type: ignore[misc]
    return changed


def _axes_of(each: Each, dimensions: int) -> Shape:
    given = np.atleast_1d(-1 if each.axis is None else each.axis).tolist()
    axes = tuple(axis % dimensions for axis in given if -dimensions <= axis < dimensions)
    if not given or len(set(axes)) < len(given):
        raise InputError(
            f"{each.label}: axis must name different axes of the variable's {dimensions}, "
            f"not {each.axis}"
        )
    return axes


def _as_offsets(value: ArrayLike, what: str) -> IntArray:
    offsets: Any = value
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "iu"):
        offsets = as_floats(value, what)
        if (offsets % 1 != 0).any() or (np.abs(offsets) > 2**53).any():
            raise InputError(f"{what} must be whole numbers")
    offsets = offsets.astype(np.int64, copy=False)
    if offsets.ndim != 1 or offsets.size == 0 or offsets[0] != 0:
        raise InputError(f"{what} must be a list that begins with 0")
    if (empty := np.flatnonzero(np.diff(offsets) <= 0)).size:
        first, second = offsets[empty[0] : empty[0] + 2]
        raise InputError(f"{what} must rise, since no block is empty, but {second} follows {first}")
    return frozen(offsets)
