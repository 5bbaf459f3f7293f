"""The step "model": fit the functional mixed model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.sheet.allowance import fit_with_batches
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Cost, Job, Made, Step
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
    outputs = ("model",)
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
        design = plan.planned_design(analysis)
        model = fit_with_batches(analysis, design, fit_formula, progress)
        notes = list(model.notes)
        if analysis.settings.model is None:
            notes.append(f"No model was given, so the sheet suggested '{design.formula}'.")
        return Made({"model": model}, notes)

    def ignored_settings(self, analysis: AnalysisState) -> Iterable[str]:
        method = METHODS[analysis.settings.method]
        others_options = [name for name in METHOD_OPTIONS if name not in method.options]
        return others_options if method.uses_transform else ["transform", *others_options]

    def describe(self, analysis: AnalysisState) -> Iterator[str]:
        model, asked = ready(analysis.model), plan.asked_formula(analysis)
        yield from METHODS[model.settings["method"]].describe(model)
        if asked != model.design.formula:
            yield f"The model '{asked}' had been extended automatically by a batch that explained much variation."
