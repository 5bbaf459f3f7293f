"""Hard thresholding of the undecimated wavelet transform, at any image size."""

from __future__ import annotations

import numpy as np
import pywt

from napari_isofmm.blocks import map_blocks, spans
from napari_isofmm.gels.filters import noise_sd
from napari_isofmm.progress import Progress

_LOW, _HIGH = (np.array(taps, np.float32) for taps in pywt.Wavelet("db4").filter_bank[:2])
_LEVELS = 4
_MARGIN = (len(_LOW) - 1) * (2**_LEVELS - 1)
_TILE = 512
_SAMPLE_STEP = 8  # pixels


def noise_level(image: np.ndarray, known: np.ndarray, step: int = 1) -> float:
    """Return the standard deviation of the noise, from the median size of the finest diagonal details.

    A `step` above 1 spreads the filter's taps, which also sees noise that neighbouring pixels share.
    """
    reach = (len(_HIGH) - 1) * step
    padded = np.pad(_about_zero(image), (reach // 2, reach - reach // 2), "symmetric")
    details = _filter(_filter(padded, _HIGH, step, 0), _HIGH, step, 1)[known]
    return noise_sd(details) if details.size else 0.0


def denoise(image: np.ndarray, threshold: float, progress: Progress | None = None) -> np.ndarray:
    """Return `image` without its db4 details smaller than `threshold`; the edges are mirrored."""
    if threshold <= 0:
        return image
    padded = np.pad(_about_zero(image), _MARGIN, "symmetric")
    tiles = [(rows, columns) for rows in spans(image.shape[0], _TILE) for columns in spans(image.shape[1], _TILE)]

    def noise_in(tile: tuple[slice, slice]) -> np.ndarray:
        return _small_details(padded[tuple(slice(span.start, span.stop + 2 * _MARGIN) for span in tile)], threshold)

    denoised = image.copy()
    for tile, noise in zip(tiles, map_blocks(noise_in, tiles, "Denoising the mean gel", progress), strict=True):
        denoised[tile] -= noise
    return denoised


def _about_zero(image: np.ndarray) -> np.ndarray:
    """Take off an image's level, which would cost single precision its digits."""
    return image - np.median(image[::_SAMPLE_STEP, ::_SAMPLE_STEP])


def _small_details(image: np.ndarray, threshold: float, level: int = 0) -> np.ndarray:
    """Invert the small details of this level and all coarser ones. The result lacks the filters' margins."""
    step = 2**level
    trim = (len(_LOW) - 1) * (2**_LEVELS - 2 * step)  # what the coarser levels use up on each side

    def trimmed(half: np.ndarray) -> np.ndarray:
        return half[trim : len(half) - trim, trim : half.shape[1] - trim]

    def inverse(band: np.ndarray, taps: np.ndarray, axis: int) -> np.ndarray:
        return _filter(band, taps[::-1] / 2, step, axis)

    def small_part(half: np.ndarray, across: np.ndarray) -> np.ndarray:
        band = _filter(trimmed(half), across, step, 1)
        band *= np.abs(band) < threshold
        return inverse(band, across, 1)

    # Filtering down gives a smooth and a rough half. Each is then filtered across, which gives four bands.
    smooth, rough = _filter(image, _LOW, step, 0), _filter(image, _HIGH, step, 0)
    from_rough = small_part(rough, _LOW) + small_part(rough, _HIGH)
    from_smooth = small_part(smooth, _HIGH)
    if level + 1 < _LEVELS:
        coarser = _small_details(_filter(smooth, _LOW, step, 1), threshold, level + 1)
        from_smooth += inverse(coarser, _LOW, 1)
    return inverse(from_smooth, _LOW, 0) + inverse(from_rough, _HIGH, 0)


def _filter(image: np.ndarray, taps: np.ndarray, step: int, axis: int) -> np.ndarray:
    """Convolve along `axis` with taps `step` apart, keeping only the outputs that use no outside pixel."""
    lines = image if axis == 0 else image.T
    length = len(lines) - (len(taps) - 1) * step
    total = taps[-1] * lines[:length]
    term = np.empty_like(total)
    for position, tap in enumerate(taps[-2::-1], 1):
        total += np.multiply(tap, lines[position * step : position * step + length], out=term)
    return total if axis == 0 else total.T
