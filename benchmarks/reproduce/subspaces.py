"""Rates on two subspaces (Campoy, 2018, Table 3.1) and adaptive GAP (Fält, 2021, Paper III)."""

import itertools
import math

import numpy as np

import pierra
from benchmarks.report import print_table
from benchmarks.reproduce._rounds import reports, rounds_until
from pierra import Problem, methods
from pierra.sets import Affine

WIDEST = 1.2


def pair_at(angle, seed=0):
    """Subspaces of R^50 of dimensions 10 and 8 that share 3, and a unit vector.

    Their other five principal angles are evenly spaced from `angle` to WIDEST.
    """
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((50, 50)))[0]
    angles = np.linspace(angle, WIDEST, 5)[:, None]
    tilted = np.cos(angles) * basis[10:15] - np.sin(angles) * basis[3:8]
    larger, smaller = basis[10:], np.vstack([tilted, basis[8:10], basis[15:]])
    point = rng.standard_normal(50)
    return [Affine(larger, 0), Affine(smaller, 0)], point / np.linalg.norm(point)


def predictions(angle):
    """For each method: its best form at this angle, and the rate that theory gives it."""
    s, c, widest = math.sin(angle), math.cos(angle), math.sin(WIDEST) ** 2
    return {
        "averaged": ("averaged", (1 + c) / 2),
        "Douglas-Rachford": ("two-set-douglas-rachford", c),
        "generalised DR, alpha 0.8": (
            "generalised-douglas-rachford",
            math.sqrt(4 * 0.8 * 0.2 * c * c + 0.6**2),
        ),
        "alternating": ("alternating", c * c),
        "relaxed": (methods.RelaxedAlternating(2 / (1 + s * s)), (1 - s * s) / (1 + s * s)),
        "partly relaxed": (
            methods.PartlyRelaxed(2 / (s * s + widest)),
            (widest - s * s) / (widest + s * s),
        ),
        "optimal GAP": ("optimal-gap", (1 - s) / (1 + s)),
        "optimal AAMR": ("optimal-aamr", (1 - s) / (1 + s)),
    }


def moves_of(problem, method, rounds):
    """The answer's successive moves, until they near rounding."""
    points = np.array([report.x for report in itertools.islice(reports(problem, method), rounds)])
    moves = np.diff(points[1:], axis=0)
    return moves[: np.flatnonzero(np.linalg.norm(moves, axis=1) > 1e-11)[-1]]


def recurrence_rate(moves):
    """The spectral radius of the linear recurrence that the moves obey."""
    states = np.hstack([moves[:-1], moves[1:]])
    left, values, right = np.linalg.svd(states[:-1], full_matrices=False)
    rank = (values > 1e-12).sum()
    transition = left[:, :rank].T @ states[1:] @ right[:rank].T / values[:rank]
    return float(np.abs(np.linalg.eigvals(transition)).max())


def decay_rate(problem, method, rounds):
    """The mean factor by which the violation falls, over the second half of a run to 1e-10."""
    history = pierra.solve(problem, method, tol=1e-10, max_rounds=rounds).history
    middle, last = history[len(history) // 2], history[-1]
    return (last.violation / middle.violation) ** (1 / (last.round - middle.round))


def rate_rows(angle, rounds=1000):
    sets, point = pair_at(angle)
    problem = Problem(sets, nearest_to=point)
    for name, (method, rate) in predictions(angle).items():
        fitted = recurrence_rate(moves_of(problem, method, min(rounds, 200)))
        yield angle, name, rate, fitted, decay_rate(problem, method, rounds)


def null_spaces(rows, seed):
    """The null spaces of Gaussian matrices, 100 x 200 and `rows` x 200, and a Gaussian start."""
    rng = np.random.default_rng(seed)
    matrices = [rng.standard_normal((count, 200)) for count in (100, rows)]
    return [Affine(matrix, 0) for matrix in matrices], rng.standard_normal(200)


def adaptive_row(rows, seed):
    """Rounds until the shadow is within 1e-8 of the intersection."""
    sets, start = null_spaces(rows, seed)
    normals = np.linalg.qr(np.vstack([the_set.A for the_set in sets]).T)[0].T
    angle = methods.friedrichs_angle(sets)
    optimal, adaptive = (
        rounds_until(
            Problem(sets, start=start),
            method,
            lambda x: np.linalg.norm(normals @ x) < 1e-8,
            200_000,
        )[0]
        for method in (methods.OptimalGAP(angle), "adaptive-gap")
    )
    predicted = math.log(1e-8) / math.log((1 - math.sin(angle)) / (1 + math.sin(angle)))
    return rows, angle, round(predicted), optimal, adaptive, adaptive / optimal


def main():
    print_table(
        "Linear rates on two subspaces",
        ["angle", "method", "formula", "fitted to the iterates", "late decay"],
        (row for angle in (0.05, 0.1, 0.3) for row in rate_rows(angle)),
    )
    runs = [adaptive_row(rows, seed) for rows in (20, 50, 80, 90, 95, 99) for seed in range(8)]
    print_table(
        "Adaptive against optimal GAP: rounds to 1e-8 (the first of 8 draws for each size)",
        ["rows", "angle", "paper's estimate", "optimal", "adaptive", "ratio"],
        runs[::8],
    )
    ratios = [run[-1] for run in runs if run[3] > 100]
    print(
        f"\nOn all {len(ratios)} runs of over 100 rounds the ratio is {min(ratios):.2f} to "
        f"{max(ratios):.2f}; the paper finds the two close."
    )
