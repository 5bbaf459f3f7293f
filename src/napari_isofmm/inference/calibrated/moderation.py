"""Moderate each pixel's variance towards its trend in mean intensity (Smyth 2004)."""

from __future__ import annotations

import numpy as np
from scipy import special

_PIXELS_PER_BIN = 150
_MOST_BINS = 30
_LARGEST_SAMPLE = 60_000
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
    sample = slice(None, None, 1 + 2 * (len(variance) // (2 * _LARGEST_SAMPLE)))
    half = df[sample] / 2
    logs = np.log(variance[sample]) - special.digamma(half) + np.log(half)
    bins = int(np.clip(len(logs) // _PIXELS_PER_BIN, 1, _MOST_BINS))
    # Bins are narrower among bright pixels, where the trend changes fastest.
    position = (1 - np.sqrt(1 - rank)) * bins - 0.5
    below = np.clip(position, 0, bins - 1).astype(np.intp)
    above_share = np.clip(position - below, 0, 1)

    def by_bin(values: np.ndarray) -> np.ndarray:
        totals = np.bincount(below[sample], values * (1 - above_share[sample]), bins + 1)
        totals += np.bincount(below[sample] + 1, values * above_share[sample], bins + 1)
        return totals

    def by_pixel(table: np.ndarray, chosen: slice = slice(None)) -> np.ndarray:
        return table[below[chosen]] + above_share[chosen] * np.diff(table)[below[chosen]]

    sizes = by_bin(np.ones(len(logs))) + 1e-9
    trend = (by_bin(logs) + 1e-9 * logs.mean()) / sizes
    excess = by_bin((logs - by_pixel(trend, sample)) ** 2 - _trigamma(half)) / sizes
    prior_df = np.interp(excess, _trigamma(_PRIOR_DF / 2), _PRIOR_DF)
    prior_log = trend + special.digamma(prior_df / 2) - np.log(prior_df / 2)
    gained = by_pixel(prior_df)
    return (gained * np.exp(by_pixel(prior_log)) + df * variance) / (gained + df), gained + df


def _trigamma(x: np.ndarray) -> np.ndarray:
    """Two steps of the recurrence, then the asymptotic series; scipy's is slow."""
    far = x + 2
    return 1 / x**2 + 1 / (x + 1) ** 2 + (1 + (0.5 + (1 / 6 - 1 / (30 * far * far)) / far) / far) / far
