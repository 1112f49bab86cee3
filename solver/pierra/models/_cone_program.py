"""A cone program, as the search for a point that meets its primal and dual conditions at once."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base.arrays import (
    FloatArray,
    Matrix,
    MatrixLike,
    as_count,
    as_flag,
    as_floats,
    as_matrix,
    as_number,
    as_row_values,
    largest,
)
from pierra._base.errors import InputError
from pierra._linalg.matrices import as_hessian, as_semidefinite
from pierra._problem.normals import Certificate
from pierra._problem.problem import Problem
from pierra.formats._sdpa import SemidefiniteProgram
from pierra.methods._base import AbstractMethod
from pierra.methods._engines.conic.embedding import (
    DUAL_CONE,
    DUAL_ROWS,
    PRIMAL_CONE,
    PRIMAL_ROWS,
    Embedding,
)
from pierra.methods._engines.conic.scaling import ScaledProgram, equilibrated
from pierra.models._base import AbstractModel
from pierra.sets import Halfspace, LevelSet, Polyhedron
from pierra.sets._product_cone import ProductCone


def cone_program(
    c: ArrayLike,
    A: MatrixLike,
    b: ArrayLike,
    *,
    zero: int = 0,
    nonnegative: int = 0,
    second_order: Sequence[int] = (),
    psd: Sequence[int] = (),
    P: MatrixLike | None = None,
    constant: float = 0.0,
    maximize: bool = False,
) -> Problem:
    """Minimise x'Px / 2 + c'x subject to Ax + s = b, with s in a product of cones.

    `result.answer` holds "x", "s", the multipliers "y" and the "objective"; `result.x` is in
    scaled units. `solved` promises that each entry of Ax + s - b and of Px + A'y + c, and the
    duality gap, are within `tol` of zero, relative to 1 plus the size of their terms.

    The status `infeasible` says that there is no optimum. The names in `result.conflict` then
    begin with "primal" if no x is feasible, and with "dual" if the objective is unbounded.

    Args:
        c: The linear part of the objective.
        A: A dense or sparse matrix, with its rows in the order of the cones below.
        b: One number for each row.
        zero: The number of equations.
        nonnegative: The number of inequalities.
        second_order: The length of each cone {(t, u) : |u| <= t}.
        psd: The order k of each semidefinite cone. It takes k * k rows, a whole matrix, whose
            symmetric part is constrained.
        P: A symmetric positive semidefinite matrix, if the objective is quadratic.
        constant: A number added to the objective.
        maximize: Whether to maximise instead. P must then be negative semidefinite, and "y" is
            that of minimising the objective's negative.
    """
    cones = {"zero": zero, "nonnegative": nonnegative, "second_order": second_order, "psd": psd}
    objective = {"P": P, "constant": constant, "maximize": maximize}
    return ConeProgram(c, A, b, **cones, **objective).problem()  # type: ignore[arg-type]


def from_sdpa(program: SemidefiniteProgram) -> Problem:
    """The cone program of an SDPA file. Its diagonal blocks come first, as inequalities."""
    sizes = program.block_sizes
    order = sorted(range(len(sizes)), key=lambda block: sizes[block] > 0)
    stacked = -sp.vstack([program.blocks[block] for block in order], format="csc")
    return cone_program(
        program.c,
        stacked[:, 1:],
        stacked[:, [0]].toarray(),
        nonnegative=-sum(size for size in sizes if size < 0),
        psd=[size for size in sizes if size > 0],
    )


class ConeProgram(AbstractModel, kind="cone-program"):
    """Minimise x'Px / 2 + c'x subject to Ax + s = b, with s in a product of cones."""

    def __init__(
        self,
        c: ArrayLike,
        A: MatrixLike,
        b: ArrayLike,
        *,
        zero: int = 0,
        nonnegative: int = 0,
        second_order: Sequence[int] = (),
        psd: Sequence[int] = (),
        P: MatrixLike | None = None,
        constant: float = 0.0,
        maximize: bool = False,
    ) -> None:
        self.A = as_matrix(A, "A")
        rows, columns = self.A.shape
        self.zero, self.nonnegative = as_count(zero, "zero"), as_count(nonnegative, "nonnegative")
        self.second_order, self.psd = _as_sizes(second_order, "second_order"), _as_sizes(psd, "psd")
        held = self.zero + self.nonnegative + sum(self.second_order) + sum(k * k for k in self.psd)
        if held != rows:
            raise InputError(
                f"A has {rows} rows, but the cones take {held} (k * k for a psd cone of order k)"
            )
        if not (rows and columns):
            raise InputError(f"A must have rows and columns, but has shape {self.A.shape}")
        self.b = as_row_values(b, "b", rows)
        self.c = as_floats(c, "c")
        if self.c.shape != (columns,):
            raise InputError(f"c has shape {self.c.shape}, but A has {columns} columns")
        self.P = None if P is None else as_hessian(P, "P")
        if self.P is not None and self.P.shape[0] != columns:
            raise InputError(f"P has shape {self.P.shape}, but A has {columns} columns")
        self.constant = as_number(constant, "constant")
        self.maximize = as_flag(maximize, "maximize")
        self._sign = -1.0 if self.maximize else 1.0
        self._costs = self._sign * self.c

    def footprint(self) -> int:
        return 50 * sum(self.A.shape) + 10 * self.A.size

    @functools.cached_property
    def _packed(self) -> tuple[Matrix, Matrix, FloatArray, Matrix]:
        """The P to minimise, A and b with each matrix cone's rows packed, and the packing."""
        packing, columns = self._cone().packing(), len(self.c)
        P = sp.csr_array((columns, columns))
        if self.P is not None:
            what = "to maximise, -P" if self.maximize else "P"
            P = sp.csr_array(as_semidefinite(self._sign * self.P, what))
        return P, packing @ sp.csr_array(self.A), packing @ self.b, packing

    @functools.cached_property
    def scaled(self) -> ScaledProgram:
        P, A, b, _ = self._packed
        return equilibrated(P, self._costs, A, b, self._cone())

    def formulate(self) -> Problem:
        program = self.scaled
        rows, columns = program.A.shape
        size = columns + 2 * rows
        primal = sp.hstack([program.A, sp.eye_array(rows), sp.csr_array((rows, rows))])
        dual = sp.hstack([program.P, sp.csr_array((columns, rows)), program.A.T])
        sets: dict[int, Any] = {
            PRIMAL_ROWS: Polyhedron(
                primal, program.b, program.b, row_names=self._row_names(), name="primal"
            ),
            PRIMAL_CONE: self._cone(name="primal cone", on=slice(columns, columns + rows)),
            DUAL_ROWS: Polyhedron(dual, -program.c, -program.c, name="dual"),
            DUAL_CONE: self._cone(dual=True, name="dual cone", on=slice(columns + rows, size)),
        }
        gap = (
            LevelSet(program.gap, program.gap_gradient, convex=True, name="gap")
            if program.P.nnz
            else Halfspace(program.gap_gradient(np.zeros(size)), 0, name="gap")
        )
        return Problem([*(sets[index] for index in sorted(sets)), gap], shape=size)

    def engines(self, problem: Problem) -> list[AbstractMethod]:
        return [Embedding(self.scaled, self._cone(dual=True), self.error)]

    def error(self, joined: FloatArray) -> float:
        """The largest relative residual or gap, on the user's data."""
        P, A, b, _ = self._packed
        x, s, y = self.scaled.split(joined * self.scaled.units)
        Px, (P_sizes, A_sizes, A_transpose, transposed_sizes) = P @ x, self._operators
        primal, dual = A @ x + s - b, Px + A_transpose @ y + self._costs
        objective, bound = x @ (Px / 2 + self._costs), -(x @ Px) / 2 - b @ y
        # The primal and dual residuals may cancel in the gap, so y'(Ax + s - b) is tested too.
        gap = max(abs(objective - bound), abs(y @ primal))
        return max(
            largest(primal / (1 + A_sizes @ np.abs(x) + np.abs(b))),
            largest(dual / (1 + P_sizes @ np.abs(x) + transposed_sizes @ np.abs(y) + abs(self.c))),
            float(gap / (1 + min(abs(objective), abs(bound)))),
        )

    def finish(self, x: FloatArray) -> FloatArray:
        point, s, y = self.scaled.split(x)
        in_cones = self._cone().nearest_point(s), self._cone(dual=True).nearest_point(y)
        return np.concatenate([point, *in_cones])

    def accepts(self, x: FloatArray, tol: float) -> bool:
        return self.error(x) <= tol

    def decode(self, x: FloatArray) -> dict[str, Any]:
        P, _, _, packing = self._packed
        point, s, y = self.scaled.split(x * self.scaled.units)
        objective = self._sign * float(point @ (P @ point / 2 + self._costs)) + self.constant
        return {"x": point, "s": s @ packing, "y": y @ packing, "objective": objective}

    def explain(self, certificate: Certificate) -> str:
        return {
            "primal": "The program is infeasible: no x meets its constraints.",
            "dual": "The dual is infeasible: if any x is feasible, the objective is unbounded.",
            "both": "The program has no optimum: it is infeasible or unbounded.",
        }[self.side_in_conflict(certificate)]

    def side_in_conflict(self, certificate: Certificate) -> str:
        """Whose conditions the certificate involves: "primal", "dual" or "both"."""
        for side in ("primal", "dual"):
            if all(name.startswith(side) for name in certificate.shifts):
                return side
        return "both"

    def farkas_multipliers(self, certificate: Certificate) -> FloatArray:
        """From a primal certificate, a y in the dual cone with A'y = 0 and b'y = -1."""
        _, _, b, packing = self._packed
        y = np.zeros(len(b))
        for normal in certificate.normals:
            if normal.set_index == PRIMAL_ROWS:
                y[normal.rows] = normal.vector
        y *= self.scaled.split(self.scaled.units)[2]
        return (y / -(b @ y)) @ packing

    @functools.cached_property
    def _operators(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        P, A, _, _ = self._packed
        return abs(P), abs(A), A.T, abs(A).T

    def _cone(self, **options: Any) -> ProductCone:
        return ProductCone(self.zero, self.nonnegative, self.second_order, self.psd, **options)

    def _row_names(self) -> list[str] | None:
        """Names that number the packed rows as in the user's A; None if nothing is packed."""
        packing = self._packed[3]
        rows = packing.indices[packing.indptr[:-1]]
        return [f"primal[{row}]" for row in rows] if self.psd else None


def _as_sizes(sizes: Any, what: str) -> list[int]:
    if isinstance(sizes, str) or not np.iterable(sizes):
        raise InputError(f"{what} must be a list with the size of each cone")
    return [as_count(size, f"each size in {what}", least=1) for size in sizes]
