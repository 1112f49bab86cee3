"""A lasso whose samples lie in two shares, beside Clarabel on LIBSVM's data."""

import cvxpy as cp
import numpy as np

import pierra
from benchmarks.report import collection, print_public_table
from pierra import formats, functions

CASES = [("heart_scale", "squares"), ("agaricus.txt.test", "squares"), ("heart_scale", "logistic")]
WEIGHT = 5.0


def solved_both_ways(path, loss):
    """The features, our result, and Clarabel's objective and point."""
    data = formats.read_libsvm(path)
    A, y = data.features, np.where(data.labels > 0, 1.0, -1.0)
    x = cp.Variable(A.shape[1])
    if loss == "squares":
        kind, fit = functions.LeastSquares, cp.sum_squares(A @ x - y) / 2
    else:
        kind, fit = functions.Logistic, cp.sum(cp.logistic(-cp.multiply(y, A @ x)))
    peer = cp.Problem(cp.Minimize(fit + WEIGHT * cp.norm1(x)))
    peer.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    losses = [kind(A[share], y[share]) for share in np.array_split(np.arange(len(y)), 2)]
    result = pierra.solve(pierra.Problem([*losses, functions.L1Norm(WEIGHT)]), tol=1e-9)
    return A, result, peer.value, x.value


def rows():
    for file, loss in CASES:
        _, result, objective, _ = solved_both_ways(collection("libsvm") / file, loss)
        error = f"{abs(result.objective / objective - 1):.0e}"
        yield file, loss, float(objective), error, result.status, result.rounds


def main():
    header = ["data", "loss", "Clarabel's objective", "our relative error", "status", "rounds"]
    print_public_table("The lasso", header, rows())
