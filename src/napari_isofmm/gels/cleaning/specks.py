"""Specks, hairs, scratches and scanner lines: things a few pixels thin that few gels have.

They are filled in, not left out. The gel around so small a hole says how much protein lay under it.
"""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.cleaning.consensus import find_consensus
from napari_isofmm.gels.cleaning.record import Flaw
from napari_isofmm.gels.cleaning.signals import Signals
from napari_isofmm.gels.filters import grown, replaced, smooth_known, zero_missing
from napari_isofmm.gels.ranks import ranked_images

_LEAST_RISE, _SURE_SPREADS, _EDGE = 0.25, 7.0, 0.6
_CLIPPED_SPOT = 0.25  # the least share of a clipped pixel's value that the template has there
_FILL_BLUR = 1.5  # pixels
_LABEL = "Looking for specks"


def fill_specks(signals: Signals) -> None:
    """Replace each thin patch that few gels have by the median gel, scaled to the gel's own level around the patch."""
    # The lower of two middle values, so that a speck which two of four gels share is not in the template.
    (template,) = ranked_images(signals.images, lambda count: [(count - 1) // 2], _LABEL, signals.progress)
    usual = signals.log(template)

    def departure(gel: int) -> np.ndarray:
        image = signals.images[gel]
        # The flat top of a clipped spot is no speck. A clipped speck is far above the template.
        is_flat_top = signals.clipped(gel) & (template > _CLIPPED_SPOT * image)
        logs = signals.log(image) - usual
        logs[is_flat_top] = np.nan
        return logs

    details = signals.stack_of(lambda gel: _fine_detail(departure(gel)), _LABEL)
    consensus = find_consensus(signals, details, signals.replication.gels_for_common_dirt, _LABEL, usual)

    def fill(gel: int) -> None:
        found = consensus.unshared_patches(details[gel], _LEAST_RISE, _SURE_SPREADS, _EDGE)
        if not found.any():
            return
        own = departure(gel)
        holes = signals.mark(gel, grown(found, 1) & np.isfinite(own), Flaw.SPECK)
        around = smooth_known(replaced(own, holes, np.nan), _FILL_BLUR)
        image = signals.images[gel].copy()
        image[holes] = np.exp(usual[holes] + around[holes]) - np.float32(signals.offset)
        signals.images[gel] = image

    signals.each_gel(fill, _LABEL)


def _fine_detail(image: np.ndarray) -> np.ndarray:
    """Return what a median of five pixels, down and then across, takes out of an image."""
    filled = zero_missing(image)
    return image - _median_of_five(_median_of_five(filled).T).T


def _median_of_five(image: np.ndarray) -> np.ndarray:
    """Filter down the columns. Whole-array comparisons are many times quicker than ``ndimage.median_filter``."""
    padded = np.pad(image, ((2, 2), (0, 0)), "reflect")
    a, b, c, d, e = (padded[start : start + len(image)] for start in range(5))
    # Neither the least nor the greatest of four values can be the median of five, which leaves three.
    low, high = np.minimum(a, b), np.maximum(a, b)
    np.maximum(low, np.minimum(c, d), out=low)
    np.minimum(high, np.maximum(c, d), out=high)
    median = np.maximum(low, high)
    np.minimum(median, e, out=median)
    return np.maximum(median, np.minimum(low, high, out=low), out=median)
