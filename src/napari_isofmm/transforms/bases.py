"""Transforms with a fixed basis other than wavelets: cosine, Fourier and none."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from napari_isofmm.transforms.values import floating


@dataclass(frozen=True, eq=False)
class Cosine:
    """The orthonormal discrete cosine transform (type II), grouped by octave of frequency."""

    shape: tuple[int, ...]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        return _octaves([np.arange(size) / (2 * size) for size in self.shape])

    def forward(self, image: np.ndarray) -> np.ndarray:
        return scipy.fft.dctn(floating(image, self.shape), norm="ortho").ravel()

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return scipy.fft.idctn(floating(coefficients, self.groups.shape).reshape(self.shape), norm="ortho")


@dataclass(frozen=True, eq=False)
class Fourier:
    """The Fourier transform in Hartley's form, which is real, orthonormal and its own inverse."""

    shape: tuple[int, ...]

    @functools.cached_property
    def groups(self) -> np.ndarray:
        return _octaves([np.fft.fftfreq(size) for size in self.shape])

    def forward(self, image: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fftn(floating(image, self.shape), norm="ortho")
        return (spectrum.real - spectrum.imag).ravel()

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return self.forward(floating(coefficients, self.groups.shape).reshape(self.shape)).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Identity:
    """Each pixel is a coefficient. `labels` gives their groups; without it all are in group 0."""

    shape: tuple[int, ...]
    labels: np.ndarray | None = None

    @functools.cached_property
    def groups(self) -> np.ndarray:
        return np.zeros(math.prod(self.shape), np.int32) if self.labels is None else self.labels.ravel()

    def forward(self, image: np.ndarray) -> np.ndarray:
        return floating(image, self.shape).flatten()

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return floating(coefficients, self.groups.shape).reshape(self.shape).copy()


def _octaves(frequencies: list[np.ndarray]) -> np.ndarray:
    """Group 0 has under four cycles along the longest axis; each later group reaches twice as high."""
    longest = max(map(len, frequencies))
    cycles = longest * np.sqrt(sum(np.square(axis) for axis in np.ix_(*frequencies)))
    octave = np.log2(np.maximum(cycles / 2, 1) + 1e-9)  # rounding must not put a whole octave in the one below
    return octave.astype(np.int32).ravel()
