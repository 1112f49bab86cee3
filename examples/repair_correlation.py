"""Repair correlations estimated pair by pair from returns with gaps, then simulate from them."""

import numpy as np

import pierra

rng = np.random.default_rng(7)
days, assets = 60, 25
returns = rng.standard_normal((days, 3)) @ rng.standard_normal((3, assets))
returns += 0.5 * rng.standard_normal((days, assets))
quoted = rng.random((days, assets)) < rng.uniform(0.45, 1, assets)

estimate, shared_days = np.eye(assets), quoted.T.astype(int) @ quoted
for i, j in zip(*np.triu_indices(assets, 1), strict=True):
    both = quoted[:, i] & quoted[:, j]
    estimate[i, j] = estimate[j, i] = np.corrcoef(returns[both, i], returns[both, j])[0, 1]
print(f"Least eigenvalue of the estimate: {np.linalg.eigvalsh(estimate)[0]:.3f}")

# A pair seen on more days is known better, so it should move less.
problem = pierra.models.nearest_correlation(estimate, weights=shared_days, min_eigenvalue=1e-4)
result = pierra.solve(problem)
assert pierra.verify(problem, result), result.message
print(f"{result.message} Largest change: {np.abs(result.answer - estimate).max():.3f}")

scenarios = rng.standard_normal((1000, assets)) @ np.linalg.cholesky(result.answer).T
print(f"Simulated {len(scenarios)} days of {assets} assets.")
