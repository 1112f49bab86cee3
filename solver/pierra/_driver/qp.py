"""Strictly convex quadratic programs."""

import math
from typing import Any

from numpy.typing import ArrayLike

from pierra._base.arrays import MatrixLike
from pierra._driver.solve import solve
from pierra._problem.problem import Problem
from pierra._problem.result import Result
from pierra.functions import Quadratic
from pierra.sets import Polyhedron


def solve_qp(
    P: MatrixLike,
    q: ArrayLike,
    A: MatrixLike,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    **options: Any,
) -> Result:
    """Minimise x'Px / 2 + q'x subject to lower <= Ax <= upper, exactly, by the method "qpdas".

    P must be positive definite. A may have up to 4000 rows, dependent or not; equal bounds make
    an equation. For other programs see `models.cone_program`. Takes the options of `solve`.

    `result.objective` is the minimum. Where any row is active, `result.normals[1]` holds those
    `rows` and, as `vector`, their multipliers y in Px + q + A'y = 0.
    """
    terms = [Quadratic(P, q, name="objective"), Polyhedron(A, lower, upper, name="A")]
    return solve(Problem(terms), **{"method": "qpdas", **options})
