import numpy as np
import pytest

import pierra
from benchmarks import instances
from pierra import models
from pierra._problem.serialisation import flatten, restore
from tests.methods.engines.polyhedra import assert_verdict


def test_square_views_sum_the_columns_and_the_rows():
    image = np.random.default_rng(0).random((5, 5))
    views = models.sinogram(image, [0, 90, 180], detectors=5)
    columns, rows = image.sum(axis=0), image.sum(axis=1)
    np.testing.assert_allclose(views, [columns, rows[::-1], columns[::-1]])


def test_a_ray_along_an_edge_counts_half_on_each_side():
    views = models.sinogram([[1, 2], [4, 8]], [0, 90], detectors=3)
    np.testing.assert_allclose(views, [[2.5, 7.5, 5], [6, 7.5, 1.5]], rtol=1e-8)


@pytest.mark.parametrize("degrees", [17, 45, 63, 110, 200, -44])
def test_line_integrals_match_dense_sampling(degrees):
    image, angle = np.random.default_rng(0).random((6, 6)), np.radians(degrees)
    offsets, along = np.arange(9)[:, None] - 4, np.linspace(-5, 5, 100_001)
    x = offsets * np.cos(angle) - along * np.sin(angle)
    y = offsets * np.sin(angle) + along * np.cos(angle)
    rows, columns = (np.floor(c).astype(int).clip(-1, 6) + 1 for c in (3 - y, 3 + x))
    sampled = np.pad(image, 1)[rows, columns].sum(axis=1) * 1e-4
    np.testing.assert_allclose(models.sinogram(image, [degrees])[0], sampled, atol=1e-3)


def test_the_default_detectors_give_back_the_image_size():
    for size in range(1, 40):
        views = models.sinogram(np.ones((size, size)), [45])
        assert models.tomography(views).shape == (size, size)


def test_exact_readings_give_the_phantom_back():
    image = models.phantom(16)
    problem = models.tomography(models.sinogram(image, np.arange(0, 180, 6)))
    result = pierra.solve(restore(*flatten(problem)))
    assert (result.status, result.model) == ("solved", "tomography")
    np.testing.assert_allclose(result.answer, image, atol=1e-4)


@pytest.mark.parametrize(("method", "engine"), [("auto", "auto:relaxation"), ("lbfgs",) * 2])
def test_noisy_readings_are_met_within_their_bands(method, engine):
    angles, image = np.arange(0, 180, 2), models.phantom(64)
    clean = models.sinogram(image, angles)
    noisy = clean + np.random.default_rng(0).uniform(-0.1, 0.1, clean.shape)
    result = pierra.solve(models.tomography(noisy, noise=0.15, upper=1.1), method)
    assert (result.status, result.method) == ("solved", engine)
    assert np.abs(models.sinogram(result.answer, angles) - noisy).max() <= 0.15 + 1e-4
    assert np.abs(result.answer - image).mean() < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_bands_as_tight_as_the_noise_take_few_rounds_on_any_workers(seed, ray_workers):
    problem = instances.tomography(96, seed)
    here = pierra.solve(problem, max_rounds=30)
    there = pierra.solve(problem, "relaxation", workers=ray_workers)
    assert_verdict(problem, here, "solved")
    assert (here.method, len(there.workers)) == ("auto:relaxation", 2)
    np.testing.assert_array_equal(there.x, here.x)


def test_a_prior_picks_the_nearest_image_that_fits():
    # With the column sums alone, each column's shortfall is shared equally.
    prior = np.arange(4.0).reshape(2, 2)
    result = pierra.solve(models.tomography([[4, 8]], [0], size=2, nearest_to=prior))
    np.testing.assert_allclose(result.answer, [[1, 3], [3, 5]], atol=1e-9)


def test_bands_narrower_than_the_noise_are_infeasible():
    views, angles, noise = instances.tomography_data(12)
    problem = models.tomography(views, angles, noise=noise / 2)
    assert_verdict(problem, pierra.solve(problem), "infeasible")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sinogram": [1, 2]}, "angles by detectors"),
        ({"angles": [0, 1, 2]}, "3 angles"),
        ({"noise": -1}, "negative"),
        ({"noise": [1, 2]}, "noise has shape"),
        ({"size": 0}, "size"),
        ({"lower": 2, "upper": 1}, "empty"),
        ({"nearest_to": np.ones((3, 3))}, "nearest_to has shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(pierra.InputError, match=words):
        models.tomography(**{"sinogram": np.ones((2, 3)), **arguments})
