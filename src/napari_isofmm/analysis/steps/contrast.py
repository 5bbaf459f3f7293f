"""The step "contrast": estimate the comparison at every pixel, and look for what could pass for it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_isofmm.analysis import plan
from napari_isofmm.analysis.concerns.biases import bias_concerns
from napari_isofmm.analysis.concerns.concern import Concern
from napari_isofmm.analysis.concerns.sheet.finder import sheet_concerns
from napari_isofmm.analysis.state import AnalysisState, ready
from napari_isofmm.analysis.steps.step import Made, Step
from napari_isofmm.errors import listing
from napari_isofmm.fmm.design.comparisons import Comparison
from napari_isofmm.fmm.design.matrices import Design
from napari_isofmm.gels.intensity.dige import dye_column, is_dige
from napari_isofmm.inference.any_level import simple_contrasts
from napari_isofmm.progress import Progress
from napari_isofmm.proteins.estimating import is_difference

_NOTABLE_LEAK = 0.25  # the share of a difference between dyes that the contrast would take for its own


class Compare(Step):
    name = "contrast"
    needs = ("model",)
    settings = ("contrast",)
    outputs = ("contrast",)
    is_quick = True
    is_per_contrast = True

    def check(self, analysis: AnalysisState) -> None:
        plan.check_contrast(analysis)

    def work(self, analysis: AnalysisState, progress: Progress) -> Made:
        model = ready(analysis.model)
        contrast = model.contrast(plan.planned_contrast(analysis, model.design), progress=progress)
        notes = [*_unbalanced_notes(model.design, contrast.comparison), *dye_notes(analysis, contrast.comparison)]
        if contrast.comparison.meaning:
            notes.append(contrast.comparison.meaning)
        if analysis.settings.contrast is None:
            notes.append(_suggestion_note(model.design, contrast.comparison))
        return Made({"contrast": contrast}, notes)

    def concerns(self, analysis: AnalysisState, progress: Progress) -> Iterable[Concern]:
        biases: dict[str, Concern] = {}
        for each in analysis.by_contrast():
            for contrast in simple_contrasts(ready(each.contrast)):
                for concern in bias_concerns(replace(each, contrast=contrast), progress):
                    biases.setdefault(concern.kind, concern)
        return [*biases.values(), *sheet_concerns(analysis, progress)]


def dye_notes(analysis: AnalysisState, comparison: Comparison) -> Iterator[str]:
    """Warn where DIGE dyes went unrecognised, or could pass for the contrast."""
    design = ready(analysis.model).design
    dye = dye_column(design.samples) if plan.raw_kind(analysis) == "gel" else None
    if dye is None or analysis.settings.dige == "off":
        return
    if not is_dige(plan.kept_samples(analysis)):
        yield (
            f"'{dye}' holds DIGE dyes, but the gels were not treated as DIGE. For that the sheet needs columns called "
            "exactly 'gel' and 'dye'."
        )
    elif dye not in design.factors:
        one_dye_brighter = pd.get_dummies(design.samples[dye]).to_numpy(float)
        if np.abs(_estimate(design, comparison, one_dye_brighter)).max() >= _NOTABLE_LEAK:
            yield (
                "The dyes are not swapped evenly between the groups, and the model has no dye effect. A protein that "
                "takes up one dye better will look like a difference between the groups."
            )


def _unbalanced_notes(design: Design, comparison: Comparison) -> Iterator[str]:
    if design.factors and not is_difference(design, comparison.weights):
        yield (
            f"The contrast '{comparison.text}' is not a difference between groups, because its weights do not add up "
            "to 0. Its regions only show where the intensity is far from 0. To compare, write 'a - b' or "
            "'(a + b) / 2 - c'."
        )


def _estimate(design: Design, comparison: Comparison, values: np.ndarray) -> np.ndarray:
    """Return what the contrast would find if the images had these values."""
    return comparison.weights @ np.linalg.lstsq(design.x, values, rcond=None)[0]


def _suggestion_note(design: Design, comparison: Comparison) -> str:
    note = f"No contrast was given, so '{comparison.text}' is shown."
    usual = [*design.level_tests(), *design.suggested_contrasts()]
    others = [text for text in usual if text != comparison.text]
    return f"{note} Others: {listing(others)}." if others else note
