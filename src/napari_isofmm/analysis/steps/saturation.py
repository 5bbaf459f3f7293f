"""The step "saturation": find the pixels that are clipped on any scan."""

from __future__ import annotations

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.gels.cleaning.record import Flaw, flawed_on_any_gel
from napari_isofmm.gels.quality import saturated_pixels, saturated_scans
from napari_isofmm.progress import Progress


class Saturation(Step):
    name = "saturation"
    needs = ("prepare",)
    outputs = ("saturated",)
    is_quick = True

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        if plan.raw_kind(analysis) != "gel":
            return Made({})
        study = ready(analysis.study)
        if analysis.flaws is None:
            return Made({"saturated": saturated_pixels(study, progress)})
        clipped = flawed_on_any_gel(analysis.flaws, Flaw.CLIPPED)  # cleaned gels no longer show their plateaus
        return Made({"saturated": clipped if clipped.any() or saturated_scans(study) else None})
