"""Simplices and l1 balls on vectors too long to be worth sorting, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import pierra
from pierra.sets import L1Ball, Simplex

SIZE = 3000
RNG = np.random.default_rng(0)
VECTORS = {
    "normal": RNG.standard_normal(SIZE),
    "heavy tails": RNG.standard_cauchy(SIZE),
    "ties": RNG.integers(-3, 4, SIZE).astype(float),
    "constant": np.full(SIZE, 0.1),
    "geometric": 0.9 ** np.arange(SIZE),
    "large only where sampled": np.where(np.arange(SIZE) % 17, RNG.random(SIZE), 1.5),
    "small only where sampled": np.where(np.arange(SIZE) % 17, RNG.random(SIZE), 0.0),
    "far": 1e15 + RNG.standard_normal(SIZE),
}


def exactly_on_simplex(values, total):
    values, partial, thresholds = list(map(Fraction, values)), -Fraction(total), []
    for count, value in enumerate(sorted(values, reverse=True), 1):
        partial += value
        thresholds.append(partial / count)
    threshold = max(thresholds)
    return np.array([float(max(value - threshold, 0)) for value in values])


@pytest.mark.parametrize("total", [0, 1e-9, 1, 250, 1e6])
@pytest.mark.parametrize("name", VECTORS)
def test_the_projections_are_exact(name, total):
    x = VECTORS[name]
    x.flags.writeable = False
    close = {"rtol": 0, "atol": 1e-14 * total}
    np.testing.assert_allclose(Simplex(total).project(x), exactly_on_simplex(x, total), **close)
    inside = np.abs(x).sum() <= total
    expected = x if inside else np.sign(x) * exactly_on_simplex(np.abs(x), total)
    found = L1Ball(total).project(x.reshape(30, -1))
    np.testing.assert_allclose(found, expected.reshape(30, -1), **close)


def test_each_of_a_batch_has_its_own_total():
    z = RNG.standard_normal((4, SIZE))
    sets = [L1Ball(radius, on=np.s_[row, :]) for row, radius in enumerate([1, 20, 300, 40])]
    sizes = np.abs(pierra.project(z, sets).x).sum(axis=1)
    np.testing.assert_allclose(sizes, [1, 20, 300, 40], rtol=1e-12)
