"""The step "spot tests": a p-value for each of Pinnacle's spots. None depends on the limits."""

from __future__ import annotations

from dataclasses import replace

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.errors import InputError
from napari_isofmm.inference.any_level import LargestDifference
from napari_isofmm.progress import Progress
from napari_isofmm.spots.comparison import spot_tests
from napari_isofmm.spots.pinnacle import Spots


class SpotTesting(Step):
    name = "spot tests"
    needs = ("spots", "contrast")
    outputs = ("tested",)
    is_quick = True
    is_per_contrast = True

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.spots is None or not len(analysis.spots.table):
            return Made({})
        if isinstance(ready(analysis.contrast).summary, LargestDifference):
            return Made({}, ["Pinnacle's spots were not tested, because their t-tests compare two levels at a time."])
        design = ready(analysis.model).design
        try:
            tested = spot_tests(_fitted_spots(analysis), design, plan.planned_contrast(analysis, design))
        except InputError as error:  # the regions stand without them
            return Made({}, [f"The spots were not tested. {error}"])
        return Made({"tested": tested})


def _fitted_spots(analysis: AnalysisState) -> Spots:
    """Return the spots with a row of intensities for each fitted image: for DIGE, as ratios to the standard."""
    spots, (mode, standards) = ready(analysis.spots), plan.dige_plan(analysis)
    if standards is None:
        return spots
    intensities = spots.intensities
    if mode == "ratio":
        intensities = intensities / intensities.to_numpy()[standards]
    rows = plan.fitted_rows(analysis)
    return replace(spots, intensities=intensities.iloc[rows], measured=spots.measured[rows])
