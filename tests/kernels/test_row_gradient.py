"""The compiled pass over rows, which skips those that cannot have become violated."""

import numpy as np
import pytest
import scipy.sparse as sp

from pierra.kernels._rows import RowGradient


def slabs(rng, center):
    A = sp.random_array((400, 30), density=0.15, format="csr", rng=rng, data_sampler=rng.normal)
    norms = sp.linalg.norm(A, axis=1)
    scales = 1 / np.where(norms > 0, norms, 1)
    values = A @ center * scales
    below, above = rng.choice([0, 1e-9, 1e-3, 0.5, np.inf], (2, 400)) * rng.random((2, 400))
    return A, scales, values - below, values + above


def path(rng, center):
    """Long and short steps, a drift that no single step reveals, and a point that overflows."""
    for length in (1e6, 1, 1e-2, 1e-6, 1e-10, 1e-13, 0):
        for _ in range(5):
            yield center + length * rng.standard_normal(center.size)
    drift = np.sign(rng.standard_normal(center.size))
    for length in np.linspace(0, 0.4, 150):
        yield center + length * drift
    yield np.full(center.size, 1e308) * drift
    yield from (center, center + drift)


@pytest.mark.parametrize("scale", [1, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_earlier_points_change_no_bit(seed, scale):
    rng = np.random.default_rng(seed)
    center = scale * rng.standard_normal(30)
    rows = slabs(rng, center)
    remembering = RowGradient(*rows)
    with np.errstate(all="ignore"):
        for x in path(rng, center):
            np.testing.assert_equal(remembering(x), RowGradient(*rows)(x))


def test_it_agrees_with_the_formula():
    rng = np.random.default_rng(0)
    center = rng.standard_normal(30)
    A, scales, lower, upper = rows = slabs(rng, center)
    gradient_at = RowGradient(*rows)
    for length in (1, 0.1, 0.11, 1e-3):
        x = center + length
        values = A @ x * scales
        excess = values - np.clip(values, lower, upper)
        gradient, squares, worst = gradient_at(x)
        np.testing.assert_allclose(gradient, A.T @ (excess * scales), atol=1e-12)
        np.testing.assert_allclose([squares, worst], [excess @ excess, np.max(excess**2)])
