"""The step "model": fit the functional mixed model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.design.settling import settled_design
from napari_isofmm.analysis.concerns.sheet.allowance import fit_with_batches
from napari_isofmm.analysis.concerns.sheet.amounts import spot_amounts
from napari_isofmm.analysis.settings import THOROUGH
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step
from napari_isofmm.errors import InputError
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.fmm.design.suggestion.choices import choices_text, open_questions
from napari_isofmm.fmm.design.suggestion.reading import read_structure
from napari_isofmm.fmm.design.suggestion.sentence import design_sentence, unused_columns
from napari_isofmm.inference.calibrated.posterior import CalibratedPosterior
from napari_isofmm.inference.calibrated.rounding import rounded
from napari_isofmm.inference.fitting import fit
from napari_isofmm.inference.methods import METHOD_OPTIONS, METHODS
from napari_isofmm.progress import Progress

_KEYWORDS_OF_FIT = ("method", "transform", "energy", "coefficients", *METHOD_OPTIONS, "residual_by", "random_by")

# Bytes, set a little above measured peaks. benchmarks/scale.py prints both.
_PER_PIXEL, _PER_PIXEL_AND_PARAMETER = 75, 24
_PER_IMAGE, _PER_PAIR_OF_IMAGES = 150e3, 40  # for blocks of pixels, and for the design's matrices
_FEWEST_PARAMETERS = 3


class Fit(Step):
    name = "model"
    needs = ("prepare",)
    settings = ("model", "allow_for_batches", *_KEYWORDS_OF_FIT)
    outputs = ("model", "asked", "amounts")
    is_checkpointed = True

    def check(self, analysis: AnalysisState) -> None:
        method = METHODS[analysis.settings.method]
        method.check({name: getattr(analysis.settings, name) for name in method.options})
        plan.planned_design(analysis)

    def cost(self, analysis: AnalysisState, job: Job) -> Cost:
        settings, method = analysis.settings, METHODS[analysis.settings.method]
        parameters = _FEWEST_PARAMETERS
        if analysis.loaded is not None:
            design = plan.planned_design(analysis)
            parameters = len(design.names) + len(design.components)
        # How many coefficients an energy keeps is not known yet.
        coefficients = 0 if settings.energy else min(settings.coefficients or job.pixels, job.pixels)
        memory = job.pixels * (_PER_PIXEL + _PER_PIXEL_AND_PARAMETER * parameters)
        memory += method.extra_memory(job.pixels, coefficients, parameters)
        for_the_design = job.count * (_PER_IMAGE + _PER_PAIR_OF_IMAGES * job.count)
        return Cost([job.stack(job.pixels)] * method.working_stacks, memory + for_the_design)

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        keywords = {name: getattr(analysis.settings, name) for name in _KEYWORDS_OF_FIT}
        fit_formula = partial(fit, ready(analysis.prepared), **keywords, progress=progress)
        amounts = spot_amounts(ready(analysis.prepared), ready(analysis.study), progress)
        planned, asked = plan.planned_design(analysis), settled_design(analysis, amounts)
        try:
            model = fit_with_batches(analysis.settings, asked, amounts, fit_formula)
        except InputError:  # a reading that nobody asked for must never be why a study is refused
            if asked.formula == planned.formula:
                raise
            asked, model = planned, fit_with_batches(analysis.settings, planned, amounts, fit_formula)
        has_rounded_gels = analysis.settings.preparation == THOROUGH and plan.raw_kind(analysis) == "gel"
        if has_rounded_gels and isinstance(model.posterior, CalibratedPosterior):
            model = replace(model, posterior=rounded(model.posterior))
        notes = [*_design_notes(analysis, asked, model.design), *model.notes]
        return Made({"model": model, "asked": asked.formula, "amounts": amounts}, notes)

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        method = METHODS[analysis.settings.method]
        others_options = [name for name in METHOD_OPTIONS if name not in method.options]
        return others_options if method.uses_transform else ["transform", *others_options]

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        model, asked = ready(analysis.model), plan.asked_formula(analysis)
        yield from METHODS[model.settings["method"]].describe(model)
        if asked != model.design.formula:
            yield f"The model '{asked}' had been extended automatically by a batch that explained much variation."


def _design_notes(analysis: AnalysisState, asked: Design, fitted: Design) -> Iterator[str]:
    """Say the design back. For a suggested one, also account for every column, and for each choice that was made."""
    yield f"The design: {design_sentence(asked, ready(analysis.loaded).kind)}"
    if analysis.settings.model is not None:
        return
    yield f"No model was given, so the sheet suggested '{asked.formula}'."
    structure, whole = plan.sheet_structure(analysis), read_structure(asked.samples)
    if structure is None or whole is None:
        return
    if unused := unused_columns(fitted, whole):
        yield unused
    for question in open_questions(structure):
        models = plan.answer_models(analysis, question)
        taken = [label for label, model in models.items() if model == asked.formula]
        others = {label: model for label, model in models.items() if model != asked.formula}
        if taken and others:
            reason = ", given how alike the images are" if question.column in structure.doubtful else ""
            yield f"{question.text} Taken as '{taken[0]}'{reason}. Other models: {choices_text(others)}"
