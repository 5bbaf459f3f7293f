"""The statistics of any place, flagged or not."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.review.places import are_inside
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.inference.regions import AXES, positions


def statistics_at(analysis: AnalysisState, points: np.ndarray) -> pd.DataFrame:
    """Return a row for each pixel, with the columns of the region table that a single pixel has.

    They are missing where the pixel was not analysed.
    """
    study, regions, contrast = ready(analysis.prepared), ready(analysis.regions), ready(analysis.contrast)
    pixels = tuple(np.clip(points, 0, np.subtract(study.shape, 1)).T)
    is_analysed = are_inside(points, study.shape) & contrast.mask[pixels]
    images = (contrast.mean, *contrast.interval(), regions.probability)
    effect, low, high, probability = (np.where(is_analysed, image[pixels], np.nan) for image in images)

    columns = dict(zip(AXES[len(study.shape)], points.T, strict=True))
    if len(study.coordinates) == len(study.shape):
        for (name, values), along in zip(study.coordinates.items(), pixels, strict=True):
            columns[name] = np.asarray(values)[along]
    columns["peak_probability"] = probability
    rises = effect > 0
    if regions.fold_change is not None:
        columns["fold_change"] = np.exp2(np.abs(effect))
        columns["fold_low"] = np.exp2(np.where(rises, low, -high))
        columns["fold_high"] = np.exp2(np.where(rises, high, -low))
    comparison = regions.comparison
    columns["higher_in"] = np.select([~is_analysed, rises], ["", comparison.higher], comparison.lower)
    table = pd.DataFrame(columns | {"effect": effect, "effect_low": low, "effect_high": high})
    if analysis.spots is not None and len(analysis.spots.table):
        distances, nearest = KDTree(positions(analysis.spots.table)).query(points)
        table = table.assign(nearest_spot=analysis.spots.table["spot"].to_numpy()[nearest], spot_distance=distances)
    return with_markers(table, analysis.settings, study.origin)
