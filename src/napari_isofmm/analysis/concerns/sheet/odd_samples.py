"""Find samples that stand far from their group on many proteins, as one that holds blood does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.analysis.concerns.sheet.amounts import Amounts
from napari_isofmm.analysis.concerns.sheet.layout import Layout
from napari_isofmm.gels.filters import MAD_TO_SD

_FAR = 4.5  # standard deviations of the other samples
_NOISIEST = 1.6  # times the typical sample
_LEAST_SHARE = 0.03  # of the spots
_FALSE_ALARMS = 0.001  # for each study
_PRIOR_DEGREES_OF_FREEDOM = 6
_FEWEST_DEGREES_OF_FREEDOM = 4
_MOST_LEVERAGE = 0.499  # of two samples that differ, neither is the odd one
_ANSCOMBE_OFFSET, _POISSON_ROOT_SD = 3 / 8, 0.5  # the root of a count plus this offset has this spread
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class OddSample:
    """The positions of a sample's `images`, its number of `far` spots, and the `usual` number."""

    images: np.ndarray
    far: int
    usual: int


def find_odd_samples(amounts: Amounts, layout: Layout) -> list[OddSample]:
    """Return the samples that have many more far spots than the others have."""
    stratum = layout.stratum(layout.cells)
    left = stratum.degrees_of_freedom
    leverages = np.sum(stratum.known**2, axis=1)
    judged = leverages <= _MOST_LEVERAGE
    if left < _FEWEST_DEGREES_OF_FREEDOM or not judged.any():
        return []
    residuals = stratum.unexplained(stratum.averaging @ amounts.values)
    totals = np.sum(residuals**2, axis=0)
    squares = residuals[judged] ** 2 / (1 - leverages[judged, None])
    # Each spot's variance without the sample in question, drawn towards that of the typical spot.
    prior = _PRIOR_DEGREES_OF_FREEDOM * np.median(totals) / left
    variances = (totals - squares + prior) / (left - 1 + _PRIOR_DEGREES_OF_FREEDOM)
    distances = np.sqrt(squares / (variances + _TINY))
    # Some gels are simply noisier than others, on all their spots.
    noise = np.median(distances, axis=1, keepdims=True)
    noise = np.clip(noise / (np.median(noise) + _TINY), 1, _NOISIEST)
    far = np.count_nonzero(distances > _FAR * noise, axis=1)

    # Square roots of counts have a known spread by chance, and more where all gels are dirty.
    roots = np.sqrt(far + _ANSCOMBE_OFFSET)
    excess = roots - np.median(roots)
    spread = max(_POISSON_ROOT_SD, MAD_TO_SD * np.median(np.abs(excess)))
    limit = -special.ndtri(_FALSE_ALARMS / len(far))
    is_odd = (excess > limit * spread) & (far >= _LEAST_SHARE * amounts.spots)
    return [
        OddSample(np.flatnonzero(weights), int(count), round(np.median(far)))
        for weights, count in zip(stratum.averaging[judged][is_odd], far[is_odd], strict=True)
    ]
