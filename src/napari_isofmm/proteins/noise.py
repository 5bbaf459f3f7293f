"""The noise from which a protein must stand out."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from napari_isofmm.gels.filters import known_sample, noise_sd, pixel_noise, quantile, replaced, smooth_known

_LEAST_NOISE, _TYPICAL_SPOT = 0.005, 0.95  # of a typical spot, which is this quantile of the mean gel
_USUAL_WIDTH, _BROAD_WIDTH = 2.5, 3.5  # standard deviations of spots, in the blocks in which gels are measured
_EMPTY_SHARE = 0.5  # of the gel


def gel_noise(gels: Iterable[np.ndarray], mean: np.ndarray, template: np.ndarray) -> float:
    """Return the usual noise of one gel's pixel, or the noise that would be as rough as its mottle, if that is more.

    Patchy stain, the remains of dirt and a scanner's smoothing hardly show from one pixel to the next. Judged by that
    alone, every patch of the mean gel would pass for a protein. `template` is the `mean` gel without its background.
    """
    surroundings = smooth_known(template, _USUAL_WIDTH)
    is_empty = np.isfinite(template) & (surroundings <= quantile(known_sample(surroundings), _EMPTY_SHARE))
    noises = [max(pixel_noise(gel), _mottle(replaced(gel - mean, ~is_empty, np.nan))) for gel in gels]
    least = _LEAST_NOISE * quantile(known_sample(template), _TYPICAL_SPOT)
    return max(float(np.median(noises)), least, float(np.finfo(np.float32).eps))


def _mottle(empty_gel: np.ndarray) -> float:
    """Return the standard deviation of the white noise that varies as much over a broad spot. Spots are NaN."""
    narrow, wide = _BROAD_WIDTH, 2 * _BROAD_WIDTH
    details = smooth_known(empty_gel, narrow) - smooth_known(empty_gel, wide)
    # The root of the summed squares of this difference of two Gaussians.
    gain = np.sqrt((1 / narrow**2 + 1 / wide**2 - 4 / (narrow**2 + wide**2)) / (4 * np.pi))
    return noise_sd(known_sample(replaced(details, np.isnan(empty_gel), np.nan))) / float(gain)
