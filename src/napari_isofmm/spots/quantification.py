"""Measure every gel at the pinnacles."""

from __future__ import annotations

import numpy as np

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.intensity.backgrounds import estimate_background
from napari_isofmm.gels.intensity.normalisation import stable_gains
from napari_isofmm.gels.outline.clear_patches import gel_only
from napari_isofmm.progress import Progress
from napari_isofmm.study import Study

SPOT_NORMALISATIONS = ("mean", "stable spots", "none")

_FLOOR = 1e-3  # of the mean pinnacle: keeps every intensity positive, so that it has a logarithm
_ALTERNATIONS = 5  # between fitting the spots' levels and the gels' gains


def pinnacle_heights(
    study: Study, points: np.ndarray, radius: int, background: str, window: int, progress: Progress | None
) -> np.ndarray:
    """Return each gel's maximum within `radius` of each point, less its background; NaN where it is not covered."""
    steps = np.arange(-radius, radius + 1)
    rows = np.clip(points[:, 0, None, None] + steps[:, None], 0, study.shape[0] - 1)
    columns = np.clip(points[:, 1, None, None] + steps, 0, study.shape[1] - 1)
    at = tuple(points.T)

    def measure(index: int) -> np.ndarray:
        gel = gel_only(study, index)
        peaks = np.fmax.reduce(gel[rows, columns], axis=(1, 2))
        heights = peaks - estimate_background(gel, background, window)[at]
        return np.where(np.isnan(gel[at]), np.nan, heights)

    return np.array(list(map_blocks(measure, range(len(study)), "Measuring the spots", progress)), float)


def normalise_and_complete(heights: np.ndarray, normalisation: str) -> np.ndarray:
    """Normalise ``(gels, spots)`` heights, and give a gel that misses a spot the value typical of the others."""
    known = np.isfinite(heights)
    if not (heights > 0).any():
        return np.full(heights.shape, _FLOOR)
    floor = _FLOOR * heights[heights > 0].mean()
    heights = np.maximum(heights, floor)
    # Gain times abundance, fitted to the known heights, predicts the others.
    logs, gains = np.log(np.where(known, heights, 1)), np.zeros((len(heights), 1))
    for _ in range(_ALTERNATIONS):
        levels = np.sum(logs - gains, 0, where=known) / np.maximum(known.sum(0), 1)
        gains = np.sum(logs - levels, 1, where=known, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    predicted = np.where(known.any(0), np.exp(gains + levels), floor)
    complete = np.where(known, heights, predicted)
    if normalisation == "none":
        return complete
    means = complete.mean(1)
    if normalisation == "stable spots":
        stable = stable_gains(heights)
        means = np.where(np.isfinite(stable), stable * np.nanmedian(means / stable), means)
    return complete / means[:, None]
