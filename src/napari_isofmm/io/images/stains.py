"""Which stain a colour scan shows, and the channel that measures it best.

A stain absorbs each colour in a fixed proportion, whatever its amount. The proportions are taken from how much
darker the spots are than the gel around them, so neither a tinted lamp nor a black frame passes for a stain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_isofmm.io.images.density import optical_density
from napari_isofmm.io.images.raster import COLOURS

BLUE, BROWN, GREY, OTHER = "blue", "brown", "grey", "other"

_GREEN = COLOURS.index("green")
_WORKING_SIZE = 256  # the shorter side is reduced to between this and twice this
_WIDEST_SPOT = 21  # pixels at that size
_NOISE_SDS = 5.0  # how far a spot stands above the noise
_MAD_TO_SD = 1.4826
_FAINTEST_SPOT = 0.02  # optical density
_FEWEST_SPOT_PIXELS = 20
_CLEAR_TINT = 1.15  # the ratio of absorbances that no longer counts as grey
_LEAST_SHARE = 0.2  # real stains absorb broadly; an inverted single colour leaves two channels untouched
_NEARLY_BLACK, _CLEAR_OF_BLACK = 0.005, 0.02  # of a channel's white
_MOST_CLIPPED = 0.002  # of the pixels in spots


@dataclass(frozen=True)
class Stain:
    """How a colour scan's spots absorb light.

    Attributes
    ----------
    absorbance
        Of red, green and blue, with the largest as 1. All are 1 where no spots show.
    clipped
        For each channel, the share of the spots' pixels that are black in it while green still measures them.
    """

    absorbance: tuple[float, ...] = (1.0, 1.0, 1.0)
    clipped: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def colour(self) -> str:
        """`BLUE` as Coomassie is, `BROWN` as silver is, `GREY` or `OTHER`."""
        red, green, blue = self.absorbance
        if min(self.absorbance) * _CLEAR_TINT > 1:
            return GREY
        if green < _LEAST_SHARE:
            return OTHER
        if red > _CLEAR_TINT * blue and green > blue:
            return BLUE
        if blue > _CLEAR_TINT * red and red < green < _CLEAR_TINT * blue:
            return BROWN
        return OTHER


def measure_stain(colours: np.ndarray, white: float | None = None) -> Stain:
    """Describe the spots in ``(rows, columns, 3)`` values of light, or of light that was subtracted from `white`."""
    step = max(1, min(colours.shape[:2]) // _WORKING_SIZE)
    light = np.moveaxis(colours[::step, ::step], -1, 0).astype(np.float32)
    light = light if white is None else white - light
    light = np.nan_to_num(light, nan=0.0, posinf=0.0, neginf=0.0)
    light = ndimage.uniform_filter(light, (1, 3, 3))  # against noise, dither and the ripples of JPEG
    excess = np.stack([_density_above_background(channel) for channel in light])
    strength = excess.mean(axis=0)
    noise = _MAD_TO_SD * np.median(np.abs(strength))
    in_spots = strength > max(_NOISE_SDS * noise, _FAINTEST_SPOT)
    if np.count_nonzero(in_spots) < _FEWEST_SPOT_PIXELS:
        return Stain()
    shares = np.median(excess[:, in_spots] / strength[in_spots], axis=1)
    whites = light.max(axis=(1, 2))
    is_black = light[:, in_spots] <= _NEARLY_BLACK * whites[:, None]
    green_measures = light[_GREEN, in_spots] > _CLEAR_OF_BLACK * whites[_GREEN]
    clipped = np.mean(is_black & green_measures, axis=1)
    return Stain(tuple((shares / shares.max()).tolist()), tuple(clipped.tolist()))


def best_channel(stains: Sequence[Stain]) -> str | None:
    """Return one channel for all these scans, or None if their spots are grey and the colours can be averaged.

    An average of colours would dilute the absorbed light with light that passes, and so flatten strong spots.
    """
    coloured = [stain for stain in stains if stain.colour != GREY]
    if not coloured:
        return None
    strongest = int(np.argmax(np.mean([stain.absorbance for stain in coloured], axis=0)))
    are_mixed = {BLUE, BROWN} <= {stain.colour for stain in coloured}
    runs_out = max(stain.clipped[strongest] for stain in coloured) > _MOST_CLIPPED
    return "green" if are_mixed or runs_out else COLOURS[strongest]  # both stains absorb green, but less


def _density_above_background(light: np.ndarray) -> np.ndarray:
    density, _ = optical_density(light)
    excess = ndimage.white_tophat(density, _WIDEST_SPOT)
    return excess - np.median(excess)
