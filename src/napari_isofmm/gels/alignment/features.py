"""What two gels are compared by: their spots, freed from background, exposure, wedges and edges."""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.filters import (
    block_means,
    convolve,
    grown,
    known_sample,
    local_mean,
    opening,
    quantile,
    replaced,
    zero_missing,
)

_SPOT_REACH = 12  # pixels from the middle of the largest spot to its rim
_LINE_REACH = 8  # half the shortest line, in pixels of a thumbnail
_BINOMIAL_BLUR = np.array([1, 4, 6, 4, 1]) / 16  # by about one pixel
_BRIGHT = 0.95  # the quantile that stands for a typical spot
_CONTRAST = 3  # the logarithm sets in at a typical spot divided by this
_FAINTEST_TYPICAL = 0.01  # of the brightest spot, on a gel with very few
_MARK_WINDOW, _PATTERN_WINDOW = 7, 9  # pixels a side
_ALIKE, _LEAST_VARIANCE = 0.95, 0.02  # a local correlation, and the contrast that it needs to mean anything
_MOST_FIXED = 0.3  # a gel with more of its pattern in place has simply not moved much


def spot_image(image: np.ndarray, size: int = 1, magnified: int = 1) -> np.ndarray:
    """Return the spots of a gel on a compressed scale that ignores gain and offset, in blocks of `size` pixels.

    A top-hat filter drops whatever is wider than a spot, which includes the steps of a wedge and the edge of a film.
    The logarithm lets faint spots count beside abundant ones. Missing pixels stay NaN.
    """
    blocks = block_means(image, size)
    blocks = replaced(blocks, np.isinf(blocks), np.nan)
    if size == magnified:
        blocks = convolve(blocks, _BINOMIAL_BLUR, _BINOMIAL_BLUR, repeat_edge=True)
    reach = max(1, _SPOT_REACH * magnified // size)
    return compressed(blocks - opening(blocks, reach, reach), _FAINTEST_TYPICAL)


def compressed(heights: np.ndarray, faintest_typical: float) -> np.ndarray:
    """Return log(1 + heights), in units of a typical spot, which is at least `faintest_typical` of the highest."""
    sample = known_sample(heights)
    typical = max(quantile(sample, _BRIGHT), faintest_typical * float(sample.max()))
    if typical <= 0:
        return heights
    scaled = heights * np.float32(_CONTRAST / typical)
    scaled += 1  # np.log1p takes several times as long
    return np.log(scaled, out=scaled)


def without_lines(spots: np.ndarray) -> np.ndarray:
    """Remove long horizontal and vertical lines, such as the rim of a gel, from a thumbnail of a `spot_image`."""
    for reach in ((0, _LINE_REACH), (_LINE_REACH, 0)):
        spots = spots - opening(zero_missing(spots), *reach)
    return spots


def fixed_marks(reference: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Return where two spot images show the same thing at the same pixels although most of their spots do not.

    That is a label, a rim or dirt on the scanner, which would hold the warp still while the gel around it has moved.
    """
    first, second = zero_missing(reference), zero_missing(moving)
    first_mean, second_mean = local_mean(first, _MARK_WINDOW), local_mean(second, _MARK_WINDOW)
    first_variance = local_mean(first**2, _MARK_WINDOW) - first_mean**2
    second_variance = local_mean(second**2, _MARK_WINDOW) - second_mean**2
    covariance = local_mean(first * second, _MARK_WINDOW) - first_mean * second_mean
    spread = np.sqrt(np.maximum(first_variance, _LEAST_VARIANCE) * np.maximum(second_variance, _LEAST_VARIANCE))
    marks = grown(covariance > _ALIKE * spread, _MARK_WINDOW // 2)
    has_spots = first_variance > _LEAST_VARIANCE
    has_moved = np.count_nonzero(marks & has_spots) < _MOST_FIXED * np.count_nonzero(has_spots)
    return marks if has_moved else np.zeros_like(marks)


def pattern(spots: np.ndarray) -> np.ndarray:
    """Return a `spot_image` less its local mean, 0 where missing, so that crowded areas do not match as such."""
    missing = ~np.isfinite(spots)
    local = local_mean(replaced(spots, missing, 0), _PATTERN_WINDOW)
    if missing.any():
        local /= np.maximum(local_mean(~missing, _PATTERN_WINDOW), 1e-3)
    return replaced(spots - local, missing, 0)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the correlation of two images over the pixels known in both; 0 if either is constant."""
    both = np.isfinite(first) & np.isfinite(second)
    if not both.any():
        return 0.0
    a, b = first[both].astype(float), second[both].astype(float)
    a -= a.mean()
    b -= b.mean()
    scale = np.sqrt((a @ a) * (b @ b))
    return float(a @ b / scale) if scale > 0 else 0.0
