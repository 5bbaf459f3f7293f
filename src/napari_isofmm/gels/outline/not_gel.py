"""Find the parts of an uncropped scan that are not gel: a step wedge, the edge of a film, the bed, a tear, a label.

Along each side, a long, sharp step is sought in the outer third. All that lies beyond it is not gel, including any
writing there, unless it holds spots as the gel does. A streak or a dye front is no step, because the background
returns to its level behind it.
"""

from __future__ import annotations

import math

import numpy as np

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
    repeat_blocks,
    windowed_maximum,
    windowed_minimum,
)
from napari_isofmm.gels.outline.clear_patches import middle_of, off_gel
from napari_isofmm.gels.outline.written_labels import written_labels
from napari_isofmm.kernels import kernel

_THUMBNAIL_SIDE, _SMALLEST_SIDE = 700, 64  # the lengths below are in pixels of the thumbnail
_HALF_STEP = 2  # a step is all but complete this far from its middle
_DEPTH = 21  # over which the level on each side of a step must last
_CLEAR_OF_STEP = _HALF_STEP + _DEPTH // 2  # from a step to the middle of that depth
_PADDING = _HALF_STEP + _DEPTH
_ALONG = 5  # pixels that are averaged along an edge
_NOISE_SDS, _SIGNAL_SHARE = 3.0, 0.02  # the least height of a step
_SHARPNESS = 0.6  # the least share of the rise over three times the distance
_LASTING = 0.3  # the least share of a step that remains over the whole depth
_MOST_FLAT = 0.02  # of the middle; with more, an area of one value is usual in such images
_THINNEST_BLANK = 8
_SHORTEST_EDGE, _SHORTEST_CLEAR_EDGE = 0.3, 0.6  # of the side
_CORNER = 0.2  # of the side: an edge that ends so near a corner goes on to it
_BEND_COST = 1.5  # pixels of length, for each pixel that an edge moves in or out
_MARGIN = 3  # left out on the gel's side of an edge
_SIGNAL_QUANTILES = 0.05, 0.99
_SPOT_BLUR, _SPOT_REACH, _SPOT_NOISE_SDS = 1.5, 6, 6.0
_MOST_SPOTS = 0.25  # beyond an edge, as a share of their density in the middle


def not_gel(gel: np.ndarray) -> np.ndarray:
    """Return True where a linear, signal-high scan shows something other than gel. Missing pixels are False."""
    clear = off_gel(gel)
    found = np.zeros(gel.shape, bool) if clear is None else clear
    size = math.ceil(max(gel.shape) / _THUMBNAIL_SIDE)
    thumbnail = block_means(gel, size)
    if min(thumbnail.shape) < _SMALLEST_SIDE or not np.isfinite(middle_of(thumbnail)).any():
        return found
    borders = _borders(thumbnail)
    return found | (repeat_blocks(borders, size, gel.shape) & np.isfinite(gel)) if borders.any() else found


def _borders(image: np.ndarray) -> np.ndarray:
    """Return True on written labels, and beyond each edge that has few spots beyond it or is very dark there."""
    known, filled = np.isfinite(image), fill_missing(image)
    middle = middle_of(image)
    noise = noise_sd(known_sample(middle[:, 2:] - middle[:, :-2])) / np.sqrt(2)
    low, high = (quantile(known_sample(middle), share) for share in _SIGNAL_QUANTILES)
    least_step = max(_NOISE_SDS * noise, _SIGNAL_SHARE * (high - low))

    borders = written_labels(filled, least_step)
    strips = _strips_beyond_edges(filled, known, least_step)
    if strips:
        spots = _spot_peaks(filled, max(_SPOT_NOISE_SDS * noise, least_step)) & known & ~borders
        for strip in strips:
            inner = ~grown(~strip, 2 * _MARGIN) & known  # the rim of a gel is often stained, and is not counted
            is_bare = spots[inner].sum() <= _MOST_SPOTS * middle_of(spots).mean() * inner.sum()
            if is_bare or np.median(filled[strip]) > high:
                borders |= strip
    return borders


def _strips_beyond_edges(image: np.ndarray, known: np.ndarray, least_step: float) -> list[np.ndarray]:
    """Return a mask for each long step along a side, of all that lies between it and that side."""
    reach = _ALONG // 2
    flat = windowed_minimum(image, reach, reach) == windowed_maximum(image, reach, reach)
    # The bed is often beyond the scanner's range, and so without noise.
    may_have_blanks = flat.any() and middle_of(known & flat).mean() < _MOST_FLAT
    strips = []
    for turns in range(4):  # each side in turn is at the top
        turned, turned_known = np.rot90(image, turns), np.rot90(known, turns)
        steps = _steps(turned, least_step)
        if may_have_blanks:
            steps |= _ends_of_blanks(np.rot90(flat, turns)) & turned_known[: len(steps)]
        steps &= turned_known[np.maximum(np.arange(len(steps)) - _HALF_STEP, 0)]
        while (depths := _longest_edge(steps)) is not None:
            beyond = np.arange(len(turned))[:, None] < depths
            steps &= ~beyond[: len(steps)]
            strip = np.rot90(beyond, -turns)
            # Where lanes start, the gel before them is clear too; the bed runs along most of a side.
            if np.mean(depths > 0) >= _SHORTEST_CLEAR_EDGE or np.median(image[strip]) > np.median(middle_of(image)):
                strips.append(strip)
    return strips


def _padded_top(image: np.ndarray) -> np.ndarray:
    """Return the top third of an image with `_PADDING` rows on either side; those above repeat the first row."""
    rows = np.arange(-_PADDING, len(image) // 3 + _PADDING)
    return image[rows.clip(0, len(image) - 1)]


def _below(padded_top: np.ndarray, distance: int) -> np.ndarray:
    """Return, for each pixel of the top third, the value so many rows further down."""
    return padded_top[_PADDING + distance : len(padded_top) - _PADDING + distance]


def _steps(image: np.ndarray, least_step: float) -> np.ndarray:
    """Return True in the top third where the level changes sharply and for good."""
    smooth = convolve(_padded_top(image), [1], np.full(_ALONG, 1 / _ALONG))
    floor = windowed_minimum(smooth, _DEPTH // 2, 0)
    lasting = _below(floor, -_CLEAR_OF_STEP) - _below(floor, _CLEAR_OF_STEP)
    sharp = (_below(smooth, -_HALF_STEP) - _below(smooth, _HALF_STEP)) * np.sign(lasting)
    broad = np.abs(_below(smooth, -3 * _HALF_STEP) - _below(smooth, 3 * _HALF_STEP))
    lasting = np.abs(lasting)
    return (np.minimum(sharp, lasting) > least_step) & (sharp > _SHARPNESS * broad) & (lasting > _LASTING * sharp)


def _ends_of_blanks(flat: np.ndarray) -> np.ndarray:
    """Return True in the top third just below a deep area of one value."""
    flat = _padded_top(flat)
    blank = ~grown(~flat, _DEPTH // 2, across=False)
    ends = _below(blank, -_CLEAR_OF_STEP - 1) & ~_below(flat, 0)
    ends[:_THINNEST_BLANK] = False
    return ends


def _longest_edge(steps: np.ndarray) -> np.ndarray | None:
    """Return for each column how many rows lie beyond the best line of `steps`; None if that is too short.

    A line gains 1 for each step on it and loses 1 for each other pixel; it is found by dynamic programming.
    """
    rows, columns = steps.shape
    if steps.any(0).sum() < _SHORTEST_EDGE * columns:
        return None
    scores = np.zeros((columns + 1, rows + 2), np.float32)  # with a column before the first, and a row on either side
    _score_lines(np.ascontiguousarray(steps.T), scores)
    if scores.max() < _SHORTEST_EDGE * columns:
        return None

    stop, row = divmod(int(scores.argmax()), rows + 2)
    depths = np.zeros(columns, int)
    start = _trace_line(scores, stop, row, depths)
    if start < _CORNER * columns:
        depths[:start] = depths[start]
    if stop > (1 - _CORNER) * columns:
        depths[stop:] = depths[stop - 1]
    return depths


@kernel
def _score_lines(steps: np.ndarray, scores: np.ndarray) -> None:
    """Fill in the score of the best line that ends at each column and row."""
    for column in range(len(steps)):
        before, after = scores[column], scores[column + 1]
        for row in range(steps.shape[1]):
            best_before = max(before[row + 1], max(before[row], before[row + 2]) - _BEND_COST)
            after[row + 1] = max(best_before + (1 if steps[column, row] else -1), 0)


@kernel
def _trace_line(scores: np.ndarray, column: int, row: int, depths: np.ndarray) -> int:
    """Fill in `depths` back from the end of a line, and return the column at which it starts."""
    while scores[column, row] > 0:
        column -= 1
        depths[column] = row + _MARGIN
        above, level, below = (
            scores[column, row - 1] - _BEND_COST,
            scores[column, row],
            scores[column, row + 1] - _BEND_COST,
        )
        if above >= max(level, below):
            row -= 1
        elif below > level:
            row += 1
    return column


def _spot_peaks(image: np.ndarray, least_height: float) -> np.ndarray:
    """Return True at the peaks that stand out both along their row and along their column."""
    smooth = blur(image, _SPOT_BLUR)
    height = smooth - np.maximum(opening(smooth, 0, _SPOT_REACH), opening(smooth, _SPOT_REACH, 0))
    return (height > least_height / 2) & (smooth == windowed_maximum(smooth, 2, 2))
