"""Real signals known by the magnitudes of their Fourier coefficients, but not by their phases."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pierra._base.arrays import ROUNDING, FloatArray, Shape, as_floats, as_mask, largest
from pierra._base.errors import InputError
from pierra._base.term import Variables
from pierra.sets._base import AbstractSet

# The relative asymmetry allowed: the values at k and -k may have been computed in single precision.
_ASYMMETRY = 1e-6


class FourierMagnitude(AbstractSet, kind="fourier-magnitude"):
    """{real x : abs(numpy.fft.fftn(x)) = magnitudes wherever `known`}."""

    manifold = True

    def __init__(
        self,
        magnitudes: ArrayLike,
        known: ArrayLike | None = None,
        *,
        name: str | None = None,
        on: Variables = None,
    ) -> None:
        super().__init__(name=name, on=on)
        self.magnitudes = as_floats(magnitudes, f"{self.label}: magnitudes")
        self.known = None if known is None else as_mask(known, f"{self.label}: known")
        shape = self.magnitudes.shape
        if not shape or self.magnitudes.size == 0:
            raise InputError(f"{self.label}: magnitudes must be an array of the signal's shape")
        if self.known is not None and self.known.shape != shape:
            raise InputError(f"{self.label}: known has shape {self.known.shape}, not {shape}")
        mask = np.ones(shape, dtype=bool) if self.known is None else self.known
        given = np.where(mask, self.magnitudes, 0.0)
        if (given < 0).any():
            raise InputError(f"{self.label}: a magnitude is negative: {given.min():g}")
        _require_even(given * _mirrored(mask), f"{self.label}: magnitudes")
        sources = mask.astype(np.float64) + _mirrored(mask)
        half = np.s_[..., : shape[-1] // 2 + 1]
        self._sizes = ((given + _mirrored(given)) / np.maximum(sources, 1))[half]
        self._free = (sources == 0)[half]

    @property
    def shape(self) -> Shape:
        return self.magnitudes.shape

    def cost(self, shape: Shape) -> float:
        return 2e4 + 40.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        spectrum = np.fft.rfftn(x.reshape(self.shape))
        sizes = np.abs(spectrum)
        # A coefficient at rounding level gets phase 0: its own may not fit a real signal.
        significant = sizes > ROUNDING * sizes.max()
        phases = np.divide(spectrum, sizes, out=np.ones_like(spectrum), where=significant)
        spectrum = np.where(self._free, spectrum, phases * self._sizes)
        return np.fft.irfftn(spectrum, self.shape, range(len(self.shape))).reshape(x.shape)


class Autocorrelation(AbstractSet, kind="autocorrelation"):
    """Sequences, one to a row, whose periodic autocorrelations add up to `values`.

    That is, values[s] is the sum over j and l of x[j, l] * x[j, (l + s) % n].
    """

    manifold = True

    def __init__(self, values: ArrayLike, *, name: str | None = None, on: Variables = None) -> None:
        super().__init__(name=name, on=on)
        self.values = as_floats(values, f"{self.label}: values")
        if self.values.ndim != 1 or self.values.size == 0:
            raise InputError(f"{self.label}: values must be a list with one number for each shift")
        _require_even(self.values, f"{self.label}: values")
        powers = np.fft.rfft(self.values).real
        noise = ROUNDING * np.abs(self.values).sum()
        if powers.min() < -noise:
            raise InputError(
                f"{self.label} is empty: the Fourier transform of values, which is a power, "
                f"is {powers.min():g} at frequency {powers.argmin()}"
            )
        self.sizes = np.sqrt(np.where(powers > noise, powers, 0.0))

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def check_shape(self, shape: Shape) -> None:
        if (shape or (1,))[-1] != self.values.size:
            raise InputError(
                f"{self.label} is for sequences of length {self.values.size}, but acts on {shape}"
            )

    def cost(self, shape: Shape) -> float:
        return 2e4 + 30.0 * math.prod(shape)

    def nearest_point(self, x: FloatArray) -> FloatArray:
        spectra = np.fft.rfft(x.reshape(-1, self.values.size))
        sizes = np.hypot.reduce(np.abs(spectra), axis=0)
        vanishing = sizes == 0
        spectra[0, vanishing] = sizes[vanishing] = 1.0
        return np.fft.irfft(spectra * (self.sizes / sizes), self.values.size).reshape(x.shape)


def _mirrored(values: NDArray[np.generic]) -> NDArray[np.float64]:
    """The entry at -k, in the place of that at k."""
    return np.roll(np.flip(values), 1, axis=tuple(range(values.ndim))).astype(np.float64)


def _require_even(values: FloatArray, what: str) -> None:
    gaps = np.abs(values - _mirrored(values))
    if gaps.max() > _ASYMMETRY * largest(values):
        place = [int(index) for index in np.unravel_index(gaps.argmax(), gaps.shape)]
        raise InputError(
            f"{what} must be the same at k and -k for a real signal, with k = 0 first, "
            f"but differ by {gaps.max():g} at {place}"
        )
