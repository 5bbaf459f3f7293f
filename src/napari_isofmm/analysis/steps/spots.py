"""The steps "detect" and "spots": Pinnacle's spots, before and after the user's edits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step, check_keywords
from napari_isofmm.progress import Progress
from napari_isofmm.spots.pinnacle import pinnacle, with_points


class Detect(Step):
    name = "detect"
    needs = ("prepare",)
    settings = ("spot_options",)
    outputs = ("detected",)
    is_checkpointed = True

    def check(self, analysis: AnalysisState) -> None:
        check_keywords("spot_options", analysis.settings.spot_options, pinnacle, "points")

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if plan.raw_kind(analysis) != "gel":
            return Made({})
        return Made({"detected": pinnacle(ready(analysis.study), **analysis.settings.spot_options, progress=progress)})

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        return self.settings if analysis.detected is None else ()


class EditSpots(Step):
    name = "spots"
    needs = ("detect",)
    settings = ("points",)
    outputs = ("spots",)
    is_quick = True

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if analysis.detected is None or analysis.settings.points is None:
            return Made({"spots": analysis.detected})
        study = ready(analysis.study)
        points = np.rint(np.reshape(analysis.settings.points, (-1, 2)) - study.origin).astype(int)
        inside = ((points >= 0) & (points < study.shape)).all(axis=1)
        return Made({"spots": with_points(analysis.detected, study, points[inside], progress)})

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        return self.settings if analysis.detected is None else ()
