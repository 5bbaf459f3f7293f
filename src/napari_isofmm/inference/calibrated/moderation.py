"""Moderate each pixel's variance towards its trend in mean intensity (Smyth 2004)."""

from __future__ import annotations

import numpy as np
from scipy import special

from napari_isofmm.inference.blockwise import odd_stride

_PIXELS_PER_BIN = 150
_MOST_BINS = 30
_LARGEST_SAMPLE = 120_000
_EMPTY_BIN = 1e-9  # pixels at the overall mean that each bin starts with, so that an empty one takes that mean
_MOST_PRIOR_DF = 100.0  # neighbouring pixels are not independent, so the trend is never taken as certain
_PRIOR_DF = np.geomspace(_MOST_PRIOR_DF, 0.05, 200)


def moderate(variance: np.ndarray, df: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return posterior variances and their degrees of freedom.

    True variances have a scaled inverse chi-squared prior. Its scale s0² and degrees of freedom d0 follow from the
    mean and variance of log s² in bins of intensity, and the posterior is (d0 s0² + d s²) / (d0 + d).

    Parameters
    ----------
    variance, df
        Positive estimates s² and their degrees of freedom d.
    rank
        Each pixel's place in mean intensity, from 0 to 1.
    """
    # 1. In a sample of the pixels, correct log s² for its bias as an estimate of the log variance.
    sample = odd_stride(len(variance), _LARGEST_SAMPLE)
    half_df = df[sample] / 2
    logs = np.log(variance[sample]) - special.digamma(half_df) + np.log(half_df)

    # 2. Share each pixel between two bins. They are narrower among bright pixels, where the trend changes fastest.
    bins = int(np.clip(len(logs) // _PIXELS_PER_BIN, 1, _MOST_BINS))
    position = (1 - np.sqrt(1 - rank)) * bins - 0.5
    below = np.clip(position, 0, bins - 1).astype(np.intp)
    above_share = np.clip(position - below, 0, 1)

    def by_bin(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(below[sample], values * (1 - above_share[sample]), bins + 1)
        totals += np.bincount(below[sample] + 1, values * above_share[sample], bins + 1)
        return totals

    def by_pixel(table: np.ndarray, chosen: slice = slice(None)) -> np.ndarray:
        return table[below[chosen]] + above_share[chosen] * np.diff(table)[below[chosen]]

    # 3. The scatter about the trend, beyond what sampling explains, is trigamma(d0 / 2).
    sizes = by_bin(np.ones(len(logs))) + _EMPTY_BIN
    trend = (by_bin(logs) + _EMPTY_BIN * logs.mean()) / sizes
    excess = by_bin((logs - by_pixel(trend, sample)) ** 2 - _trigamma(half_df)) / sizes
    bin_df = np.interp(excess, _trigamma(_PRIOR_DF / 2), _PRIOR_DF)
    bin_log_variance = trend + special.digamma(bin_df / 2) - np.log(bin_df / 2)

    # 4. The posterior.
    prior_df, prior_variance = by_pixel(bin_df), np.exp(by_pixel(bin_log_variance))
    return (prior_df * prior_variance + df * variance) / (prior_df + df), prior_df + df


def _trigamma(x: np.ndarray) -> np.ndarray:
    """Two steps of the recurrence, then the asymptotic series. SciPy's ``polygamma`` is many times slower."""
    inverse = 1 / (x + 2)
    square = inverse * inverse
    series = inverse + square / 2 + inverse * square / 6 - inverse * square * square / 30
    return 1 / x**2 + 1 / (x + 1) ** 2 + series
