"""Tell what one gel has and the others lack. The groups are never consulted, so no test is biased."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_isofmm.gels.cleaning.replication import supported_ranks
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import EIGHT_NEIGHBOURS, known_sample, noise_sd, sparse_view, zero_missing
from napari_isofmm.gels.ranks import ranked_images
from napari_isofmm.stacks import Stack

_QUARTILES_TO_SD = 1 / 1.349
_BRIGHTNESS_BANDS = np.array([0.4, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97])  # the quantiles that part them
_SHARED = 0.45  # another gel that departs this much as far, the same way, has the thing too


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

    def unshared_patches(self, image: np.ndarray, least: float, sure: float, edge: float) -> np.ndarray:
        """Return the patches of one gel's `image` that the other gels do not bear out.

        A patch departs by `least`, and by `sure` spreads, somewhere. It extends as far as `edge` times that.
        """
        departure = image - self.middle
        # A gel that is noisier than the rest is not dirtier for that.
        in_spreads = sparse_view(departure) / np.maximum(sparse_view(self.spread), 1e-6)
        roughness = max(noise_sd(known_sample(in_spreads)), 1.0)
        limit = np.maximum(sure * roughness * self.spread, least)
        too_bright = _unshared(departure, limit, edge, self.above)
        return too_bright | _unshared(-departure, limit, edge, self.below)


def _unshared(departure: np.ndarray, limit: np.ndarray, edge: float, others: np.ndarray) -> np.ndarray:
    """Return the patches above `edge` times the `limit` in whose core, above the limit, `others` mostly fall short."""
    found = np.zeros(departure.shape, bool)
    cores = np.flatnonzero(departure > limit)
    unshared_cores = cores[others.take(cores) < _SHARED * departure.take(cores)]
    if not len(unshared_cores):
        return found
    inside = departure > edge * limit
    patches, count = ndimage.label(inside, EIGHT_NEIGHBOURS)
    sizes = np.bincount(patches.take(cores), minlength=count + 1)
    unshared_sizes = np.bincount(patches.take(unshared_cores), minlength=count + 1)
    found[inside] = (2 * unshared_sizes > sizes)[patches[inside]]
    return found


def find_consensus(
    signals: Signals, stack: Stack, support: int, label: str, brightness: np.ndarray | None = None
) -> Consensus:
    """Compare the gels' images in `stack`. The spread follows `brightness`, which is by default their median.

    What `support` gels reach is believed.
    """

    def ranks(count: np.ndarray) -> list[np.ndarray]:
        return [*supported_ranks(count, support), *(share * (count - 1) for share in (0.25, 0.5, 0.75))]

    lowest, highest, lower, middle, upper = ranked_images(stack, ranks, label, signals.progress)
    spread = _by_brightness((upper - lower) * _QUARTILES_TO_SD, middle if brightness is None else brightness)
    return Consensus(middle, spread, highest - middle, middle - lowest)


def _by_brightness(spread: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Return the median spread of pixels that are about as bright: a few gels say little about one pixel."""
    known = np.isfinite(spread) & np.isfinite(brightness)
    levels, spreads = (known_sample(np.where(known, each, np.nan)) for each in (brightness, spread))
    bands = np.split(np.argsort(levels), (_BRIGHTNESS_BANDS * len(levels)).astype(int))
    centres = [np.median(levels[band]) for band in bands if len(band)]
    usual = [np.median(spreads[band]) for band in bands if len(band)]
    return np.interp(zero_missing(brightness), centres, usual).astype(np.float32)
