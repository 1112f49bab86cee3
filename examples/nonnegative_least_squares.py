"""Recover a nonnegative mixture from noisy measurements: min |Ax - b|^2 / 2 over x >= 0."""

import numpy as np

import pierra
from pierra import functions, sets


def main():
    rng = np.random.default_rng(0)
    spectra = rng.random((300, 60))
    amounts = np.zeros(60)
    amounts[[4, 17, 42]] = 2.0, 0.5, 1.0
    measured = spectra @ amounts + 0.01 * rng.standard_normal(300)

    problem = pierra.Problem([functions.LeastSquares(spectra, measured), sets.Box(0, np.inf)])
    result = pierra.solve(problem)

    print(f"{result.message} {result.rounds} rounds, objective {result.objective:.6f}.")
    for component in np.flatnonzero(result.x > 0.05):
        print(f"component {component}: {result.x[component]:.3f}")
    return problem, result


if __name__ == "__main__":
    main()
