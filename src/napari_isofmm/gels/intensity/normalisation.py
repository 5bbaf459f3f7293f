"""Estimates of each gel's gain: how much more protein, stain or light it had than the others."""

from __future__ import annotations

import numpy as np

from napari_isofmm.gels.filters import MAD_TO_SD

_REFINEMENTS = 8
_OUTLIER_SDS = 3


def stable_gains(values: np.ndarray) -> np.ndarray:
    """Return each gel's gain from the half of the places that vary least between gels.

    Proteins that differ between groups vary most, so they drop out even when they all move one way.
    The groups themselves are never consulted.

    Parameters
    ----------
    values
        ``(gels, places)`` intensities above the background; NaN where missing.

    Returns
    -------
    numpy.ndarray
        Gains with a geometric mean near 1; NaN for a gel with no positive value.
    """
    known = values > 0
    places = known.sum(0) >= known.any(1).sum() / 2  # on at least half of the gels that show anything
    gains = np.full(len(values), np.nan)
    gels = known[:, places].any(1)
    if not gels.any():
        return gains
    known = known[gels][:, places]
    logs = np.log(np.where(known, values[gels][:, places], np.nan))
    shifts = np.nanmedian(logs - np.nanmean(logs, 0), 1)
    for _ in range(_REFINEMENTS):
        residuals = logs - shifts[:, None]
        residuals -= np.nanmean(residuals, 0)
        spread = np.nanmean(residuals**2, 0)
        stable = known & (spread <= np.median(spread))
        shifts += np.sum(residuals, 1, where=stable) / np.maximum(stable.sum(1), 1)
    gains[gels] = np.exp(shifts - shifts.mean())
    return gains


def orthogonal_regression(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the intercept and slope of the line nearest to the points, measured at right angles."""
    points = np.column_stack([x, y]).astype(float)
    centre = points.mean(0)
    slope = _main_slope(points - centre)
    return float(centre[1] - slope * centre[0]), slope


def robust_orthogonal_regression(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the intercept and slope by spherical principal components (Daszykowski et al., 2009).

    Outliers on one side still pull the median, which that method takes as the centre. So the line is then
    refitted to the points within three robust standard deviations of it.
    """
    points = np.column_stack([x, y]).astype(float)
    points -= np.median(points, 0)
    distance = np.hypot(*points.T)
    slope = _main_slope(points[distance > 0] / distance[distance > 0, None])
    intercept = float(np.median(y - slope * x))
    for _ in range(_REFINEMENTS):
        misses = np.abs(y - intercept - slope * x)
        near = misses <= _OUTLIER_SDS * MAD_TO_SD * np.median(misses)
        if near.sum() < 3:
            break
        intercept, slope = orthogonal_regression(x[near], y[near])
    return intercept, slope


def _main_slope(centred: np.ndarray) -> float:
    """Return the slope of the first principal component of ``(k, 2)`` points."""
    (xx, xy), (_, yy) = centred.T @ centred
    return float(np.tan(np.arctan2(2 * xy, xx - yy) / 2))
