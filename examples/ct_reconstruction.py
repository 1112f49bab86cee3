"""Reconstruct a slice from noisy X-ray readings, with the rays shared between two workers."""

import numpy as np

import pierra
from pierra import models
from pierra_workers import RayWorkers

SIZE = 96
ANGLES = np.arange(0, 180, 1.5)
NOISE = 0.2
SHADES = np.array(list(" .:-=+*#%@"))


def as_text(image):
    """Characters are about twice as tall as they are wide."""
    coarse = image.reshape(SIZE // 4, 4, SIZE // 2, 2).mean(axis=(1, 3))
    levels = np.rint(coarse.clip(0, 1) * (len(SHADES) - 1)).astype(int)
    return "\n".join("".join(row) for row in SHADES[levels])


def main():
    truth = models.phantom(SIZE)
    readings = models.sinogram(truth, ANGLES)
    readings += np.random.default_rng(0).uniform(-NOISE, NOISE, readings.shape)

    # Each ray asks that the image's integral along it lie in a band around its reading.
    problem = models.tomography(readings, ANGLES, noise=1.25 * NOISE, lower=0, upper=1.2)
    with RayWorkers(2) as workers:
        result = pierra.solve(problem, workers=workers)

    print(result.message)
    print(as_text(result.answer))
    print(f"{readings.size} rays, {result.rounds} rounds on {len(result.workers)} workers")
    print(f"Mean error of a pixel: {np.abs(result.answer - truth).mean():.4f}")


if __name__ == "__main__":
    main()
