"""Measure how far the surroundings of each reference spot have moved on another gel."""

from __future__ import annotations

import math

import numpy as np

from napari_isofmm.gels.filters import local_mean, windowed_maximum, with_margins, zero_missing
from napari_isofmm.kernels import kernel

_LEAST_CORRELATION = 0.3
_LEAST_RISE = 0.15  # fainter texture is often the scanner's own, and does not move with the gel
_MISMATCH = 0.3  # the weight of mismatch in the variance of a match
_MOST_MISSING = 0.25  # of a window
_MOST_ANCHORS = 2000
_LEAST_VARIANCE = 2e-3  # added to that of a window, so that a blank one matches nothing
_LEAST_CURVATURE = 1e-3  # of a peak of correlation, in its flattest direction


def find_anchors(spots: np.ndarray, spacing: int) -> np.ndarray:
    """Return the ``(k, 2)`` peaks of a spot image that are worth matching, spread over the whole gel."""
    filled = zero_missing(spots)
    rise = filled - local_mean(filled, 2 * spacing + 1)
    is_highest = filled == windowed_maximum(filled, spacing // 2, spacing // 2)
    peaks = np.argwhere(is_highest & (rise > _LEAST_RISE))
    peaks = peaks[np.argsort(-filled[tuple(peaks.T)], kind="stable")]
    # Each cell of a grid keeps its strongest peak, so that a crowded part cannot take all the anchors.
    cell = max(spacing // 2 + 1, math.ceil(math.sqrt(spots.size / (2 * _MOST_ANCHORS))))
    _, strongest = np.unique(peaks // cell, axis=0, return_index=True)
    return peaks[np.sort(strongest)[:_MOST_ANCHORS]]


def match(
    reference: np.ndarray, moving: np.ndarray, anchors: np.ndarray, radius: int, search: int, *, wary: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best shift of each anchor's window within `search` pixels, and its weight: 0 for no match.

    Windows are compared by correlation, so a spot that changed in amount matches as well as any other.
    With `wary`, a weight also falls with the square of the correlation: a poor match may be to another spot.
    """
    scores, covered = correlations(reference, moving, anchors, radius, search)
    shifts, weights = best_shifts(scores)
    if wary:
        weights = weights * scores.max((1, 2)) ** 2
    return shifts, weights * covered


def correlations(
    reference: np.ndarray, moving: np.ndarray, anchors: np.ndarray, radius: int, search: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of each anchor's window at every shift, and whether both gels cover that window."""
    reach = radius + search
    offsets = np.arange(-reach, reach + 1) / (radius + 1)
    taper = np.maximum(1 - offsets[:, None] ** 2 - offsets**2, 0).astype(np.float32)
    taper /= taper.sum()
    reference, moving = (
        with_margins(np.asarray(each, np.float32), reach, reach, np.nan) for each in (reference, moving)
    )
    scores = np.empty((len(anchors), 2 * search + 1, 2 * search + 1), np.float32)
    missing, windows = np.empty(len(anchors), np.float32), np.empty((2, taper.size), np.float32)
    _correlate(
        reference, moving, np.ascontiguousarray(anchors, np.uint64), taper.ravel(), len(taper), windows, scores, missing
    )
    return scores, missing < _MOST_MISSING


@kernel
def _correlate(
    reference: np.ndarray,
    moving: np.ndarray,
    corners: np.ndarray,
    taper: np.ndarray,
    side: int,
    windows: np.ndarray,
    scores: np.ndarray,
    missing: np.ndarray,
) -> None:
    """Fill in `scores`, and the share of each window that is `missing` on either gel.

    Windows are flattened and the taper is 0 in their margins, so each shift is one long dot product.
    """
    template, patch, zero = windows[0], windows[1], np.float32(0)
    search = scores.shape[1] // 2
    first = np.uint64(search * side + search)  # unsigned indices skip the test for wrapping round
    length = np.uint64(side * side - 2 * (search * side + search))
    for anchor in range(len(scores)):
        top, left = corners[anchor, 0], corners[anchor, 1]
        for i in range(np.uint64(side)):
            for j in range(np.uint64(side)):
                flat = i * np.uint64(side) + j
                template[flat], patch[flat] = reference[top + i, left + j], moving[top + i, left + j]

        # Missing pixels become 0. The template is centred and tapered.
        absent = mean = variance = zero
        for place in range(len(taper)):
            own, other, weight = template[place], patch[place], taper[place]
            absent += weight if math.isnan(own + other) else zero
            own, other = zero if math.isnan(own) else own, zero if math.isnan(other) else other
            template[place], patch[place] = own, other
            mean += weight * own
        missing[anchor] = absent
        for place in range(len(taper)):
            centred = template[place] - mean
            template[place] = taper[place] * centred
            variance += taper[place] * centred * centred

        for down in range(scores.shape[1]):
            for across in range(scores.shape[2]):
                start = np.uint64(down * side + across)
                cross = total = squares = zero
                for index in range(length):
                    value = patch[start + index]
                    weighted = taper[first + index] * value
                    cross += template[first + index] * value
                    total += weighted
                    squares += weighted * value
                patch_variance = abs(squares - total * total) + _LEAST_VARIANCE
                scores[anchor, down, across] = cross / math.sqrt((variance + 1e-12) * patch_variance)


def best_shifts(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Refine each highest score by a quadratic. A ridge, as along a streak or an edge, gets little weight."""
    count, side, _ = scores.shape
    best = np.column_stack(np.divmod(scores.reshape(count, side * side).argmax(1), side))
    inner = np.clip(best, 1, side - 2)

    def near(down: int, across: int) -> np.ndarray:
        return scores[np.arange(count), inner[:, 0] + down, inner[:, 1] + across].astype(float)

    peak = near(0, 0)
    # The slopes and the negated curvatures of the scores there.
    dy, dx = (near(1, 0) - near(-1, 0)) / 2, (near(0, 1) - near(0, -1)) / 2
    yy, xx = 2 * peak - near(1, 0) - near(-1, 0), 2 * peak - near(0, 1) - near(0, -1)
    xy = (near(1, -1) + near(-1, 1) - near(1, 1) - near(-1, -1)) / 4
    flattest = (yy + xx) / 2 - np.hypot((yy - xx) / 2, xy)
    found = (best == inner).all(1) & (flattest > _LEAST_CURVATURE) & (peak > _LEAST_CORRELATION)
    determinant = np.where(found, yy * xx - xy**2, 1)
    step = np.column_stack([xx * dy - xy * dx, yy * dx - xy * dy]) / determinant[:, None]  # Newton's
    # The error of a match grows with the mismatch and with the flatness of its peak; spots also wander by themselves.
    variance = 1 + _MISMATCH * np.maximum(1 - peak, 0) / np.maximum(flattest, _LEAST_CURVATURE)
    return inner - side // 2 + np.clip(step, -1, 1), np.where(found, 1 / variance, 0)
