"""The step "prepare": choose and crop the images, clean them, and put them on the scale that is fitted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.concerns.gels import gel_concerns
from napari_isofmm.analysis.settings import PUBLISHED, THOROUGH, Settings
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.prepare_wording import cleaning_sentences, scale_sentences
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step, check_keywords
from napari_isofmm.errors import InputError, listing, size_text
from napari_isofmm.gels.cleaning.procedure import clean, leave_out_painted
from napari_isofmm.gels.cropping import crop
from napari_isofmm.gels.intensity.dige import dige_ratios
from napari_isofmm.gels.intensity.preprocessing import PUBLISHED_OPTIONS, preprocess
from napari_isofmm.gels.precision import round_below_noise
from napari_isofmm.progress import Progress
from napari_isofmm.spectra.preprocessing import preprocess_spectra
from napari_isofmm.study import Study

_CLEANING_STACKS = 3  # which are gone before the fit makes its own


class Prepare(Step):
    name = "prepare"
    needs = ("align",)
    settings = (
        *("samples", "leave_out", "rows", "columns", "exclude", "painted", "restored"),
        *("background", "normalisation", "dige", "standard", "infer_design", "gel_options", "spectrum_options"),
    )
    outputs = ("study", "flaws", "evening", "prepared")
    is_checkpointed = True

    def check(self, analysis: AnalysisState) -> None:
        settings, loaded = analysis.settings, ready(analysis.loaded)
        plan.planned_samples(analysis)
        plan.of_kept_gels(analysis, {**settings.painted, **settings.restored})
        check_keywords("gel_options", settings.gel_options, preprocess, "background", "normalisation")
        check_keywords("spectrum_options", settings.spectrum_options, preprocess_spectra)
        if _is_cropped(settings):
            if len(loaded.shape) != 2:
                raise InputError("Only 2-D images can be cropped. Use an m/z range for spectra, or a mask for volumes.")
            blank = Study(np.zeros((1, *loaded.shape), np.float32), pd.DataFrame(index=[0]), origin=loaded.origin)
            _cropped(blank, settings)

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        stack = job.stack(job.pixels)
        copies_for = (job.pixels < job.scan_pixels, bool(analysis.settings.leave_out), job.is_gel)
        stacks = [stack] * sum(copies_for)
        if job.is_gel and analysis.settings.preparation == THOROUGH:
            flaws = job.count * job.pixels
            stacks += [stack, flaws]
            if "model" not in job.steps:
                stacks += [stack] * _CLEANING_STACKS
        return Cost(stacks)

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        settings, study, kind = analysis.settings, _chosen_part(analysis), plan.raw_kind(analysis)
        outputs: dict[str, Any] = {"study": study, "prepared": study}
        if kind == "gel":
            outputs = _prepare_gels(analysis, study, progress)
        elif kind == "spectrum":
            outputs["prepared"] = preprocess_spectra(study, **settings.spectrum_options, progress=progress)
        elif settings.log2:
            outputs["prepared"] = replace(study, preprocessing={**study.preprocessing, "scale": "log2"})
        return Made(outputs, (*outputs["study"].notes, *outputs["prepared"].notes))

    def concerns(self, analysis: AnalysisState, progress: Progress) -> Iterable[Concern] | None:
        return None if analysis.flaws is None else gel_concerns(analysis, progress)

    def ignored_settings(self, analysis: AnalysisState) -> Iterator[str]:
        kind, preparation = plan.raw_kind(analysis), analysis.settings.preparation
        if kind != "gel" or preparation == PUBLISHED:
            yield from ("background", "normalisation")
        if kind != "gel":
            yield from ("gel_options", "dige", "standard", "painted")
        if kind != "gel" or preparation != THOROUGH:
            yield "restored"
        if kind != "spectrum":
            yield "spectrum_options"

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        settings, prepared = analysis.settings, ready(analysis.prepared)
        if settings.leave_out:
            yield f"A further {len(ready(analysis.loaded)) - len(ready(analysis.study))} had been left out."
        if settings.rows or settings.columns:
            yield f"The images were cropped to {size_text(prepared.shape)} pixels."
        if prepared.mask is not None:
            yield f"A mask excluded {1 - prepared.mask.mean():.1%} of each image."
        if plan.raw_kind(analysis) == "gel":
            yield from cleaning_sentences(analysis)
        yield from scale_sentences(analysis)
        if prepared.preprocessing.get("ratios"):
            yield "Each DIGE channel was expressed as a log2 ratio to the internal standard on its gel."


def _is_cropped(settings: Settings) -> bool:
    return bool(settings.rows or settings.columns or settings.exclude)


def _cropped(study: Study, settings: Settings) -> Study:
    return crop(study, rows=settings.rows, columns=settings.columns, exclude=settings.exclude)


def _chosen_part(analysis: AnalysisState) -> Study:
    """Apply the user's edits of the sheet, crop and choice of gels."""
    settings, study = analysis.settings, ready(analysis.aligned)
    if _is_cropped(settings):
        study = _cropped(study, settings)
    if settings.leave_out:
        kept = plan.kept_images(analysis)
        note = f"Left out of the analysis: {listing(np.delete(study.names, kept))}."
        study = replace(study.select(kept), notes=(*study.notes, note))
    return replace(study, samples=plan.kept_samples(analysis)) if settings.samples or settings.leave_out else study


def _prepare_gels(analysis: AnalysisState, study: Study, progress: Progress) -> dict[str, Any]:
    settings = analysis.settings
    options = {"background": settings.background, "normalisation": settings.normalisation, **settings.gel_options}
    if settings.preparation == PUBLISHED:
        options |= PUBLISHED_OPTIONS
    painted, restored = (plan.of_kept_gels(analysis, edits) for edits in (settings.painted, settings.restored))
    outputs: dict[str, Any] = {"study": study}
    if settings.preparation == THOROUGH:
        trim_edges = options.get("trim_edges", True)
        cleaned = clean(study, painted=painted, restored=restored, trim_edges=trim_edges, progress=progress)
        is_untouched = cleaned.study.images is study.images
        if not is_untouched:
            round_below_noise(cleaned.study, progress)
        outputs = {"study": cleaned.study, "flaws": None if is_untouched else cleaned.flaws, "evening": cleaned.evening}
        options["trim_edges"] = False
    elif painted:
        cleaned = leave_out_painted(study, painted, progress)
        outputs = {"study": cleaned.study, "flaws": cleaned.flaws}
    prepared = _combine_dyes(analysis, preprocess(outputs["study"], **options, progress=progress))
    if settings.preparation == THOROUGH:
        round_below_noise(prepared, progress)
    return outputs | {"prepared": prepared}


def _combine_dyes(analysis: AnalysisState, prepared: Study) -> Study:
    mode, standards = plan.dige_plan(analysis)
    if mode == "ratio":
        return dige_ratios(prepared, standard=analysis.settings.standard)
    if mode == "paired":
        note = "These are DIGE gels: the dyes of each gel are compared directly, without an internal standard."
        prepared = prepared if standards is None else prepared.select(plan.fitted_rows(analysis))
        return replace(prepared, notes=(*prepared.notes, note))
    return prepared
