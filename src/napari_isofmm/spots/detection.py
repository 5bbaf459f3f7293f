"""Find the pinnacles of a denoised mean gel."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.filters import EIGHT_NEIGHBOURS, blur, windowed_maximum, windowed_minimum
from napari_isofmm.kernels import kernel

_SPOT_REACH = 5  # in merging radii: a spot falls away within this distance, a hill in the background does not
_LEAST_RELATIVE_DIP = 0.02  # of a spot's height, because noise grows with the signal
_SPOT_BLUR, _LEAST_RADIUS = 0.6, 2  # in merging radii, which count as at least so many pixels
_GROUND_PERCENTILE = 25
_PLATEAU_TOLERANCE, _SMALLEST_PLATEAU = 1e-5, 3


def find_pinnacles(
    denoised: np.ndarray, mean: np.ndarray, allowed: np.ndarray, percentile: float, least_rise: np.ndarray, radius: int
) -> np.ndarray:
    """Return the ``(k, 2)`` pinnacles, in reading order.

    Parameters
    ----------
    denoised, mean
        The mean gel after and before denoising, with no missing pixel.
    allowed
        Where a pinnacle may lie.
    percentile
        A pinnacle is brighter than this percentile of the allowed pixels.
    least_rise
        Per pixel, how far a pinnacle must stand above its surroundings and above the pass to any higher one.
    radius
        Of pinnacles this close along both axes, only the highest is kept.
    """
    ground, threshold = np.percentile(denoised[allowed], [min(_GROUND_PERCENTILE, percentile), percentile])
    bright = allowed & (denoised > threshold)
    prominence = _prominence_above(denoised, ground)
    points = np.argwhere((prominence > 0) & bright)

    # Thresholding leaves spikes, but spots are wide: a pinnacle must stand out after a blur too.
    at, length = tuple(points.T), max(radius, _LEAST_RADIUS)
    broad = blur(denoised, _SPOT_BLUR * length)
    above_surroundings = broad[at] - windowed_minimum(broad, _SPOT_REACH * length, _SPOT_REACH * length)[at]
    for_its_height = _LEAST_RELATIVE_DIP * (denoised[at] - ground)
    needed = np.where(least_rise[at] > 0, np.maximum(least_rise[at], for_its_height), 0)
    points = points[np.minimum(prominence[at], above_surroundings) >= needed]

    points = _merge(_centre_on_plateaus(points, mean, bright), denoised, radius)
    return points[np.lexsort(points.T[::-1])]


def _prominence_above(image: np.ndarray, ground: float) -> np.ndarray:
    """Return how far each maximum rises above the pass to a higher one: infinity if that lies below `ground`."""
    heights = np.pad(image, 1, constant_values=-np.inf).ravel()
    above_ground = np.flatnonzero(heights > ground)
    order = above_ground[_descending(heights[above_ground])]
    width = image.shape[1] + 2
    rise = np.zeros(heights.size, np.float32)
    _prominences(heights, order, np.array([-width, -1, 1, width]), np.full(heights.size, -1, np.int32), rise)
    return rise.reshape(-1, width)[1:-1, 1:-1]


def _descending(values: np.ndarray) -> np.ndarray:
    """As a stable ``argsort`` of the negated single-precision values, which takes five times as long."""
    bits = (0 - values.astype(np.float32)).view(np.int32)  # the subtraction leaves no negative zero
    ordered_bits = np.where(bits < 0, bits ^ np.iinfo(np.int32).max, bits)  # integers in the order of the floats
    # Each key holds a value in its upper half and its position in the lower half.
    keys = (ordered_bits.astype(np.int64) << 32) | np.arange(len(values))
    keys.sort()
    return keys & np.iinfo(np.uint32).max


@kernel
def _prominences(
    heights: np.ndarray, order: np.ndarray, neighbours: np.ndarray, summit: np.ndarray, rise: np.ndarray
) -> None:
    """Lower a water level through `order`; when two islands meet, record how far the lower summit had risen."""
    for pixel in order:
        summit[pixel] = pixel
        own = pixel
        for step in neighbours:
            other = pixel + step
            if summit[other] < 0:
                continue
            while summit[other] != other:
                summit[other] = summit[summit[other]]
                other = summit[other]
            if other == own:
                continue
            lower = own
            if heights[other] >= heights[own]:
                own = other
            else:
                lower = other
            summit[lower] = own
            rise[lower] = heights[lower] - heights[pixel]
        if own == pixel:
            rise[pixel] = np.inf


def _centre_on_plateaus(points: np.ndarray, mean: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Move the points on or beside a flat top, such as a saturated spot, to its middle."""
    is_top = bright & (mean >= windowed_maximum(mean, 1, 1) - _PLATEAU_TOLERANCE * np.abs(mean))
    labels, count = ndimage.label(is_top, EIGHT_NEIGHBOURS)
    top_pixels, top_labels = np.argwhere(is_top), labels[is_top]
    sizes, centred = np.bincount(top_labels, minlength=count + 1), points.copy()
    for index, (row, column) in enumerate(points):
        label = labels[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].max()
        if sizes[label] >= _SMALLEST_PLATEAU:
            pixels = top_pixels[top_labels == label]
            centred[index] = pixels[np.argmin(((pixels - pixels.mean(0)) ** 2).sum(1))]
    return centred


def _merge(points: np.ndarray, denoised: np.ndarray, radius: int) -> np.ndarray:
    """Keep the highest of the points that lie within `radius` of each other."""
    taken, kept = np.zeros(denoised.shape, bool), []
    for row, column in points[np.argsort(-denoised[tuple(points.T)], kind="stable")]:
        if not taken[row, column]:
            kept.append((row, column))
            taken[max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1] = True
    return np.array(kept, int).reshape(-1, 2)
