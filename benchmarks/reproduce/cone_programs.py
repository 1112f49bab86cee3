"""Cone programs against the published optima of SDPLIB, Maros and Mészáros, and Netlib."""

import csv
import time
import warnings

import numpy as np
import scipy.sparse as sp

import pierra
from benchmarks.report import collection, print_public_table
from pierra import formats
from pierra.models._cone_program import from_sdpa

MOST_ROUNDS = 3000


def published(folder):
    """Each file's path and optimum, NaN if it has none, by name."""
    with open(folder / "expected.csv", newline="") as file:
        return {
            row["name"]: (folder / row["file"], float(row["optimum_published"] or "nan"))
            for row in csv.DictReader(file)
        }


def sdp(path):
    return from_sdpa(formats.read_sdpa(path)), 0.0


def qp(path):
    """The problem of an MPS or QPS file, and the constant of its objective."""
    with warnings.catch_warnings(action="ignore", category=formats.FileWarning):
        data = formats.read_mps(path)
    A = sp.vstack([data.A, sp.eye_array(len(data.c))], format="csr")
    lower, upper = np.r_[data.row_lower, data.lower], np.r_[data.row_upper, data.upper]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    problem = pierra.models.cone_program(
        data.c,
        sp.vstack([A[equal], A[above], -A[below]]),
        np.r_[upper[equal], upper[above], -lower[below]],
        zero=equal.sum(),
        nonnegative=above.sum() + below.sum(),
        P=data.Q,
    )
    return problem, data.constant


def rows(folder, read):
    for name, (path, optimum) in published(collection(folder)).items():
        problem, constant = read(path)
        began = time.process_time()
        result = pierra.solve(problem, max_rounds=MOST_ROUNDS)
        seconds = time.process_time() - began
        value = error = "-"
        if result.status != "infeasible":
            value = problem.model.decode(result.x)["objective"] + constant
            value, error = f"{value:.8g}", f"{abs(value / optimum - 1):.0e}"
        expected = "infeasible" if np.isnan(optimum) else f"{optimum:.8g}"
        yield name, expected, value, error, result.status, result.projections, f"{seconds:.2f}"


def netlib_row(folder):
    with open(folder / "expected.csv", newline="") as file:
        listed = list(csv.DictReader(file))
    steps, errors, missed = [], [], []
    for row in listed:
        problem, constant = qp(folder / row["file"])
        result = pierra.solve(problem, max_rounds=MOST_ROUNDS // 2)
        optimum = float(row.get("lp_optimum") or "nan")
        if result.status != ("infeasible" if np.isnan(optimum) else "solved"):
            missed.append(f"{row['name']} ({result.status})")
            continue
        steps.append(result.projections)
        if result.answer:
            errors.append(abs((result.answer["objective"] + constant) / optimum - 1))
    error = f"{max(errors):.0e}" if errors else "-"
    decided = f"{len(steps)} of {len(listed)}"
    return folder.name, decided, int(np.median(steps)), error, ", ".join(missed) or "-"


def main():
    header = ["problem", "published", "ours", "relative error", "status", "steps", "CPU seconds"]
    print_public_table("SDPLIB", header, rows("sdplib", sdp))
    print_public_table("Maros and Mészáros", header, rows("maros_meszaros", qp))
    print_public_table(
        "Netlib",
        ["collection", "right verdict", "median steps", "largest relative error", "others"],
        (netlib_row(collection(name)) for name in ("netlib", "netlib_infeasible")),
    )
