"""Choose where a study's bells stand, from a template without background."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from napari_isofmm.gels.bells.fitting import CENTRE, HEIGHT, WIDTHS, draw_bells, fit_bells
from napari_isofmm.gels.filters import blur, convolve, fill_missing, opening, smooth_known, windowed_maximum

# Heights are in standard deviations of one gel's noise, and curvatures in those per square pixel.
_SPOT_HEIGHT, _SPOT_CURVATURE = 4.0, 0.1
_SHOULDER_HEIGHT, _SHOULDER_CURVATURE = 0.7, 0.03
_KEPT_HEIGHT = 2.0
_SHOULDER_SHARE, _NEIGHBOURHOOD = 0.01, 5  # of the highest bell within so many pixels
_SHOULDER_DISTANCE = 1.2  # widths of the nearest bell: anything closer is that spot's own shape
_SHOULDER_RISE, _SHOULDER_NARROWING = 0.5, 0.3  # logarithms: its neighbour's bell had taken part of a shoulder
_NARROWEST, _WIDEST = 0.8, 9.0  # pixels
_WIDEST_GUESS = 1.5  # times the median
_BLUR, _PEAK_REACH, _SMEAR_REACH = 1.0, 2, 10  # pixels
_BULGE = (-1, 2, -1)
_SHOULDER_ROUNDS = 2
_MOST_BELLS = 4000
_SWEEPS = 16


def find_bells(template: np.ndarray, noise: float) -> np.ndarray:
    """Return a ``(k, 5)`` bell for each place where the template curves down like a spot."""
    # A ripple of noise on a smear is high, but does not stand out from it.
    smear = opening(smooth_known(template, _BLUR), _SMEAR_REACH, _SMEAR_REACH)
    return _fitted(template, _peaks(template - smear, _SPOT_HEIGHT * noise, _SPOT_CURVATURE * noise), noise)


def add_shoulders(template: np.ndarray, bells: np.ndarray, noise: float) -> np.ndarray:
    """Return the bells, with more for the proteins that hide in their tails.

    Without a bell of its own, such a protein would be taken for a shift of its neighbour, and evened out.
    """
    for _ in range(_SHOULDER_ROUNDS):
        model = draw_bells(bells, template.shape)
        least = _SHOULDER_HEIGHT * noise + _SHOULDER_SHARE * windowed_maximum(model, _NEIGHBOURHOOD, _NEIGHBOURHOOD)
        shoulders = _peaks(template - model, least, _SHOULDER_CURVATURE * noise)
        nearest = bells[spatial.KDTree(bells[:, CENTRE]).query(shoulders[:, CENTRE])[1]]
        distance = np.linalg.norm((shoulders - nearest)[:, CENTRE] / np.exp(nearest[:, WIDTHS]), axis=1)
        shoulders[:, WIDTHS] = nearest[:, WIDTHS] - _SHOULDER_NARROWING
        shoulders[:, HEIGHT] += _SHOULDER_RISE
        bells = _fitted(template, np.vstack([bells, shoulders[distance > _SHOULDER_DISTANCE]]), noise)
    return bells


def _fitted(template: np.ndarray, guess: np.ndarray, noise: float) -> np.ndarray:
    bells, _ = fit_bells(template, guess, noise, sweeps=_SWEEPS)
    return bells[bells[:, HEIGHT] > np.log(_KEPT_HEIGHT * noise)]


def _peaks(image: np.ndarray, least_height: float | np.ndarray, least_curvature: float) -> np.ndarray:
    """Guess a bell at each maximum of curvature, the sharpest first."""
    smooth = blur(fill_missing(image), _BLUR)
    bends = np.array([convolve(smooth, _BULGE, [1]), convolve(smooth, [1], _BULGE)])
    curvature = blur(bends.sum(0), _BLUR)
    is_peak = curvature == windowed_maximum(curvature, _PEAK_REACH, _PEAK_REACH)
    is_peak &= (bends.min(0) > 0) & np.isfinite(image)
    is_peak &= (smooth > least_height) & (curvature > least_curvature)
    centres = np.argwhere(is_peak)[np.argsort(-curvature[is_peak], kind="stable")[:_MOST_BELLS]]
    rows, columns = centres.T
    # A Gaussian's variance is its height over its curvature.
    widths = np.clip(np.sqrt(smooth[rows, columns] / bends[:, rows, columns]).T, _NARROWEST, _WIDEST)
    if len(widths):  # a spot on a smear seems wider than it is
        widths = np.minimum(widths, _WIDEST_GUESS * np.median(widths, 0))
    return np.column_stack([np.log(smooth[rows, columns]), centres, np.log(widths)])
