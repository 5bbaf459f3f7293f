"""Flag pixels by their probability, and join them into regions with a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_isofmm.fmm.design.comparisons import Comparison
from napari_isofmm.study import Study

# Where many pixels are all but certain, the FDR rule would spend its allowance on pixels that surely do not differ.
LEAST_PROBABILITY = 0.1
AXES = {1: ("position",), 2: ("row", "column"), 3: ("plane", "row", "column")}


@dataclass(frozen=True, eq=False)
class Regions:
    """The parts of the image that differ.

    Attributes
    ----------
    labels
        0 outside the regions, and 1, 2... inside them, the most convincing first.
    table
        A row per region.
    threshold
        Pixels whose probability is at least this are flagged; 1 when none is.
    probability
        The probability, at each pixel, of a difference larger than `delta`. Where proteins are counted: that of
        the protein there having changed, for the proteins whose fold change reaches `delta`.
    delta, fold_change, fdr, cost_ratio, comparison
        What was asked for.

    Examples
    --------
    >>> import numpy as np, napari_isofmm as iso
    >>> curves = np.random.default_rng(0).normal(0, 0.2, (8, 64))
    >>> curves[4:, 16:32] += 2
    >>> study = iso.Study(curves, {"group": ["control"] * 4 + ["treated"] * 4})
    >>> contrast = iso.fit(study, "group").contrast("treated - control")
    >>> regions = contrast.regions()
    >>> len(regions), regions.table.loc[0, "higher_in"]
    (1, 'treated')
    """

    labels: np.ndarray
    table: pd.DataFrame
    threshold: float
    probability: np.ndarray
    delta: float
    fold_change: float | None
    fdr: float | None
    comparison: Comparison
    cost_ratio: float | None = None

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Regions({len(self)} for '{self.comparison.text}', probability at least {self.threshold:.3f})"


def select_regions(regions: Regions, keep: np.ndarray) -> Regions:
    """Return the regions whose rows are True in `keep`, numbered afresh in the same order."""
    if keep.all():
        return regions
    numbers = np.concatenate([[0], np.cumsum(keep) * keep]).astype(regions.labels.dtype)
    table = regions.table[keep].assign(region=np.arange(1, keep.sum() + 1)).reset_index(drop=True)
    return replace(regions, labels=numbers[regions.labels], table=table)


def fdr_threshold(probability: np.ndarray, fdr: float) -> float:
    """Return the lowest probability down to which the mean of 1 - p stays within `fdr` (Morris et al. 2011, 3.4).

    Tied pixels are taken or left together. The result is 1 when nothing qualifies.
    """
    ordered = -np.sort(-probability[probability >= LEAST_PROBABILITY])
    within = np.cumsum(1 - ordered) <= fdr * np.arange(1, len(ordered) + 1)
    within[:-1] &= ordered[1:] < ordered[:-1]
    return float(ordered[within][-1]) if within.any() else 1.0


def label_regions(flagged: np.ndarray, effect: np.ndarray, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label touching pixels that move the same way, strongest region first; also return each one's flat peak."""
    pixels = np.flatnonzero(flagged)
    rising, found = effect.ravel()[pixels] > 0, np.zeros(len(pixels), np.int32)
    for side in (rising, ~rising):
        if side.any():
            found[side] = found.max() + _pieces(np.unravel_index(pixels[side], flagged.shape))
    # Probabilities tie at 1 over the middle of a clear region; the largest effect then marks its peak.
    order = np.lexsort((-np.abs(effect.ravel()[pixels]), -np.round(strength.ravel()[pixels], 3)))
    firsts = np.sort(np.unique(found[order], return_index=True)[1])
    numbers = np.zeros(len(firsts) + 1, np.int32)
    numbers[found[order][firsts]] = np.arange(1, len(firsts) + 1)
    labels = np.zeros(flagged.shape, np.int32)
    labels.reshape(-1)[pixels] = numbers[found]
    return labels, pixels[order][firsts]


def _pieces(pixels: tuple[np.ndarray, ...]) -> np.ndarray:
    """Number the touching groups among these pixels, from 1.

    Few pixels are flagged, so each run of empty rows or columns is first shortened to one.
    """
    packed = []
    for along in pixels:
        used = np.bincount(along) > 0
        packed.append((np.cumsum(used | np.roll(used, 1)) - 1)[along])
    small = np.zeros([along.max() + 1 for along in packed], bool)
    small[tuple(packed)] = True
    return ndimage.label(small, np.ones((3,) * small.ndim))[0][tuple(packed)]


def fold_columns(change: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, np.ndarray]:
    """Turn signed log2 changes and their intervals into how many times higher the higher side is."""
    logs = np.abs(change), np.where(change > 0, low, -high), np.where(change > 0, high, -low)
    with np.errstate(over="ignore"):
        return dict(zip(("fold_change", "fold_low", "fold_high"), np.exp2(logs), strict=True))


def place_columns(
    labels: np.ndarray, peaks: np.ndarray, coordinates: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the columns that say where each region is, and how large."""
    position = np.unravel_index(peaks, labels.shape)
    columns: dict[str, np.ndarray] = {
        "region": np.arange(1, len(peaks) + 1),
        **dict(zip(AXES[labels.ndim], position, strict=True)),
    }
    if len(coordinates) == labels.ndim:
        boxes = ndimage.find_objects(labels)
        for axis, (name, values) in enumerate(coordinates.items()):
            values = np.asarray(values)
            columns[name] = values[position[axis]]
            columns[f"{name}_from"] = values[[box[axis].start for box in boxes]]
            columns[f"{name}_to"] = values[[box[axis].stop - 1 for box in boxes]]
    columns["area"] = np.bincount(labels[labels > 0], minlength=len(peaks) + 1)[1:]
    return columns


def positions(table: pd.DataFrame) -> np.ndarray:
    """Return a table's rows and columns as ``(k, 2)``. pandas takes a millisecond to select two columns at once."""
    return np.column_stack([table[axis].to_numpy(float) for axis in AXES[2]])


def region_values(study: Study, labels: np.ndarray, region: int) -> np.ndarray:
    """Return each image's mean inside one region; NaN for an image that does not cover it."""
    rows = np.flatnonzero((labels == region).reshape(len(labels), -1).any(axis=1))
    run = slice(rows[0], rows[-1] + 1)
    inside = labels[run] == region
    values = np.stack([study.images[index, run][inside] for index in range(len(study))]).astype(float)
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)
