"""Find a label written on the gel or its film: several small, thin, slanting strokes side by side.

Spots are round, and streaks run along rows or columns. A hair or the rim of a bubble is one stroke alone.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.filters import EIGHT_NEIGHBOURS, blur, grown, opening
from napari_isofmm.gels.outline.clear_patches import middle_of

_BLUR = 1.2  # pixels, like all lengths here, of an image of about 600 a side
_PEN_REACH, _SPOT_REACH = 3, 10
_THIN = 0.6  # the least share of a stroke's height that lies within the reach of a pen
_STRAIGHT = 0.35  # the most curvature along a stroke, as a share of that across it
_CREST = 0.6  # pixels from the middle of a stroke; the flank of a spot also curves like a ridge
_SLANT = np.sin(2 * np.radians(15))  # this is the sine of twice the angle with the rows
_SLANTING_PIXELS = 5  # in one character
_LARGEST_CHARACTER, _GAP = 60, 8
_FEWEST_CHARACTERS = 3


def written_labels(image: np.ndarray, least_height: float) -> np.ndarray:
    """Return True on a box around each word outside the middle of an `image` that has no missing pixels."""
    smooth, found = blur(image, _BLUR), np.zeros(image.shape, bool)
    thin_part = smooth - opening(smooth, _PEN_REACH, _PEN_REACH)
    whole_height = smooth - opening(smooth, _SPOT_REACH, _SPOT_REACH)
    ink = (thin_part > least_height) & (thin_part > _THIN * whole_height)
    middle_of(ink)[:] = False
    rows, columns = np.divmod(np.flatnonzero(ink), ink.shape[1])
    is_slanting = _on_slanting_ridge(smooth, rows, columns)
    if is_slanting.sum() < _FEWEST_CHARACTERS * _SLANTING_PIXELS:
        return found
    strokes, count = ndimage.label(ink, EIGHT_NEIGHBOURS)
    is_character = np.bincount(strokes[rows, columns][is_slanting], minlength=count + 1) >= _SLANTING_PIXELS
    if is_character.sum() < _FEWEST_CHARACTERS:
        return found
    for label, box in enumerate(ndimage.find_objects(strokes), 1):
        is_character[label] &= max(strokes[box].shape) <= _LARGEST_CHARACTER
    characters = is_character[strokes]
    words, _ = ndimage.label(grown(characters, _GAP))
    for label, box in enumerate(ndimage.find_objects(words), 1):
        word = characters[box] & (words[box] == label)
        is_ring = not middle_of(word).any()  # the broken rim of a bubble
        if len(np.unique(strokes[box][word])) >= _FEWEST_CHARACTERS and not is_ring:
            found[box] = True
    return found


def _on_slanting_ridge(smooth: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return whether each pixel is on the crest of a ridge that follows neither the rows nor the columns."""
    padded = np.pad(smooth, 2, "reflect", reflect_type="odd")  # a slope goes on beyond the edge
    width = padded.shape[1]
    places = (rows + 2) * width + columns + 2

    def at(down: int, across: int) -> np.ndarray:
        return padded.take(places + (down * width + across))

    slope = np.hypot(at(1, 0) - at(-1, 0), at(0, 1) - at(0, -1)) / 2
    own = at(0, 0)
    yy, xx = (at(2, 0) + at(-2, 0) - 2 * own) / 4, (at(0, 2) + at(0, -2) - 2 * own) / 4
    xy = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    # The principal curvatures, positive where the image bulges.
    mean, half_difference = -(yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    along, across = mean - half_difference, mean + half_difference
    is_ridge, is_crest = np.abs(along) < _STRAIGHT * across, slope < _CREST * across
    return is_ridge & is_crest & (np.abs(xy) > _SLANT * half_difference)
