"""Find a study's proteins on its mean gel, and measure each on every gel. The groups are never consulted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_isofmm.blocks import map_blocks
from napari_isofmm.gels.averaging import masked_gel
from napari_isofmm.gels.bells.finding import add_shoulders, find_bells
from napari_isofmm.gels.bells.fitting import CENTRE, WIDTHS, usual_widths
from napari_isofmm.gels.filters import block_means, known_sample, quantile, working_block, zero_missing
from napari_isofmm.gels.intensity.backgrounds import WINDOW, estimate_background
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.noise import gel_noise
from napari_isofmm.proteins.unmixing import Unmixer
from napari_isofmm.study import Study

FEWEST_PROTEINS = 10

_NARROWEST_SPOTS = 1.0  # pixels: anything narrower is a speck or noise
_GELS_FOR_NOISE = 5
_EMPTY_GEL = 0.2  # the quantile of the mean gel that is taken as no protein
_MISFIT = 0.05  # the share of its signal by which a pixel departs from the bells
_STANDS_OUT = 5.0  # times its detection limit: the least usual height of a protein
_LEAST_COVERED = 0.6  # of the information about a protein, for a gel to have an amount of it
_NORMALISING_ROUNDS = 5
_LABEL = "Measuring the proteins"


@dataclass(frozen=True, eq=False)
class Proteins:
    """The proteins of a study: its spots, and those that hide in their tails.

    Attributes
    ----------
    table
        A row for each: its number `protein`, in reading order; its `row` and `column`; its standard deviations
        `sd_row` and `sd_column`; its `purity`, the share of the signal at its place that is its own; and its
        `detection_limit`, the log2 amount that is lost in the noise and the neighbours.
    amounts
        ``(gels, proteins)`` log2 amounts, free of the background and the neighbours. NaN where a gel misses a protein.
        DIGE amounts are ratios to the standard.
    levels, clearness
        Each protein's mean log2 amount, before any ratio; and how far it is above its detection limit, in log2, in a
        mean that the gels with least of it decide, as they do its noise.
    offsets
        ``(2, gels, proteins)``: how far each spot lies from its usual place, down and across, in its own widths.
    neighbours, lent
        ``(2, pairs)`` positions of a protein and of one that overlaps it, and the share of the first one's usual amount
        that the second would add to it if they were not told apart.
    """

    table: pd.DataFrame
    amounts: np.ndarray
    levels: np.ndarray
    clearness: np.ndarray
    offsets: np.ndarray
    neighbours: np.ndarray
    lent: np.ndarray

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"Proteins({len(self)} on {len(self.amounts)} gels)"


def measure_proteins(prepared: Study, *, normalise: bool, progress: Progress | None = None) -> Proteins | None:
    """Return the proteins of gels that have been through `preprocess`; None if they show too few spots.

    Each protein is a Gaussian bell of the mean gel. On each gel, the heights of all bells and of a smooth background
    are fitted at once, so that a protein is measured without its neighbours. With `normalise`, the gels are then
    brought to one scale by the proteins that vary least.
    """
    offset = np.float32(prepared.preprocessing["offset"])

    def linear(gel: int) -> np.ndarray:
        return np.exp2(masked_gel(prepared, gel)) - offset

    mean = _mean_of(map_blocks(linear, range(len(prepared)), _LABEL, progress))
    if not np.isfinite(mean).any():
        return None
    size = working_block(mean)
    mean = block_means(mean, size)
    template = _without_background(mean)
    some_gels = np.unique(np.linspace(0, len(prepared) - 1, _GELS_FOR_NOISE).astype(int))
    noise = gel_noise((block_means(linear(gel), size) for gel in some_gels), mean, template)
    bells = find_bells(template, noise)
    if len(bells) < FEWEST_PROTEINS or usual_widths(bells).min() < _NARROWEST_SPOTS:
        return None
    bells = _in_reading_order(add_shoulders(template, bells, noise), template)

    weights = np.nan_to_num(1 / (noise**2 + (_MISFIT * np.maximum(template, 0)) ** 2))
    unmixer = Unmixer(bells, weights)
    mean_heights = unmixer.unmix(template).heights
    stands_out = mean_heights > _STANDS_OUT * _detection_limits(unmixer, mean_heights)
    if stands_out.sum() < FEWEST_PROTEINS:
        return None
    if not stands_out.all():  # the rest only patch up the shape of a neighbour, and would add noise to it
        bells = bells[stands_out]
        unmixer = Unmixer(bells, weights)
        mean_heights = unmixer.unmix(template).heights
    fits = list(
        map_blocks(lambda gel: unmixer.unmix(block_means(linear(gel), size)), range(len(prepared)), _LABEL, progress)
    )
    limits = _detection_limits(unmixer, mean_heights)
    heights = _positive(np.array([fit.heights for fit in fits]), limits)
    heights[np.array([fit.covered for fit in fits]) < _LEAST_COVERED] = np.nan
    usual = np.ma.masked_invalid(heights).mean(axis=0).filled(limits)
    offsets = np.stack([fit.lopsidedness for fit in fits], axis=1) / heights

    # A volume is the height times the area, so that broad and narrow spots compare.
    log2_areas = np.log2(2 * np.pi * size**2) + bells[:, WIDTHS].sum(axis=1) / np.log(2)
    amounts = np.log2(heights) + log2_areas
    if normalise:
        amounts -= _gel_levels(amounts)[:, None]
    overlaps = unmixer.overlaps().tocoo()
    lent = overlaps.data * usual[overlaps.col] / usual[overlaps.row]
    centres, widths = (bells[:, CENTRE] + 0.5) * size - 0.5, np.exp(bells[:, WIDTHS]) * size
    table = pd.DataFrame(
        {
            "protein": np.arange(1, len(bells) + 1),
            "row": centres[:, 0],
            "column": centres[:, 1],
            "sd_row": widths[:, 0],
            "sd_column": widths[:, 1],
            "purity": 1 / (1 + np.bincount(overlaps.row, lent, len(bells))),
            "detection_limit": np.log2(limits) + log2_areas,
        }
    )
    clearness = -np.log2(np.ma.masked_invalid((limits / heights) ** 2).mean(axis=0).filled(1)) / 2
    neighbours = np.array([overlaps.row, overlaps.col])
    return Proteins(table, amounts, np.log2(usual) + log2_areas, clearness, offsets, neighbours, lent)


def _mean_of(images: Iterable[np.ndarray]) -> np.ndarray:
    """Return the mean image, and NaN where fewer than half of the images have a value."""
    total, covering, count = 0.0, 0, 0
    for image in images:
        total, covering, count = total + zero_missing(image), covering + np.isfinite(image), count + 1
    return np.where(2 * covering >= count, total / np.maximum(covering, 1), np.nan).astype(np.float32)


def _without_background(mean: np.ndarray) -> np.ndarray:
    signal = mean - estimate_background(mean, "smooth minimum", WINDOW)
    return signal - np.float32(quantile(known_sample(signal), _EMPTY_GEL))


def _in_reading_order(bells: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the bells that stand on the gel, row by row."""
    pixels = np.rint(bells[:, CENTRE]).astype(int)
    is_on_gel = ((pixels >= 0) & (pixels < template.shape)).all(axis=1)
    is_on_gel[is_on_gel] = np.isfinite(template[tuple(pixels[is_on_gel].T)])
    return bells[is_on_gel][np.lexsort(pixels[is_on_gel].T[::-1])]


def _detection_limits(unmixer: Unmixer, mean_heights: np.ndarray) -> np.ndarray:
    """Return the height below which a bell is lost, on one gel, in the noise and the misfit of its neighbours."""
    from_neighbours = unmixer.overlaps() @ np.maximum(mean_heights, 0)
    return np.hypot(unmixer.noise_of_heights(), _MISFIT * from_neighbours)


def _positive(heights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Lift heights smoothly above 0, as the generalised logarithm does. Those well above their limits hardly change."""
    return (np.maximum(heights, 0) + np.hypot(np.maximum(heights, 0), 2 * limits)) / 2


def _gel_levels(amounts: np.ndarray) -> np.ndarray:
    """Return how much more than usual each gel has of the steady proteins. Changed ones vary, so count little."""
    departures = np.ma.masked_invalid(amounts)
    levels = np.zeros(len(amounts))
    for _ in range(_NORMALISING_ROUNDS):
        departures = departures - departures.mean(axis=0)
        variances = (departures**2).mean(axis=0)
        weights = (1 / (variances + np.ma.median(variances) + 1e-9) ** 2).filled(0)
        shifts = np.ma.filled(np.ma.average(departures, axis=1, weights=weights), 0)
        departures, levels = departures - shifts[:, None], levels + shifts
    return levels
