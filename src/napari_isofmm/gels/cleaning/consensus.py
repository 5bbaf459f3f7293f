"""Tell what one gel has and its fellows lack. The groups are never consulted, so no test is biased."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.averaging import ranked_images
from napari_isofmm.gels.cleaning.replication import witnessed_ranks
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import known_sample, noise_sd, zero_missing
from napari_isofmm.stacks import Stack

_QUARTILES_TO_SD = 1 / 1.349
_LEVEL_SHARES = np.array([0, 0.4, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 1])
_SHARED = 0.45  # a fellow that departs this much as far, the same way, has the thing too
_TOUCHING = np.ones((3, 3), bool)


@dataclass(frozen=True, eq=False)
class Consensus:
    """What the gels show at each pixel.

    Attributes
    ----------
    middle, spread
        Their median, and the standard deviation about it that is usual at that brightness.
    above, below
        How far above and below the median enough gels reach to be believed.
    """

    middle: np.ndarray
    spread: np.ndarray
    above: np.ndarray
    below: np.ndarray

    def lone_patches(self, image: np.ndarray, least: float, sure: float, edge: float) -> np.ndarray:
        """Return the patches of one gel's `image` that the other gels do not bear out.

        A patch departs by `least`, and by `sure` spreads, somewhere. It extends as far as `edge` times that.
        """
        departure = image - self.middle
        # A gel that is noisier than the rest is not dirtier for that.
        roughness = max(noise_sd(known_sample(departure / np.maximum(self.spread, 1e-6))), 1.0)
        departure, limit = zero_missing(departure), np.maximum(sure * roughness * self.spread, least)
        lone = np.zeros(image.shape, bool)
        for size, fellows in ((departure, self.above), (-departure, self.below)):
            if not (size > limit).any():
                continue
            inside = size > edge * limit
            patches, count = ndimage.label(inside, _TOUCHING)
            patch, size, sure_here = patches[inside], size[inside], size[inside] > limit[inside]
            is_alone = fellows[inside] < _SHARED * size
            cores, lone_cores = (
                np.bincount(patch[each], minlength=count + 1) for each in (sure_here, sure_here & is_alone)
            )
            lone[inside] |= (2 * lone_cores > cores)[patch]
        return lone


def find_consensus(
    signals: Signals, stack: Stack, witnesses: int, label: str, brightness: np.ndarray | None = None
) -> Consensus:
    """Compare the gels' images in `stack`. The spread follows `brightness`, which is by default their median."""

    def ranks(count: np.ndarray) -> list[np.ndarray]:
        return [*witnessed_ranks(count, witnesses), *(share * (count - 1) for share in (0.25, 0.5, 0.75))]

    lowest, highest, lower, middle, upper = ranked_images(stack, ranks, label, signals.progress)
    spread = _by_brightness((upper - lower) * _QUARTILES_TO_SD, middle if brightness is None else brightness)
    return Consensus(middle, spread, highest - middle, middle - lowest)


def _by_brightness(spread: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Return the median spread of pixels that are about as bright: a few gels say little about one pixel."""
    known = np.isfinite(spread) & np.isfinite(brightness)
    levels, spreads = (known_sample(np.where(known, each, np.nan)) for each in (brightness, spread))
    bins = np.split(np.argsort(levels), (_LEVEL_SHARES[1:-1] * len(levels)).astype(int))
    centres, usual = np.array([(np.median(levels[each]), np.median(spreads[each])) for each in bins if len(each)]).T
    return np.interp(zero_missing(brightness), centres, usual).astype(np.float32)
