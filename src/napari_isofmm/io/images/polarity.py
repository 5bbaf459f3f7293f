"""Whether a scan shows bright spots on a dark ground or the reverse, judged from its pixels.

A spot stands above, or below, everything on a ring around it. Gradients, step wedges, film edges and
frames never do, and noise does so equally often in both directions.
"""

from __future__ import annotations

import numpy as np

AUTO, DARK_SPOTS, BRIGHT_SPOTS = POLARITIES = ("auto", "dark-spots", "bright-spots")

_WORKING_SIZE = 192  # the shorter side is reduced to between this and twice this
_SCALES = 4
_RADIUS = 3
_RING = ((3, 0), (2, 2), (0, 3), (-2, 2), (-3, 0), (-2, -2), (0, -3), (2, -2))
_LEAST_EXCESS = 0.2
_NOISE_EXCESS = 25.0  # over the root of the pixel count: about four standard deviations on pure noise


def spot_direction(image: np.ndarray) -> int:
    """Return 1 for bright spots, -1 for dark spots, and 0 for an image that shows neither clearly."""
    image = _reduced(image)
    needed = max(_LEAST_EXCESS, _NOISE_EXCESS / np.sqrt(image.size))
    peaks = pits = 0.0
    for scale in range(_SCALES):
        image = _smoothed(image)
        if min(image.shape) <= 2 * _RADIUS:
            break
        above, below = _prominence(image)
        pixel_area = 4**scale
        peaks += above * pixel_area
        pits += below * pixel_area
        image = image[::2, ::2]
    return int(np.sign(peaks - pits)) if abs(peaks - pits) > needed * (peaks + pits) else 0


def _reduced(image: np.ndarray) -> np.ndarray:
    """Add up square blocks of pixels."""
    step = max(1, min(image.shape) // _WORKING_SIZE)
    rows, columns = (size // step for size in image.shape)
    strips = image[: rows * step, : columns * step].reshape(rows, step, -1).sum(1)
    return np.sum([strips[:, offset::step] for offset in range(step)], axis=0)


def _smoothed(image: np.ndarray) -> np.ndarray:
    """Weight each pixel and its neighbours 1, 2, 1 along both axes, and drop the border."""
    image = image[:-2] + 2 * image[1:-1] + image[2:]
    return (image[:, :-2] + 2 * image[:, 1:-1] + image[:, 2:]) / 16


def _prominence(image: np.ndarray) -> tuple[float, float]:
    """Return the summed squares of the heights of pixels above their whole ring, and of their depths below it."""
    rows, columns = (size - 2 * _RADIUS for size in image.shape)

    def shifted(down: int, across: int) -> np.ndarray:
        return image[_RADIUS + down :, _RADIUS + across :][:rows, :columns]

    centre = shifted(0, 0)
    around = np.stack([shifted(down, across) for down, across in _RING])
    above, below = np.fmax(centre - around.max(0), 0), np.fmax(around.min(0) - centre, 0)  # NaN counts as 0
    return float(np.square(above, dtype=float).sum()), float(np.square(below, dtype=float).sum())
