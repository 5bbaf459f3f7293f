"""Find the parts of an uncropped scan that are not gel: a step wedge, the edge of a film, the bed, a tear, a label.

Along each side, a long, sharp step is sought in the outer third. All that lies beyond it is not gel, including any
writing there, unless it holds spots as the gel does. A streak or a dye front is no step, because the background
returns to its level behind it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.filters import block_means, fill_missing, known_sample, noise_sd, opening, windowed_minimum
from napari_isofmm.gels.outline.clear_patches import middle_of, off_gel
from napari_isofmm.gels.outline.written_labels import handwriting

_THUMBNAIL_SIDE, _SMALLEST_SIDE = 700, 64  # the lengths below are in pixels of the thumbnail
_HALF_STEP = 2  # a step is all but complete this far from its middle
_DEPTH = 21  # over which the level on each side of a step must last
_ALONG = 5  # pixels that are averaged along an edge
_NOISE_SDS, _SIGNAL_SHARE = 3.0, 0.02  # the least height of a step
_SHARPNESS = 0.6  # the least share of the rise over three times the distance
_LASTING = 0.3  # the least share of a step that remains over the whole depth
_MOST_FLAT = 0.02  # of the middle; with more, an area of one value is usual in such images
_THINNEST_BLANK = 8
_SHORTEST_EDGE, _SHORTEST_CLEAR_EDGE = 0.3, 0.6  # of the side
_CORNER = 0.2  # of the side: an edge that ends so near a corner goes on to it
_BEND_COST = 1.5  # pixels of length, for each pixel that an edge moves in or out
_MARGIN = 3
_SPOT_REACH, _SPOT_NOISE_SDS = 6, 6.0
_MOST_SPOTS = 0.25  # beyond an edge, as a share of their density in the middle


def not_gel(gel: np.ndarray) -> np.ndarray:
    """Return True where a linear, signal-high scan shows something other than gel. Missing pixels are False."""
    clear = off_gel(gel)
    found = np.zeros(gel.shape, bool) if clear is None else clear
    size = math.ceil(max(gel.shape) / _THUMBNAIL_SIDE)
    thumbnail = block_means(gel, size)
    if min(thumbnail.shape) < _SMALLEST_SIDE or not np.isfinite(middle_of(thumbnail)).any():
        return found
    borders = _borders(thumbnail).repeat(size, 0).repeat(size, 1)
    return found | (borders[: gel.shape[0], : gel.shape[1]] & np.isfinite(gel))


def _borders(image: np.ndarray) -> np.ndarray:
    known, filled = np.isfinite(image), fill_missing(image)
    middle = middle_of(image)
    noise = noise_sd(known_sample(middle[:, 2:] - middle[:, :-2])) / np.sqrt(2)
    low, high = np.quantile(known_sample(middle), [0.05, 0.99])
    least_step = max(_NOISE_SDS * noise, _SIGNAL_SHARE * (high - low))
    flat_is_odd = middle_of(known & _is_flat(filled)).mean() < _MOST_FLAT

    shadows = []
    for turns in range(4):  # each side in turn is at the top
        steps = _steps(np.rot90(filled, turns), np.rot90(known, turns), least_step, flat_is_odd)
        while (depths := _longest_edge(steps)) is not None:
            beyond = np.arange(np.rot90(image, turns).shape[0])[:, None] < depths
            steps &= ~beyond[: len(steps)]
            shadow = np.rot90(beyond, -turns)
            # Where lanes start, the gel before them is clear too; the bed runs along most of a side.
            if np.mean(depths > 0) >= _SHORTEST_CLEAR_EDGE or np.median(filled[shadow]) > np.median(middle_of(filled)):
                shadows.append(shadow)

    borders = handwriting(filled, least_step)
    if shadows:
        spots = _spot_peaks(filled, max(_SPOT_NOISE_SDS * noise, least_step)) & known & ~borders
        for shadow in shadows:
            # The rim of a gel is often stained, and is not counted.
            inner = ndimage.minimum_filter(shadow, 4 * _MARGIN + 1) & known
            is_bare = spots[inner].sum() <= _MOST_SPOTS * middle_of(spots).mean() * inner.sum()
            if is_bare or np.median(filled[shadow]) > high:
                borders |= shadow
    return borders


def _is_flat(image: np.ndarray) -> np.ndarray:
    reach = _ALONG // 2
    return windowed_minimum(image, reach, reach) == -windowed_minimum(-image, reach, reach)


def _steps(image: np.ndarray, known: np.ndarray, least_step: float, flat_is_odd: bool) -> np.ndarray:
    """Return True in the top third where the level changes sharply and for good, or where a blank area ends."""
    rows, padding = len(image) // 3, _DEPTH + _HALF_STEP
    strip = np.pad(image, ((padding, padding), (0, 0)), "edge")[: rows + 2 * padding]

    def below(values: np.ndarray, distance: int) -> np.ndarray:
        return values[padding + distance : padding + distance + rows]

    smooth = ndimage.uniform_filter1d(strip, _ALONG, axis=1)
    floor, clear_of_step = windowed_minimum(smooth, _DEPTH // 2, 0), _HALF_STEP + _DEPTH // 2
    lasting = below(floor, -clear_of_step) - below(floor, clear_of_step)
    sharp = (below(smooth, -_HALF_STEP) - below(smooth, _HALF_STEP)) * np.sign(lasting)
    broad = np.abs(below(smooth, -3 * _HALF_STEP) - below(smooth, 3 * _HALF_STEP))
    steps = (np.minimum(sharp, np.abs(lasting)) > least_step) & (sharp > _SHARPNESS * broad)
    steps &= np.abs(lasting) > _LASTING * sharp
    if flat_is_odd:  # the bed is often beyond the scanner's range, and so without noise
        flat = _is_flat(strip)
        blank = ndimage.minimum_filter1d(flat, _DEPTH, axis=0) if flat.any() else flat
        ends = below(blank, -clear_of_step - 1) & ~below(flat, 0) & known[:rows]
        steps[_THINNEST_BLANK:] |= ends[_THINNEST_BLANK:]
    return steps & known[np.maximum(np.arange(rows) - _HALF_STEP, 0)]


def _longest_edge(steps: np.ndarray) -> np.ndarray | None:
    """Return for each column how many rows lie beyond the best line of `steps`; None if that is too short.

    A line gains 1 for each step on it and loses 1 for each other pixel; it is found by dynamic programming.
    """
    rows, columns = steps.shape
    if steps.any(0).sum() < _SHORTEST_EDGE * columns:
        return None
    gains = np.where(steps.T, 1.0, -1.0)
    scores = np.zeros((columns + 1, rows + 2))  # with a column before the first, and a row on either side
    for column in range(columns):
        before = scores[column]
        best_before = np.maximum(before[1:-1], np.maximum(before[:-2], before[2:]) - _BEND_COST)
        scores[column + 1, 1:-1] = np.maximum(best_before + gains[column], 0)
    if scores.max() < _SHORTEST_EDGE * columns:
        return None

    stop, row = divmod(int(scores.argmax()), rows + 2)
    depths, start = np.zeros(columns, int), stop
    while scores[start, row] > 0:
        start -= 1
        depths[start] = row + _MARGIN
        row += int(np.argmax(scores[start, row - 1 : row + 2] - [_BEND_COST, 0, _BEND_COST])) - 1
    if start < _CORNER * columns:
        depths[:start] = depths[start]
    if stop > (1 - _CORNER) * columns:
        depths[stop:] = depths[stop - 1]
    return depths


def _spot_peaks(image: np.ndarray, least_height: float) -> np.ndarray:
    """Return True at the peaks that stand out both along their row and along their column."""
    smooth = ndimage.gaussian_filter(image, 1.5)
    height = smooth - np.maximum(opening(smooth, 0, _SPOT_REACH), opening(smooth, _SPOT_REACH, 0))
    return (height > least_height / 2) & (smooth == ndimage.maximum_filter(smooth, 5))
