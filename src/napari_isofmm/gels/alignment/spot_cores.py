"""What the fine alignment compares: the core of each spot, which stays put when its amount or focus changes."""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.alignment.features import compressed
from napari_isofmm.gels.filters import (
    block_means,
    blur,
    convolve,
    fill_missing,
    grown,
    known_sample,
    noise_sd,
    opening,
    quantile,
    replaced,
)

_BLUR = 1.5  # pixels
_BULGE = (-1, 2, -1)
_NOISE_SDS = 2.0
_QUARTILE_SIZE_OF_NORMAL = 0.3186
_FAINTEST_TYPICAL = 0.001  # of the sharpest core, on a gel with very few
_SPECK_NOISE_SDS = 8
_SPECK_SHARE = 0.4  # of a speck's height lies above the median around it; a spot is blunter
_SPECK_REACH, _SURROUNDINGS = 2, 4  # pixels


def spot_cores(gel: np.ndarray, size: int) -> np.ndarray:
    """Return how sharply a gel bulges, on a compressed scale and in blocks of `size` pixels; NaN where it is missing.

    The Laplacian is positive only near the middle of a spot, so it parts spots that run together.
    """
    blocks = block_means(gel, size)
    smooth = blur(_without_specks(fill_missing(blocks)), _BLUR)
    bulge = convolve(smooth, _BULGE, [1]) + convolve(smooth, [1], _BULGE)
    bulge[~np.isfinite(blocks)] = np.nan
    # Faint texture is often the scanner's own, and does not move with the gel.
    noise = quantile(np.abs(known_sample(bulge)), 0.25) / _QUARTILE_SIZE_OF_NORMAL
    bulge -= np.float32(_NOISE_SDS * noise)
    return compressed(np.maximum(bulge, 0, out=bulge), _FAINTEST_TYPICAL)


def _without_specks(gel: np.ndarray) -> np.ndarray:
    """Flatten peaks that are sharper than any spot."""
    above_median = gel - _median_of_three(_median_of_three(gel).T).T
    noise = noise_sd(known_sample(np.diff(gel))) / np.sqrt(2)
    specks = above_median > _SPECK_NOISE_SDS * noise
    if specks.any():
        height = gel[specks] - opening(gel, _SURROUNDINGS, _SURROUNDINGS)[specks]
        specks[specks] = above_median[specks] > _SPECK_SHARE * height
    if not specks.any():
        return gel
    return replaced(gel, grown(specks, _SPECK_REACH), opening(gel, _SPECK_REACH, _SPECK_REACH))


def _median_of_three(image: np.ndarray) -> np.ndarray:
    """Filter down the columns. The first and last rows stay as they are."""
    above, below = image[:-2], image[2:]
    medians = image.copy(order="K")
    inner = medians[1:-1]
    np.maximum(inner, np.minimum(above, below), out=inner)
    np.minimum(inner, np.maximum(above, below), out=inner)
    return medians
