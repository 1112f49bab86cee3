"""What sets and functions share: a name, the variables they act on, and a proximal map."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, Self, TypeAlias

import numpy as np

from pierra._base.arrays import FloatArray, IntArray, Shape, frozen
from pierra._base.description import Described
from pierra._base.errors import InputError

Variables: TypeAlias = Any  # flat indices, a boolean mask, a slice, or a NumPy index tuple
# Takes a stack of points, one for each term, and a step; gives the stack of proximal points.
BatchProx: TypeAlias = Callable[[FloatArray, float], FloatArray]


class AbstractTerm(Described, ABC):
    """A set or a function in a problem.

    Args:
        name: What messages and `Result.conflict` call it.
        on: The variables it acts on; all by default. Integers count through the flattened
            variable, and the term sees them in the shape of the index array. A mask, a slice or
            a tuple such as `np.ix_(rows, rows)` selects as it does in NumPy.
    """

    family = "set"
    convex: bool = True
    # Members that begin with an underscore are how Pierra's own layers treat each kind of term.
    # Whether its proximal map is one call, and not a problem to be solved.
    _has_closed_form = True
    # Whether methods can project on it, whole or row by row, with no linear map in between.
    _projects_directly = True
    # Whether it is a family of linear rows, each of which counts as a set.
    _by_rows = False
    # Normals of a set behind a map A are vectors in its image. Ax / _stretch has norm at most 1.
    _stretch: FloatArray | float = 1.0
    # The arguments that an `Each` may give for each block, and those that have one for each entry.
    _by_block: tuple[str, ...] = ()
    _by_entry: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for shortcut in ("batch", "_block_form"):
            names = {"nearest_point", "proximal_point", shortcut}
            latest = next(vars(base) for base in cls.__mro__ if names & vars(base).keys())
            if shortcut not in latest:
                # Inherited, it would compute the parent's projection.
                setattr(cls, shortcut, vars(AbstractTerm)[shortcut])

    def __init__(self, *, name: str | None = None, on: Variables = None) -> None:
        if not isinstance(name, str | None):
            raise InputError(f"{type(self).__name__}: name must be text, not {name!r}")
        self.name = name
        self.on = on

    @property
    def label(self) -> str:
        """How errors refer to this term."""
        return type(self).__name__ + (f" {self.name!r}" if self.name else "")

    @property
    def shape(self) -> Shape | None:
        """The shape of the variables it acts on, where its data fix that."""
        return None

    def check_shape(self, shape: Shape) -> None:
        """Raise InputError unless it can act on variables of this shape."""
        self._require_numbers()
        own = self.shape
        if own is None or own == shape or (len(own) == 1 and own[0] == math.prod(shape)):
            return
        if not own and math.prod(shape) == 1:
            return
        raise InputError(f"{self.label} is for variables of shape {own}, but acts on {shape}")

    def cost(self, shape: Shape) -> float:
        """Roughly the nanoseconds of one proximal map. It balances shards."""
        return 5.0 * math.prod(shape)

    @abstractmethod
    def proximal_point(self, x: FloatArray, step: float) -> FloatArray:
        """The minimiser of step * f(y) + |y - x|^2 / 2, for this term's own variables x."""

    @classmethod
    def batch(cls, terms: Sequence[Self], shape: Shape) -> BatchProx | None:
        """One function that serves many terms of this class and shape at once, if there is one."""
        return None

    def bound(self, shape: Shape) -> Self:
        """This term for a variable of the given shape, with `on` as checked flat indices."""
        if self.on is None:
            self.check_shape(shape)
            return self
        term = copy.copy(self)
        term.on = frozen(self._flat_indices(shape))
        term.check_shape(term.on.shape)
        return term

    def _require_numbers(self) -> None:
        for name in self._by_block:
            if isinstance(getattr(self, name), np.ndarray):
                raise InputError(f"{self.label}: {name} must be a number, except inside an Each")

    def _block_form(self, **arguments: Any) -> Any:
        """The `BlockForm` of a set of this class with these `_by_block` and `_by_entry` arguments.

        None if it has no compiled projection.
        """
        return None

    def _own_block_form(self) -> Any:
        names = self._by_block + self._by_entry
        return self._block_form(**{name: getattr(self, name) for name in names})

    @property
    def _member_count(self) -> int:
        """How many sets it counts as."""
        return 1

    def _split(self, parts: int) -> Sequence[Self]:
        """At most `parts` terms of like cost that hold its members, in order."""
        return [self]

    @property
    def _in_image(self) -> "AbstractTerm":
        """The term that constrains `_image(x)`: this one, unless a linear map is in between."""
        return self

    def _image(self, x: FloatArray) -> FloatArray:
        """Its own variables x, in the space of its normals."""
        return x

    def _adjoint(self, normal: FloatArray) -> FloatArray:
        """A normal, as a vector in its own variables."""
        return normal

    def _has_normals_like(self, vector: FloatArray, rows: IntArray | None, variables: int) -> bool:
        """Whether a `Normal` with these arrays can be one of this term's."""
        return rows is None and vector.size == (variables if self.on is None else self.on.size)

    def _flat_indices(self, shape: Shape) -> Any:
        on, size, shape = self.on, math.prod(shape), shape or (1,)
        if isinstance(on, tuple) and len(shape) == 1 and len(on) > 1 and all(map(np.isscalar, on)):
            on = list(on)
        try:
            if isinstance(on, tuple | slice | EllipsisType) or np.asarray(on).dtype.kind == "b":
                indices = functools.reduce(np.add, (offsets[on] for offsets in _offsets(shape)))
            else:
                indices = np.asarray(on)
        except (IndexError, ValueError, TypeError) as error:
            raise InputError(f"{self.label}: on does not fit shape {shape}: {error}") from error
        indices = np.atleast_1d(indices)
        if indices.size == 0:
            raise InputError(f"{self.label}: on selects no variable")
        kind = indices.dtype.kind
        if not (kind in "iu" or (kind == "f" and (indices % 1 == 0).all())):
            raise InputError(f"{self.label}: on must hold whole numbers or booleans")
        flat = indices.ravel()
        if flat[0] >= 0 and flat[-1] < size and (flat[1:] > flat[:-1]).all():
            return indices.astype(np.int64, copy=False)  # rising, so in range and not repeated
        for end in (indices.min(), indices.max()):
            if not -size <= end < size:
                raise InputError(f"{self.label}: on holds {end}, but there are {size} variables")
        indices = indices.astype(np.int64) % size
        ordered = np.sort(indices, axis=None)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if repeated.size:
            raise InputError(f"{self.label}: on holds variable {repeated[0]} twice")
        return indices


@functools.lru_cache(maxsize=1)
def _offsets(shape: Shape) -> Sequence[IntArray]:
    """For each axis, what an entry's coordinate adds to its flat index.

    These are broadcast, so they select in time that does not grow with the whole variable.
    """
    axes = enumerate(np.indices(shape, sparse=True))
    return np.broadcast_arrays(*(axis * math.prod(shape[k + 1 :]) for k, axis in axes))


class AbstractFunction(AbstractTerm):
    """A function with a proximal map. A problem minimises the sum of those among its sets."""

    @abstractmethod
    def value(self, x: FloatArray) -> float:
        """The function at its own variables x."""
