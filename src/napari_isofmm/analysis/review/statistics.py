"""The statistics of any place, flagged or not."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_isofmm.analysis.markers import with_markers
from napari_isofmm.analysis.review.places import are_inside, proteins_at
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.inference.regions import AXES, fold_columns, positions


def statistics_at(analysis: AnalysisState, points: np.ndarray) -> pd.DataFrame:
    """Return a row for each point, with those columns of the region table that do not need a region.

    They are of the protein at that point, where there is one, and otherwise of the pixel. They are missing where the
    pixel was not analysed.
    """
    study = ready(analysis.prepared)
    pixels = np.rint(points).astype(int)
    table = _of_pixels(analysis, pixels)
    change, low, high = (table[name] for name in ("effect", "effect_low", "effect_high"))
    if analysis.protein_tests is not None:
        table = _with_proteins(table, analysis.protein_tests.table, proteins_at(analysis, points))
        change = table["protein_log2_fold"].fillna(change)
        low, high = table["protein_low"].fillna(low), table["protein_high"].fillna(high)
    if ready(analysis.regions).fold_change is not None:
        table = table.assign(**fold_columns(change.to_numpy(), low.to_numpy(), high.to_numpy()))
    if analysis.spots is not None and len(analysis.spots.table):
        distances, nearest = KDTree(positions(analysis.spots.table)).query(pixels)
        table = table.assign(nearest_spot=analysis.spots.table["spot"].to_numpy()[nearest], spot_distance=distances)
    return with_markers(table, analysis.settings, study.origin)


def _of_pixels(analysis: AnalysisState, pixels: np.ndarray) -> pd.DataFrame:
    study, regions, contrast = ready(analysis.prepared), ready(analysis.regions), ready(analysis.contrast)
    nearest = tuple(np.clip(pixels, 0, np.subtract(study.shape, 1)).T)
    is_analysed = are_inside(pixels, study.shape) & contrast.mask[nearest]
    values = (*contrast.at_pixels(np.ravel_multi_index(nearest, study.shape)), regions.probability[nearest])
    effect, low, high, probability = (np.where(is_analysed, each, np.nan) for each in values)
    columns = dict(zip(AXES[len(study.shape)], pixels.T, strict=True))
    if len(study.coordinates) == len(study.shape):
        for (name, axis), along in zip(study.coordinates.items(), nearest, strict=True):
            columns[name] = np.asarray(axis)[along]
    sides = np.select([~is_analysed, effect > 0], ["", regions.comparison.higher], regions.comparison.lower)
    return pd.DataFrame(columns).assign(
        peak_probability=probability, higher_in=sides, effect=effect, effect_low=low, effect_high=high
    )


def _with_proteins(table: pd.DataFrame, tests: pd.DataFrame, numbers: np.ndarray) -> pd.DataFrame:
    """Add the tests of the proteins with these numbers. Between the proteins there is no probability."""
    tests = tests.dropna(subset="estimate").set_index("protein").reindex(numbers).reset_index(drop=True)
    is_tested = tests["estimate"].notna()
    of_levels = [name for name in tests if name == "pattern" or name.startswith("change_at_")]
    return table.join(tests[["p_value", "protein_log2_fold", "protein_low", "protein_high", *of_levels]]).assign(
        protein=pd.Series(numbers, dtype="Int64").where(is_tested),
        at_least=tests["at_least"].eq(True),
        peak_probability=tests["probability"],
        higher_in=tests["higher_in"].where(is_tested, table["higher_in"]),
    )
