"""Find the shift, rotation and scale between two gels, by correlating thumbnails."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from napari_isofmm.errors import InputError
from napari_isofmm.gels.alignment.features import pattern

_ANGLES = np.radians(np.arange(-21, 22, 3))
_SCALES = 1.05 ** np.arange(-6, 7)
_QUICK_ANGLES, _QUICK_SCALES = np.radians(np.arange(-12, 13, 3)), [0.93, 1.0, 1.07]
_SLIGHT_CHANGES = (np.radians(-3), 1), (np.radians(3), 1), (0, 1 / 1.05), (0, 1.05)  # of angle and scale
_CONVINCING = 0.4  # a correlation that no wrong rotation or scale reaches
_CANDIDATES = 4
# Where the sizes of two images differ by more, they may be scans of one format at different resolutions.
_UNLIKE_SIZES, _QUICK_UNLIKE_SIZES = 1.05**4, 1.05
_SCALES_NEAR_SIZE = 1.05 ** np.arange(-3, 4)
_PADDING = 1.3
_LEAST_LANDMARK_SPREAD = 5  # pixels: closer landmarks cannot show a rotation or a scale
_MIRRORED = 1.5  # landmarks that a mirrored map fits so many times better are refused
_LANDMARK_SCALES = 0.1, 10


def spectrum(thumbnail: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the Fourier transform of a pattern scaled to unit length, padded to `shape`."""
    return fft.rfft2(thumbnail / max(np.linalg.norm(thumbnail), np.float32(1e-12)), shape)


def padded_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return a size at which shifts of up to half an image are told apart."""
    return tuple(fft.next_fast_len(int(_PADDING * side), real=True) for side in np.max(shapes, 0))


class GlobalSearch:
    """Finds 2 x 3 maps from reference to moving pixels, given their spot images in blocks of `size` pixels."""

    def __init__(self, reference: np.ndarray, moving: np.ndarray, size: int) -> None:
        self._attempt = _matcher(reference, moving, size)
        self._size_ratio = np.sqrt(moving.size / reference.size)
        self._plain_correlation, self._plain_map = self._attempt(0, 1)

    def candidates(self) -> list[np.ndarray]:
        """Return the likely maps."""
        if self._plain_correlation >= _CONVINCING:
            return [self._plain_map]
        scales = _SCALES
        if max(self._size_ratio, 1 / self._size_ratio) >= _UNLIKE_SIZES:
            scales = np.concatenate([scales, self._size_ratio * _SCALES_NEAR_SIZE])
        attempts = [self._attempt(angle, scale) for angle, scale in itertools.product(_ANGLES, scales)]
        attempts.sort(key=lambda found: -found[0])
        return [self._plain_map, *(affine for _, affine in attempts[: _CANDIDATES - 1])]

    def modest_shift(self) -> np.ndarray | None:
        """Return the plain shift if it is not convincing, as between unlike samples, but beats slight turns and scales.

        Trying it first may save the long search for `candidates`.
        """
        if self._plain_correlation >= _CONVINCING:
            return None
        is_best = all(self._attempt(angle, scale)[0] < self._plain_correlation for angle, scale in _SLIGHT_CHANGES)
        return self._plain_map if is_best else None


def best_correlations(reference: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return how well each of some equally large spot images correlates with the reference at its best shift.

    A quick choice of rotations and scales is tried. They are applied to the reference, once for all the `others`.
    """
    scales, size_ratio = _QUICK_SCALES, np.sqrt(others[0].size / reference.size)
    frame = np.array(reference.shape)
    if max(size_ratio, 1 / size_ratio) >= _QUICK_UNLIKE_SIZES:
        scales, frame = [*scales, size_ratio], np.ceil(frame * max(size_ratio, 1)).astype(int)
    shape = padded_shape(tuple(frame), *(other.shape for other in others))
    spectra = np.conj([spectrum(pattern(other), shape) for other in others])
    fixed, best = pattern(reference), np.zeros(len(others))
    for angle, scale in itertools.product(_QUICK_ANGLES, scales):
        linear = _rotation(angle) / scale
        offset = np.rint((np.array(reference.shape) - 1) / 2 - linear @ (frame - 1) / 2)
        turned = ndimage.affine_transform(fixed, linear, offset, tuple(frame), order=1)
        best = np.maximum(best, fft.irfft2(spectra * spectrum(turned, shape), shape).max((1, 2)))
    return best


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _matcher(
    reference: np.ndarray, moving: np.ndarray, size: int
) -> Callable[[float, float], tuple[float, np.ndarray]]:
    """Return a function from an angle and a scale to the correlation at the best shift, and that whole map."""
    patterns = pattern(reference), pattern(moving)
    shape = padded_shape(reference.shape, moving.shape)
    target = spectrum(patterns[0], shape).conj()
    centres = [(np.array(image.shape) - 1) / 2 for image in (reference, moving)]

    def attempt(angle: float, scale: float) -> tuple[float, np.ndarray]:
        linear = scale * _rotation(angle)
        offset = np.rint(centres[1] - linear @ centres[0])
        turned = ndimage.affine_transform(patterns[1], linear, offset, reference.shape, order=1)
        surface = fft.irfft2(spectrum(turned, shape) * target, shape)
        peak = np.array(np.unravel_index(surface.argmax(), shape))
        middle = np.array(shape) // 2
        shift = (peak + middle) % shape - middle  # negative shifts wrap round to the far side
        offset += linear @ shift
        half = np.full(2, (size - 1) / 2)  # from the first pixel of a block to its centre
        return float(surface.max()), np.column_stack([linear, size * offset + half - linear @ half])

    return attempt


def landmark_map(landmarks: np.ndarray) -> np.ndarray:
    """Return the shift, with rotation and scale where there are enough pairs, that best joins the landmarks."""
    # With places as complex numbers, one factor holds both the rotation and the scale.
    sources, targets = (landmarks[:, side] @ [1, 1j] for side in (0, 1))
    spread, moved = sources - sources.mean(), targets - targets.mean()
    upright_fit, mirrored_fit = np.vdot(spread, moved), spread @ moved
    factor = upright_fit / np.vdot(spread, spread) if np.abs(spread).max() > _LEAST_LANDMARK_SPREAD else 1 + 0j
    smallest, largest = _LANDMARK_SCALES
    if abs(mirrored_fit) > _MIRRORED * abs(upright_fit) or not smallest < abs(factor) < largest:
        raise InputError(
            "No warp can join these landmarks without folding the gel. Check that each pair marks one spot on both "
            "gels. If the gel was scanned face down, flip it in the sample sheet."
        )
    offset = targets.mean() - factor * sources.mean()
    return np.array([[factor.real, -factor.imag, offset.real], [factor.imag, factor.real, offset.imag]])
