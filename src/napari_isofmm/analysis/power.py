"""What a finished analysis could have detected, and how many subjects other changes need."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError, check_share
from napari_isofmm.inference.regions import AXES
from napari_isofmm.proteins.estimating import ColumnFits
from napari_isofmm.proteins.power import CHANGED_SHARE, FEWEST_SUBJECTS, Forecast, Layout

_USUAL_FOLD_CHANGES = (1.5, 2.0, 3.0, 4.0)
_USUAL_MULTIPLES = (1.0, 1.5, 2.0, 3.0)  # of the least change of interest
_MOST_POINTS = 400  # that stand for the images, where there are no proteins


def power_table(
    analysis: AnalysisState,
    changes: ArrayLike | None = None,
    subjects: float | None = None,
    share: float = CHANGED_SHARE,
) -> pd.DataFrame:
    """Return the table of `Analysis.power`."""
    regions = ready(analysis.regions)
    is_fold = regions.fold_change is not None
    sizes = _usual_changes(regions.fold_change, regions.delta) if changes is None else _checked(changes, is_fold)
    if subjects is not None and not (isinstance(subjects, Real) and FEWEST_SUBJECTS <= subjects < np.inf):
        raise InputError(
            f"Give the subjects in each group as one number, at least {FEWEST_SUBJECTS}, not {subjects!r}."
        )
    layout = Layout.of(ready(analysis.model).design, regions.comparison)
    errors, df = _standard_errors(analysis)
    forecast = Forecast(errors, df, layout, analysis.settings.fdr, check_share("share of proteins that change", share))

    per_group = layout.per_group if subjects is None else float(subjects)
    differences = np.log2(sizes) if is_fold else sizes
    detectable = forecast.detectable(per_group, regions.delta)
    with np.errstate(over="ignore"):
        detectable = np.exp2(detectable) if is_fold else detectable
    return pd.DataFrame({
        "change": sizes,
        "subjects": per_group,
        "power": [forecast.power(each, per_group, regions.delta) for each in differences],
        "subjects_needed": pd.array([forecast.subjects_needed(each, regions.delta) for each in differences], "Int64"),
        "subjects_without_limit": pd.array([forecast.subjects_needed(each, 0) for each in differences], "Int64"),
        "detectable": detectable,
    })  # fmt: skip


def _usual_changes(least_fold_change: float | None, delta: float) -> np.ndarray:
    if least_fold_change is None:
        return (delta or 1) * np.array(_USUAL_MULTIPLES)
    if least_fold_change <= _USUAL_FOLD_CHANGES[1]:
        return np.array(_USUAL_FOLD_CHANGES)
    return least_fold_change * np.array(_USUAL_MULTIPLES)


def _checked(changes: ArrayLike, is_fold: bool) -> np.ndarray:
    sizes, no_change = np.ravel(changes), 1 if is_fold else 0
    if sizes.dtype.kind not in "iuf" or not len(sizes) or not (np.isfinite(sizes) & (sizes > no_change)).all():
        wanted = "fold changes above 1 (a halving is 2)" if is_fold else "differences above 0, in the units of delta"
        raise InputError(f"Give the changes as {wanted}, not {changes!r}.")
    return sizes.astype(float)


def _standard_errors(analysis: AnalysisState) -> tuple[np.ndarray, np.ndarray]:
    """Return each protein's standard error and degrees of freedom; without proteins, those of single points."""
    if analysis.protein_tests is not None:
        errors, df = analysis.protein_tests.table[["standard_error", "df"]].to_numpy(float).T
    else:
        pixels = _typical_pixels(analysis)
        values = np.array([image[pixels] for image in ready(analysis.prepared).images], float)
        fits = ColumnFits(values, ready(analysis.model).design, clearness=np.nansum(values, axis=0))
        estimate = fits.estimate(ready(analysis.regions).comparison.weights)
        errors, df = estimate.error, estimate.df
    is_known = np.isfinite(errors)
    if not is_known.any():
        raise InputError("Nothing varies between these images, so their power cannot be judged.")
    return errors[is_known], df[is_known]


def _typical_pixels(analysis: AnalysisState) -> tuple[np.ndarray, ...]:
    """Return an even sample of the tops of the spots or peaks, or else of all the pixels that were fitted."""
    mask = ready(analysis.model).mask
    features = analysis.spots or analysis.peaks
    if features is not None and len(features.table):
        places = features.table[list(AXES[mask.ndim])].to_numpy(int)
        candidates = np.ravel_multi_index(tuple(places.T), mask.shape)
    else:
        candidates = np.flatnonzero(mask)
    chosen = np.linspace(0, len(candidates) - 1, min(len(candidates), _MOST_POINTS)).astype(int)
    return np.unravel_index(candidates[chosen], mask.shape)
