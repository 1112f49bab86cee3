"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

import numpy as np
from pierra.figures.plane import draw_plane

import pierra
from pierra import models, sets
from pierra._plot import figures

plane = pierra.Problem(
    [
        sets.Box([-1.5, -1], [1.5, 0.6], name="box"),
        sets.Ball([-0.4, 0.6], 1.3, name="ball"),
        sets.Hyperplane([1, -2.5], 0.9, name="line"),
    ],
    nearest_to=[2, 2],
)
runs = {name: pierra.solve(plane, name) for name in ("auto", "douglas-rachford", "dykstra")}

angles = np.linspace(0, 180, 60, endpoint=False)
readings = models.sinogram(models.phantom(96), angles)
scan = pierra.solve(models.tomography(readings, angles, size=96, noise=0.02, upper=1), tol=1e-3)


def path(axes):
    draw_plane(axes, runs["douglas-rachford"], plane)
    axes.set_title("The nearest point, by Douglas-Rachford")


def race(axes):
    figures.draw_race(axes, runs, "round")
    axes.legend(loc="lower left")
    axes.set_title("Three methods on that problem")


def image(axes):
    axes.imshow(scan.answer, cmap="gray")
    axes.set(title=f"An image within the noise of {readings.size:,} rays", xticks=[], yticks=[])


figures.figure_of([path, race, image], Path(__file__).with_suffix(".png"))
