"""A lasso whose samples are shared among workers: min |Ax - b|^2 / 2 + weight * |x|_1.

Each block of samples is a function of its own. It goes to one worker once and is factorised
there; a round then carries only vectors of the length of x.
"""

import numpy as np

import pierra
from pierra import functions
from pierra_workers import RayWorkers


def main(workers, samples=4000, features=200, blocks=4):
    rng = np.random.default_rng(0)
    truth = np.zeros(features)
    truth[[3, 50, 120]] = 1.5, -2.0, 0.75
    A = rng.standard_normal((samples, features))
    b = A @ truth + 0.1 * rng.standard_normal(samples)

    shares = np.array_split(np.arange(samples), blocks)
    losses = [functions.LeastSquares(A[share], b[share]) for share in shares]
    problem = pierra.Problem([*losses, functions.L1Norm(0.02 * samples)])
    # Named, since `auto` would leave an example this small to one worker.
    result = pierra.solve(problem, "anderson", workers=workers)

    print(f"{result.message} {result.rounds} rounds on {len(result.workers)} worker(s).")
    for feature in np.flatnonzero(np.abs(result.x) > 1e-4):
        print(f"feature {feature}: {result.x[feature]:+.3f}")
    return problem, result


if __name__ == "__main__":
    with RayWorkers(2) as two_workers:
        main(two_workers)
