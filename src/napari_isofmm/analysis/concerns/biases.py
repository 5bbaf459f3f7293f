"""Concerns about focus or exposure that differs between the two sides of the comparison."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.errors import InputError
from napari_isofmm.pixelwise.subjects import subject_scores
from napari_isofmm.progress import Progress

_CHANCE = 0.005  # four measures are tested, so about 1 sound study in 50 could raise a concern
_LEAST_WIDENING, _LEAST_BRIGHTENING = np.log(1.05), np.log(1.5)
_LEAST_CLIPPED = 0.005  # of the spots
_ROUNDING, _LEAST_ERROR = 1e-6, 1e-9


@dataclass(frozen=True)
class Imbalance:
    """How much higher a measure of the gels is on the contrast's positive side, and the p-value of that."""

    difference: float
    p_value: float

    def exceeds(self, least: float) -> bool:
        """Whether it is at least this large, and beyond chance."""
        return abs(self.difference) >= least and self.p_value < _CHANCE


def bias_concerns(analysis: AnalysisState, progress: Progress) -> Iterator[Concern]:
    """Test whether the contrast would find a difference in the gels' spot widths, brightness or clipping."""
    if analysis.evening is None:
        return
    widenings = [each for each in focus_imbalances(analysis) if each.exceeds(_LEAST_WIDENING)]
    if widenings:
        widening = max((each.difference for each in widenings), key=abs)
        yield Concern(
            "focus",
            f"Spots are {np.expm1(abs(widening)):.0%} wider on the gels of '{_side(analysis, widening)}' than on "
            f"those of '{_side(analysis, -widening)}'. The groups may have been run apart.",
            "The focus was evened out, and regions that what remains of it can explain are withheld. Whatever changed "
            "the focus may also have changed single proteins, so confirm the findings on gels of all groups run "
            "together.",
        )
    brightness = _imbalance(analysis, np.log(analysis.evening["brightness"].to_numpy(float)))
    clipping = _imbalance(analysis, analysis.evening["clipped"].to_numpy(float))
    evidence = []
    if brightness.exceeds(_LEAST_BRIGHTENING):
        evidence.append(
            f"The scans of '{_side(analysis, brightness.difference)}' are {np.exp(abs(brightness.difference)):.1f} "
            f"times as bright as those of '{_side(analysis, -brightness.difference)}'."
        )
    if clipping.exceeds(_LEAST_CLIPPED):
        evidence.append(
            f"The scans of '{_side(analysis, clipping.difference)}' are saturated on {abs(clipping.difference):.1%} "
            "more of the spots."
        )
    if evidence:
        yield Concern(
            "exposure",
            " ".join(evidence),
            "The brightness was evened out, and regions on saturated spots are withheld. Check that the groups were "
            "loaded, stained and scanned alike. If they were, many of the proteins may have changed one way. If not, "
            "scan all the gels again with one setting that saturates none.",
        )


def focus_imbalances(analysis: AnalysisState) -> list[Imbalance]:
    """Return the imbalance of the spots' log extent, down and across."""
    extents = ready(analysis.evening)[["spot_height", "spot_width"]].to_numpy(float)
    return [_imbalance(analysis, np.log(values)) for values in extents.T]


def _imbalance(analysis: AnalysisState, values: np.ndarray) -> Imbalance:
    design, weights = ready(analysis.model).design, ready(analysis.contrast).comparison.weights
    loadings = weights @ np.linalg.pinv(design.x)
    one_side = np.abs(loadings).sum() / 2
    if abs(loadings.sum()) > _ROUNDING * one_side:  # a level, which has no sides
        return Imbalance(0.0, 1.0)
    try:
        scores = subject_scores(design, weights)
    except InputError:  # too few subjects to test
        return Imbalance(0.0, 1.0)
    (effect,), (error,) = scores.estimate(scores.averaging @ values[:, None])
    p_value = 2 * special.stdtr(scores.degrees_of_freedom, -abs(effect) / max(error, _LEAST_ERROR))
    return Imbalance(float(effect / one_side), float(p_value))


def _side(analysis: AnalysisState, sign: float) -> str:
    comparison = ready(analysis.contrast).comparison
    return comparison.higher if sign > 0 else comparison.lower
