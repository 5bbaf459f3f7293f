"""The step "align": bring every gel into the reference gel's frame, and judge its quality."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.settings import THOROUGH
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step
from napari_isofmm.gels.alignment.align import align
from napari_isofmm.gels.precision import round_below_noise
from napari_isofmm.gels.quality import quality
from napari_isofmm.progress import Progress
from napari_isofmm.study import require_one_frame


class Align(Step):
    name = "align"
    needs = ("load",)
    settings = ("align", "reference", "landmarks", "log2", "preparation")
    outputs = ("aligned", "quality")
    is_checkpointed = True

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        return Cost([job.stack(job.scan_pixels)] if job.is_gel and analysis.settings.align else [])

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        settings, study = analysis.settings, ready(analysis.loaded)
        is_gel = plan.raw_kind(analysis) == "gel"
        if is_gel and settings.align and study.alignment is None:
            edited = replace(study, samples=plan.edited_samples(analysis))  # it says which scans share a warp
            refine = settings.preparation == THOROUGH
            aligned = align(
                edited, reference=settings.reference, landmarks=settings.landmarks, refine=refine, progress=progress
            )
            if refine:
                round_below_noise(aligned, progress)
            study = replace(aligned, samples=study.samples)
        require_one_frame(study)
        return Made({"aligned": study, "quality": quality(study, progress=progress) if is_gel else None}, study.notes)

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        was_aligned_here = ready(analysis.aligned).alignment is not ready(analysis.loaded).alignment
        return () if was_aligned_here else ("reference", "landmarks")

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        alignment = ready(analysis.prepared).alignment
        if alignment is None:
            return
        guided = ", guided by manual landmarks" if analysis.settings.landmarks else ""
        yield f"They were aligned to {alignment.reference} by a smooth non-rigid warp{guided}."
        if alignment.uncertainty is not None:  # which only the refinement estimates
            yield "The warps were then refined against the gels' common template."
