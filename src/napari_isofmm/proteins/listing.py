"""List the proteins that changed, at a false discovery rate that counts proteins, and outline each as a region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.inference.any_level import simple_contrasts
from napari_isofmm.inference.contrast import Contrast
from napari_isofmm.inference.regions import Regions, fold_columns, place_columns
from napari_isofmm.proteins.measuring import Proteins
from napari_isofmm.proteins.parts import whole_of_each
from napari_isofmm.proteins.testing import ProteinTests
from napari_isofmm.proteins.unmixing import bell_window

PROTEIN_COLUMNS = ("protein", "q_value", "protein_log2_fold", "protein_low", "protein_high", "at_least")

# Where most of a list is certain, its allowance for error is not spent on proteins that probably did not change.
_WORST_RISK = 5.0  # times the FDR: the most that one listed protein's chance of being false can be
_LOWER_BOUND_SHARE = 2 / 3  # of the least change: enough where the true change may be much larger than it looks
_FOOT = 0.2  # of a bell's height: its region reaches no further
_SHOWN = 0.5  # of the contrast at a region's peak: pixels with less are outside it
_REACH = float(np.sqrt(-2 * np.log(_FOOT)))


@dataclass(frozen=True)
class Limits:
    """The least change of interest in log2, as `delta` and as a fold change; and either an FDR or a cost ratio."""

    delta: float
    fold_change: float | None
    fdr: float | None
    cost_ratio: float | None


def list_proteins(proteins: Proteins, tests: ProteinTests, contrast: Contrast, limits: Limits) -> Regions:
    """Return a region for each protein that changed, the most convincing first.

    A protein is a candidate if its fold change reaches the least of interest, and the contrast image shows that
    change at its place. One that is only part of another joins its region. A q-value is the expected share, among
    the candidates at least as probable, of those that did not change the way of their estimate.
    """
    least = np.where(tests.table["at_least"], _LOWER_BOUND_SHARE, 1) * limits.delta
    table = tests.table[tests.table["protein_log2_fold"] * np.sign(tests.table["estimate"]) >= least]
    table = table.dropna(subset="probability")
    table = table.sort_values(["probability", "p_value"], ascending=[False, True])
    owners, peaks = _outlines(proteins.table.loc[table.index], table, contrast)
    is_shown = peaks >= 0
    table, peaks = table[is_shown], peaks[is_shown]
    wholes = whole_of_each(proteins, table)
    is_whole = wholes == np.arange(len(table))
    owners = np.concatenate([[0], np.cumsum(is_whole)[wholes]])[owners]
    table, peaks = table[is_whole], peaks[is_whole]
    risk = 1 - table["probability"].to_numpy()
    q_values = np.maximum(np.cumsum(risk) / np.arange(1, len(risk) + 1), risk / _WORST_RISK)
    if limits.cost_ratio is None:
        count = int(np.count_nonzero(q_values <= limits.fdr))
        threshold = float(table["probability"].iloc[count - 1]) if count else 1.0
    else:
        threshold = limits.cost_ratio / (1 + limits.cost_ratio)
    count = int(np.count_nonzero(table["probability"] >= threshold))  # ties are taken together

    probability = np.concatenate([[0.0], table["probability"]])[owners]
    labels = np.where(owners <= count, owners, 0).astype(np.int32)
    listed = table.assign(q_value=q_values).iloc[:count].reset_index(drop=True)
    return Regions(
        labels,
        _region_table(listed, labels, peaks[:count], contrast, has_folds=limits.fold_change is not None),
        threshold,
        probability,
        limits.delta,
        limits.fold_change,
        limits.fdr,
        contrast.comparison,
        limits.cost_ratio,
    )


def _outlines(bells: pd.DataFrame, tests: pd.DataFrame, contrast: Contrast) -> tuple[np.ndarray, np.ndarray]:
    """Number the pixels of each protein's region from 1, and return its flat peak, or -1 where it has no region.

    A region is the part of a protein's bell in which the contrast image shows its change. Where bells overlap, a pixel
    goes to the higher one.
    """
    shape = contrast.mask.shape
    table = np.column_stack([np.zeros(len(bells)), bells[["row", "column"]], np.log(bells[["sd_row", "sd_column"]])])
    footprints, highest = [], np.zeros(shape, np.float32)
    for bell in table:
        window, (down, across) = bell_window(bell, shape, _REACH)
        footprint = np.exp(-0.5 * np.add.outer(down**2, across**2)).astype(np.float32)
        np.maximum(highest[window], footprint, out=highest[window])
        footprints.append((window, footprint))

    owners, peaks, count = np.zeros(shape, np.int32), np.full(len(bells), -1), 0
    pairs = tests["pair"] if "pair" in tests else np.zeros(len(tests), int)
    parts = simple_contrasts(contrast)
    for index, ((window, footprint), estimate, pair) in enumerate(
        zip(footprints, tests["estimate"], pairs, strict=True)
    ):
        is_own = (footprint >= np.maximum(highest[window], _FOOT)) & (owners[window] == 0)
        change = np.where(is_own, np.sign(estimate) * np.nan_to_num(parts[pair].mean[window]), 0)
        peak = np.unravel_index(np.argmax(change * footprint), change.shape)
        if change[peak] > 0:
            pieces, _ = ndimage.label(change >= _SHOWN * change[peak], np.ones((3, 3)))
            count += 1
            owners[window][pieces == pieces[peak]] = count
            peaks[index] = np.ravel_multi_index((peak[0] + window[0].start, peak[1] + window[1].start), shape)
    return owners, peaks


def _region_table(
    listed: pd.DataFrame, labels: np.ndarray, peaks: np.ndarray, contrast: Contrast, *, has_folds: bool
) -> pd.DataFrame:
    table = pd.DataFrame(place_columns(labels, peaks, contrast.coordinates))
    table["peak_probability"] = listed["probability"]
    if has_folds:
        changes = listed[["protein_log2_fold", "protein_low", "protein_high"]].to_numpy(float).T
        table = table.assign(**fold_columns(*changes))
    table["higher_in"] = listed["higher_in"]
    table["effect"], table["effect_low"], table["effect_high"] = contrast.at_pixels(peaks)
    of_levels = [name for name in listed if name == "pattern" or name.startswith("change_at_")]
    return table.join(listed[[*PROTEIN_COLUMNS, *of_levels]])
