"""Small problems of every kind, with answers from formulas or from Clarabel."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from pierra import Problem, models
from pierra.functions import L1Norm, LeastSquares, Logistic
from pierra.sets import (
    Affine,
    Ball,
    Box,
    Halfspace,
    Hyperplane,
    Polyhedron,
    Preimage,
    Simplex,
    Sphere,
)


class Case(NamedTuple):
    problem: Problem
    answer: Any = None  # where it is unique
    status: str = "solved"


def quadratic_minimiser(P, q, A, upper):
    """Clarabel's minimiser of x'Px / 2 + q'x with Ax <= upper."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.NonnegativeConeT(len(upper))]
    solver = clarabel.DefaultSolver(
        sp.csc_matrix(np.triu(P)), q, sp.csc_matrix(A), upper, cones, settings
    )
    return np.array(solver.solve().x)


def nearest_solution(A, b, z):
    return z - np.linalg.pinv(A) @ (A @ z - b)


def _cases():
    rng = np.random.default_rng(4)
    z = np.array([2.0, -1.0, 0.5, 1.5, -0.5, 1.0])
    A, b = rng.standard_normal((3, 6)), rng.standard_normal(3) / 4
    on_flat = nearest_solution(A, b, z)
    G, h = rng.standard_normal((7, 6)), rng.uniform(0.2, 0.6, 7)
    weights = np.array([1, 2, 1, 3, 1.5, 1])
    eye, signs = np.eye(6), np.vstack([np.eye(6), -np.eye(6)])
    data, labels = rng.standard_normal((12, 6)) / 3, rng.standard_normal(12)
    rotation = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    square_and_line = [Hyperplane([1, 1], 1), Box(-1, 1)]
    lens = [Ball([0, 0, 0], 1), Ball([1, 0, 0], 1), Halfspace([0, 1, 1], 0.9)]
    # Both balls bind on the circle x = 1/2 of radius sqrt(3)/2, which the halfspace cuts.
    spread = np.sqrt(0.75 / 2 - 0.45**2)
    parts = [
        Box(-0.5, 0.5, on=[0, 1]),
        Halfspace([1, 1], 0.25, on=[3, 0]),
        Polyhedron([[1, 2], [1, -1]], upper=[0.5, 0.5], on=[5, 2]),
    ]
    parts_rows = np.vstack(
        [signs[[0, 1, 6, 7]], eye[0] + eye[3], eye[5] + 2 * eye[2], eye[5] - eye[2]]
    )
    parts_upper = np.array([0.5, 0.5, 0.5, 0.5, 0.25, 0.5, 0.5])
    nonnegative = quadratic_minimiser(data.T @ data, -data.T @ labels, -eye, np.zeros(6))
    pulled = quadratic_minimiser(data.T @ data + eye, -data.T @ labels - z, -eye, np.zeros(6))
    return {
        "any point of two": Case(Problem([Affine(A, b), Ball(0, 1)], start=z)),
        "any point of three": Case(Problem(lens, start=[0.2, 3, 1])),
        "any point of rows": Case(Problem([Polyhedron(G, upper=h)], start=z)),
        "any point of parts": Case(Problem(parts, start=z)),
        "any matrix": Case(Problem([Simplex(), Box(0, 0.4)], start=z.reshape(2, 3))),
        "any preimage": Case(Problem([Preimage(A, Box(-0.1, 0.1)), Ball(0, 1)], start=z)),
        "line and circle": Case(
            Problem([Hyperplane([0, 1], 0.6), Sphere([0, 0], 1)], start=[0.9, 0.7]), [0.8, 0.6]
        ),
        "absolute value equation": Case(
            models.absolute_value([[4, 1], [0, 3]], -np.eye(2), [1, -8])
        ),
        "nearest of one": Case(Problem([Box(0, 1)], nearest_to=z), np.clip(z, 0, 1)),
        "nearest of two": Case(Problem(square_and_line, nearest_to=[3, 1.5]), [1, 0]),
        "nearest of three": Case(
            Problem(lens, nearest_to=[0.2, 3, 1]), [0.5, 0.45 + spread, 0.45 - spread]
        ),
        "nearest of two flats": Case(
            Problem([Affine(A[:2], b[:2]), Hyperplane(A[2], b[2])], nearest_to=z), on_flat
        ),
        "nearest of equations": Case(
            Problem([Hyperplane(A[0], b[0]), Polyhedron(A[1:], b[1:], b[1:])], nearest_to=z),
            on_flat,
        ),
        "nearest of rows": Case(
            Problem([Polyhedron(sp.csr_array(G), upper=h)], nearest_to=z),
            quadratic_minimiser(eye, -z, G, h),
        ),
        "nearest of parts": Case(
            Problem(parts, nearest_to=z), quadratic_minimiser(eye, -z, parts_rows, parts_upper)
        ),
        "nearest by weights": Case(
            Problem([Halfspace(G[0], -1), Box(-1, 1)], nearest_to=z, weights=weights),
            quadratic_minimiser(
                np.diag(weights), -weights * z, np.vstack([G[0], signs]), np.r_[-1, np.ones(12)]
            ),
        ),
        "nearest preimage": Case(
            Problem([Preimage(A, Box(-0.1, 0.1))], nearest_to=z),
            quadratic_minimiser(eye, -z, np.vstack([A, -A]), np.full(6, 0.1)),
        ),
        "already there": Case(Problem(square_and_line, nearest_to=[0.5, 0.5]), [0.5, 0.5]),
        "nonnegative least squares": Case(
            Problem([LeastSquares(data, labels), Box(0, np.inf)]), nonnegative
        ),
        "shared least squares": Case(
            Problem(
                [
                    Box(0, np.inf),
                    LeastSquares(data[:5], labels[:5]),
                    LeastSquares(data[5:], labels[5:]),
                ]
            ),
            nonnegative,
        ),
        "lasso": Case(
            Problem([L1Norm(0.75), LeastSquares(rotation, rotation @ z)]),
            np.sign(z) * np.maximum(np.abs(z) - 0.75, 0),
        ),
        # Two samples of one label and one of the other: the odds are 2.
        "logistic": Case(Problem([Logistic([[1], [1], [1]], [1, 1, -1]), Box(-5, 5)]), [np.log(2)]),
        "prox of two": Case(
            Problem([LeastSquares(data, labels), Box(0, np.inf)], nearest_to=z), pulled
        ),
        "prox of three": Case(
            Problem([L1Norm(0.25), L1Norm(0.5), Box(-1, 1)], nearest_to=z),
            np.clip(np.sign(z) * np.maximum(np.abs(z) - 0.75, 0), -1, 1),
        ),
        "none of two": Case(
            Problem([Hyperplane([1, 1], 3), Ball(0, 1)], start=[2, -1]), status="infeasible"
        ),
        "none nearest": Case(
            Problem([Ball([0, 0], 1), Ball([3, 0], 1)], nearest_to=[1, 2]), status="infeasible"
        ),
        "none of two flats": Case(
            Problem([Hyperplane([1, 2], 0), Hyperplane([1, 2], 1)], nearest_to=[3, 1]),
            status="infeasible",
        ),
        "none of rows": Case(
            Problem([Polyhedron([[1, 0], [0, 1], [-1, -1]], upper=[0, 0, -1])], start=[3, 1]),
            status="infeasible",
        ),
    }


CASES = _cases()
