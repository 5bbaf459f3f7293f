"""Whether images that share a label are alike, as those of one animal are.

Two animals differ a little at nearly every spot, while a treatment changes a few spots much. So likeness is judged at
the median spot, and must also pass the analysis of variance that is pooled over all spots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Stratum, indicators, span
from napari_isofmm.analysis.concerns.sheet.named_batches import FEWEST_DEGREES_OF_FREEDOM, explained_share
from napari_isofmm.pixelwise.subjects import group_means

_UNRELATED_RATIO, _ALIKE_RATIO, _STRONG_RATIO = 1.15, 1.4, 2.0
_FALSE_ALARMS, _NO_EVIDENCE = 0.002, 0.01  # p-values
_TINY = 1e-12


@dataclass(frozen=True)
class Likeness:
    """The median spot's F statistic as a `ratio` to what chance gives, and the pooled test's `p_value`.

    The ratio is NaN where there are too few images to judge.
    """

    ratio: float = np.nan
    p_value: float = 1.0

    @property
    def is_clear(self) -> bool:
        """Whether the images are alike at most spots."""
        return self.ratio >= _ALIKE_RATIO and self.p_value <= _FALSE_ALARMS

    @property
    def is_absent(self) -> bool:
        """Whether they are hardly more alike than any others."""
        return self.ratio < (_STRONG_RATIO if self.p_value > _NO_EVIDENCE else _UNRELATED_RATIO)

    @property
    def is_at_few_spots(self) -> bool:
        """Whether they are alike beyond chance, but not at most spots, as under one treatment."""
        return self.ratio < _ALIKE_RATIO and self.p_value <= _FALSE_ALARMS


def likeness(amounts: Amounts, labels: np.ndarray, units: np.ndarray, known: np.ndarray) -> Likeness:
    """Judge whether `units` with the same one of `labels` are alike, beyond what the columns `known` explain.

    The labels and the units are codes, and all three have a row for each image.
    """
    averaging = group_means(units)
    stratum = Stratum(averaging, span(averaging @ known))
    effect = span(stratum.unexplained(averaging @ indicators(labels)))
    used = effect.shape[1]
    left = stratum.degrees_of_freedom - used
    if not used or left < FEWEST_DEGREES_OF_FREEDOM:
        return Likeness()
    residuals = stratum.unexplained(averaging @ amounts.values)
    between = np.sum((effect.T @ residuals) ** 2, axis=0)
    within = np.sum(residuals**2, axis=0) - between
    statistics = (between / used) / np.maximum(within / left, _TINY)
    ratio = np.median(statistics) / special.fdtri(used, left, 0.5)
    return Likeness(float(ratio), explained_share(amounts, stratum, indicators(labels))[1])
