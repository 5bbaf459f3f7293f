"""Find a label written on the gel or its film: several small, thin, slanting strokes side by side.

Spots are round, and streaks run along rows or columns. A hair or the rim of a bubble is one stroke alone.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.filters import grown, opening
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
_TOUCHING = np.ones((3, 3), bool)


def handwriting(image: np.ndarray, least_height: float) -> np.ndarray:
    """Return True on a box around each word outside the middle of an `image` that has no missing pixels."""
    smooth = ndimage.gaussian_filter(image, _BLUR)
    thin = smooth - opening(smooth, _PEN_REACH, _PEN_REACH)
    ink = (thin > least_height) & (thin > _THIN * (smooth - opening(smooth, _SPOT_REACH, _SPOT_REACH)))
    middle_of(ink)[:] = False
    strokes, count = ndimage.label(ink, _TOUCHING)
    is_character = np.bincount(strokes[ink & _slanting_ridges(smooth)], minlength=count + 1) >= _SLANTING_PIXELS
    found = np.zeros(image.shape, bool)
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


def _slanting_ridges(smooth: np.ndarray) -> np.ndarray:
    """Return True on the crests of ridges that follow neither the rows nor the columns."""
    down, across = np.gradient(smooth)
    (yy, xy), xx = np.gradient(down), np.gradient(across, axis=1)
    mean, spread = -(yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    is_ridge = np.abs(mean - spread) < _STRAIGHT * (mean + spread)
    is_crest = np.hypot(down, across) < _CREST * (mean + spread)
    return is_ridge & is_crest & (np.abs(xy) > _SLANT * spread)
