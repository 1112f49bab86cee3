"""Parallel-beam tomography as a feasibility problem (Herman, 2009)."""

import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pierra._base.arrays import FloatArray, IntArray, Matrix, as_count, as_floats, frozen
from pierra._base.errors import InputError
from pierra._problem.problem import Problem
from pierra.models._base import AbstractModel
from pierra.sets import Box, Polyhedron

# Each ellipse paints over those before: density, centre (x, y), half-axes, and turn in degrees.
_PHANTOM = (
    (1.0, 0.0, 0.0, 0.88, 0.70, 0),  # a melon's rind,
    (0.35, 0.0, 0.0, 0.80, 0.62, 0),  # its flesh,
    (0.05, -0.08, 0.04, 0.42, 0.24, 20),  # a hollow,
    (0.8, -0.30, -0.03, 0.08, 0.035, 65),  # three seeds,
    (0.8, -0.08, 0.10, 0.08, 0.035, -40),
    (0.8, 0.14, 0.08, 0.08, 0.035, 15),
    (0.42, 0.48, -0.22, 0.15, 0.11, -30),  # a faint bruise
    (0.6, -0.20, -0.42, 0.03, 0.03, 0),  # and specks of falling size
    (0.6, -0.08, -0.44, 0.022, 0.022, 0),
    (0.6, 0.02, -0.45, 0.015, 0.015, 0),
)
# A floor on a ray's slope, so that one along the edge of two pixels counts half in each.
_LEAST_SLANT = 1e-6


def tomography(
    sinogram: ArrayLike,
    angles: ArrayLike | None = None,
    *,
    size: int | None = None,
    noise: ArrayLike = 0.0,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = math.inf,
    nearest_to: ArrayLike | None = None,
) -> Problem:
    """A square image whose line integrals match a sinogram. `result.answer` is the image.

    Pixels and detectors are one unit wide, and both are centred on the axis of rotation. At 0
    degrees the rays run down the image's columns; angles turn anticlockwise.

    Args:
        sinogram: One row for each angle, one column for each detector.
        angles: In degrees; by default evenly spread over a half turn.
        size: The image's side; by default the largest whose diagonal the detectors span.
        noise: How far each ray's integral may be from its reading; it broadcasts to the sinogram.
        lower, upper: Bounds on the pixels.
        nearest_to: A prior image, or a number. With it the answer is the nearest image that
            fits, and without it any.
    """
    model = Tomography(
        sinogram, angles, size=size, noise=noise, lower=lower, upper=upper, nearest_to=nearest_to
    )
    return model.problem()


def sinogram(image: ArrayLike, angles: ArrayLike, detectors: int | None = None) -> FloatArray:
    """A square image's exact line integrals, in the geometry of `tomography`.

    Args:
        image: The density of each pixel.
        angles: In degrees.
        detectors: How many there are; by default just enough to span the image's diagonal.
    """
    image = as_floats(image, "image")
    if image.ndim != 2 or image.shape[0] != image.shape[1] or image.size == 0:
        raise InputError(f"image must be square, but has shape {image.shape}")
    size = len(image)
    count = math.ceil(size * math.sqrt(2)) if detectors is None else detectors
    count = as_count(count, "detectors", least=1)
    views = (ray_matrix(size, [angle], count) for angle in _as_angles(angles))
    return np.stack([view @ image.ravel() for view in views])


def phantom(size: int = 128) -> FloatArray:
    """A test image: a slice through a melon, with densities from 0 to 1."""
    size = as_count(size, "size", least=1)
    across = (2 * np.arange(size) + 1) / size - 1
    image = np.zeros((size, size))
    for density, x, y, long, short, degrees in _PHANTOM:
        offsets = (across - x) + 1j * (-across[:, None] - y)
        turned = offsets * np.exp(-1j * math.radians(degrees))
        image[np.hypot(turned.real / long, turned.imag / short) <= 1] = density
    return image


class Tomography(AbstractModel, kind="tomography"):
    """A square image whose line integrals match a sinogram."""

    def __init__(
        self,
        sinogram: ArrayLike,
        angles: ArrayLike | None = None,
        *,
        size: int | None = None,
        noise: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        nearest_to: ArrayLike | None = None,
    ) -> None:
        self.sinogram = as_floats(sinogram, "sinogram")
        shape = self.sinogram.shape
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"sinogram must be angles by detectors, but has shape {shape}")
        even = np.linspace(0, 180, shape[0], endpoint=False)
        self.angles = _as_angles(even if angles is None else angles)
        if self.angles.size != shape[0]:
            raise InputError(
                f"there are {self.angles.size} angles, but the sinogram has {shape[0]} rows; "
                "it needs one row for each angle"
            )
        spanned = max(int(shape[1] / math.sqrt(2)), 1)
        # Pixels have 32-bit indices, and 46,340 is the largest side whose square fits.
        self.size = as_count(spanned if size is None else size, "size", least=1, most=46_340)
        self.noise = _broadcastable(noise, "noise", shape)
        if (self.noise < 0).any():
            raise InputError(f"noise must not be negative, but is {self.noise.min():g}")
        self._image = image = (self.size, self.size)
        self.lower = _broadcastable(lower, "lower", image, infinite=True)
        self.upper = _broadcastable(upper, "upper", image, infinite=True)
        self._bounds = Box(self.lower, self.upper, name="pixel bounds")
        self.nearest_to = (
            None if nearest_to is None else _broadcastable(nearest_to, "nearest_to", image)
        )

    def footprint(self) -> int:
        crossings = min(self.sinogram.shape[1], self.size) * self.size * self.angles.size
        return 4 * crossings + 30 * self.size**2

    def formulate(self) -> Problem:
        rays = Polyhedron(
            ray_matrix(self.size, self.angles, self.sinogram.shape[1]),
            (self.sinogram - self.noise).ravel(),
            (self.sinogram + self.noise).ravel(),
            name="rays",
        )
        prior = None if self.nearest_to is None else np.broadcast_to(self.nearest_to, self._image)
        return Problem([rays, self._bounds], nearest_to=prior, shape=self._image)


def ray_matrix(size: int, angles: ArrayLike, detectors: int) -> Matrix:
    """The length of each ray within each pixel."""
    views = [_view(size, math.radians(angle), detectors) for angle in np.asarray(angles)]
    lengths, pixels, counts = map(np.concatenate, zip(*views, strict=True))
    starts = np.concatenate([[0], counts.cumsum()])
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    matrix = sp.csr_array((lengths, pixels, starts), shape=(counts.size, size * size))
    matrix.sort_indices()
    return matrix


def _view(size: int, angle: float, detectors: int) -> tuple[FloatArray, IntArray, IntArray]:
    """One angle's rows of the ray matrix: their values, their columns and each row's length.

    A ray is followed along its steeper axis, so it meets at most two pixels in each line.
    """
    cos, sin = math.cos(angle), math.sin(angle)
    steep = abs(cos) >= abs(sin)
    major, minor = (cos, sin) if steep else (-sin, -cos)
    offsets = np.arange(detectors) - (detectors - 1) / 2
    lines = np.arange(size, dtype=np.int32)
    middles = (offsets[:, None] + (lines - (size - 1) / 2) * minor) / major + size / 2
    edges = np.rint(middles)
    beyond = np.clip((middles - edges) / max(abs(minor / major), _LEAST_SLANT) + 0.5, 0, 1)
    shares = np.stack([1 - beyond, beyond], axis=-1)
    places = edges.astype(np.int32)[..., None] + np.array([-1, 0], np.int32)
    met = (shares > 1e-9) & (places >= 0) & (places < size)
    pixels = lines[:, None] * size + places if steep else places * size + lines[:, None]
    return shares[met] / abs(major), pixels[met], met.sum(axis=(1, 2))


def _as_angles(angles: ArrayLike) -> FloatArray:
    values = as_floats(angles, "angles")
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"angles must be a list of degrees, but has shape {values.shape}")
    return frozen(values)


def _broadcastable(
    value: ArrayLike, what: str, shape: tuple[int, ...], infinite: bool = False
) -> FloatArray:
    values = as_floats(value, what, infinite=infinite)
    try:
        np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{what} has shape {values.shape}, which does not fit {shape}") from None
    return values
