"""Families of linear rows, in which each row counts as a set of its own."""

import copy
import math
from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base import callbacks
from pierra._base.arrays import (
    ROUNDING,
    FloatArray,
    IntArray,
    Matrix,
    MatrixLike,
    Shape,
    as_matrix,
    as_row_values,
    as_texts,
    norm,
    row_norms,
    row_slice,
)
from pierra._base.term import Variables
from pierra._linalg.active_set import solve_dual
from pierra._linalg.matrices import dense
from pierra.sets._base import AbstractSet
from pierra.sets._entries import require_ordered

# Up to this many rows, an active-set method on their dense Gram matrix is quickest.
_FEW_ROWS = 500
# Multipliers this much longer than A'y cancel, and leave the projection too few digits.
_MOST_CANCELLED = 1e5


class Rows(NamedTuple):
    """Explicit rows, lower <= matrix @ x <= upper, with each row's Euclidean norm."""

    matrix: Matrix
    lower: FloatArray
    upper: FloatArray
    norms: FloatArray

    def excess(self, x: FloatArray) -> FloatArray:
        """The signed distance of x from each row's set; infinite for an empty zero row."""
        values = self.matrix @ x
        beyond = values - np.clip(values, self.lower, self.upper)
        with np.errstate(divide="ignore"):
            return np.divide(beyond, self.norms, out=np.zeros_like(beyond), where=beyond != 0)


class AbstractRows(AbstractSet):
    """The intersection of many slabs. A subclass need not store them."""

    convex = True
    _has_closed_form = False
    _by_rows = True

    @property
    @abstractmethod
    def row_count(self) -> int: ...

    @abstractmethod
    def take(self, rows: IntArray | None = None) -> Rows:
        """The given rows, or all, written out over the family's own flattened variables."""

    def violated(self, x: FloatArray) -> tuple[IntArray, FloatArray]:
        """The rows that its own flattened variables x violate, and their distances."""
        excess = self.take().excess(x)
        rows = np.flatnonzero(excess)
        return rows, np.abs(excess[rows])

    def split(self, parts: int) -> list[Self]:
        """At most `parts` families of like cost that hold these rows, in order."""
        return [self]

    def row_name(self, row: int) -> str | None:
        """The row's own name, where it has one."""
        return None

    @property
    def _member_count(self) -> int:
        return self.row_count

    def _split(self, parts: int) -> list[Self]:
        return self.split(parts)

    def _has_normals_like(self, vector: FloatArray, rows: IntArray | None, variables: int) -> bool:
        return indexes_members(rows, vector, self.row_count)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        exact = _nearest_by_active_set(self.take(), x) if self.row_count <= _FEW_ROWS else None
        return nearest_by_solving(self, x) if exact is None else exact


def indexes_members(rows: IntArray | None, multipliers: FloatArray, count: int) -> bool:
    """Whether `rows` names one of `count` members for each multiplier."""
    return (
        rows is not None
        and rows.dtype.kind in "iu"
        and rows.shape == multipliers.shape == (rows.size,)
        and bool(((rows >= 0) & (rows < count)).all())
    )


def _nearest_by_active_set(rows: Rows, x: FloatArray) -> FloatArray | None:
    """The exact projection, unless the rows are disjoint or too nearly dependent."""
    flat = x.ravel()
    if not rows.excess(flat).any():
        return x
    scales = 1 / np.where(rows.norms > 0, rows.norms, 1.0)
    units = (
        sp.diags_array(scales) @ rows.matrix
        if sp.issparse(rows.matrix)
        else rows.matrix * scales[:, None]
    )
    values, noise = units @ flat, ROUNDING * (abs(units) @ np.abs(flat))
    lower, upper = rows.lower * scales - values, rows.upper * scales - values
    dual = solve_dual(dense(units @ units.T), lower, upper, noise)
    move = units.T @ dual.multipliers
    if not dual.solved or norm(dual.multipliers) > _MOST_CANCELLED * norm(move):
        return None
    return x - move.reshape(x.shape)


def nearest_by_solving(term: AbstractSet, x: FloatArray) -> FloatArray:
    """Project on a set that has no closed form, by solving that problem near rounding level."""
    whole = copy.copy(term)
    whole.on = None
    return callbacks.project_by_solving(whole, x)


class Polyhedron(AbstractRows, kind="polyhedron"):
    """{x : lower <= Ax <= upper}, with A dense or sparse. Equal bounds make an equation.

    Each row counts as a set: tolerances hold row by row, and a conflict names rows, by
    `row_names` if given.
    """

    def __init__(
        self,
        A: MatrixLike,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        *,
        row_names: list[str] | None = None,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.A = as_matrix(A, f"{self.label}: A")
        count = self.A.shape[0]
        self.lower = as_row_values(lower, f"{self.label}: lower", count, infinite=True)
        self.upper = as_row_values(upper, f"{self.label}: upper", count, infinite=True)
        self.row_names = (
            None if row_names is None else as_texts(row_names, f"{self.label}: row_names", count)
        )
        require_ordered(self.lower, self.upper, self.label, "row")
        self.affine = self.manifold = bool((self.lower == self.upper).all())
        self._norms = row_norms(self.A)

    @property
    def shape(self) -> Shape:
        return (self.A.shape[1],)

    @property
    def row_count(self) -> int:
        return int(self.A.shape[0])

    def cost(self, shape: Shape) -> float:
        return (2.0 if sp.issparse(self.A) else 0.5) * self.A.size + 5.0 * self.row_count

    def take(self, rows: IntArray | None = None) -> Rows:
        if rows is None:
            return Rows(self.A, self.lower, self.upper, self._norms)
        return Rows(self.A[rows], self.lower[rows], self.upper[rows], self._norms[rows])

    def row_name(self, row: int) -> str | None:
        return self.row_names[row] if self.row_names else None

    def split(self, parts: int) -> list[Self]:
        count = self.row_count
        if parts < 2 or count < 2:
            return [self]
        work = np.arange(count + 1) + (self.A.indptr if sp.issparse(self.A) else 0)
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], parts + 1))).tolist()
        return [self._between(cuts[k], cuts[k + 1]) for k in range(len(cuts) - 1)]

    def _between(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.A = row_slice(self.A, start, stop)
        part.lower, part.upper = self.lower[start:stop], self.upper[start:stop]
        part._norms = self._norms[start:stop]
        part.row_names = self.row_names and self.row_names[start:stop]
        return part
